"""Membership of a consumer group, which only shares partitions out. Another consumer reads them.

Kept apart from reading, a rebalance can take effect only between two steps, and never within one.
"""

import logging
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

from confluent_kafka import OFFSET_END, KafkaError, KafkaException, TopicPartition

from stream_xmatch._run.kafka.cluster import BrokerError, Cluster
from stream_xmatch._run.kafka.topics import Partition

log = logging.getLogger(__name__)

_SETTINGS = {
    "partition.assignment.strategy": "cooperative-sticky",
    "session.timeout.ms": 10_000,  # how long a dead member's partitions wait
    "heartbeat.interval.ms": 1000,
    "max.poll.interval.ms": 900_000,  # the longest step
}
_REFUSALS = {
    KafkaError.FENCED_INSTANCE_ID,
    KafkaError.GROUP_MAX_SIZE_REACHED,
    KafkaError.INCONSISTENT_GROUP_PROTOCOL,
    KafkaError.INVALID_SESSION_TIMEOUT,
}


class Group:
    """`release` is called with the partitions that are taken away, and the group waits until it returns."""

    def __init__(self, cluster: Cluster, name: str, release: Callable[[set[Partition]], None]) -> None:
        self.name = cluster.setting("group.id") or name
        self.owned: set[Partition] = set()
        # Proves to the broker that this member owned `owned` in the present generation. None while it is in no group.
        self.ticket: Any = None
        self._cluster, self._release = cluster, release
        self._consumer = cluster.consumer({**_SETTINGS, "group.id": name})
        self._topics: Collection[str] = ()
        self._closing = False

    def subscribe(self, topics: Collection[str]) -> None:
        if set(topics) == set(self._topics):
            return
        self._topics = set(topics)
        if topics:
            self._consumer.subscribe(sorted(topics), on_assign=self._gained, on_revoke=self._taken, on_lost=self._lost)
        else:
            self._consumer.unsubscribe()

    def _gained(self, consumer: Any, partitions: list[TopicPartition]) -> None:
        if self._closing:  # another member has just left, and a closing client can take nothing
            return
        partitions = [TopicPartition(each.topic, each.partition, OFFSET_END) for each in partitions]
        consumer.incremental_assign(partitions)
        consumer.pause(partitions)
        self.owned |= {(each.topic, each.partition) for each in partitions}
        # Taken now, and not at each commit: an expelled client forgets its id, and Kafka lets a nameless one commit.
        ticket = consumer.consumer_group_metadata()
        self.ticket = ticket if consumer.memberid() else None

    def _taken(self, consumer: Any, partitions: list[TopicPartition]) -> None:
        taken = {(each.topic, each.partition) for each in partitions}
        self.owned -= taken
        self._release(taken)

    def _lost(self, consumer: Any, partitions: list[TopicPartition]) -> None:
        log.warning("group %s has expelled this process, which it did not hear from in time; joining again", self.name)
        self.ticket = None
        self._taken(consumer, partitions)

    def poll(self, seconds: float = 0.0) -> None:
        """Takes part in any rebalance."""
        message: Any = self._consumer.poll(seconds)
        if message is None or (error := message.error()) is None or error.code() == KafkaError._PARTITION_EOF:
            return
        self._refuse_if_permanent(error)
        if error.fatal() or error.code() in _REFUSALS:
            raise BrokerError(f"cannot be a member of group {self.name}: {self._cluster.explain(error)}")
        log.warning("group %s: %s", self.name, self._cluster.explain(error))

    def _refuse_if_permanent(self, error: KafkaError) -> None:
        right = f"Read on group {self.name}" * (error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED)
        self._cluster.raise_if_permanent(error, f"a member of group {self.name}", right)

    def offsets(self, partitions: Collection[Partition], seconds: float) -> dict[Partition, int]:
        return {key: offset for key, (offset, _) in self.committed(partitions, seconds).items()}

    def committed(self, partitions: Collection[Partition], seconds: float) -> dict[Partition, tuple[int, str | None]]:
        """The group's offsets with their metadata, where it has any. Times out while a transaction holds one."""
        if not partitions:
            return {}
        found = self._consumer.committed([TopicPartition(*key) for key in partitions], seconds)
        for each in found:
            if each.error is not None:
                raise KafkaException(each.error)
        return {(each.topic, each.partition): (each.offset, each.metadata) for each in found if each.offset >= 0}

    def close(self) -> None:
        """Leaves the group, so that the others take over at once."""
        self._closing = True
        # confluent-kafka turns a failed rebalance during close into a SystemError. All work is committed by now.
        with suppress(KafkaException, SystemError):
            self._consumer.close()
