"""The route that answers for many detections at once."""

from collections.abc import Sequence

import numpy as np

from stream_xmatch._core.detections import named
from stream_xmatch._core.ids import is_unfit
from stream_xmatch._engine.replies import from_store
from stream_xmatch._events.answers import WITHDRAWN, Answering, Context, block_of, decode_answers
from stream_xmatch._store.members import rows_naming
from stream_xmatch._store.notes import are_withdrawn
from stream_xmatch._store.store import Store
from stream_xmatch._tools.dashboard.replies import BadRequest, Query, Reply, json_reply


def _asked(query: Query, most: int) -> tuple[list[str], list[str]]:
    """Each is an id with `survey` given, or else a key such as ztf:12."""
    names = [name for name in query.get("id", "").split("\n" if "\n" in query.get("id", "") else ",") if name]
    if not 0 < len(names) <= most:
        raise BadRequest(f"id must list 1 to {most:,} detections, with commas or line ends between")
    pairs = [(query["survey"], name) if query.get("survey") else name.partition(":")[::2] for name in names]
    if not all(survey and name and not is_unfit(name) for survey, name in pairs):
        raise BadRequest("give survey, or each id as SURVEY:DETECTION_ID. An id has 256 bytes at most")
    return [survey for survey, _ in pairs], [name for _, name in pairs]


def matches(stores: Sequence[Store], query: Query, most: int, context: Context | None) -> Reply:
    """`rows` has an answer for each id, in order, or null for one that the store does not know."""
    asked = named(*_asked(query, most))
    rows: list[object] = [None] * len(asked)
    for store in stores:
        answering = Answering(store.totals.events, store.totals.partition if store.totals.partitions else None, context)
        wanted, places = rows_naming(store, asked)
        stored, found = from_store(store, answering, wanted)
        out = np.flatnonzero(are_withdrawn(store, asked))
        parts = [stored, answering.outside(asked[out], WITHDRAWN)]
        for place, answer in zip(np.append(places[found], out).tolist(), decode_answers(block_of(parts)), strict=True):
            rows[place] = answer
    return json_reply({"rows": rows})
