"""A transactional producer. After any failure it is closed, and its successor settles what was left open."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from stream_xmatch._base.threads import in_background
from stream_xmatch._run.kafka import wire
from stream_xmatch._run.kafka.cluster import REQUEST_SECONDS, Cluster
from stream_xmatch._run.kafka.failures import cause_of_failure, unwrapping_fatal_errors
from stream_xmatch._run.kafka.outlets import Outlet
from stream_xmatch._run.kafka.topics import Partition
from stream_xmatch._store.outbox import OutboxEntry

NO_COORDINATOR = "the group's coordinator does not answer"
_SETTINGS = {
    # The client counts bytes before compression, and the broker after it. A hand-over of the largest object needs that.
    "message.max.bytes": 500_000_000,
    "queue.buffering.max.kbytes": 512 << 10,
}


class Transactor:
    def __init__(self, cluster: Cluster, name: str, timeout_seconds: int) -> None:
        self._cluster, self._name = cluster, name
        own = {"transactional.id": name, "transaction.timeout.ms": 1000 * timeout_seconds}
        self._errors: list[KafkaError] = []
        self._producer = cluster.producer(_SETTINGS | own, self._errors.append)
        self._spent = False
        self.may_have_committed = False  # the present transaction
        # The offset of the present transaction's last message in each partition. After a retry it may stay unknown.
        self.written: dict[Partition, int | None] = {}

    def take_over(self, seconds: float) -> bool:
        """Fences every earlier producer of this name, and settles its transaction. If False, call it again."""
        try:
            self._producer.init_transactions(seconds)
        except KafkaException as error:
            self._check_right(error.args[0])
            if error.args[0].retriable():
                return False
            raise
        return True

    def wait_to_take_over(self) -> None:
        self._finish(self._producer.init_transactions)

    def _check_right(self, error: KafkaError) -> None:
        if error.code() == KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED:
            self._cluster.raise_if_permanent(error, "a transaction", f"Write on transactional id {self._name}")

    @contextmanager
    def transaction(
        self,
        offsets: Mapping[Partition, int] | None = None,
        ticket: Any = None,
        metadata: Callable[[Partition], str] = lambda _: "",
    ) -> Iterator[None]:
        """Commits what is sent within, and the group's offsets. After a KafkaException it may or may not have."""
        if self._spent:
            raise KafkaException(KafkaError(KafkaError._OUTDATED, "the last commit may have been sent twice"))
        producer, self.written, self.may_have_committed = self._producer, {}, False
        try:
            with unwrapping_fatal_errors():
                producer.begin_transaction()
                yield
                self._flush()
                if offsets:
                    self._offer([TopicPartition(*key, at, metadata(key)) for key, at in offsets.items()], ticket)
                self._commit()
        except KafkaException as error:
            cause = cause_of_failure(producer, error.args[0])
            # An open transaction holds up every reader of the partitions that it wrote to.
            if not cause.fatal():
                with suppress(KafkaException), unwrapping_fatal_errors():
                    producer.abort_transaction(REQUEST_SECONDS)
            raise KafkaException(cause) from error

    def _commit(self) -> None:
        """A commit that was sent twice may arrive late, and commit a part of the next transaction.

        Kafka's cure, KIP-890, is not in librdkafka. So after any sign of that, only a successor may go on, whose new
        epoch makes the broker refuse the late request.
        """
        self._errors.clear()
        began, self.may_have_committed = time.monotonic(), True
        self._finish(self._producer.commit_transaction)
        slow = time.monotonic() - began >= min(REQUEST_SECONDS, self._cluster.seconds("socket.timeout.ms", math.inf))
        self._producer.poll(0)
        self._spent = slow or bool(self._errors)

    def _offer(self, places: list[TopicPartition], ticket: Any) -> None:
        """Whatever the time-out, librdkafka waits until a dead coordinator of the group returns.

        So the producer is left to wait. Its successor fences it, and asks who the coordinator is now.
        """

        def offer(seconds: float) -> None:
            answer = in_background(lambda: self._producer.send_offsets_to_transaction(places, ticket, seconds))
            try:
                answer.result(seconds + 1)
            except TimeoutError:
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT, NO_COORDINATOR, fatal=True)) from None

        self._finish(offer)

    def send(self, messages: wire.Messages) -> None:
        produce = partial(self._producer.produce, messages.topic, headers=messages.headers)
        last = {partition: i for i, partition in enumerate(messages.partitions)}
        self.written |= {(messages.topic, partition): None for partition in last}
        for i, (value, key, partition) in enumerate(
            zip(messages.values, messages.keys, messages.partitions, strict=True)
        ):
            report = self._note_offset if i == last[partition] else None  # one for every message would be slow
            try:
                produce(value, key, partition, report)
            except BufferError:
                self._flush()
                produce(value, key, partition, report)

    def _note_offset(self, error: KafkaError | None, message: Any) -> None:
        offset = None if error else message.offset()
        self.written[message.topic(), message.partition()] = offset if offset is not None and offset >= 0 else None

    def publish(self, outlets: Iterable[Outlet], entry: OutboxEntry, sender: str) -> None:
        for outlet in outlets:
            for messages in outlet.messages(entry, sender):
                self.send(messages)

    def _flush(self) -> None:
        while left := self._producer.flush(REQUEST_SECONDS):
            self._wait(f"{left} messages are not yet acknowledged")

    def _finish(self, call: Callable[[float], None]) -> None:
        while True:
            try:
                call(REQUEST_SECONDS)
                return self._cluster.control.resolved(self._cluster.name)
            except KafkaException as error:
                self._check_right(error.args[0])
                if not error.args[0].retriable():
                    raise
                self._errors.append(error.args[0])
                self._wait(self._cluster.explain(error.args[0]))

    def _wait(self, cause: str) -> None:
        self._cluster.control.wait(self._cluster.name, cause, 0.1)
        with suppress(KafkaException):
            self._cluster.check_topics()  # if one is gone, waiting cannot help

    def close(self) -> None:
        with suppress(KafkaException):
            self._producer.purge()


def why_failed(cluster: Cluster, error: KafkaError, doing: str) -> str:
    """Raises if trying again cannot help."""
    cluster.raise_if_permanent(error, doing)
    return cluster.explain(error)
