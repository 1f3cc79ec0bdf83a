"""A store that a program feeds, step by step."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import pyarrow as pa

from stream_xmatch._api.sources import batches_of
from stream_xmatch._engine.counters import Counters
from stream_xmatch._engine.engine import Engine, Step
from stream_xmatch._errors import StoreError
from stream_xmatch._events.decode import decode_events
from stream_xmatch._events.delivery import EVENTS, Sink
from stream_xmatch._events.outputs import open_delivery
from stream_xmatch._inputs.batches import steps_of
from stream_xmatch._inputs.options import ReadOptions
from stream_xmatch._model.detections import Reject
from stream_xmatch._model.events import EventBlock
from stream_xmatch._model.settings import Settings
from stream_xmatch._store.store import Store
from stream_xmatch._store.tables import detection_tables, object_tables


@dataclass(frozen=True)
class Update:
    """What one call changed. Each event is a dict with the fields of the Avro schema."""

    events: list[dict[str, Any]]
    rejects: list[Reject]
    counts: dict[str, int]


class _Caller(Sink):
    """Events that only the caller gets need not wait in the outbox."""

    takes_events = True

    def send(self, step: int, events: EventBlock, rejects: Sequence[Reject]) -> dict[str, Any]:
        return {}


class Matcher:
    """Matches detections into the store in the folder `state`, which is made if it is missing.

    Each call commits before it returns its events. To get them exactly once even across a crash, also name an
    `events` file (.jsonl or .avro). Use it as a context manager, or call `close`, and from one thread at a time.
    """

    def __init__(
        self,
        state: str | os.PathLike[str],
        settings: Settings | None = None,
        *,
        events: str | os.PathLike[str] | None = None,
    ) -> None:
        self._settings = settings or Settings()
        with ExitStack() as stack:
            store = stack.enter_context(Store.open(state, create=True))
            self._engine: Engine | None = Engine(store, self._settings)
            sink = Path(events) if events is not None else None if store.positions(EVENTS) else _Caller()
            self._delivery = stack.enter_context(open_delivery(store, sink))
            self._resources = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._engine = None
        self._resources.close()

    def _open(self) -> Engine:
        if self._engine is None:
            raise StoreError("this Matcher is closed")
        return self._engine

    def _deliver(self, steps: Iterable[Step]) -> Update:
        events, rejects, counters = [], [], Counters()
        for step in steps:
            self._delivery.send(step.parcel)
            events += decode_events(step.parcel.events)
            rejects += step.parcel.rejects
            counters += step.counters
        return Update(events, rejects, asdict(counters))

    def add(
        self,
        detections: Any,
        *,
        columns: Mapping[str, str] | None = None,
        sigma: float | None = None,
        epoch: float | None = None,
        frame: str | None = None,
        error_kind: str | None = None,
    ) -> Update:
        """Matches a table, a file or a folder. The arguments are those of `match`, and known detections are skipped."""
        engine, survey = self._open(), self._settings.survey
        read = ReadOptions(
            survey=survey, columns=columns or {}, sigma=sigma, epoch=epoch, frame=frame, error_kind=error_kind
        )
        # All is read first, so that an input that fails halfway commits nothing whose events would be lost.
        return self._deliver(map(engine.step, list(steps_of(batches_of(detections, read, "table")))))

    def refine(self) -> Update:
        """Re-solves the components that are not proved, from their whole history."""
        return self._deliver(self._open().refine())

    def detections(self) -> pa.Table:
        """Every stored detection with its object, as an Arrow table."""
        return pa.concat_tables(detection_tables(self._open().store))

    def objects(self) -> pa.Table:
        """Every object, as an Arrow table."""
        return pa.concat_tables(object_tables(self._open().store))
