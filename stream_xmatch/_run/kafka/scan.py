"""Reads a fixed stretch of a topic, as a read_committed consumer sees it."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Any

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from stream_xmatch._events.decode import Event
from stream_xmatch._run.kafka import wire
from stream_xmatch._run.kafka.cluster import BrokerError, Cluster
from stream_xmatch._run.kafka.topics import Partition, partitions_of

_SILENCE_SECONDS = 20.0
_HARMLESS = {KafkaError._PARTITION_EOF, KafkaError.GROUP_AUTHORIZATION_FAILED}  # reading needs no group


def scan(cluster: Cluster, starts: Mapping[Partition, int], ends: Mapping[Partition, int]) -> Iterator[Any]:
    """The messages from `starts` up to `ends`. Raises KafkaException if the broker does not deliver them."""
    left = {key: ends[key] for key, start in starts.items() if start < ends[key]}
    if not left:
        return
    with closing(cluster.consumer({"fetch.wait.max.ms": 10})) as consumer:
        consumer.assign([TopicPartition(*key, starts[key]) for key in left])
        heard = time.monotonic()
        while left:
            messages: list[Any] = consumer.consume(1000, 0.01)
            cluster.control.sleep(0)
            for message in messages:
                error, key = message.error(), (message.topic(), message.partition())
                if error is not None and error.code() not in _HARMLESS:
                    cluster.raise_if_permanent(error, f"to let topic {key[0]} be read", f"Read on topic {key[0]}")
                    raise KafkaException(error)
                if key not in left:
                    continue
                if error is None and message.offset() < left[key]:
                    yield message
                # The last offsets may be transaction markers, which only the end-of-partition notice gets past.
                if message.offset() + (error is None) >= left[key]:
                    del left[key]
            if messages:
                heard = time.monotonic()
            elif time.monotonic() - heard > _SILENCE_SECONDS:
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT, f"cannot read to the end of {min(left)[0]}"))


def last_messages(
    cluster: Cluster, ends: Mapping[Partition, int], wanted: Callable[[Any], bool] = lambda _: True
) -> list[Any]:
    """Each partition's last wanted message. Aborted transactions may lie after it, so the search widens backwards."""
    firsts = cluster.first_offsets(ends)
    found = {}
    window = 64
    while ends:
        starts = {key: max(firsts[key], end - window) for key, end in ends.items()}
        for message in filter(wanted, scan(cluster, starts, ends)):
            found[message.topic(), message.partition()] = message
        ends = {key: start for key, start in starts.items() if key not in found and start > firsts[key]}
        window *= 32
    return list(found.values())


def read_topic(cluster: Cluster, name: str, senders: Sequence[str]) -> Iterator[tuple[int, int, Event]]:
    """The events that a topic holds at this call, each with its sender's place in `senders` and its partition."""
    cluster.needs(name, "Read")
    with _reading(cluster, name):
        topic = cluster.describe([name]).get(name)
        if topic is None:
            raise BrokerError(f"{cluster.name} has no topic {name}")
        ends = cluster.readable_ends(partitions_of(name, topic), 2.0)
    return _events_up_to(cluster, name, ends, {sender: place for place, sender in enumerate(senders)})


def _events_up_to(
    cluster: Cluster, name: str, ends: Mapping[Partition, int], places: Mapping[str | None, int]
) -> Iterator[tuple[int, int, Event]]:
    with _reading(cluster, name):
        for message in scan(cluster, cluster.first_offsets(ends), ends):
            if (place := places.get(wire.header(message, wire.STORE))) is None:
                raise BrokerError(f"{wire.origin(message)} was not published by this store")
            yield place, message.partition(), wire.decode_message(message)


@contextmanager
def _reading(cluster: Cluster, name: str) -> Iterator[None]:
    try:
        yield
    except KafkaException as error:
        raise BrokerError(f"cannot read topic {name}: {cluster.explain(error.args[0])}") from None
