"""A store that a program feeds, step by step."""

import logging
import os
import threading
import traceback
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import pyarrow as pa

from stream_xmatch._api.arguments import Epochs, Sigma, read_options, settings_or_default
from stream_xmatch._api.results import as_html, in_words
from stream_xmatch._api.sources import batches_of
from stream_xmatch._api.wording import for_python
from stream_xmatch._base.errors import StoreError, XMatchError
from stream_xmatch._core.detections import Reject
from stream_xmatch._core.events import AnswerBlock
from stream_xmatch._core.settings import Settings
from stream_xmatch._engine.astrometry.report import calibration_of
from stream_xmatch._engine.counters import Counters
from stream_xmatch._engine.engine import Engine, Step
from stream_xmatch._engine.orders import withdrawing
from stream_xmatch._events.answers import decode_answers
from stream_xmatch._events.decode import decode_events
from stream_xmatch._events.delivery import EVENTS, Delivery, Sink
from stream_xmatch._events.outputs import open_delivery
from stream_xmatch._io.surveys.survey import Survey
from stream_xmatch._run.context.spec import opened, specs_of
from stream_xmatch._store.database import refuse_if_forked
from stream_xmatch._store.exposures import stored_exposures
from stream_xmatch._store.light_curves import LightCurves
from stream_xmatch._store.store import OutboxEntry, Store
from stream_xmatch._store.tables import detection_tables, object_tables

log = logging.getLogger(__name__)


@dataclass(frozen=True, repr=False)
class Update:
    """What one call changed.

    Each of `events` is a dict with the fields of the Avro schema. `rejects` has the records that were set aside, and
    `counts` has the call's counters by name.
    """

    events: list[dict[str, Any]]
    rejects: list[Reject]
    counts: dict[str, int]
    _answers: Sequence[AnswerBlock] = field(default=(), repr=False, compare=False)

    def _facts(self) -> dict[str, object]:
        counts = {name: self.counts.get(name, 0) for name in ("stored", "known", "rejected", "created", "merged")}
        return {"events": len(self.events), **counts}

    def __repr__(self) -> str:
        return f"<Update: {in_words(self._facts())}>"

    def _repr_html_(self) -> str:
        return as_html("Update", self._facts())

    @cached_property
    def matches(self) -> list[dict[str, Any]]:
        """An answer for each detection that was given or has changed. Of several for one, the last holds."""
        return [answer for block in self._answers for answer in decode_answers(block)]


class _Caller(Sink):
    """Events that only the caller gets need not wait in the outbox."""

    takes_events = True

    def send(self, entry: OutboxEntry) -> dict[str, Any]:
        return {}


