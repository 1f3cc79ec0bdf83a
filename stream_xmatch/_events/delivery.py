"""Takes entries from a store's outbox to wherever events, answers and rejects go."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

from stream_xmatch._base.errors import StoreError
from stream_xmatch._base.limits import MAX_OUTBOX_BYTES
from stream_xmatch._core.events import EventBlock

if TYPE_CHECKING:
    from stream_xmatch._core.detections import Reject
    from stream_xmatch._store.store import OutboxEntry, Store

log = logging.getLogger(__name__)

EVENTS = "events:"  # begins the name of the position of each place that events have gone to
EVENTS_TOPIC = EVENTS + "topic:"
ANSWERS_FILE, ANSWERS_TOPIC = "answers:file:", "answers:topic"
_REJECTS_STEP = "rejects:step"
_FILED_STEP = "filed:step"  # outbox entries up to it are in a file, and wait only for a topic
_REJECTS_TO_LOG = 5


class Sink:
    """A place for events, answers or rejects. Its methods return the positions that confirm their work."""

    takes_events = takes_answers = False
    is_topic = False
    rejects_go_to: str | None = None

    def start(self) -> dict[str, Any]:
        return {}

    def send(self, entry: OutboxEntry) -> dict[str, Any]:
        """Returns once the entry is durable. The oldest may have arrived before a crash, and must not again."""
        raise NotImplementedError

    def check_nothing_extra(self) -> None:
        """Called once the outbox is sent. Raises if the place holds more than the store accounts for."""

    def catch_up(self) -> dict[str, Any]:
        """Called last at the start, for a place that mirrors the store and may have fallen behind it."""
        return {}

    def close(self) -> None:
        pass


def warn_of_gap(place: str, last_sequence: int, events: EventBlock) -> None:
    if events.first_sequence > last_sequence + 1:
        log.warning(
            "%s does not have events %d to %d, which went elsewhere or were not kept; its readers need those too",
            *(place, last_sequence + 1, events.first_sequence - 1),
        )


class RejectLog:
    """Logs the first few rejects, and then one line each time their count doubles."""

    def __init__(self, place: str) -> None:
        self._place, self._count = place, 0

    def add(self, rejects: Sequence[Reject]) -> None:
        shown = rejects[: max(0, _REJECTS_TO_LOG - self._count)]
        for reject in shown:
            log.warning("set aside %s: %s", reject.origin, reject.reason)
        before, self._count = self._count, self._count + len(rejects)
        if len(shown) < len(rejects) and self._count.bit_length() > before.bit_length():
            log.warning("%d records set aside so far; see %s", self._count, self._place)


class Delivery:
    """Sends what the outbox holds at once, and then each new entry that it is given.

    Events stay in the outbox while a place that follows the store lacks them, so that its readers meet no gap. That is
    so with no sink for events, and with only a file for a store that has a topic.
    """

    def __init__(self, store: Store, sinks: Sequence[Sink]) -> None:
        self._store = store
        self._sinks = sinks
        self._takes_events = any(sink.takes_events for sink in sinks)
        has_topic = any(sink.is_topic for sink in sinks)
        self.absent_topic = None if has_topic else followed_topic(store)
        self._rejects_step: int = store.position(_REJECTS_STEP) or 0
        self._filed_step: int = 0 if has_topic else store.position(_FILED_STEP) or 0
        self.rejects_go_to = next(sink.rejects_go_to for sink in sinks if sink.rejects_go_to)
        self._answers_wait = bool(self.absent_topic and store.position(ANSWERS_TOPIC))
        self.keep_answers = self._answers_wait or any(sink.takes_answers for sink in sinks)
        if store.positions(ANSWERS_FILE) and not any(sink.takes_answers for sink in sinks):
            log.warning("without --matches, the file of answers that this store has written to falls behind")
        self._reject_log, self.events_wait = RejectLog(self.rejects_go_to), False
        for sink in sinks:
            if positions := sink.start():
                store.acknowledge(0, positions, sync=True)
        for entry in store.outbox():
            self._send(entry, sync=True)
        for sink in sinks:
            sink.check_nothing_extra()
            if positions := sink.catch_up():
                store.acknowledge(0, positions, sync=True)
        self.keep_events = self._takes_events or self.events_wait or bool(store.positions(EVENTS))
        self._check_room()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for sink in self._sinks:
            sink.close()

    def send(self, entry: OutboxEntry) -> None:
        # The next step's synced write makes this acknowledgement durable, so at most one entry is ever in doubt.
        self._send(entry, sync=False)
        self._check_room()

    def _send(self, entry: OutboxEntry, sync: bool) -> None:
        rejects = entry.rejects if entry.step > self._rejects_step else []
        is_due = self._takes_events and entry.step > self._filed_step
        due = replace(entry, events=entry.events if is_due else EventBlock.empty(), rejects=rejects)
        self.events_wait |= bool(len(entry.events) and (self.absent_topic or not self._takes_events))
        self.events_wait |= bool(len(entry.answers) and self._answers_wait)
        positions: dict[str, Any] = {}
        if not due.is_empty:
            for sink in self._sinks:
                positions |= sink.send(due)
        if rejects:
            positions[_REJECTS_STEP] = self._rejects_step = entry.step
        if len(due.events) and self.absent_topic:
            positions[_FILED_STEP] = self._filed_step = entry.step
        if positions or not (self.events_wait or entry.is_empty):
            self._store.acknowledge(0 if self.events_wait else entry.step, positions, sync=sync)
        self._reject_log.add(rejects)

    def _check_room(self) -> None:
        if self.events_wait and (size := self._store.outbox_bytes()) > MAX_OUTBOX_BYTES:
            remedy = "Run the command again with a place for them, such as --events FILE"
            if self.absent_topic:
                remedy = (
                    f"Run `consume` to send them to topic {self.absent_topic}, or if it has no readers any more, run "
                    "`replay` or `refine` once with --leave-topic and --events FILE"
                )
            raise StoreError(
                f"the outbox of {self._store.path} is full: {size:,} bytes of events wait to be delivered. {remedy}"
            )


def followed_topic(store: Store) -> str | None:
    """The topic that the store last published to, unless it has left that for good."""
    records = {name: record for name, record in store.positions(EVENTS_TOPIC).items() if not record.get("left")}
    return max(records, key=lambda name: records[name]["sequence"]).removeprefix(EVENTS_TOPIC) if records else None


def leave_topics(store: Store) -> None:
    """From now on no event waits for them."""
    records = store.positions(EVENTS_TOPIC)
    store.acknowledge(0, {name: {**record, "left": True} for name, record in records.items()}, sync=True)
