"""The engine: each step takes a batch through admission, arrival and review to one commit."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from stream_xmatch._arrays import Array
from stream_xmatch._engine import refinement
from stream_xmatch._engine.admission import Admission
from stream_xmatch._engine.amendment import amend
from stream_xmatch._engine.arrival import arrive
from stream_xmatch._engine.counters import Counters
from stream_xmatch._engine.draft import Draft
from stream_xmatch._engine.effort import Effort
from stream_xmatch._engine.held import HeldExposures
from stream_xmatch._engine.outcome import Outcome
from stream_xmatch._engine.review import review
from stream_xmatch._engine.scatter import ScatterWatch, poor_error
from stream_xmatch._engine.scene import Scene
from stream_xmatch._engine.unproved import Unproved, reopen_isolated
from stream_xmatch._errors import SettingsError, StoreError
from stream_xmatch._model.detections import Batch, Reject
from stream_xmatch._model.events import EventBlock
from stream_xmatch._model.records import OBJECT
from stream_xmatch._model.settings import PRESET_DENSITY, PRESETS, Model, Settings
from stream_xmatch._store.dictionary import Texts
from stream_xmatch._store.queries import Cone
from stream_xmatch._store.store import Parcel, Store, Transaction

log = logging.getLogger(__name__)

_WORTH_A_THREAD = 2000  # events
_RECENT_OBJECTS = 1000
_LEAST_REFINED = 0.002  # the change in a score that `refine` publishes
_LEAST_PROVED = 1_000_000  # detections that `prove` may read, however few were stored
_BOUNDS_FOR_A_READING = 8  # which take as long
# In a sharded sky, moves detections and objects out of a step or into it, before it is solved.
Border = Callable[[Transaction, Draft, Admission, Counters], None]


@dataclass(frozen=True)
class Step:
    parcel: Parcel
    counters: Counters
    quiet_arrivals: Array = field(default_factory=lambda: np.empty(0, OBJECT))  # from another store, with no event


class Engine:
    """Changes a store, one committed step at a time. With `keep_events` off, events are counted but not queued.

    Settings that differ from the store's are refused, unless `refining`: then `refine` applies them.
    `first_model` is for a store that holds nothing yet. With `will_prove`, it notes what `prove` needs.
    """

    def __init__(
        self,
        store: Store,
        settings: Settings,
        *,
        keep_events: bool = True,
        refining: bool = False,
        sharded: bool = False,
        first_model: Model | None = None,
        will_prove: bool = False,
    ) -> None:
        if store.totals.partitions and not sharded:
            raise StoreError(
                f"the store at {store.path} is a partition of a sharded sky, which only `worker` may change"
            )
        self.store, self.counters = store, Counters()
        self.recent_objects = np.empty(0, OBJECT)  # a sample of those that the last step touched
        self._settings, self._keep_events = settings, keep_events
        self._effort = Effort(settings.column_budget)
        self._first_model = first_model or Model.new(settings)
        self._scatter, self._unproved = ScatterWatch(), Unproved() if will_prove else None
        self._held = HeldExposures()
        differences = store.model.differences(self._model) if store.totals.used else []
        if not refining and store.totals.remodelling:
            raise SettingsError(
                f"new settings are half applied to the store at {store.path}; run `stream-xmatch refine` to finish"
            )
        if not refining and differences:
            raise SettingsError(
                f"the settings differ from those of the store at {store.path}: {'; '.join(differences)}. "
                "Leave them out, or apply them with `stream-xmatch refine`"
            )

    @property
    def _model(self) -> Model:
        """The store's model under these settings. It is never kept, since any step may add a survey."""
        return self.store.model.changed_to(self._settings)

    def step(
        self,
        batch: Batch,
        positions: Mapping[str, Any] | None = None,
        received_at_ms: int | None = None,
        before_commit: Callable[[], object] = lambda: None,
        sync: bool = True,
    ) -> Step:
        """Matches a batch, and commits the result together with `positions`.

        Without `sync`, the caller must sync the store before anything of the step is published.
        """
        txn = self.begin()
        step = self.prepare(txn, batch, received_at_ms)
        before_commit()
        return self._commit(txn, step, positions, sync)

    def begin(self) -> Transaction:
        txn = Transaction(self.store)
        if not txn.totals.used:
            txn.model = self._first_model
        return txn

    def prepare(
        self,
        txn: Transaction,
        batch: Batch,
        received_at_ms: int | None,
        *,
        border: Border | None = None,
        published: bool = False,
    ) -> Step:
        """Works a step out into `txn`, and commits nothing."""
        texts = Texts(txn.db)
        self._held.begin(self.store.totals, txn.totals)
        counters = Counters(received=len(batch.detections) + len(batch.rejects))
        admission = Admission(txn, texts, batch, self._settings, published=published)
        draft = Draft(txn, texts)
        if border:
            border(txn, draft, admission, counters)
        if len(admission.rows):
            arrive(draft, admission, self._held, counters)
        if len(admission.late_fluxes):
            amend(draft, admission.late_fluxes)
        if draft.touched.any():
            told = None if batch.densities is None else batch.densities[admission.sources]
            review(draft, self._effort, counters, told)
        rejects = admission.finish()
        counters.stored, counters.known, counters.rejected = len(admission.rows), admission.known, len(rejects)
        self._held.note(draft)
        self._note_density(txn)
        self._scatter.note_poor_error(poor_error(draft))
        self._scatter.note_misses(draft)
        self._scatter.note(draft)
        return self._conclude(txn, draft, self._effort, counters, rejects, received_at_ms)

    def refine(self, cone: Cone | None = None) -> Iterator[Step]:
        """Applies changed settings, then re-solves the unproved components, or those in a cone."""
        if self._model != self.store.model or self.store.totals.remodelling:
            if cone is not None:
                raise SettingsError("new settings apply to the whole store, so they cannot go with a cone")
            refinement.check_errors(self.store, self._model)
            # Links are trusted only once every summary is in the new terms, so each pass ends before the next.
            yield from self._pass(refinement.RESTATE)
            yield from self._pass(refinement.REDO_DUPLICATES)
            if self._model.learns:  # or the pieces that wrong settings made would pass for a crowd
                yield from self._pass(refinement.REGROUP)
            txn = Transaction(self.store)
            txn.model, txn.totals.remodelling = self._model, False
            yield self._commit(txn, self._conclude(txn, Scene(txn, Texts(txn.db)), self._effort, Counters(), []))
        yield from self._pass(refinement.REOPEN, cone)

    def prove(self) -> Iterator[Step]:
        """Proves the isolated objects that steps left waiting. It costs at most a part of what they did."""
        unproved, self._unproved = self._unproved, None
        effort, allowance = replace(self._effort, proves_deeply=True), max(self.counters.stored, _LEAST_PROVED)
        for notes in unproved.parts() if unproved else ():
            if allowance < 0:
                log.info("some deep objects are left unproved; `stream-xmatch refine` goes on with them")
                return
            txn, counters = Transaction(self.store), Counters()
            draft = Draft(txn, Texts(txn.db))
            reopen_isolated(draft, notes)
            if draft.touched.any():
                work = review(draft, effort, counters)
                yield self._commit(txn, self._conclude(txn, draft, effort, counters, []))
                allowance -= counters.reread + work.bounds // _BOUNDS_FOR_A_READING

    def _pass(self, kind: refinement.Pass, cone: Cone | None = None) -> Iterator[Step]:
        effort = Effort(self._settings.column_budget, True, not kind.remodelling, _LEAST_REFINED, True)
        for region in refinement.regions(self.store, cone):
            txn, counters = Transaction(self.store), Counters()
            txn.model, txn.totals.remodelling = self._model, kind.remodelling
            draft = Draft(txn, Texts(txn.db))
            kind.prepare(draft, region)
            if not draft.touched.any():
                continue
            if kind.reviews:
                review(draft, effort, counters)
            if kind.remodelling:
                draft.void_proofs()
            yield self._commit(txn, self._conclude(txn, draft, effort, counters, []))

    def _conclude(
        self,
        txn: Transaction,
        scene: Scene,
        effort: Effort,
        counters: Counters,
        rejects: list[Reject],
        received_at_ms: int | None = None,
    ) -> Step:
        events, arrivals = EventBlock.empty(txn.totals.events + 1), np.empty(0, OBJECT)
        if scene.touched.any():
            outcome = Outcome(scene, txn, effort.least_rescore)
            outcome.count(counters)
            if counters.adopted:
                arrivals = outcome.quiet_arrivals()
            if self._unproved:
                self._unproved.note(outcome.objects, scene.touched)
            living = np.flatnonzero(scene.touched & (scene.objects["members"] > 0))
            self.recent_objects = scene.objects.take(living[:: len(living) // _RECENT_OBJECTS + 1])
            times = None if received_at_ms is None else (received_at_ms, time.time_ns() // 1_000_000)
            encode = partial(outcome.events, events.first_sequence, times)
            if not self._keep_events:
                outcome.write()
            elif counters.created + counters.updated < _WORTH_A_THREAD:
                events = encode()
                outcome.write()
            else:
                # Filing changes only fields that events do not show, and the encoder runs without the GIL.
                with ThreadPoolExecutor(1, "encoder") as pool:
                    encoding = pool.submit(encode)
                    outcome.write()
                events = encoding.result()
            txn.totals.events += counters.created + counters.updated + counters.merged
            txn.totals.objects += counters.created - counters.merged
        return Step(Parcel(txn.totals.steps, events, rejects), counters, arrivals)

    def _commit(
        self, txn: Transaction, step: Step, positions: Mapping[str, Any] | None = None, sync: bool = True
    ) -> Step:
        self.store.commit(txn, positions, step.parcel, sync=sync)
        self.counters += step.counters
        return step

    def _note_density(self, txn: Transaction) -> None:
        for name in sorted((txn.model.surveys.keys() - self.store.model.surveys.keys()) & PRESETS.keys()):
            if not txn.model.learns and not txn.model.object_density and self._settings.object_density is None:
                log.warning(
                    "this store has no object density, so the %s preset's is not used; "
                    "`stream-xmatch refine --object-density %g` would apply it",
                    name,
                    PRESET_DENSITY,
                )