class Matcher:
    """Matches detections into the store in the folder `state`, which is made if it is missing.

    Each call commits before it returns its events. To get them exactly once even across a crash, also name an
    `events` file (.jsonl or .avro). Use it as a context manager, or call `close`.

    `surveys` declare alerts other than ZTF's and Rubin's. `context` maps names to catalogs, each a dict such as
    {"path": "gaia.parquet", "radius_arcsec": 2, "columns": ["parallax"]}, whose counterparts go into `Update.matches`.

    Calls from several threads take turns. A call that was interrupted, or that met a full disk, may simply be repeated.
    """

    @for_python
    def __init__(
        self,
        state: str | os.PathLike[str],
        settings: Settings | None = None,
        *,
        events: str | os.PathLike[str] | None = None,
        surveys: Sequence[Survey] = (),
        context: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        self._surveys, self._context = tuple(surveys), opened(specs_of(context or {}))
        self._state, self._settings = Path(state).absolute(), settings_or_default(settings)
        self._events = None if events is None else Path(events).absolute()
        self._lock, self._process = threading.RLock(), os.getpid()
        self._resources: list[Delivery | Store] = []
        self._closed = False
        self._in_doubt = False  # a call was cut short, so what is in memory may not be what is on disk
        self._unreturned: dict[int, OutboxEntry] = {}  # by step: committed, and not yet given to the caller
        self._returned_step: int | None = None
        self._open()

    def _open(self) -> None:
        """Starts from what is on disk, as after a crash."""
        self._release()
        try:
            self._resources.append(store := Store.open(self._state, create=True))
            self._engine = Engine(store, self._settings, keep_answers=True, context=self._context)
            if self._returned_step is None:
                self._returned_step = store.totals.steps
            else:
                self._unreturned |= {each.step: each for each in store.outbox() if each.step > self._returned_step}
            self._resources.append(delivery := open_delivery(store, self._place_for_events(store)))
            self._delivery = delivery
        except BaseException as error:
            # A notebook keeps the traceback, whose frames may hold the lock of something half opened.
            traceback.clear_frames(error.__traceback__)
            self._release()
            raise

    def _release(self) -> None:
        """If it is interrupted, it can be called again."""
        for resource in reversed(self._resources):
            resource.close()
        self._resources = []

    def _place_for_events(self, store: Store) -> Path | Sink | None:
        if self._events is None and not store.positions(EVENTS):
            return _Caller()
        return self._events

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Frees the store for another process."""
        if self._process != os.getpid():  # a forked child must leave its parent's store alone
            return
        with self._lock:
            try:
                if self._in_doubt and not self._closed:
                    self._open()  # which brings the events file up to date
            except XMatchError as error:
                log.warning("events may wait in the store until it is next opened: %s", error)
            finally:
                self._closed = True
                self._release()

    def _turn(self) -> AbstractContextManager[object]:
        refuse_if_forked()  # first, since the lock may have been copied while it was held
        return self._lock

    def _ready(self) -> Engine:
        if self._closed:
            raise StoreError("this Matcher is closed")
        if self._in_doubt:
            self._open()
            self._in_doubt = False
        return self._engine

    def _take(self, steps: Iterable[Step]) -> Update:
        """The update also has the events of any earlier call that was cut short after its commit."""
        self._in_doubt, counters = True, Counters()
        for step in steps:
            self._unreturned[step.entry.step] = step.entry
            self._delivery.send(step.entry)
            counters += step.counters
        self._in_doubt = False
        entries = [self._unreturned[step] for step in sorted(self._unreturned)]
        events = [event for entry in entries for event in decode_events(entry.events)]
        rejects = [reject for entry in entries for reject in entry.rejects]
        update = Update(events, rejects, asdict(counters), [entry.answers for entry in entries])
        self._unreturned, self._returned_step = {}, self._engine.store.totals.steps
        return update

    @for_python
    def add(
        self,
        detections: Any,
        *,
        columns: Mapping[str, str] | None = None,
        sigma: Sigma | None = None,
        epoch: Epochs | None = None,
        frame: str | None = None,
        error_kind: str | None = None,
        with_history: bool = False,
        forced: bool = False,
        carry: str | Sequence[str] = (),
        zero_point: float | None = None,
        exposure_table: str | os.PathLike[str] | None = None,
        replace: bool = False,
        table: str | Sequence[str] = (),
        encoding: str | None = None,
        schema_dir: str | os.PathLike[str] | None = None,
        schema_registry: str | None = None,
    ) -> Update:
        """Matches a table, a file or a folder. Known detections are skipped, or with `replace`, corrected.

        The arguments are those of `match`, and the flags of `replay` that have their names.
        """
        read = read_options(
            carry,
            columns,
            survey=self._settings.survey,
            sigma=sigma,
            epoch=epoch,
            frame=frame,
            error_kind=error_kind,
            surveys=self._surveys,
            with_history=with_history,
            forced=forced,
            replaces=replace,
            zero_point=zero_point,
            exposure_table=exposure_table,
            table=table,
            encoding=encoding,
            schema_dir=schema_dir,
            schema_registry=schema_registry,
        )
        with self._turn():
            engine = self._ready()
            # All is read first, so that an input that fails halfway commits nothing.
            batches = list(batches_of(detections, read, "table"))
            return self._take(step for batch in batches for step in engine.steps(batch))

    @for_python
    def withdraw(
        self,
        detections: Iterable[int | str] | int | str = (),
        *,
        exposures: Iterable[int | str] | int | str = (),
        survey: str | None = None,
    ) -> Update:
        """Takes out detections, or whole exposures, by id. A store with one survey needs no `survey`."""
        ids = [
            [own] if isinstance(own, str) or not isinstance(own, Iterable) else list(own)
            for own in (detections, exposures)
        ]
        with self._turn():
            engine = self._ready()
            return self._take(engine.steps(withdrawing(engine.store, survey or self._settings.survey, *ids)))

    @for_python
    def refine(self) -> Update:
        """Re-solves the components that are not proved, from their whole history."""
        with self._turn():
            return self._take(self._ready().refine())

    def detections(self) -> pa.Table:
        """Every stored detection with its object, as an Arrow table."""
        with self._turn():
            return pa.concat_tables(detection_tables(self._ready().store))

    def objects(self) -> pa.Table:
        """Every object, as an Arrow table."""
        with self._turn():
            return pa.concat_tables(object_tables(self._ready().store))

    def light_curves(self) -> pa.Table:
        """Every object's detections, forced points and limits."""
        with self._turn():
            return pa.concat_tables(LightCurves([self._ready().store]).tables())

    def exposures(self) -> pa.Table:
        """Each exposure's offset, as `export --exposures` lists them."""
        with self._turn():
            return stored_exposures([self._ready().store])

    def calibration(self) -> dict[str, dict[str, Any]]:
        """For each survey, the errors that are in use, and which of them are learnt."""
        with self._turn():
            return calibration_of(self._ready().store.model)
