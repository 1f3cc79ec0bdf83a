"""One match from start to end, for the command and the API alike."""

import json
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from stream_xmatch._base.arrays import Array, Ints, find, join
from stream_xmatch._base.errors import InputError
from stream_xmatch._base.heap import return_freed_memory
from stream_xmatch._base.limits import MAX_CROWDED_ROWS
from stream_xmatch._base.threads import in_threads
from stream_xmatch._core.detections import Batch, Reject
from stream_xmatch._core.records import HAS_ALIAS, OBJECT
from stream_xmatch._core.settings import Settings
from stream_xmatch._engine.astrometry.registration import OffsetWatch
from stream_xmatch._engine.astrometry.whole import learn_and_register
from stream_xmatch._engine.at_once import Matched, Refusal, match_at_once
from stream_xmatch._engine.counters import Counters
from stream_xmatch._engine.scatter import ScatterWatch
from stream_xmatch._io.batches import STEP_ROWS, steps_of
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._io.problems import Reasons
from stream_xmatch._io.unused import warn_of_unused_surveys
from stream_xmatch._run.match.catalog import Catalog
from stream_xmatch._run.match.given import Given
from stream_xmatch._run.match.intake import Intake
from stream_xmatch._run.match.partition import Partition
from stream_xmatch._run.match.parts import independent_parts
from stream_xmatch._run.match.reading import catalog_pieces, options_for
from stream_xmatch._run.match.suspects import Origin, warn_of_suspects
from stream_xmatch._store.aliases import Aliases, aliases_among
from stream_xmatch._store.tables import detection_table, object_table

log = logging.getLogger(__name__)

# Past either, a row that proves overcrowded is set aside as it was understood, and not as it came.
_TRACED_ROWS, _TRACED_BYTES = 1_000_000, 256 << 20
_SAMPLE_OBJECTS = 10_000
_PROVING_BUDGET = 200_000  # columns


class Run:
    """`keeps` says of each catalog whether to keep its own columns. With `prove`, time is no object."""

    def __init__(
        self,
        catalogs: Sequence[Catalog],
        settings: Settings,
        read: ReadOptions,
        keeps: Sequence[bool],
        prove: bool = False,
    ) -> None:
        self.catalogs, self.read = catalogs, options_for(catalogs, settings.survey, read)
        self._settings, self._keeps = settings, keeps
        self._budget = max(settings.column_budget, _PROVING_BUDGET if prove else 0)
        self.given = [Given() for _ in catalogs]
        self.reasons, self.counters = Reasons(), Counters()
        self.sample = np.empty(0, OBJECT)  # of the objects
        self._origins: dict[str, Origin] = {}
        self._held_bytes = 0

    @property
    def surveys(self) -> list[str]:
        """In the order given. A catalog with nothing usable is among them, so that a join does not overlook it."""
        return list(self._origins)

    @property
    def kept(self) -> list[Given | Catalog]:
        """Each catalog's columns, or the catalog itself where those must be read again."""
        choices = zip(self._keeps, self.given, self.catalogs, strict=True)
        return [given if keep else catalog for keep, given, catalog in choices]

    def match(self, set_aside: Callable[[list[Reject]], None]) -> Partition:
        def note(rejects: list[Reject]) -> None:
            self.reasons.add(rejects)
            set_aside(rejects)

        intake = Intake(self._settings)
        for batch in steps_of(self._batches()):
            note(intake.add(batch, intake.counters.received < _TRACED_ROWS and self._held_bytes < _TRACED_BYTES))
        self.counters, (rows, places) = intake.counters, intake.finish()
        if intake.points:
            log.warning(
                "%s rows are forced photometry or limits, so each series of them counts as one position. `replay` and "
                "`export --light-curves` keep their fluxes, and --column forced= matches forced rows one by one",
                f"{intake.points:,}",
            )
        intake.model = learn_and_register(rows, intake.model)
        return_freed_memory()
        objects, refusals = self._solve(intake, rows)
        if refusals:
            refused = sum(len(refusal.rows) for refusal in refusals)
            if refused > max(MAX_CROWDED_ROWS, len(rows) // 2):
                example = rows[refusals[0].rows[0]]
                raise InputError(
                    f"{refused:,} of {len(rows):,} rows are in overcrowded spots, such as RA {example['ra']:.5f}, "
                    f"declination {example['dec']:.5f}: {refusals[0].reason}"
                )
            for refusal in refusals:
                numbers = np.sort(refusal.rows)
                for at in range(0, len(numbers), STEP_ROWS):
                    note(list(_rejects(replace(refusal, rows=numbers[at : at + STEP_ROWS]), intake, rows, places)))
            self.counters += Counters(stored=-refused, rejected=refused)
        partition = Partition(intake, rows, places, objects)
        if len(partition.rows):
            warn_of_unused_surveys(self._settings, self.surveys)
            warn_of_suspects(partition, self._origins, self._settings)
        return partition

    def _solve(self, intake: Intake, rows: Array) -> tuple[list[pa.Table], list[Refusal]]:
        def solve(numbers: Ints) -> tuple[Matched, pa.Table]:
            part = match_at_once(intake.model, intake.names, rows, numbers, self._budget, offsets)
            sample = part.objects[:: len(part.objects) * len(parts) // _SAMPLE_OBJECTS + 1].copy()
            return replace(part, objects=sample), object_table(
                intake, part.objects, aliases=_aliases(rows, numbers, part)
            )

        parts, watch = independent_parts(rows, intake.model) if len(rows) else [], ScatterWatch()
        offsets = OffsetWatch()
        results = in_threads(solve, parts)
        for part, _ in results:
            self.counters += part.counters
            watch.note_poor_error(part.poor_error)
            watch.add(part.scatter)
        self.sample = join([part.objects for part, _ in results], OBJECT)
        tables = [table for _, table in results] or [object_table(intake, self.sample)]
        return tables, [refusal for part, _ in results for refusal in part.refusals]

    def _batches(self) -> Iterator[Batch]:
        for number, (catalog, given) in enumerate(zip(self.catalogs, self.given, strict=True)):
            keep, empty = self._keeps[number], True
            for piece in catalog_pieces(catalog, replace(self.read, keep_columns=keep)):
                for survey in piece.batch.detections.surveys if len(piece.batch.detections) else ():
                    self._origins.setdefault(survey, Origin(catalog.label, piece.picks))
                    empty = False
                if keep:
                    given.add(piece)
                self._held_bytes += piece.held_bytes
                yield piece.batch
            if empty and not self.read.survey:
                self._origins.setdefault(catalog.name, Origin(catalog.label, {}))


def _aliases(rows: Array, numbers: Ints, part: Matched) -> Aliases:
    named = rows.take(numbers[rows["flags"][numbers] & HAS_ALIAS != 0])
    order = np.argsort(part.objects["id"]) if len(named) else numbers[:0]
    at = find(part.objects["id"][order], named["object"])
    return aliases_among(named.compress(at >= 0), order[at[at >= 0]], len(part.objects))


def _rejects(refusal: Refusal, intake: Intake, rows: Array, places: Ints) -> Iterator[Reject]:
    numbers = refusal.rows
    records = detection_table(intake, rows.take(numbers)).to_pylist()
    for place, record in zip(places[numbers].tolist(), records, strict=True):
        origin = f"{record['survey']}: detection {record['detection_id']}"
        origin, payload = intake.trace(place) or (origin, json.dumps(record).encode())
        yield Reject(origin, refusal.code, refusal.reason, payload)
