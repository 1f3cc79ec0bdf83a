"""Events, answers and rejects as Kafka messages."""

import hashlib
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import orjson

from stream_xmatch._base.arrays import Ints
from stream_xmatch._base.errors import InputError
from stream_xmatch._base.schemas import EVENT
from stream_xmatch._core.detections import Reject
from stream_xmatch._core.events import AnswerBlock, EventBlock, pieces_of
from stream_xmatch._events import formats
from stream_xmatch._events.decode import Event, decode_event
from stream_xmatch._events.versions import as_current

STORE = "stream-xmatch-store"
SCHEMA = "stream-xmatch-schema"
FORMAT = "stream-xmatch-format"
ENTRY = "stream-xmatch-parcel"
BY_KEY = -1  # as a partition, it leaves the choice to the producer

Headers = list[tuple[str, str | bytes | None]]


@dataclass(frozen=True)
class Messages:
    topic: str
    keys: Sequence[bytes | None]
    values: Sequence[bytes | None]
    partitions: Sequence[int]
    headers: Headers | None = None

    def only(self, chosen: Sequence[bool]) -> "Messages":
        keys, values = list(compress(self.keys, chosen)), list(compress(self.values, chosen))
        return Messages(self.topic, keys, values, list(compress(self.partitions, chosen)), self.headers)


def object_keys(ids: Ints) -> list[bytes]:
    return [b"%d" % number for number in ids.tolist()]


def event_headers(store_id: str, form: str, name: str = EVENT) -> Headers:
    return [
        (STORE, store_id.encode()),
        (SCHEMA, formats.schema_fingerprint(name=name).encode()),
        (FORMAT, form.encode()),
    ]


def event_values(block: EventBlock | AnswerBlock, form: str, schema_id: int) -> list[bytes]:
    block = as_current(block) if isinstance(block, EventBlock) else block
    if form == "json":
        return formats.json_bodies(block)
    bodies, frame = pieces_of(block.data, block.bounds), struct.pack(">bI", 0, schema_id)
    return [frame + body for body in bodies] if form == "confluent" else bodies


def header(message: Any, name: str) -> str | None:
    value = dict(message.headers() or ()).get(name)
    return None if value is None else value.decode(errors="replace")


def origin(message: Any) -> str:
    return origin_at((message.topic(), message.partition()), message.offset())


def origin_at(partition: tuple[str, int], offset: int) -> str:
    return f"{partition[0]}[{partition[1]}]@{offset}"


def decode_message(message: Any) -> Event:
    """The event in a message of an events topic, in any of the formats."""
    form, value = header(message, FORMAT), message.value()
    if form not in ("avro", "json", "confluent"):
        raise InputError(f"{origin(message)} is not an association event")
    try:
        event: Event = orjson.loads(value) if form == "json" else decode_event(value[5 * (form == "confluent") :])
    except Exception as error:  # fastavro raises many kinds on damaged bytes
        raise InputError(f"{origin(message)} is not a readable association event: {error}") from error
    return event


def entry_mark(step: int, rejects: Sequence[Reject]) -> str:
    """Names one step's rejects. A restored store uses step numbers again, so the number alone would not do."""
    return f"{step}-{hashlib.sha256(ascii([reject.origin for reject in rejects]).encode()).hexdigest()[:12]}"


def reject_message(topic: str, sender: str, mark: str, reject: Reject) -> Messages:
    texts = {STORE: sender, ENTRY: mark, "origin": reject.origin, "code": reject.code, "reason": reject.reason}
    headers: Headers = [(name, text.encode(errors="backslashreplace")) for name, text in texts.items()]
    return Messages(topic, [sender.encode()], [reject.payload], [BY_KEY], headers)
