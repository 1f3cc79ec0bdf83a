"""Follows a topic of events. It joins no group and commits nothing, so any number may run."""

from contextlib import closing
from typing import Any

from confluent_kafka import KafkaException

from stream_xmatch._base.errors import InputError
from stream_xmatch._run.kafka import wire
from stream_xmatch._run.kafka.cluster import Cluster
from stream_xmatch._run.kafka.marks import Mark
from stream_xmatch._run.kafka.reader import Reader
from stream_xmatch._run.kafka.topics import Partition, Topic, partitions_of
from stream_xmatch._run.kafka.watch import Watch
from stream_xmatch._tools.dashboard.history import SMALLEST_EVENT_BYTES
from stream_xmatch._tools.dashboard.recent import RecentEvents

# Small fetches keep the partitions abreast, so that what is dropped first really is the oldest.
_CONSUMER = {"max.partition.fetch.bytes": 256 << 10, "queued.max.messages.kbytes": 8 << 10}


class TopicFollower:
    def __init__(self, cluster: Cluster, name: str, recent: RecentEvents) -> None:
        self._cluster, self._name, self._recent, self._control = cluster, name, recent, cluster.control
        self._topic_id: str | None = None
        self._next: dict[Partition, int] = {}
        self._marks: dict[Partition, list[Mark]] = {}
        self._following = False
        cluster.needs(name, "Read")
        self._behind = 0  # offsets that lay ahead when the reading began

    def run(self) -> None:
        while True:
            try:
                if topic := self._describe():
                    self._follow(topic)
                else:
                    self._wait(f"topic {self._name}", "it does not exist")
            except KafkaException as error:
                self._cluster.raise_if_permanent(error.args[0], f"to read topic {self._name}")
                self._wait(self._cluster.name, self._cluster.explain(error.args[0]))

    def _wait(self, subject: str, cause: str) -> None:
        self._recent.report("waiting", f"Waiting for {subject}: {cause}")
        self._control.wait(subject, cause)

    def _describe(self) -> Topic | None:
        topic = self._cluster.describe([self._name]).get(self._name)
        self._control.resolved(self._cluster.name)
        return topic

    def _take_positions(self, topic: Topic) -> dict[Partition, range]:
        """Settles where each partition is read from, and returns the offsets that it holds."""
        partitions = partitions_of(self._name, topic)
        firsts, ends = self._cluster.first_offsets(partitions), self._cluster.readable_ends(partitions, 0)
        if topic.is_not(self._topic_id or topic.id) or any(at > ends.get(key, at) for key, at in self._next.items()):
            self._start_over()
        self._topic_id = topic.id
        if not self._next:
            # Reading what would only be dropped again could take hours.
            held = sum(ends[key] - firsts[key] for key in partitions)
            share = min(1.0, self._recent.budget_bytes / SMALLEST_EVENT_BYTES / max(held, 1))
            self._next = {key: ends[key] - round(share * (ends[key] - firsts[key])) for key in partitions}
            self._recent.passed_over(sum(self._next.values()))  # what has expired too
        for key in partitions:
            self._recent.passed_over(max(0, firsts[key] - self._next.setdefault(key, firsts[key])))
            self._next[key] = max(self._next[key], firsts[key])
        self._behind = self._left(ends)
        return {key: range(firsts[key], ends[key]) for key in partitions}

    def _left(self, ends: dict[Partition, int]) -> int:
        return sum(max(0, end - self._next[key]) for key, end in ends.items())

    def _follow(self, topic: Topic) -> None:
        """Returns when the topic changes, or retention overtakes the reading."""
        held = self._take_positions(topic)
        self._control.resolved(f"topic {self._name}")
        ends, self._following = {key: offsets.stop for key, offsets in held.items()}, True
        watch = Watch(self._cluster, lambda: [self._name], lambda found: self._compare(found.get(self._name), topic))
        with closing(
            Reader(self._cluster, _CONSUMER, lambda *_: self._compare(None, topic), self._start_over)
        ) as reader:
            for key, offsets in held.items():
                reader.start(key, self._next[key], self._marks.get(key, ()), offsets)
            while self._following:
                self._read(reader, ends)
                watch.run()
        self._control.sleep(0.2)

    def _compare(self, now: Topic | None, before: Topic) -> None:
        self._following &= now == before

    def _start_over(self, _: object = None) -> None:
        if self._next:
            self._recent.start_over(f"topic {self._name} was made again or cut back")
        self._next, self._marks, self._following = {}, {}, False

    def _read(self, reader: Reader, ends: dict[Partition, int]) -> None:
        messages, offsets = reader.sift(reader.poll(500, 0.1))
        self._control.sleep(0)
        if not self._next:  # it has started over
            return
        for message in messages:
            self._apply(message)
        self._next |= offsets
        self._marks |= {key: reader.marks(key, offset) for key, offset in offsets.items()}
        if self._cluster.name in self._control.waiting:
            self._recent.report("waiting", f"Waiting for {self._cluster.name}")
        elif left := self._left(ends):
            self._recent.report("reading", progress=1 - left / self._behind)
        else:
            self._recent.report("current")

    def _apply(self, message: Any) -> None:
        try:
            self._recent.apply(wire.decode_message(message), wire.origin(message))
        except InputError as error:
            self._recent.unreadable(str(error))
