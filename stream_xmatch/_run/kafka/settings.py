"""librdkafka's settings: our defaults, those that exactly-once delivery fixes, and how a user's combine with them."""

from collections.abc import Mapping
from typing import Any

REFRESH_SECONDS = 5.0
LARGEST_MESSAGE = 100_000_000  # brokers refuse larger requests unless told otherwise

ANY_CLIENT = {
    "client.id": "stream-xmatch",
    "reconnect.backoff.max.ms": 1000,
    "socket.keepalive.enable": True,
    "topic.metadata.refresh.interval.ms": round(1000 * REFRESH_SECONDS),
}
CONSUMER = {
    "fetch.queue.backoff.ms": 10,  # the default idles for a second whenever the local queue has been full
    "fetch.wait.max.ms": 100,
    "fetch.error.backoff.ms": 100,
    "fetch.max.bytes": 8 << 20,  # a larger buffer would come fresh from the kernel each time
    "max.partition.fetch.bytes": 4 << 20,
    "receive.message.max.bytes": 2 * LARGEST_MESSAGE,
    "session.timeout.ms": 4000,  # no group is joined, so this only bounds how long closing waits for a dead broker
    "group.id": "stream-xmatch",  # the client insists on one, but a reader needs no right to it
}
CONSUMER_FIXED = {
    "enable.auto.commit": "false",
    "enable.auto.offset.store": "false",
    "enable.partition.eof": "true",
    "auto.offset.reset": "error",
    "isolation.level": "read_committed",
}
PRODUCER = {
    "compression.type": "lz4",
    "linger.ms": 10,
    "message.max.bytes": LARGEST_MESSAGE,
    "partitioner": "murmur2_random",  # as Java clients do, so that their topics can be joined with ours
    "queue.buffering.max.kbytes": 128 << 10,
    "retry.backoff.ms": 20,
}
PRODUCER_FIXED = {"enable.idempotence": "true", "acks": "all"}

# librdkafka refuses a client unless the second of each exceeds the first by at least the third.
_ORDERED = (
    ("message.max.bytes", "fetch.max.bytes", 0),
    ("fetch.max.bytes", "receive.message.max.bytes", 512),
    ("session.timeout.ms", "max.poll.interval.ms", 0),
    ("reconnect.backoff.ms", "reconnect.backoff.max.ms", 0),
)
_WITHIN_A_TRANSACTION = ("socket.timeout.ms", "message.timeout.ms", "delivery.timeout.ms")


def combined(defaults: Mapping[str, Any], given: Mapping[str, str], fixed: Mapping[str, Any]) -> dict[str, Any]:
    """One client's settings. A user's serve every client, and ours give way where librdkafka would refuse the pair."""
    settings = {key: value for key, value in {**ANY_CLIENT, **defaults, **given, **fixed}.items() if value}

    def number(key: str) -> int | None:
        return int(text) if (text := str(settings.get(key))).isdecimal() else None

    for lesser, greater, gap in _ORDERED:
        low, high = number(lesser), number(greater)
        if low is None or high is None or low + gap <= high:
            continue
        if greater not in given:
            settings[greater] = low + gap
        elif lesser not in given:
            settings[lesser] = high - gap
    # A longer transaction would hold up readers after a crash, so here the user's give way.
    if "transactional.id" in settings and (longest := number("transaction.timeout.ms")):
        settings |= {key: longest for key in _WITHIN_A_TRANSACTION if (number(key) or 0) > longest}
    return settings
