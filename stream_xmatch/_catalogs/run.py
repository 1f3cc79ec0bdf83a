"""One match from start to end, for the command and the API alike."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from stream_xmatch._catalogs.catalog import Catalog
from stream_xmatch._catalogs.given import Given
from stream_xmatch._catalogs.partition import Partition
from stream_xmatch._catalogs.reading import catalog_pieces, options_for
from stream_xmatch._catalogs.suspects import Origin, warn_of_suspects
from stream_xmatch._engine.engine import Engine, Step
from stream_xmatch._inputs.batches import steps_of
from stream_xmatch._inputs.options import ReadOptions
from stream_xmatch._inputs.problems import Reasons
from stream_xmatch._inputs.unused import warn_of_unused_surveys
from stream_xmatch._model.detections import Batch
from stream_xmatch._model.settings import Settings
from stream_xmatch._store.store import Store


class Run:
    """`keeps` says of each catalog whether to keep its own columns. Without it, not even the rows' order is kept."""

    def __init__(
        self,
        catalogs: Sequence[Catalog],
        settings: Settings,
        read: ReadOptions,
        keeps: Sequence[bool] | None,
    ) -> None:
        self.catalogs, self.read = catalogs, options_for(catalogs, settings.survey, read)
        self._settings, self._keeps = settings, keeps
        self.given = [Given() for _ in catalogs]
        self.reasons = Reasons()
        self._origins: dict[str, Origin] = {}

    @property
    def surveys(self) -> list[str]:
        """In the order given. A catalog with nothing usable is among them, so that a join does not overlook it."""
        return list(self._origins)

    @property
    def kept(self) -> list[Given | Catalog]:
        """Each catalog's columns, or the catalog itself where those must be read again."""
        choices = zip(self._keeps or (), self.given, self.catalogs, strict=True)
        return [given if keep else catalog for keep, given, catalog in choices]

    def steps(self, engine: Engine) -> Iterator[Step]:
        """Matches all the rows, and then solves the whole again."""
        for batch in steps_of(self._batches()):
            step = engine.step(batch)
            self.reasons.add(step.parcel.rejects)
            yield step
        yield from engine.finish()

    def _batches(self) -> Iterator[Batch]:
        for number, (catalog, given) in enumerate(zip(self.catalogs, self.given, strict=True)):
            keep, empty = bool(self._keeps and self._keeps[number]), True
            for piece in catalog_pieces(catalog, replace(self.read, keep_columns=keep)):
                for survey in piece.batch.detections.surveys if len(piece.batch.detections) else ():
                    self._origins.setdefault(survey, Origin(catalog.label, piece.picks))
                    empty = False
                if self._keeps:
                    given.add(piece, keep)
                yield piece.batch
            if empty and not self.read.survey:
                self._origins.setdefault(catalog.name, Origin(catalog.label, {}))

    def checked_result(self, store: Store) -> Partition:
        partition = Partition(store)
        if len(partition.rows):
            warn_of_unused_surveys(self._settings, self.surveys)
            warn_of_suspects(partition, self._origins, self._settings)
        return partition
