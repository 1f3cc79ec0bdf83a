"""Turns a batch into rows for the store, setting aside what is unusable and skipping what is known.

It reads the batch and the index of ids. It adds surveys, exposures, text and ids to the transaction.
"""

import numpy as np

from stream_xmatch._arrays import Array, Bools, Ints, order_by
from stream_xmatch._engine.screening import CONFLICT, Screened
from stream_xmatch._model.detections import Batch, Detections, Reject
from stream_xmatch._model.photometry import has_flux, photometry_in
from stream_xmatch._model.records import TEXT_ALIAS, TEXT_EXPOSURE, TEXT_ID
from stream_xmatch._model.settings import Settings
from stream_xmatch._store.dictionary import Texts, namespace, number_exposures
from stream_xmatch._store.index import IdLookup
from stream_xmatch._store.store import Transaction


class Admission:
    """`rows` are the batch's new detections, in order of exposure. `published` ones are past refusing.

    `late_fluxes` are the rows of stored detections that had no flux, and have come again with one.
    """

    def __init__(
        self, txn: Transaction, texts: Texts, batch: Batch, settings: Settings, *, published: bool = False
    ) -> None:
        self._txn, self._batch = txn, batch
        self._screened = Screened(txn, texts, batch, settings, published=published)
        rows = self._screened.rows
        self._lookup = lookup = IdLookup(txn.db, rows)
        if published:
            lookup.known[:] = lookup.conflicting[:] = False
        self._screened.set_aside(lookup.conflicting, "conflict", lambda _: CONFLICT)
        self.known = int((lookup.known & ~lookup.conflicting).sum())
        repeats = np.flatnonzero(lookup.known & ~lookup.conflicting & has_flux(rows))
        self._take_fluxes(rows, repeats)
        new = np.flatnonzero(~lookup.known)
        space = namespace(rows["survey"][new], rows["flags"][new] & TEXT_EXPOSURE)
        rows["exposure"][new] = exposure = number_exposures(txn, space, rows["exposure_id"][new], rows["mjd"][new])
        self._new = new[order_by(exposure)]
        self.rows, self._flags = rows.take(self._new), rows["flags"]

    def _take_fluxes(self, rows: Array, repeats: Ints) -> None:
        """From repeats, for detections that came without one, earlier or in this batch."""
        lookup = self._lookup
        late, within = repeats[lookup.lacks_flux[repeats]], repeats[lookup.first[repeats] >= 0]
        within = within[~has_flux(rows)[lookup.first[within]]]
        photometry_in(rows)[lookup.first[within]] = photometry_in(rows)[within]
        lookup.note_fluxes(self._txn, np.concatenate([late, lookup.first[within]]))
        self.late_fluxes = rows.take(late)

    def refuse(self, faulty: Bools, code: str, reason: str) -> None:
        """Sets aside some of `rows` after all, and their repeats in the batch."""
        copies = np.isin(self._lookup.first, self._new[faulty]) & ~self._lookup.conflicting
        self._screened.set_aside(copies, code, lambda _: reason)
        self.known -= int(copies.sum() - faulty.sum())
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
        text_flags = self._flags[self._new] & (TEXT_ID | TEXT_EXPOSURE | TEXT_ALIAS)
        self._txn.totals.text_columns |= int(np.bitwise_or.reduce(text_flags))
        return self._screened.rejects()
