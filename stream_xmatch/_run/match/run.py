"""One match from start to end, for the command and the API alike."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from stream_xmatch._base.heap import return_freed_memory
from stream_xmatch._base.system import memory_bytes
from stream_xmatch._base.threads import read_ahead
from stream_xmatch._core.detections import Reject
from stream_xmatch._core.records import OBJECT
from stream_xmatch._core.settings import Settings
from stream_xmatch._engine.counters import Counters
from stream_xmatch._io.batches import Piece, steps_of
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._io.problems import Reasons
from stream_xmatch._io.unused import warn_of_unused_surveys
from stream_xmatch._run.match import solving
from stream_xmatch._run.match.catalog import Catalog
from stream_xmatch._run.match.given import Given
from stream_xmatch._run.match.intake import Intake, warn_of_points
from stream_xmatch._run.match.partition import Partition
from stream_xmatch._run.match.reading import catalog_pieces, options_for
from stream_xmatch._run.match.suspects import Origin, warn_of_suspects

log = logging.getLogger(__name__)

# Past either, a row that proves overcrowded is set aside as it was understood, and not as it came.
_TRACED_ROWS, _TRACED_BYTES = 1_000_000, 256 << 20
SAMPLE_OBJECTS = 10_000
_STEPS_AHEAD = 6  # a catalog gives nothing until its ids are checked, so the next must begin early
_ROW_BYTES = 800  # twice what a row takes, so that the warning comes in time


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
        self._budget = solving.budget_of(settings, prove)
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

        intake, is_ample = Intake(self._settings), True
        for batch in read_ahead(steps_of(self._pieces()), _STEPS_AHEAD):
            note(intake.add(batch, intake.counters.received < _TRACED_ROWS and self._held_bytes < _TRACED_BYTES))
            if is_ample and intake.counters.stored * _ROW_BYTES > memory_bytes():
                is_ample = False
                log.warning("the catalogs may not fit in memory. `match --hats DIR` takes any size")
        rows, places = intake.finish()
        warn_of_points(intake.points)
        intake.model = solving.calibrate(rows, intake.model, intake.names)
        parts = solving.independent_parts(rows, intake.model)
        return_freed_memory()
        solved = solving.solve(intake, rows, parts, self._budget, SAMPLE_OBJECTS)
        solving.warn_of_scatter(solved.scatters)
        for rejects in solving.rejects_of(solved.refusals, intake, rows, lambda row: intake.trace(int(places[row]))):
            note(rejects)
        self.counters, self.sample = intake.counters + solved.counters, solved.sample
        partition = Partition(intake, rows, places, solved.tables)
        if len(partition.rows):
            warn_of_unused_surveys(self._settings, self.surveys)
            warn_of_suspects(partition, self._origins, self._settings)
        return partition

    def _pieces(self) -> Iterator[Piece]:
        for number, (catalog, given) in enumerate(zip(self.catalogs, self.given, strict=True)):
            keep, empty = self._keeps[number], True
            for piece in catalog_pieces(catalog, replace(self.read, keep_columns=keep)):
                for survey in piece.batch.detections.surveys if len(piece.batch.detections) else ():
                    self._origins.setdefault(survey, Origin(catalog.label, piece.picks))
                    empty = False
                if keep:
                    given.add(piece)
                self._held_bytes += piece.held_bytes
                yield piece
            if empty and not self.read.survey:
                self._origins.setdefault(catalog.name, Origin(catalog.label, {}))
