"""The loop of `replay`: read, commit, write."""

import logging
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path

from stream_xmatch._base.control import Control, Stopped
from stream_xmatch._base.threads import read_ahead
from stream_xmatch._core.detections import Batch
from stream_xmatch._core.settings import Settings
from stream_xmatch._engine.engine import Engine
from stream_xmatch._engine.repeats import CORRECTION
from stream_xmatch._events.answers import Context
from stream_xmatch._events.delivery import Delivery
from stream_xmatch._io.batches import join_batches
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._io.problems import Reasons
from stream_xmatch._run.replay import bookmarks
from stream_xmatch._run.replay.checks import warn_of_repeats
from stream_xmatch._run.replay.reading import Input, Load, Reader
from stream_xmatch._store.store import OutboxEntry, Store

log = logging.getLogger(__name__)


@dataclass
class Outcome:
    finished: bool = False  # False if a signal ended the run
    files_read: int = 0
    files_skipped: int = 0
    any_usable: bool = False
    failures: list[str] = field(default_factory=list)
    reasons: Reasons = field(default_factory=Reasons)


class Replay:
    def __init__(
        self, store: Store, settings: Settings, delivery: Delivery, control: Control, context: Context | None = None
    ) -> None:
        self.engine = Engine.feeding(delivery, store, settings, context=context, will_prove=True)
        self.outcome = Outcome()
        self._store = store
        self._delivery = delivery
        self._control = control
        self._sending: Future[None] | None = None
        self._settings, self._read, self._checked = settings, ReadOptions(), False
        self._settings_digest = bookmarks.short_digest(settings)

    def run(self, paths: Sequence[Path], read: ReadOptions, batch_size: int, advance: Callable[[int], None]) -> None:
        """`advance` is told how many more bytes of input are done."""
        self._read = read
        reader = Reader(read, self._settings_digest, batch_size, self._control)
        loads = reader.loads(paths, self._store.positions(bookmarks.PREFIX))
        with ThreadPoolExecutor(1, "delivery") as pool:
            try:
                self._mend()
                for load in read_ahead(loads):
                    self._step(load, pool)
                    self._mend()
                    advance(load.bytes_read)
                    if self._control.signal:
                        return
                self._await_delivery()
                for step in self.engine.prove():
                    self._delivery.send(step.entry)
                    if self._control.signal:
                        return
            except Stopped:
                return
            finally:
                self._await_delivery()
        self.outcome.finished = True
        if not self.outcome.any_usable and not self.outcome.failures:
            self.outcome.failures.append(self._nothing_usable(paths[0] if len(paths) == 1 else "the input"))

    def _mend(self) -> None:
        if self._store.totals.mending:
            self._await_delivery()
            for step in self.engine.mend():
                self._delivery.send(step.entry)
                if self._control.signal:
                    raise Stopped

    def _await_delivery(self) -> None:
        if sending := self._sending:
            self._sending = None
            sending.result()

    def _deliver(self, entry: OutboxEntry) -> None:
        self._store.db.sync()
        self._delivery.send(entry)

    def _step(self, load: Load, pool: ThreadPoolExecutor) -> None:
        """A step is synced and delivered while the next is solved, and before that one commits."""
        if load.rows:
            batch = join_batches([_counted(file, part) for file, part in load.parts])
            step = self.engine.step(batch, positions=load.positions, before_commit=self._await_delivery, sync=False)
            self.outcome.reasons.add(step.entry.rejects)
            # A file of corrections that lacks --replace is warned of, but is no failure.
            if changed := [reject.origin for reject in step.entry.rejects if reject.reason == CORRECTION]:
                for file, _ in load.parts:
                    file.usable += any(origin.startswith(str(file.path)) for origin in changed)
            self._sending = pool.submit(self._deliver, step.entry)
            if not self._checked and step.counters.stored:
                self._checked = True
                warn_of_repeats(batch.detections, self._store, self._settings, self._read)
        if load.ended or not load.rows:
            self._await_delivery()
        if load.positions and not load.rows:
            self._store.acknowledge(0, load.positions, sync=True)
        for file in load.ended:
            self._conclude(file)

    def _conclude(self, file: Input) -> None:
        outcome = self.outcome
        outcome.any_usable |= file.usable > 0
        if file.error:
            outcome.failures.append(file.error)
            return
        outcome.files_skipped += file.skipped
        outcome.files_read += not file.skipped
        if file.usable:
            return
        if file.bookmark and not file.skipped:
            # Remembered, so that the same command fails again, and one with other settings tries again.
            bookmark = replace(file.bookmark, unusable_with=self._settings_digest)
            self._store.acknowledge(0, {file.name: bookmark.to_json()})
        # A file of one packet is a record like any other.
        if file.records > 1:
            outcome.failures.append(self._nothing_usable(file.path))
        elif not file.records:
            log.warning("%s holds no detections", file.path)

    def _nothing_usable(self, what: object) -> str:
        rejects, reasons = self._delivery.rejects_go_to, self.outcome.reasons
        why = f"; {reasons.commonest()}" if reasons.total and not self.outcome.any_usable else ""
        return f"nothing in {what} is usable{why}" + (
            f"; the reasons are in {rejects}" if Path(rejects).exists() else ""
        )


def _counted(file: Input, batch: Batch) -> Batch:
    """Counts the batch's detections as usable, less those that the engine traces, which it does only to reject them."""
    file.usable += len(batch.detections)
    traced: set[int] = set()

    def trace(row: int) -> tuple[str, bytes]:
        file.usable -= row not in traced
        traced.add(row)
        return batch.trace(row) if batch.trace else (str(file.path), b"")

    return replace(batch, trace=trace)
