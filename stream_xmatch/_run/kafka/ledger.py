"""What a store knows of its events topic, held against what the topic itself holds.

Whether an entry in doubt arrived is read from the end of the topic. A consumer group's offsets could say so too, but
they expire after a week, and the alerts may come from another cluster.
"""

import logging
from collections.abc import Mapping
from typing import Any

from stream_xmatch._base.errors import InputError
from stream_xmatch._core.events import EventBlock
from stream_xmatch._events.decode import Event, decode_event
from stream_xmatch._events.delivery import EVENTS_TOPIC
from stream_xmatch._run.kafka import wire
from stream_xmatch._run.kafka.cluster import BrokerError, Cluster
from stream_xmatch._run.kafka.outlets import NEW_TOPIC
from stream_xmatch._run.kafka.scan import last_messages
from stream_xmatch._run.kafka.topics import Partition, Topic
from stream_xmatch._store.store import Store

log = logging.getLogger(__name__)

Offsets = Mapping[Partition, int]
Written = Mapping[Partition, int | None]  # the offset of a transaction's last message, where the broker has said it


class Ledger:
    def __init__(self, cluster: Cluster, store: Store, topic: str) -> None:
        self._cluster, self._store, self._topic = cluster, store, topic
        saved = store.position(EVENTS_TOPIC + topic) or {}
        self.topic_id: str | None = saved.get("id")
        self.sequence: int = saved.get("sequence", 0)  # of the last event that is known to have arrived
        self.partitions: int = saved.get("partitions", 0)  # that the next outbox entry is spread over
        # By partition, the offset up to which all is accounted for. Earlier releases did not record it.
        self._ends: dict[str, int] | None = saved.get("ends", None if self.sequence else {})

    def position(self) -> dict[str, Any]:
        record = {"id": self.topic_id, "sequence": self.sequence, "partitions": self.partitions, "ends": self._ends}
        return {EVENTS_TOPIC + self._topic: record}

    def _end_of(self, partition: int) -> int:
        return (self._ends or {}).get(str(partition), 0)

    def account_for(self, ends: Offsets) -> None:
        self._ends = (self._ends or {}) | {str(number): end for (_, number), end in ends.items()}

    def take_up(self, topic: Topic, ends: Offsets, arrived: Mapping[int, int]) -> None:
        """Records, durably, the topic as it is once every other producer is fenced."""
        last = max(arrived.values(), default=0)
        if last < self.sequence and not any(self._cluster.first_offsets(ends).values()):
            raise BrokerError(
                f"topic {self._topic} has lost events: it ends at {last}, and this store published {self.sequence}. "
                f"Start its readers again from an export, and {NEW_TOPIC}"
            )
        if last < self.sequence and self._ends is None:
            log.warning("the store's last events have expired from topic %s, so it cannot be checked", self._topic)
        self.topic_id = topic.id
        if last <= self.sequence or not self.partitions:  # an entry that has begun to arrive keeps its partitions
            self.partitions = topic.partitions
        self.account_for(ends)
        self._store.acknowledge(0, self.position(), sync=True)

    def arrived(self, ends: Offsets, own: Written | None) -> dict[int, int]:
        """The last sequence in each partition. Raises if the topic holds what this store cannot account for.

        `own` is what this process has written since its last commit, or None if it has only just started.
        """
        events = {}
        for message in last_messages(self._cluster, ends):
            self._check_sender(message, own)
            try:
                events[message.partition()] = wire.decode_message(message)
            except InputError as error:
                raise BrokerError(f"{error}; {NEW_TOPIC}") from error
        last = max(events.values(), key=lambda event: event["sequence"], default=None)
        if last and last["sequence"] > self.sequence and not self._is_in_doubt(last):
            raise self._older(f"has {last['sequence']}")
        self._check_expired(ends)
        return {number: event["sequence"] for number, event in events.items()}

    def _check_sender(self, message: Any, own: Written | None) -> None:
        if wire.header(message, wire.STORE) != self._store.id:
            raise self._foreign(f"holds messages that this store did not publish, such as {wire.origin(message)}")
        if own is None or message.offset() < self._end_of(message.partition()):
            return
        written = own.get((self._topic, message.partition()), -1)
        if written is not None and message.offset() > written:
            raise BrokerError(
                f"fenced: another process has taken over topic {self._topic}. Run only one for each events topic"
            )

    def _check_expired(self, ends: Offsets) -> None:
        """Messages that have expired have still left their offsets behind."""
        firsts = self._cluster.first_offsets(ends)
        if self._ends is None or all(first <= self._end_of(key[1]) for key, first in firsts.items()):
            return
        # One attempt at the entry in doubt leaves its events, and a marker in each partition that it reaches.
        unexplained = sum(max(0, end - self._end_of(key[1]) - 1) for key, end in ends.items())
        if unexplained > len(self._in_doubt()):
            if self.sequence:
                raise self._older("has had later ones, which have expired")
            raise self._foreign("has had messages that this store did not publish, which have expired")

    def _in_doubt(self) -> EventBlock:
        return next((entry.events for entry in self._store.outbox() if len(entry.events)), EventBlock.empty(0))

    def _is_in_doubt(self, event: Event) -> bool:
        block = self._in_doubt()
        if not 0 <= (row := event["sequence"] - block.first_sequence) < len(block):
            return False
        # A copy of the store may have made another event with this number. The time of the decision tells them apart.
        ours = decode_event(block.data[block.bounds[row] : block.bounds[row + 1]])
        keys = ("object_id", "version", "step", "ra", "dec", "n_detections", "decided_at_ms")
        return all(ours[key] == event[key] for key in keys)

    def _foreign(self, finding: str) -> BrokerError:
        return BrokerError(f"topic {self._topic} {finding}. Give --state the store that did, or {NEW_TOPIC}")

    def _older(self, finding: str) -> BrokerError:
        return BrokerError(
            f"the store is older than topic {self._topic}: it published events up to {self.sequence}, and the topic "
            f"{finding}. Use the newer copy of the store. If that is lost, {NEW_TOPIC} and tell its readers where it "
            "takes over (docs/operations.md, Restore)"
        )
