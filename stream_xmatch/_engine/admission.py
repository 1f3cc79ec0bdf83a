"""Turns a batch into rows for the store, setting aside what is unusable and skipping what is known.

It reads the batch and the index of ids. It adds surveys, exposures, text and ids to the transaction.
"""

import numpy as np

from stream_xmatch._base.arrays import Array, Bools, Ints, order_by
from stream_xmatch._core.detections import Batch, Detections, Reject
from stream_xmatch._engine.calibration import Calibration
from stream_xmatch._engine.repeats import admit
from stream_xmatch._engine.screening import Screened
from stream_xmatch._store.index import IdLookup
from stream_xmatch._store.store import Transaction


class Admission:
    """`rows` are the batch's new detections, in order of exposure. `published` ones are past refusing.

    `late_fluxes` are the rows of stored detections that had no flux, and have come again with one.
    """

    def __init__(self, txn: Transaction, batch: Batch, calibration: Calibration, *, published: bool = False) -> None:
        self._txn, self._batch = txn, batch
        self._screened = Screened(txn.model, txn.names, batch, calibration, published=published)
        rows, txn.model = self._screened.rows, self._screened.model
        if batch.offsets is not None:
            rows["ra_offset"], rows["dec_offset"] = batch.offsets[self._screened.source].T
        self._lookup = lookup = IdLookup(txn.db, rows)
        if published:
            lookup.first, lookup.found = np.arange(len(rows)), np.zeros(len(rows), bool)
        admitted = admit(self._screened, lookup)
        new, self._repeats = admitted.new, admitted.repeats
        lookup.note_fluxes(txn, admitted.late_fluxes)
        self.late_fluxes = rows.take(admitted.late_fluxes)
        rows["exposure"][new] = exposure = txn.names.exposures_of(rows, new)
        self._new = new[order_by(exposure)]
        self.rows = rows.take(self._new)

    @property
    def known(self) -> int:
        """How many rows repeat a detection."""
        return len(self._repeats)

    def refuse(self, faulty: Bools, code: str, reason: str) -> None:
        """Sets aside some of `rows` after all, and their repeats in the batch."""
        refused = self._new[faulty]
        copies = np.isin(self._lookup.first[self._repeats], refused)
        self._screened.set_aside(np.append(refused, self._repeats[copies]), code, lambda _: reason)
        self._repeats = self._repeats[~copies]
        self.withdraw(faulty)

    @property
    def sources(self) -> Ints:
        """The place in the batch of each of `rows`."""
        return self._screened.source[self._new]

    def withdraw(self, leaving: Bools) -> Detections:
        """Takes some of `rows` out of this store's step, and returns them as they came."""
        detections = self._batch.detections[self.sources[leaving]]
        self._new, self.rows = self._new[~leaving], self.rows.compress(~leaving)
        return detections

    def adopt(self) -> tuple[Array, Ints]:
        """Leaves the placing of all `rows` to the caller. Returns them, and their places in the batch."""
        rows, self.rows = self.rows, self.rows[:0]
        return rows, self.sources

    def finish(self) -> list[Reject]:
        """Indexes `rows`, and returns all of the batch's rejects."""
        self._lookup.add(self._txn, self._new)
        self._txn.totals.detections += len(self._new)
        self._txn.names.note_columns(self._screened.rows, self._new)
        return self._screened.rejects()
