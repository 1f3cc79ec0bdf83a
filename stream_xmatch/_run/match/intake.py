"""Takes all of a match's rows into memory, setting aside what is unusable and skipping repeats."""

import logging
from bisect import bisect_right
from collections import defaultdict

import numpy as np

from stream_xmatch._base.arrays import Array, Bools, Groups, Ints, find, join, order_by, runs
from stream_xmatch._core.detections import WITHDRAWN, Batch, Reject, Trace
from stream_xmatch._core.records import ROW, TEXT_ID
from stream_xmatch._core.settings import Settings
from stream_xmatch._engine import points
from stream_xmatch._engine.calibration import Calibration
from stream_xmatch._engine.counters import Counters
from stream_xmatch._engine.repeats import admit
from stream_xmatch._engine.screening import Screened
from stream_xmatch._store.index import fingerprints
from stream_xmatch._store.members import places_among
from stream_xmatch._store.names import Names, namespace
from stream_xmatch._store.series import Source, sources_of
from stream_xmatch._store.store import Totals

log = logging.getLogger(__name__)

_AMPLE_ROWS = 4_000_000


class _Ids:
    """Those of one namespace with their rows, in sorted runs that are merged as they grow alike."""

    def __init__(self) -> None:
        self._runs: list[tuple[Ints, Ints]] = []

    def rows_of(self, ids: Ints) -> Ints:
        """-1 for an id that is new."""
        result = np.full(len(ids), -1)
        for known, rows in self._runs:
            if (found := (at := find(known, ids)) >= 0).any():
                result[found] = rows[at[found]]
        return result

    def add(self, ids: Ints, rows: Ints) -> None:
        """They are sorted, and new."""
        while self._runs and len(self._runs[-1][0]) <= len(ids):
            ids, rows = map(np.concatenate, zip(self._runs.pop(), (ids, rows), strict=True))
            order = np.argsort(ids, kind="stable")
            ids, rows = ids[order], rows[order]
        self._runs.append((ids, rows))


class _Lookup:
    """Looks a batch's ids up among the rows that are `kept`, for `admit`, and adds the new ones."""

    def __init__(self, index: defaultdict[int, _Ids], kept: Array, rows: Array) -> None:
        self._kept = kept
        self.first: Ints = np.empty(len(rows), np.int64)
        self.numbers = np.empty(len(rows), np.int64)  # of the kept row with each one's id, or -1
        self._unknown: list[tuple[_Ids, Ints, Ints]] = []
        ids, space = np.ascontiguousarray(rows["id"]), namespace(rows["survey"], rows["flags"] & TEXT_ID)
        for alike in Groups.by(space):
            order = alike[order_by(ids[alike])]
            bounds = runs(ids[order])
            leaders, known = np.minimum.reduceat(order, bounds[:-1]), index[int(space[alike[0]])]
            numbers = known.rows_of(ids[leaders])
            self.first[order] = np.repeat(leaders, np.diff(bounds))
            self.numbers[order] = np.repeat(numbers, np.diff(bounds))
            self._unknown.append((known, ids[leaders[numbers < 0]], leaders[numbers < 0]))
        self.found: Bools = self.numbers >= 0

    def fingerprints(self, rows: Ints) -> Array:
        return fingerprints(self.rows(rows))

    def rows(self, rows: Ints) -> Array:
        return self._kept.take(self.numbers[rows])

    def add(self, new: Ints) -> None:
        """They are kept next, in this order."""
        self.numbers[new] = len(self._kept) + np.arange(len(new))
        for known, ids, leaders in self._unknown:
            known.add(ids, self.numbers[leaders])


