"""Finds objects by name: their anchors, their lineage, and the surveys' own object ids."""

import numpy as np

from stream_xmatch._base.arrays import Array, Floats, Ints
from stream_xmatch._core.sky import vectors_of
from stream_xmatch._store import keys
from stream_xmatch._store.database import Database, Writes
from stream_xmatch._store.store import Transaction

# Each relation between two objects is followed by its inverse.
RELATIONS = ("split_from", "split_into", "merged_into", "merged_from", "emptied")
ENDINGS = ("merged_into", "emptied")  # the second is by withdrawals, and names no other object


def put_anchors(writes: Writes, objects: Array) -> None:
    anchors = np.ascontiguousarray(vectors_of(objects).T, "<f8")
    writes.put_all(keys.pack(keys.ANCHOR, objects["id"]), anchors.view("V24").ravel().tolist())


def anchor_of(db: Database, object_id: int) -> Floats | None:
    """An object's anchor as a (3, 1) array. One that has ended keeps its last."""
    value = db.get(keys.key(keys.ANCHOR, object_id))
    return None if value is None else np.frombuffer(value, "<f8").reshape(3, 1)


def put_lineage(txn: Transaction, relation: str, object_ids: Ints, others: Ints) -> None:
    code, step = RELATIONS.index(relation), str(txn.totals.steps).encode()
    for one, other in zip(object_ids.tolist(), others.tolist(), strict=True):
        txn.put(keys.key(keys.LINEAGE, one, code, other), step)
        if other:
            txn.put(keys.key(keys.LINEAGE, other, code + 1, one), step)


def lineage_of(db: Database, object_id: int) -> list[tuple[int, str, int]]:
    """(step, relation, other object), oldest first."""
    entries = [(int(step), keys.numbers_of(key)) for key, step in db.scan(keys.key(keys.LINEAGE, object_id))]
    return sorted((step, RELATIONS[code], other) for step, (_, code, other) in entries)


def objects_called(db: Database, number: int, is_text: bool) -> list[int]:
    """Every object that has ever held a detection with this survey's object id."""
    return [keys.numbers_of(key)[2] for key, _ in db.scan(keys.key(keys.ALIAS, is_text, number))]
