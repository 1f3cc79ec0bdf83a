from enum import IntEnum

from stream_xmatch._base.arrays import Array, Ints
from stream_xmatch._events.encode import Entries, Stamp

class EventType(IntEnum):
    CREATED = 0
    UPDATED = 1
    MERGED = 2

def event_counts(changes: Array) -> Ints: ...
def write_events(
    changes: Array, objects: Array, descriptions: Array, entries: Entries, stamp: Stamp
) -> tuple[bytes, Ints]: ...
