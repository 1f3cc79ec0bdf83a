"""Gathers a step's answers. A later one outdates an earlier, so those from what was stored before come first."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stream_xmatch._base.arrays import Array, Ints
from stream_xmatch._core.detections import EARLIER, POINT, Batch, Detections
from stream_xmatch._core.events import AnswerBlock
from stream_xmatch._core.records import ROW
from stream_xmatch._engine.admission import Admission
from stream_xmatch._engine.orders import Orders
from stream_xmatch._engine.outcome import Outcome
from stream_xmatch._events.answers import SET_ASIDE, WITHDRAWN, Answering, Context, Encoded, block_of
from stream_xmatch._store.aliases import aliases_beside, aliases_of
from stream_xmatch._store.members import detections_of, held_in, places_among, rows_naming
from stream_xmatch._store.store import Store, Transaction


@dataclass(frozen=True)
class Asked:
    """What a step must answer, besides the detections that it has changed."""

    repeats: Array | None = None  # ROW records
    # Rows that were not let in, with a status and reasons. One whose id is stored is answered with what is stored.
    refused: Sequence[tuple[Detections, int, list[str]]] = ()
    withdrawn: Sequence[Detections] = ()

    @classmethod
    def of(cls, txn: Transaction, batch: Batch, orders: Orders, admission: Admission, gone: Array) -> "Asked":
        """`gone` are the rows that withdrawals took out. History is not answered each time that it repeats."""
        is_own, (repeats, places) = batch.detections.flags & EARLIER == 0, admission.repeats
        refused = [(own, SET_ASIDE, reasons) for own, reasons in set_aside_in(batch, admission.refused)]
        if len(kept_out := admission.withdrawn[is_own[admission.withdrawn]]):
            refused.append((batch.detections[kept_out], WITHDRAWN, []))
        withdrawn = [orders.unheld(gone), *([detections_of(gone, txn.model, txn.names)] if len(gone) else [])]
        return cls(repeats.compress(is_own[places]), refused, withdrawn)


def set_aside_in(batch: Batch, refused: Mapping[int, tuple[str, str]]) -> list[tuple[Detections, list[str]]]:
    """`refused` has the code and the reason of places in the batch. History that is cut was answered in its time."""
    places = [place for place in sorted(refused) if not batch.detections.flags[place] & POINT]
    found = [(batch.detections[np.array(places, np.int64)], [": ".join(refused[place]) for place in places])]
    for condition, cut in batch.cut:
        own = cut[(cut.flags & EARLIER == 0) & ~cut.are_points]
        found.append((own, [f"cut: it does not meet {condition}"] * len(own)))
    return [(own, reasons) for own, reasons in found if len(own)]


def _some(reasons: Sequence[str], places: Ints) -> list[str]:
    return [reasons[place] for place in places.tolist()] if reasons else []


def from_store(store: Store, answering: Answering, wanted: Array, reasons: Sequence[str] = ()) -> tuple[Encoded, Ints]:
    """The answers for those of some ROW records that are stored, and their places."""
    held = held_in(store, wanted)
    _, first, index = np.unique(held.objects["id"], return_index=True, return_inverse=True)
    aliases = aliases_of(store, held.objects.take(first)).of(index)
    own = _some(reasons, held.places)
    return answering.stored(store.names, store.model, held.rows, held.objects, aliases, own), held.places


def answers_of(
    store: Store, txn: Transaction, outcome: Outcome | None, asked: Asked, context: Context | None
) -> AnswerBlock:
    answering = Answering(txn.totals.events, txn.totals.partition if txn.totals.partitions else None, context)
    parts: list[Encoded] = []
    for detections, status, reasons in asked.refused:
        wanted, places = rows_naming(store, detections)
        stored, found = from_store(store, answering, wanted, _some(reasons, places))
        rest = np.delete(np.arange(len(detections)), places[found])
        parts += [stored, answering.outside(detections[rest], status, _some(reasons, rest))]
    rows, slots, arrivals = outcome.news() if outcome else (np.empty(0, ROW), np.empty(0, np.int64), 0)
    if asked.repeats is not None and len(asked.repeats):
        at = places_among(rows, asked.repeats)
        parts.append(from_store(store, answering, asked.repeats.compress(at < 0))[0])
        # The news of a stored detection answers one of its copies. That of a new one answers only the first row.
        at = at[at >= 0]
        counts = np.bincount(at, minlength=len(rows)) + (np.arange(len(rows)) < arrivals)
        each = np.repeat(np.arange(len(rows)), np.maximum(counts, 1))
        rows, slots = rows.take(each), slots[each]
    parts += [answering.outside(own, WITHDRAWN) for own in asked.withdrawn if len(own)]
    if outcome and len(rows):
        objects = outcome.objects.take(slots)
        aliases = aliases_beside(store, txn, rows, objects, outcome.as_stored(slots))
        parts.append(answering.stored(txn.names, txn.model, rows, objects, aliases))
    return block_of(parts)
