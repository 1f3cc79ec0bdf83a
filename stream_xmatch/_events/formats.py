"""Events as JSON and as parts of an Avro container. The same events always give the same bytes."""

import hashlib
import io
import json
from functools import cache

import fastavro
import orjson
from fastavro.schema import fingerprint, to_parsing_canonical_form

from stream_xmatch._events.versions import schema_of
from stream_xmatch._model.events import EventBlock


def schema_text(*, format_1: bool = False) -> str:
    return json.dumps(schema_of(format_1=format_1), separators=(",", ":"))


@cache
def schema_fingerprint(*, format_1: bool = False) -> str:
    """Avro's CRC-64 fingerprint of the event schema, in hex."""
    return fingerprint(to_parsing_canonical_form(schema_of(format_1=format_1)), "CRC-64-AVRO")


def _long(number: int) -> bytes:
    buffer = io.BytesIO()
    fastavro.schemaless_writer(buffer, "long", number)
    return buffer.getvalue()


def _sync_marker(store_id: str) -> bytes:
    return hashlib.sha256(store_id.encode()).digest()[:16]


@cache
def container_header(store_id: str, *, format_1: bool = False) -> bytes:
    metadata = {"avro.schema": schema_text(format_1=format_1), "avro.codec": "null", "stream-xmatch-store": store_id}
    buffer = io.BytesIO()
    fastavro.schemaless_writer(buffer, {"type": "map", "values": "string"}, metadata)
    return b"Obj\x01" + buffer.getvalue() + _sync_marker(store_id)


def container_block(events: EventBlock, store_id: str) -> bytes:
    return b"".join((_long(len(events)), _long(len(events.data)), events.data, _sync_marker(store_id)))


def json_bodies(events: EventBlock) -> list[bytes]:
    """Events that were queued in format 1 keep it, since a file may hold part of them already."""
    # Read as a container, the block needs no Python call for each event.
    container = io.BytesIO(container_header("", format_1=events.newer is None) + container_block(events, ""))
    return list(map(orjson.dumps, fastavro.reader(container)))
