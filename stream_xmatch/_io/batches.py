"""Cutting what a reader yields into chunks of the size asked for, and joining batches."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stream_xmatch._base.arrays import Ints, offsets
from stream_xmatch._base.errors import InputError
from stream_xmatch._base.limits import MAX_MESSAGE_BYTES
from stream_xmatch._core.detections import Batch, Detections
from stream_xmatch._io.tables.finder import Pick

STEP_ROWS = 100_000
_STEP_BYTES = 16 << 20  # several steps are read ahead


@dataclass(frozen=True)
class Piece:
    """Consecutive records of an input. A record is a row or a message, and may give any number of detections."""

    batch: Batch
    records: int
    detection_records: Ints  # the record that each detection came from, ascending
    reject_records: Ints
    held_bytes: int = 0  # of packets, which the trace keeps in memory
    # The rest are for tables.
    picks: Mapping[str, Pick] = field(default_factory=dict)  # the column of each field
    numbered: bool = False  # whether the ids are row numbers
    original: Any = None  # under `keep_columns`, an Arrow table with each detection's row as it came

    def cut(self, start: int, stop: int) -> Batch:
        if start == 0 and stop == self.records:
            return self.batch
        first, last = np.searchsorted(self.detection_records, (start, stop)).tolist()
        low, high = np.searchsorted(self.reject_records, (start, stop)).tolist()
        trace = self.batch.trace
        return Batch(
            self.batch.detections[first:last],
            self.batch.rejects[low:high],
            None if trace is None else lambda row: trace(first + row),
        )


def join_batches(batches: Iterable[Batch]) -> Batch:
    """One batch, whose trace still names each row's own origin."""
    parts = list(batches)
    if len(parts) == 1:
        return parts[0]
    starts = offsets(np.array([len(part.detections) for part in parts], np.int64))
    traces = [part.trace for part in parts]

    def trace(row: int) -> tuple[str, bytes]:
        part = int(np.searchsorted(starts, row, "right")) - 1
        inner = traces[part]
        return (f"row {row + 1}", b"") if inner is None else inner(row - int(starts[part]))

    rejects = [reject for part in parts for reject in part.rejects]
    cut = [each for part in parts for each in part.cut]
    return Batch(Detections.concat([part.detections for part in parts]), rejects, trace, cut=cut)


def steps_of(pieces: Iterable[Piece]) -> Iterator[Batch]:
    """Joins small pieces, since a step has a fixed cost. A step ends early rather than hold many packets in memory."""
    waiting: list[Batch] = []
    rows = held = 0
    for piece in pieces:
        waiting.append(piece.batch)
        rows, held = rows + len(piece.batch.detections) + len(piece.batch.rejects), held + piece.held_bytes
        if rows >= STEP_ROWS or held >= _STEP_BYTES:
            yield join_batches(waiting)
            waiting, rows, held = [], 0, 0
    if waiting:
        yield join_batches(waiting)


def rechunk(pieces: Iterable[Piece], size: int, start: int) -> Iterator[tuple[Batch, int]]:
    """Batches of `size` detections and rejects from record `start` on, each with the count of records done.

    A record is never split. A batch ends early rather than hold many packets in memory.
    """
    waiting: list[Batch] = []
    before = filled = held = 0
    try:
        for piece in pieces:
            at = max(start - before, 0)
            totals = _totals(piece.records, (piece.detection_records, piece.reject_records))
            while at < piece.records:
                stop = min(int(np.searchsorted(totals, totals[at] + size - filled)), piece.records)
                waiting.append(piece.cut(at, stop))
                filled += int(totals[stop] - totals[at])
                held += piece.held_bytes * (stop - at) // piece.records
                at = stop
                if filled >= size or held >= MAX_MESSAGE_BYTES:
                    yield join_batches(waiting), before + stop
                    waiting, filled, held = [], 0, 0
            before += piece.records
    except InputError:
        # What came before the fault is good.
        if waiting:
            yield join_batches(waiting), before
        raise
    if waiting:
        yield join_batches(waiting), before


def _totals(records: int, owners: Sequence[Ints]) -> Ints:
    return offsets(np.bincount(np.concatenate(owners), minlength=records))
