"""A transactional producer. After any failure it is closed, and its successor settles what was left open."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from stream_xmatch._kafka import wire
from stream_xmatch._kafka.background import in_background
from stream_xmatch._kafka.cluster import REQUEST_SECONDS, Cluster, Partition, refuse_transactions
from stream_xmatch._kafka.failures import cause_of_failure, unwrapping_fatal_errors
from stream_xmatch._model.detections import Reject

NO_COORDINATOR = "the group's coordinator does not answer"
_SETTINGS = {
    # The client counts bytes before compression, and the broker after it. A hand-over of the largest object needs that.
    "message.max.bytes": 500_000_000,
    "queue.buffering.max.kbytes": 512 << 10,
}


class Transactor:
    """`check` runs while Kafka keeps it waiting, and raises if waiting cannot help."""

    def __init__(self, cluster: Cluster, name: str, timeout_seconds: int, check: Callable[[], None]) -> None:
        self._cluster, self._check, self._name = cluster, check, name
        own = {"transactional.id": name, "transaction.timeout.ms": 1000 * timeout_seconds}
        self._producer = cluster.producer(_SETTINGS | own)

    def take_over(self, seconds: float) -> bool:
        """Fences every earlier producer of this name, and settles its transaction. If False, call it again."""
        try:
            self._producer.init_transactions(seconds)
        except KafkaException as error:
            refuse_transactions(self._cluster, error.args[0], self._name)
            if error.args[0].retriable():
                return False
            raise
        return True

    @contextmanager
    def transaction(
        self, offsets: Mapping[Partition, int], ticket: Any, metadata: Callable[[Partition], str] = lambda _: ""
    ) -> Iterator[None]:
        """Commits what is sent within, and the group's offsets. After a KafkaException it may or may not have."""
        producer = self._producer
        try:
            with unwrapping_fatal_errors():
                producer.begin_transaction()
                yield
                self._flush()
                self._offer([TopicPartition(*key, at, metadata(key)) for key, at in offsets.items()], ticket)
                self._finish(producer.commit_transaction)
        except KafkaException as error:
            cause = cause_of_failure(producer, error.args[0])
            # An open transaction holds up every reader of the partitions that it wrote to.
            if not cause.fatal():
                with suppress(KafkaException), unwrapping_fatal_errors():
                    producer.abort_transaction(REQUEST_SECONDS)
            raise KafkaException(cause) from error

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

    def send(self, messages: wire.Messages, **alike: Any) -> None:
        messages.produce(self._producer, self._flush, **alike)

    def set_aside(self, topic: str, sender: str, step: int, rejects: Sequence[Reject]) -> None:
        mark = wire.parcel_mark(step, rejects)
        for reject in rejects:
            self.send(wire.reject_message(topic, sender, mark, reject))

    def _flush(self) -> None:
        while left := self._producer.flush(REQUEST_SECONDS):
            self._wait(f"{left} messages are not yet acknowledged")

    def _finish(self, call: Callable[[float], None]) -> None:
        while True:
            try:
                call(REQUEST_SECONDS)
                return self._cluster.control.resolved(self._cluster.name)
            except KafkaException as error:
                if not error.args[0].retriable():
                    raise
                self._wait(self._cluster.explain(error.args[0]))

    def _wait(self, cause: str) -> None:
        self._cluster.control.wait(self._cluster.name, cause, 0.1)
        with suppress(KafkaException):
            self._check()

    def close(self) -> None:
        with suppress(KafkaException):
            self._producer.purge()


def why_failed(cluster: Cluster, error: KafkaError, doing: str) -> str:
    """Raises if trying again cannot help."""
    cluster.raise_if_permanent(error, doing)
    return cluster.explain(error)
