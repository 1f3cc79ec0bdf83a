"""What the encoder of events takes."""

from dataclasses import dataclass

import numpy as np

from stream_xmatch._base.arrays import Array
from stream_xmatch._core.events import EventBlock
from stream_xmatch._events.avro_writer import event_counts, write_events
from stream_xmatch._events.versions import FIELDS

# One object's change. The counts are of its entries, and `members` is its size before.
_CHANGE_FIELDS = (
    "slot",
    "type",
    "members",
    "added",
    "removed",
    "rescored",
    "split_from",
    "merged_into",
    "proof",
    "points",
)
CHANGE = np.dtype([(name, "i8") for name in _CHANGE_FIELDS])
# An item of an event's lists. `other` is the object that it came from or went to, or 0. The names index `Entries.text`,
# and are -1 for an integer id.
ENTRY = np.dtype([(name, "i8") for name in ("row", "other", "survey", "id", "exposure_id", "alias", "corrected")])


@dataclass(frozen=True)
class Entries:
    """For each change in turn, its added, removed and rescored detections, and its new forced points and limits."""

    items: Array
    rows: Array
    sky: Array
    text: list[bytes]


@dataclass(frozen=True)
class Stamp:
    step: int
    first_sequence: int
    times_ms: tuple[int, int] | None = None  # received and decided
    counts: bool = True  # or else every record has the first sequence


def encode_events(changes: Array, objects: Array, descriptions: Array, entries: Entries, stamp: Stamp) -> EventBlock:
    """`objects` and `descriptions` go with `changes`, and hold the state and the version after them."""
    data, bounds = write_events(changes, objects, descriptions, entries, stamp)
    return EventBlock(stamp.first_sequence, np.repeat(objects["id"], event_counts(changes)), bounds, data, FIELDS)
