"""Lets a batch go on without its large packets, by fetching again the few that must be set aside with their bytes."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from confluent_kafka import KafkaException

from stream_xmatch._core.detections import Batch
from stream_xmatch._run.kafka.cluster import Cluster
from stream_xmatch._run.kafka.scan import scan
from stream_xmatch._run.kafka.topics import Partition
from stream_xmatch._run.kafka.wire import origin_at

log = logging.getLogger(__name__)

_LARGE_BYTES = 16_000  # packets with cutouts; enough smaller ones fit into a batch as they are
_CLEAN_BATCHES = 3  # the last of which may not have had its step yet
_REST_SECONDS = 60.0  # after a failure, so that a step waits for a dead cluster only once


class Receipt(NamedTuple):
    """Where a message is. Its size and time tell it from one that took its place in a rewritten log."""

    key: Partition
    offset: int
    size: int
    time: int

    @classmethod
    def of(cls, message: Any) -> "Receipt":
        return cls((message.topic(), message.partition()), message.offset(), len(message), message.timestamp()[1])


class Recall:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._clean_batches, self._failed_at = cluster, 0, -math.inf
        self._fetched: tuple[Sequence[Receipt], dict[Receipt, bytes]] = (), {}

    def pays_for(self, message: Any) -> bool:
        """Fetching again is slow, so a stream that often has rejects is better off keeping its packets."""
        return len(message) >= _LARGE_BYTES and self._clean_batches >= _CLEAN_BATCHES

    def watching(self, batch: Batch) -> Batch:
        """The same batch. It counts as clean until one of its rows is traced, which is done only to reject it."""
        self._clean_batches += 1

        def trace(row: int) -> tuple[str, bytes]:
            assert batch.trace is not None
            self._clean_batches = 0
            return batch.trace(row)

        return replace(batch, trace=trace)

    def in_place_of(self, messages: Sequence[Any]) -> tuple[Callable[[int], str], Callable[[int], bytes | None]]:
        """What gives each one's origin, and its bytes if Kafka still does. Neither keeps the messages alive."""
        receipts = list(map(Receipt.of, messages))
        return lambda i: origin_at(receipts[i].key, receipts[i].offset), partial(self._payload, receipts)

    def _payload(self, receipts: Sequence[Receipt], i: int) -> bytes | None:
        if self._fetched[0] is not receipts:  # rows are traced in order, so its neighbours may be wanted next
            self._fetched = receipts, self._fetch(receipts)
        return self._fetched[1].get(receipts[i])

    def _fetch(self, receipts: Sequence[Receipt]) -> dict[Receipt, bytes]:
        if time.monotonic() < self._failed_at + _REST_SECONDS:
            return {}
        starts = {own.key: own.offset for own in reversed(receipts)}
        ends = {own.key: own.offset + 1 for own in receipts}
        try:
            found = {Receipt.of(message): message.value() for message in scan(self._cluster, starts, ends)}
            cause = "" if found.keys() >= set(receipts) else "it no longer holds them"
        except KafkaException as error:
            found, cause, self._failed_at = {}, self._cluster.explain(error.args[0]), time.monotonic()
        if cause:
            log.warning(
                "%s does not give some packets a second time (%s). Where one of them is set aside, its detection "
                "is kept as a detection batch, in place of its bytes",
                *(self._cluster.name, cause),
            )
        return found
