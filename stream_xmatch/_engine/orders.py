"""A step's withdrawals, and in a sharded sky its notices of corrections: what they keep out, and what they take out.

A withdrawn id stays out for good. A withdrawn exposure takes only corrections that come after.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stream_xmatch._base.arrays import Array, Bools, Ints, join
from stream_xmatch._base.errors import InputError
from stream_xmatch._core.detections import EARLIER, REPLACES, WITHDRAWN, Batch, Detections, Reject
from stream_xmatch._core.ids import MISSING, TEXT, is_unfit
from stream_xmatch._core.records import ROW, TEXT_EXPOSURE, TEXT_ID
from stream_xmatch._engine.calibration import Calibration
from stream_xmatch._engine.copies import contradicts, lies_elsewhere
from stream_xmatch._engine.screening import Screened
from stream_xmatch._io.alerts.orders import withdrawals_of
from stream_xmatch._io.problems import listed
from stream_xmatch._store.members import detections_of, held_in, members_of_exposures, places_among, rows_naming
from stream_xmatch._store.notes import STEP, Notes
from stream_xmatch._store.store import Store, Transaction

log = logging.getLogger(__name__)

NO_NAME = "a withdrawal needs a survey, and the id of a detection or an exposure, of 1 to 256 bytes"


def unusable_withdrawals(d: Detections) -> Ints:
    def is_fit(names: list[int | str | None]) -> Bools:
        return np.array([name not in (None, "") and not is_unfit(str(name)) for name in names], bool)

    own = d[rows := np.flatnonzero(d.flags & WITHDRAWN)]
    return rows[~(is_fit([*own.surveys])[own.survey] & is_fit(own.detection_id.or_else(own.exposure_id).values()))]


def _overruled(d: Detections) -> Bools:
    """The rows of an exposure that a later row withdraws."""
    result = np.zeros(len(d), bool)
    whole = np.flatnonzero((d.flags & WITHDRAWN != 0) & (d.detection_id.kinds == MISSING))
    if len(whole) and len(replacing := np.flatnonzero(d.flags & REPLACES)):
        names = list(zip(d.survey.tolist(), d.exposure_id.values(), strict=True))
        last = {names[row]: row for row in whole.tolist()}
        result[replacing] = [last.get(names[row], -1) > row for row in replacing.tolist()]
    return result


def withdrawing(store: Store, survey: str | None, detections: Sequence[Any], exposures: Sequence[Any]) -> Batch:
    """A withdrawal cannot be undone, so a user's that looks like a slip is refused or warned of."""
    known = list(store.model.surveys)
    if (survey := survey or (known[0] if len(known) == 1 else None)) is None or survey not in known:
        raise InputError(f"name one of the store's surveys, which are {listed(known) or 'none yet'}")
    orders = withdrawals_of(survey, detections, exposures)
    stored = held_in(store, rows_naming(store, orders)[0]).places
    unknown = [str(name) for name in np.delete(np.array(detections, object), stored)]
    unknown += [str(name) for name in exposures if not len(store.exposures_called(withdrawals_of(survey, [], [name])))]
    if unknown:
        log.warning("survey %s has nothing stored as %s; it will be kept out if it comes", survey, listed(unknown))
    return Batch(orders)


