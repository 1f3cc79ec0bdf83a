"""Events of earlier releases, which have only the first fields of today's schema. Later ones default to a zero byte."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from stream_xmatch._base.arrays import offsets
from stream_xmatch._base.schemas import load_schema
from stream_xmatch._core.events import EventBlock

FIELDS = len(load_schema("association_event")["fields"])


@cache
def schema_of(fields: int = FIELDS) -> Any:
    schema = load_schema("association_event")
    return {**schema, "fields": schema["fields"][:fields]}


def as_current(events: EventBlock) -> EventBlock:
    if events.fields >= FIELDS:
        return events
    bodies = [body + bytes(FIELDS - events.fields) for body in events.bodies()]
    bounds = offsets(np.array([*map(len, bodies)], np.int64))
    return replace(events, bounds=bounds, data=b"".join(bodies), fields=FIELDS)
