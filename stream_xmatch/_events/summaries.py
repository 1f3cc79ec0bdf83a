"""Objects' present summaries, as the objects topic holds them: events with empty lists."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stream_xmatch._base.arrays import Array, Ints, runs
from stream_xmatch._core.events import EventBlock
from stream_xmatch._core.objective import priors_of
from stream_xmatch._core.proofs import proofs_of
from stream_xmatch._core.records import ROW, SKY
from stream_xmatch._core.settings import Model
from stream_xmatch._core.summary import describe
from stream_xmatch._events import encode
from stream_xmatch._events.avro_writer import EventType
from stream_xmatch._events.steps import transcoder_of
from stream_xmatch._events.versions import as_current
from stream_xmatch._store.queries import merges, parts
from stream_xmatch._store.store import Store, Totals

_PART = 20_000  # objects
_NONE = np.empty(0, np.int64)


@dataclass(frozen=True)
class Summaries:
    living: EventBlock
    ended: Ints  # ids

    def __len__(self) -> int:
        return len(self.living) + len(self.ended)


def summaries_after(events: EventBlock) -> Summaries:
    """Of the objects that one step's events changed."""
    events = as_current(events)
    data, bounds = transcoder_of(events).without_lists()
    last = runs(events.object_ids)[1:] - 1
    ended = data[bounds[last]] == 2 * EventType.MERGED  # the first field, in Avro's zigzag code
    kept = np.zeros(len(events), bool)
    kept[last[~ended]] = True
    sizes = np.diff(bounds)
    bounds = np.append(0, np.cumsum(sizes[kept]))
    living = EventBlock(0, events.object_ids[kept], bounds, data[np.repeat(kept, sizes)].tobytes(), events.fields)
    return Summaries(living, events.object_ids[last[ended]])


def summaries_of(objects: Array, model: Model, totals: Totals) -> Summaries:
    """Of OBJECT records. Each has the step and the sequence that the store has come to."""
    changes = np.zeros(len(objects), encode.CHANGE)
    changes["type"] = np.where(objects["version"] == 1, EventType.CREATED, EventType.UPDATED)
    changes["members"], changes["proof"] = objects["members"], proofs_of(objects, model)
    nothing = encode.Entries(np.empty(0, encode.ENTRY), np.empty(0, ROW), np.empty(0, SKY), [])
    stamp = encode.Stamp(totals.steps, totals.events, counts=False)
    return Summaries(encode.encode_events(changes, objects, describe(objects, priors_of(model)), nothing, stamp), _NONE)


def stored_summaries(store: Store, with_ended: bool) -> Iterator[Summaries]:
    """All of them, a part at a time."""
    for _, objects, _ in parts(store):
        for at in range(0, len(objects), _PART):
            yield summaries_of(objects[at : at + _PART], store.model, store.totals)
    ended = merges(store)[0] if with_ended else _NONE
    for at in range(0, len(ended), _PART):
        yield Summaries(EventBlock.empty(0), ended[at : at + _PART])
