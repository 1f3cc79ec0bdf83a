"""The first stage: one input is checked, and its rows are left on disk in runs."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from stream_xmatch._base.arrays import Array, Ints
from stream_xmatch._core.detections import Batch
from stream_xmatch._engine.astrometry.sample import patches_of
from stream_xmatch._engine.counters import Counters
from stream_xmatch._events.files import reject_lines
from stream_xmatch._io.batches import Piece, steps_of
from stream_xmatch._io.lazy import LazyPartition
from stream_xmatch._io.problems import Reasons
from stream_xmatch._io.tables import derive
from stream_xmatch._run.archive.job import Job
from stream_xmatch._run.archive.runs import Rows, Run
from stream_xmatch._run.match.catalog import Catalog
from stream_xmatch._run.match.intake import Intake
from stream_xmatch._run.match.parts import cells_of, marks_among
from stream_xmatch._run.match.reading import catalog_pieces
from stream_xmatch._run.match.suspects import Origin
from stream_xmatch._store.store import Totals

INPUT_BITS = 40  # of a row's number count the rows of its input. Those above are the input's number.
_RUN_ROWS = 1_000_000
_WITNESSES = 64


@dataclass
class Read:
    """What was found in one input."""

    runs: list[Run] = field(default_factory=list)
    marks: list[Ints] = field(default_factory=list)
    totals: list[Totals] = field(default_factory=list)
    rows: Counter[str] = field(default_factory=Counter)  # of each survey
    origins: dict[str, Origin] = field(default_factory=dict)
    counters: Counters = field(default_factory=Counters)
    reasons: Reasons = field(default_factory=Reasons)
    effects: set[tuple[str, str]] = field(default_factory=set)
    records: int = 0
    points: int = 0
    numbered: bool = False  # its ids are the numbers of its rows
    has_text_ids: bool = False  # by the type of their column, whatever they spell
    # The identities of the rows with the lowest ids. If ids start again in each input, these clash.
    witnesses: list[Array] = field(default_factory=list)

    def note(self, piece: Piece, label: str) -> Piece:
        detections = piece.batch.detections
        self.records, self.numbered = self.records + piece.records, self.numbered or piece.numbered
        if len(detections):
            for survey in detections.surveys:
                self.origins.setdefault(survey, Origin(label, piece.picks))
            ids = derive.digests(detections.detection_id)
            lowest = np.argpartition(ids, min(_WITNESSES, len(ids) - 1))[:_WITNESSES]
            self.witnesses.append(derive.identities(detections[lowest]))
        return piece


def read_input(job: Job, number: int, catalog: Catalog, renumber: bool, source: Any) -> Read:
    """`source` is one of the catalog's. With `renumber`, a column that only looks like ids is not taken for them."""
    found, read = Read(), replace(job.read, effects=set())
    pieces = catalog_pieces(replace(catalog, sources=(source,)), read, renumber=renumber, alone=False)
    batches, given = steps_of(found.note(piece, catalog.label) for piece in pieces), 0
    with job.writing(f"input-{number}.rejects") as file:
        for intake in _intakes(job, batches, found.reasons, file):
            rows, places = intake.finish()
            found.counters, found.points = found.counters + intake.counters, found.points + intake.points
            if len(rows):
                numbers, cells = (number << INPUT_BITS) + given + places, cells_of(rows["ra"], rows["dec"])
                own = Rows(intake.model, intake.names, rows, cells, numbers)
                found.runs.append(Run.write(job, f"input-{number}-{len(found.runs)}", own, patch=patches_of(rows)))
                found.marks.append(marks_among(cells))
                found.totals.append(intake.names.totals)
                found.rows.update(dict(zip(intake.model.surveys, np.bincount(rows["survey"]).tolist(), strict=False)))
                given += int(places[-1]) + 1
    found.effects, found.has_text_ids = read.effects, _has_text_ids(source, found)
    return found


def _intakes(job: Job, batches: Iterator[Batch], reasons: Reasons, rejects_file: Any) -> Iterator[Intake]:
    intake = Intake(job.settings)
    for step, batch in enumerate(batches, 1):
        reasons.add(rejects := intake.add(batch, keep_trace=False))
        rejects_file.write(reject_lines(step, rejects))
        if intake.counters.stored >= _RUN_ROWS:
            yield intake
            intake = Intake(job.settings)
    yield intake


def _has_text_ids(source: Any, found: Read) -> bool:
    """LSDB joins text only to text, though "12" and 12 are one id to us."""
    import pyarrow.parquet

    if isinstance(source, LazyPartition):
        schema = source.schema
    elif isinstance(source, Path) and source.suffix == ".parquet":
        schema = pyarrow.parquet.read_schema(source)
    else:
        return False
    picks = [origin.picks["detection_id"] for origin in found.origins.values() if "detection_id" in origin.picks]
    kinds = [own.type for own in schema if own.name in {pick.column.name for pick in picks}]
    return any(pa.types.is_string(kind) or pa.types.is_large_string(kind) for kind in kinds)
