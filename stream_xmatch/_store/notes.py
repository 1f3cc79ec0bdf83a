"""What has been withdrawn, and in a sharded sky what has been corrected, so that an older copy is not taken again.

A survey goes by the code of its name here, since a withdrawal may come before it has a detection, and so a number.
"""

import numpy as np

from stream_xmatch._base.arrays import Array, Bools, Ints, find, join, order_by, runs
from stream_xmatch._core.detections import WITHDRAWN, Detections
from stream_xmatch._core.ids import TEXT, Ids
from stream_xmatch._core.records import ROW, TEXT_EXPOSURE, TEXT_ID
from stream_xmatch._store import keys
from stream_xmatch._store.database import Database
from stream_xmatch._store.members import rows_with_ids
from stream_xmatch._store.names import Names, namespace
from stream_xmatch._store.packing import pack_groups, unpack
from stream_xmatch._store.store import Store, Transaction

# A note is a ROW: a correction whole, or one that is flagged WITHDRAWN. A note is in no object, so that field has the
# step of a correction, or 0 if it may not enter a withdrawn exposure.
STEP = "object"
NEVER = -1  # as the step at which an exposure was withdrawn


class Notes:
    """With `txn`, it can add to them, and sees what it has added."""

    def __init__(self, db: Database, names: Names, txn: Transaction | None = None) -> None:
        self._db, self._names, self._txn = db, names, txn

    def codes(self, surveys: list[str]) -> Ints:
        """Of surveys' names, with 0 for one that nothing is noted of."""
        return self._names.codes_of(surveys)

    def give_codes(self, surveys: list[str]) -> Ints:
        return self._names.encode(
            Ids(np.full(len(surveys), TEXT, np.uint8), np.zeros(len(surveys), np.int64), np.array(surveys, object))
        )

    def _values(self, prefix: bytes, space: Ints, numbers: Ints) -> tuple[list[bytes], list[bytes], Ints]:
        """The distinct keys, their values, and each row's place among them."""
        known, number = np.unique(numbers, return_inverse=True)
        pairs, index = np.unique(space << 32 | number, return_inverse=True)
        names = keys.pack(prefix, pairs >> 32, known[pairs & 0xFFFFFFFF])
        values = self._txn.get_latest(names) if self._txn else [value or b"" for value in self._db.get_all(names)]
        return names, values, index

    def _buckets(self, rows: Array, codes: Ints) -> tuple[list[bytes], Array, Ints, Ints]:
        """The keys of these ids, the notes under those, and a number for the id of each note and of each row."""
        names, values, bucket = self._values(keys.NOTE, namespace(codes, rows["flags"] & TEXT_ID), rows["id"] >> 8)
        used = np.flatnonzero([bool(value) for value in values])
        notes, counts = unpack([values[at] for at in used], ROW)
        return names, notes, np.repeat(used, counts) << 8 | notes["id"] & 255, bucket << 8 | rows["id"] & 255

    def of(self, rows: Array, codes: Ints) -> tuple[Ints, Array]:
        """The rows whose ids have a note, and those notes. `codes` are of each row's survey."""
        _, notes, noted, wanted = self._buckets(rows, codes)
        at = find(noted, wanted)
        return np.flatnonzero(at >= 0), notes.take(at[at >= 0])

    def add(self, rows: Array, codes: Ints, steps: Ints | int, is_withdrawn: bool) -> None:
        """The last correction of an id stands, but none undoes a withdrawal."""
        assert self._txn
        new = join([rows], ROW)
        new[STEP], new["flags"] = steps, new["flags"] | is_withdrawn * WITHDRAWN
        names, old, noted, wanted = self._buckets(rows, codes)
        notes, identity = join([old, new], ROW), np.append(noted, wanted)
        order = order_by(identity, notes["flags"] & WITHDRAWN)
        last = order[runs(identity[order])[1:] - 1]
        self._put(names, pack_groups(notes, identity[last] >> 8, last)[1])

    def barred_at(self, rows: Array, codes: Ints) -> Ints:
        """The step at which each row's exposure was withdrawn, or NEVER."""
        _, values, index = self._values(
            keys.BARRED, namespace(codes, rows["flags"] & TEXT_EXPOSURE), rows["exposure_id"]
        )
        return np.array([int(value or NEVER) for value in values], np.int64)[index]

    def bar(self, rows: Array, codes: Ints) -> None:
        assert self._txn
        names = self._values(keys.BARRED, namespace(codes, rows["flags"] & TEXT_EXPOSURE), rows["exposure_id"])[0]
        self._put(names, [b"%d" % self._txn.totals.steps] * len(names))

    def _put(self, names: list[bytes], values: list[bytes]) -> None:
        assert self._txn
        self._txn.put_latest(names, values)
        self._txn.totals.notes += len(names)


def without_withdrawn(store: Store, points: Array) -> Ints:
    """The places of those forced points and limits whose exposures stand."""
    if not store.totals.notes or not len(points):
        return np.arange(len(points))
    notes = Notes(store.db, store.names)
    return np.flatnonzero(notes.barred_at(points, notes.codes(list(store.model.surveys))[points["survey"]]) == NEVER)


def are_withdrawn(store: Store, named: Detections) -> Bools:
    """By their own ids. Those that went with their exposure have left no note."""
    notes, rows = Notes(store.db, store.names), rows_with_ids(store, named.detection_id)
    noted, found = notes.of(rows, notes.codes(list(named.surveys))[named.survey])
    return np.isin(np.arange(len(named)), noted[found["flags"] & WITHDRAWN != 0])