class Orders:
    """It notes a batch's orders at once. `rest` is the batch without them."""

    def __init__(self, store: Store, txn: Transaction, batch: Batch, calibration: Calibration) -> None:
        self._store, self._txn, self._notes = store, txn, Notes(txn.db, txn.names, txn)
        self._is_sharded, self._named = bool(txn.totals.partitions), [np.empty(0, ROW)]
        self._exposures, self._revived = np.empty(0, np.int64), np.empty(0, ROW)
        d = batch.detections
        given = d if batch.notices is None else batch.notices
        self.rest, self.count = batch, 0
        self._withdrawn = d[:0]  # those that need an answer
        if batch.notices is not None and (corrections := given.flags & WITHDRAWN == 0).any():
            self._note_corrections(given.flagged(EARLIER, _overruled(given))[corrections], calibration)
        if (withdrawn := np.flatnonzero(given.flags & WITHDRAWN)).size:
            unusable = unusable_withdrawals(given)
            self._note_withdrawals(given[np.setdiff1d(withdrawn, unusable)])
            if batch.notices is None:
                traced = (batch.trace(row) if batch.trace else ("a withdrawal", b"") for row in unusable.tolist())
                rejects = [*batch.rejects, *(Reject(origin, "id", NO_NAME, payload) for origin, payload in traced)]
                rest = replace(batch, detections=d.flagged(EARLIER, _overruled(d)), rejects=rejects)
                self.rest = rest.at(np.flatnonzero(d.flags & WITHDRAWN == 0))
                self.count = len(withdrawn) - len(unusable)

    def _codes(self, rows: Array) -> Ints:
        return self._notes.codes(list(self._txn.model.surveys)).take(rows["survey"])

    def _note_corrections(self, d: Detections, calibration: Calibration) -> None:
        """One that is unusable is set aside by the partition that gets it to keep."""
        screened = Screened(self._txn.model, self._txn.names, Batch(d), calibration)
        self._txn.model, rows = screened.model, screened.rows
        codes = self._notes.give_codes(list(screened.model.surveys))[rows["survey"]]
        before = self._notes.of(rows, codes)[1]
        was_barred = self._notes.barred_at(before, self._codes(before)) > before[STEP]
        self._revived = before.compress(was_barred & (before["flags"] & WITHDRAWN == 0))
        self._notes.add(rows, codes, (screened.flags & EARLIER == 0) * self._txn.totals.steps, is_withdrawn=False)
        self._named.append(rows)

    def _note_withdrawals(self, d: Detections) -> None:
        names, rows = self._txn.names, np.zeros(len(d), ROW)
        used, survey = np.unique(d.survey, return_inverse=True)
        codes = self._notes.give_codes([d.surveys[number] for number in used.tolist()])[survey]
        is_whole = d.detection_id.kinds == MISSING
        exposures = d.exposure_id.only(is_whole)
        rows["id"], rows["exposure_id"] = names.encode(d.detection_id), names.encode(exposures)
        rows["flags"] = (d.detection_id.kinds == TEXT) * TEXT_ID | (exposures.kinds == TEXT) * TEXT_EXPOSURE
        self._notes.bar(rows.compress(is_whole), codes[is_whole])
        self._exposures = self._store.exposures_called(d[is_whole])

        d, rows, codes = d[~is_whole], rows.compress(~is_whole), codes[~is_whole]
        is_news, (noted, notes) = np.ones(len(d), bool), self._notes.of(rows, codes)
        is_news[noted] = notes["flags"] & WITHDRAWN == 0
        self._notes.add(rows.compress(is_news), codes[is_news], 0, is_withdrawn=True)
        self._named.append(rows_naming(self._store, d[is_news])[0])
        self._withdrawn = d[is_news | (d.flags & EARLIER == 0)]

    def judge(self, rows: Array, flags: Array | int = 0) -> tuple[Bools, Bools]:
        """Which ROW records are withdrawn, and which have been corrected since. They came with `flags`."""
        withdrawn, outdated = np.zeros((2, len(rows)), bool)
        if not self._txn.totals.notes or not len(rows):
            return withdrawn, outdated
        noted, notes = self._notes.of(rows, codes := self._codes(rows))
        # Only the order of a partition's notices is sure, and not that of the rows that others pass on.
        is_later = not self._is_sharded and np.bitwise_and(flags, REPLACES | EARLIER) == REPLACES
        corrected_at = np.where(is_later, self._txn.totals.steps, np.zeros(len(rows), np.int64))
        corrected_at[noted] = notes[STEP]
        withdrawn = self._notes.barred_at(rows, codes) > corrected_at
        is_out = notes["flags"] & WITHDRAWN != 0
        # An older copy with only another flux may stay, since the correction follows it. An older correction may not.
        own, is_correction = rows.take(noted), np.broadcast_to(flags, len(rows))[noted] & REPLACES != 0
        outdated[noted] = ~is_out & np.where(is_correction, contradicts(own, notes), lies_elsewhere(own, notes))
        withdrawn[noted] |= is_out
        return withdrawn & ~outdated, outdated

    def bars(self, points: Array) -> Bools:
        """Which forced points and limits are of withdrawn exposures."""
        if not self._txn.totals.notes or not len(points):
            return np.zeros(len(points), bool)
        return np.asarray(self._notes.barred_at(points, self._codes(points)) > 0)

    def remember(self, withdrawn: Array) -> None:
        """A partition notes the rows that it has lost with their exposure, since a correction may revive them."""
        if self._is_sharded and len(withdrawn):
            unnoted = np.delete(withdrawn, self._notes.of(withdrawn, self._codes(withdrawn))[0])
            self._notes.add(unnoted, self._codes(unnoted), 0, is_withdrawn=False)

    def to_answer_anew(self, outdated: Array) -> Detections | None:
        """The corrections of which this partition may have given the last answer, though for an older copy."""
        if not len(rows := join([outdated, self._revived], ROW)):
            return None
        notes = self._notes.of(rows, self._codes(rows))[1]
        return detections_of(notes.compress(notes["flags"] & WITHDRAWN == 0), self._txn.model, self._txn.names)

    def unheld(self, gone: Array) -> Detections:
        """The withdrawals that took nothing out. In a sharded sky only the seam answers those."""
        totals = self._txn.totals
        if not len(self._withdrawn) or totals.partition < totals.partitions - 1:
            return self._withdrawn[:0]
        named, at = rows_naming(self._store, self._withdrawn)
        return self._withdrawn[np.delete(np.arange(len(self._withdrawn)), at[places_among(gone, named) >= 0])]

    def stored_targets(self, spared: Array) -> Array:
        """The stored rows that must go. Those with the id of a `spared` row have been let in again."""
        named = join(self._named, ROW)
        if not len(named) and not len(self._exposures):
            return named
        rows = join([held_in(self._store, named).rows, members_of_exposures(self._store, self._exposures)], ROW)
        is_unwanted = np.any(self.judge(rows), axis=0) & (places_among(spared, rows) < 0)
        return rows.compress(is_unwanted & (places_among(rows, rows) == np.arange(len(rows))))
