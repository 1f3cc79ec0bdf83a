"""Encoded events as dicts."""

import io
from functools import cache
from typing import Any, cast

import fastavro

from stream_xmatch._base.schemas import load_schema
from stream_xmatch._core.events import EventBlock
from stream_xmatch._events.versions import FIELDS

Event = dict[str, Any]


@cache
def event_schema() -> Any:
    return fastavro.parse_schema(load_schema("association_event"))


def decode_event(body: bytes) -> Event:
    """Of any format. What an older one lacks is read from the defaults, and what is left of those is not read."""
    return cast(Event, fastavro.schemaless_reader(io.BytesIO(body + bytes(FIELDS)), event_schema()))


def decode_events(block: EventBlock) -> list[Event]:
    return [decode_event(body) for body in block.bodies()]
