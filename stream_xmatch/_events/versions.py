"""Events of format 1, which have only the first fields of today's schema. Later fields default to one zero byte."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from stream_xmatch._arrays import offsets
from stream_xmatch._events.schema import load_schema
from stream_xmatch._model.events import EventBlock

_FORMAT_1_FIELDS = 27


@cache
def schema_of(*, format_1: bool) -> Any:
    schema = load_schema("association_event")
    return {**schema, "fields": schema["fields"][:_FORMAT_1_FIELDS]} if format_1 else schema


@cache
def defaults() -> bytes:
    """Appended to an event of format 1, they make it one of today's."""
    return bytes(len(load_schema("association_event")["fields"]) - _FORMAT_1_FIELDS)


def _rebuilt(events: EventBlock, bodies: list[bytes]) -> EventBlock:
    return replace(events, bounds=offsets(np.array([*map(len, bodies)], np.int64)), data=b"".join(bodies))


def as_current(events: EventBlock) -> EventBlock:
    if events.newer is not None:
        return events
    padded = _rebuilt(events, [body + defaults() for body in events.bodies()])
    return replace(padded, newer=np.full(len(events), len(defaults())))


def as_format_1(events: EventBlock) -> EventBlock:
    if events.newer is None:
        return events
    bodies = [body[:-newer] for body, newer in zip(events.bodies(), events.newer.tolist(), strict=True)]
    return replace(_rebuilt(events, bodies), newer=None)