class Intake:
    def __init__(self, settings: Settings) -> None:
        self._calibration, self._given = Calibration(settings), 0
        self.model, self.names, self.counters = self._calibration.first(), Names(Totals()), Counters()
        self._room = np.empty(0, ROW)
        self._places: list[Ints] = []
        self.points = 0
        self._withdrawn: list[Array] = []
        self._series: set[points.Name] = set()
        self._sources: tuple[int, set[Source]] = 0, set()  # those of the first rows, and how many rows that is
        self._ids: defaultdict[int, _Ids] = defaultdict(_Ids)
        self._traces: list[tuple[int, Trace | None]] = []

    def add(self, batch: Batch, keep_trace: bool) -> list[Reject]:
        """Of forced photometry and limits, only each series' position takes part."""
        given, parted = len(batch.detections), points.part(batch, self._is_known)
        whole_trace, batch = batch.trace, parted.detections
        screened = Screened(self.model, self.names, batch, self._calibration)
        self.model = screened.model
        if (is_withdrawn := screened.flags & WITHDRAWN != 0).any():
            screened.set_aside(np.flatnonzero(is_withdrawn), "withdrawn", lambda _: "its survey has withdrawn it")
            self._withdrawn.append(screened.rows.compress(is_withdrawn))
            screened.leave_out(is_withdrawn)
        rows, lookup = screened.rows, _Lookup(self._ids, self._room[: self.counters.stored], screened.rows)
        admitted = admit(screened, lookup, lookup.rows)
        lookup.add(new := admitted.new)
        self._room.put(lookup.numbers[admitted.revised], admitted.revisions)
        self.names.note_columns(admitted.revisions)
        kept = self._append(rows if len(new) == len(rows) else rows.take(new))
        kept["exposure"] = self.names.exposures_of(kept, np.arange(len(kept)))
        self.names.note_columns(kept)

        self._places.append(self._given + parted.places[screened.source[new]])
        self._traces.append((self._given, whole_trace if keep_trace else None))
        self._given += given
        self.points += len(parted.points.detections)
        rejects = screened.rejects()
        received = len(batch.detections) + len(batch.rejects)
        self.counters += Counters(received=received, known=len(admitted.repeats), rejected=len(rejects))
        return rejects

    def _is_known(self, name: points.Name) -> bool:
        """It is from now on."""
        survey, alias = name
        is_known, number = name in self._series, self.names.code_of(alias) if isinstance(alias, str) else alias
        self._series.add(name)
        if is_known or number is None or survey not in self.model.surveys:
            return is_known
        rows = self._room[: self.counters.stored]
        if self._sources[0] != len(rows):
            self._sources = len(rows), set(sources_of(rows)[0])
        return (2 * list(self.model.surveys).index(survey) + isinstance(alias, str), number) in self._sources[1]

    def _append(self, rows: Array) -> Array:
        start, end = self.counters.stored, self.counters.stored + len(rows)
        if end > len(self._room):
            # What is never written takes no memory.
            before, self._room = self._room[:start], np.empty(max(3 * end, min(40 * end, _AMPLE_ROWS)), ROW)
            self._room[:start].view(np.uint8)[:] = before.view(np.uint8)
        self._room[start:end].view(np.uint8)[:] = rows.view(np.uint8)
        self.counters.stored = end
        return self._room[start:end]

    def finish(self) -> tuple[Array, Ints]:
        """The rows in the order given, and the place of each among all the detections that were given."""
        self._ids.clear()
        places, self._places = np.concatenate([np.empty(0, np.int64), *self._places]), []
        rows = self._room[: self.counters.stored]
        if self._withdrawn:  # of which an earlier copy did not know
            stands = places_among(join(self._withdrawn, ROW), rows) < 0
            rows, places = rows.compress(stands), places[stands]
            self.counters.stored, self.counters.known = len(rows), self.counters.known + int((~stands).sum())
        return rows, places

    def trace(self, place: int) -> tuple[str, bytes] | None:
        """Where a detection came from, and its bytes, if those were kept."""
        start, trace = self._traces[bisect_right(self._traces, place, key=lambda entry: entry[0]) - 1]
        return trace(place - start) if trace else None


def warn_of_points(count: int) -> None:
    if count:
        log.warning(
            "%s rows are forced photometry or limits, so each series of them counts as one position. `replay` and "
            "`export --light-curves` keep their fluxes, and --column forced= matches forced rows one by one",
            f"{count:,}",
        )
