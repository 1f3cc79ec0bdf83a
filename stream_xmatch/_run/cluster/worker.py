"""The loop of `worker`: follow the group, catch stores up, and take the step that has waited longest."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future

from confluent_kafka import KafkaError, KafkaException

from stream_xmatch._base.errors import StoreError
from stream_xmatch._base.threads import in_background
from stream_xmatch._engine.counters import Counters
from stream_xmatch._run.cluster.group import Group
from stream_xmatch._run.cluster.layout import START_AGAIN
from stream_xmatch._run.cluster.metrics import WorkerMetrics
from stream_xmatch._run.cluster.owner import Owner, Post
from stream_xmatch._run.kafka.cluster import BrokerError
from stream_xmatch._run.kafka.reader import Reader
from stream_xmatch._run.kafka.topics import Partition
from stream_xmatch._run.kafka.transactions import NO_COORDINATOR, why_failed
from stream_xmatch._run.kafka.watch import Watch
from stream_xmatch._store import descriptors

log = logging.getLogger(__name__)

_WAITING_BYTES = 64 << 20  # of messages, over all partitions. The client's own queue holds as much again.
_POLL_MESSAGES = 5000
_IDLE_SECONDS = 0.05
_QUIET_SECONDS = 3.0  # a take-over that lasts longer is reported
_LOOK_SECONDS = 0.25
_CHORE_SECONDS = 60.0
_FILES_FOR_EACH, _FILES_TO_OPEN_ONE = 100, 200  # a partition has a store and a producer
_TAKE_OVER = "partitions to be taken over"


class Worker:
    def __init__(self, post: Post, metrics: WorkerMetrics) -> None:
        self.counters, self._post, layout = Counters(), post, post.layout
        self._layout, self._cluster, self._control = layout, layout.cluster, layout.cluster.control
        self._metrics = metrics
        self._owners: dict[int, Owner] = {}
        self._group = Group(self._cluster, layout.names.client("workers"), self._release)
        self._reader = Reader(self._cluster, {"group.id": self._group.name}, self._overtaken, self._rewritten)
        self._not_before: dict[int, float] = {}  # when a partition may be opened again
        self._held_up: dict[int, tuple[float, str]] = {}  # since when a partition is owned and not at work, and why
        self._trimmed: dict[Partition, int] = {}
        self._trimming: Future[None] | None = None
        self._reported, self._last_begun = 0, 0.0

    def run(self, stop_at_end: bool) -> bool:
        """Runs until a stop is requested, or returns True once the whole group is at the end."""
        watch = Watch(self._cluster, self._post.topics, self._post.check)
        look_at, chores_at = 0.0, time.monotonic() + _CHORE_SECONDS
        self._group.subscribe([self._layout.names.detections])
        finished = False
        while not finished and not self._control.signal:
            self._group.poll()
            for _, number in sorted(self._group.owned):
                if number not in self._owners or not self._owners[number].working:
                    self._guarded(number, self._bring_up)
            self._read()
            if self._group.ticket is not None and (owner := self._next_due()):
                self._guarded(owner.number, self._step)
            self._control.beat()
            if self._control.last_beat >= look_at:
                self._look()
                watch.run()
                finished = stop_at_end and self._at_end()
                look_at = time.monotonic() + _LOOK_SECONDS
            if self._control.last_beat >= chores_at:
                self._report()
                self._trim()
                chores_at = time.monotonic() + _CHORE_SECONDS
        self._trim()
        self._await_trimming()
        return finished

    def _guarded(self, number: int, action: Callable[[int], None]) -> None:
        try:
            action(number)
        except KafkaException as error:
            cause = why_failed(self._cluster, error.args[0], f"the work of partition {number}")
            log.warning("opening partition %d again: %s", number, cause)
            self._metrics.failed.inc()
            # Each partition's producer would wait in turn for the same dead coordinator.
            for each in list(self._owners) if error.args[0].str() == NO_COORDINATOR else [number]:
                self._close(each)
                # Opening fences the partition's producer. If the group has moved on, this gives it time to say so.
                self._not_before[each] = time.monotonic() + self._cluster.seconds("heartbeat.interval.ms", 1.0)

    def _bring_up(self, number: int) -> None:
        since, _ = self._held_up.setdefault(number, (time.monotonic(), "is being opened"))
        if time.monotonic() < self._not_before.get(number, 0.0):
            return
        if number not in self._owners:
            if number >= self._layout.tiling.partitions:
                return self._layout.check()
            self._check_room()
            try:
                self._owners[number] = Owner(self._post, self._reader, number)
            except StoreError as error:
                # Workers may share a folder, and one that was frozen still has the lock.
                if "in use by another process" not in str(error):
                    raise
                self._held_up[number] = since, "has a store that another process holds"
                self._not_before[number] = time.monotonic() + 0.5
                return
        owner = self._owners[number]
        if not owner.fenced:
            owner.take_over()
        if not owner.fenced:
            self._held_up[number] = since, "waits for the transaction coordinator"
        elif owner.applied < owner.goal:
            self._held_up[number] = since, f"has {owner.goal - owner.applied:,} offsets of its changelog to go"
        else:
            owner.begin()
            self._last_begun = time.monotonic()
            del self._held_up[number]

    def _check_room(self) -> None:
        if descriptors.unused() < _FILES_TO_OPEN_ONE:
            raise StoreError(
                f"this process may open {descriptors.limit():,} files, which is too few for {len(self._group.owned)} "
                f"partitions; allow {_FILES_FOR_EACH} for each with `ulimit -Hn`, or run more workers"
            )

    def _read(self) -> None:
        owners = self._owners.values()
        if sum(owner.waiting_bytes for owner in owners) >= _WAITING_BYTES and self._next_due():
            return
        soonest = min((owner.due_at for owner in owners), default=float("inf")) if self._group.ticket else float("inf")
        seconds = min(_IDLE_SECONDS, max(0.0, soonest - time.monotonic()))
        messages, offsets = self._reader.sift(self._reader.poll(_POLL_MESSAGES, seconds))
        sorted_out = defaultdict(list)
        for message in messages:
            sorted_out[message.topic(), message.partition()].append(message)
        for key, next_offset in offsets.items():
            owner = self._owners.get(key[1])
            if owner is not None and key == owner.changelog and not owner.working:
                owner.restore(sorted_out[key], next_offset)
                self._metrics.restored.inc(len(sorted_out[key]))
            elif owner is not None and key == owner.input and owner.working:
                owner.receive(sorted_out[key], next_offset)

    def _next_due(self) -> Owner | None:
        owner = min(self._owners.values(), key=lambda owner: owner.due_at, default=None)
        return owner if owner and owner.due_at <= time.monotonic() else None

    def _step(self, number: int) -> None:
        began = time.monotonic()
        taken = self._owners[number].step(self._group.ticket)
        self.counters += taken.step.counters
        self._metrics.stepped(taken, number == self._layout.tiling.seam, time.monotonic() - began)

    def _overtaken(self, key: Partition, cause: str) -> None:
        """A later owner may have read on and trimmed the topic. Opening the partition again tells that from a loss."""
        if key[1] in self._owners:
            self._close(key[1])
            self._layout.check()

    def _rewritten(self, key: Partition) -> None:
        self._layout.check()
        raise BrokerError(
            f"{key[0]}[{key[1]}] no longer holds what this worker read from it: Kafka has lost committed messages, as "
            f"after an unclean election or a restore. {START_AGAIN}"
        )

    def _release(self, partitions: set[Partition]) -> None:
        for _, number in sorted(partitions):
            if number in self._owners:
                self._close(number)
                log.info("gave up partition %d", number, extra={"fields": {"partition": number}})
            self._held_up.pop(number, None)

    def _close(self, number: int) -> None:
        if owner := self._owners.pop(number, None):
            owner.close()

    def _look(self) -> None:
        late = time.monotonic() - _QUIET_SECONDS
        held = [f"{number} {why}" for number, (since, why) in sorted(self._held_up.items()) if since < late]
        if held and self._last_begun < late:  # hundreds of partitions take a while, with nothing amiss
            more = f"; and {len(held) - 3} more" if len(held) > 3 else ""
            self._control.complain(_TAKE_OVER, f"partition {'; '.join(held[:3])}{more}")
        else:
            self._control.resolved(_TAKE_OVER)
        self._metrics.holding(self._layout.names.detections, list(self._owners.values()), len(self._group.owned))
        if self._group.ticket is not None and not self._held_up:
            self._metrics.begin()

    def _at_end(self) -> bool:
        if (
            self._reader.is_checking
            or self._group.ticket is None
            or self._held_up
            or any(o.due_at < float("inf") for o in self._owners.values())
        ):
            return False
        keys = [(self._layout.names.detections, number) for number in range(self._layout.tiling.partitions)]
        try:
            # In this order, any shard message of a step that the offsets include lies before the ends.
            committed = self._group.offsets(keys, 1.0)
            ends = self._cluster.end_offsets(keys)
        except KafkaException:
            return False
        return all(committed.get(key, -1) >= ends[key] for key in keys)

    def _report(self) -> None:
        if more := self.counters.received - self._reported:
            counts = {"detections": more, "lag": sum(owner.lag() for owner in self._owners.values())}
            log.info("%(detections)d more detections; lag %(lag)d", counts, extra={"fields": counts})
        self._reported = self.counters.received

    def _trim(self) -> None:
        """Deletes input that committed steps have used. Nothing else ever does."""
        self._await_trimming()
        read = {o.input: o.position for o in self._owners.values() if o.position > self._trimmed.get(o.input, 0)}
        if not read or self._cluster.name in self._control.waiting:
            return
        try:
            self._layout.check()  # the offsets must be those of this very topic
        except KafkaException:
            return  # the watch reports it
        self._trimming = in_background(lambda: self._delete(read))

    def _await_trimming(self) -> None:
        if self._trimming:
            self._trimming.result()

    def _delete(self, read: dict[Partition, int]) -> None:
        try:
            self._cluster.delete_records(read)
            self._trimmed |= read
        except KafkaException as error:
            topic, cause = self._layout.names.detections, self._cluster.explain(error.args[0])
            if error.args[0].code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                cause = f"the login needs Delete on topic {topic}"
            log.warning("cannot delete what was used from topic %s, which keeps growing: %s", topic, cause)

    def close(self) -> None:
        for number in list(self._owners):
            self._close(number)
        self._group.close()
        self._reader.close()
