"""Sends archived messages to a topic, at once or at the pace at which they were observed."""

import logging
import math
import os
import tempfile
import time
from collections.abc import Iterable, Iterator
from typing import Any

from confluent_kafka import KafkaError, KafkaException

from stream_xmatch._base.control import Control
from stream_xmatch._io.files import Message
from stream_xmatch._run.kafka.cluster import REQUEST_SECONDS, BrokerError, Cluster
from stream_xmatch._run.kafka.failures import unwrapping_fatal_errors

log = logging.getLogger(__name__)

_LONG_PAUSE_SECONDS = 30.0


def paced(messages: Iterable[Message], speed: float, control: Control) -> Iterator[bytes]:
    """The payloads in order of time, each when it is due. One with no time goes with the one before it.

    An archive is in no order, so the payloads wait in a temporary file and only their times are kept in memory.
    """
    with tempfile.TemporaryFile() as spool:
        index, mjd = [], -math.inf
        for message in messages:
            control.sleep(0)
            mjd = message.mjd if math.isfinite(message.mjd) else mjd
            index.append((mjd, spool.tell(), len(message.payload)))
            spool.write(message.payload)
        spool.flush()
        index.sort()
        first = next((mjd for mjd, _, _ in index if mjd > -math.inf), 0.0)
        if index and index[-1][0] == -math.inf:
            log.warning("the input has no times, so --speed has no effect")
        began = time.monotonic()
        for mjd, offset, size in index:
            pause = began + (mjd - first) * 86_400 / speed - time.monotonic()
            if pause > _LONG_PAUSE_SECONDS:
                log.info("the next message is due in %.0f s", pause)
            control.sleep(max(0.0, pause))
            yield os.pread(spool.fileno(), size, offset)


class Feed:
    def __init__(self, cluster: Cluster, topic: str) -> None:
        self.messages = self.bytes = 0  # that the broker has acknowledged
        self._cluster = cluster
        self._topic = topic
        self._failure: KafkaError | None = None
        cluster.needs(topic, "Write")
        self._partitions = cluster.patiently(f"topic {topic}", lambda: cluster.ensure_topic(topic)).partitions
        self._producer = cluster.producer()

    def _delivered(self, error: KafkaError | None, message: Any) -> None:
        if error is None:
            self.messages += 1
            self.bytes += len(message)
        self._failure = self._failure or error

    def send(self, payloads: Iterable[bytes]) -> None:
        try:
            with unwrapping_fatal_errors():
                self._send(payloads)
        except KafkaException as error:
            self._failure = error.args[0]
        self._check()

    def _send(self, payloads: Iterable[bytes]) -> None:
        try:
            for number, payload in enumerate(payloads):
                self._produce(payload, number % self._partitions)
        finally:
            # Also when the input turns out to be damaged: what came before is good.
            while left := self._producer.flush(REQUEST_SECONDS):
                self._cluster.control.wait(self._cluster.name, f"{left} messages are not yet acknowledged", 0)

    def _produce(self, payload: bytes, partition: int) -> None:
        blocked_at = time.monotonic()
        while True:
            self._cluster.control.sleep(0)
            self._producer.poll(0)
            self._check()
            try:
                return self._producer.produce(self._topic, payload, partition=partition, on_delivery=self._delivered)
            except BufferError:
                self._producer.poll(0.05)
                if time.monotonic() - blocked_at > REQUEST_SECONDS:
                    self._cluster.control.complain(self._cluster.name, "it takes no more messages")
            except KafkaException as error:
                self._failure = error.args[0]

    def _check(self) -> None:
        if self._failure is not None:
            self._cluster.raise_if_permanent(self._failure, f"a message for topic {self._topic}")
            cause = self._cluster.explain(self._failure)
            raise BrokerError(f"publishing to {self._topic} failed after {self.messages:,} messages: {cause}")
