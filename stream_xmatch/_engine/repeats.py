"""Decides which rows of a batch are new, for a stream and for `match` alike.

The first row with an id stands. Later copies add what it lacks, and one that contradicts it is set aside, unless that
is to replace it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from stream_xmatch._base.arrays import Array, Bools, Ints, join
from stream_xmatch._core.detections import EARLIER, REPLACES
from stream_xmatch._core.records import ROW
from stream_xmatch._engine import copies
from stream_xmatch._engine.screening import Screened
from stream_xmatch._store.index import fingerprints

_CHANGED = "a detection with this id is known, with another position, time, flux or solar-system tag"
CORRECTION = f"{_CHANGED}; if this one is a correction, give --replace"
_REUSED_ID = (
    f"{_CHANGED}, and in another exposure; if ids start again in each file or exposure, start anew with --column "
    "detection_id= to derive them; if this is another catalog, give it its own --survey; and if this one is a "
    "correction, give --replace"
)


class Earlier(Protocol):
    """What is known of the ids of a batch's rows."""

    first: Ints  # for each row, the batch's first with its id
    found: Bools  # an earlier batch had its id

    def fingerprints(self, rows: Ints) -> Array:
        """Of the earlier detections with the ids of these rows, which are `found`."""


@dataclass(frozen=True)
class Admitted:
    new: Ints  # rows, in order
    repeats: Ints  # rows that were taken as copies of an earlier one
    revised: Ints  # a row for each detection of an earlier batch that has changed
    revisions: Array  # what those are now
    corrected: int  # repeats that took another's place


def admit(screened: Screened, earlier: Earlier, earlier_rows: Callable[[Ints], Array]) -> Admitted:
    """A new row takes in its later copies, in place. `earlier_rows` gives the detections that rows are `found` as."""
    rows, first, found = screened.rows, earlier.first, earlier.found
    is_new = ~found & (first == np.arange(len(rows)))
    again = np.flatnonzero(~is_new)
    if not len(again):
        return Admitted(np.arange(len(rows)), again, again, rows[:0], 0)
    expected, old = np.empty(len(again), np.uint32), found[again]
    expected[old], expected[~old] = earlier.fingerprints(again[old]), fingerprints(rows.take(first[again[~old]]))
    doubtful = again[np.isin(first[again], first[again[fingerprints(rows.take(again)) != expected]])]
    leaders, index = np.unique(first[doubtful], return_inverse=True)
    before, is_stored = rows.take(leaders), found[leaders]
    if is_stored.any():
        before.put(np.flatnonzero(is_stored), earlier_rows(leaders[is_stored]))
    now, conflicts, corrected = _settle(join([before], ROW), rows.take(doubtful), index, screened.flags[doubtful])

    is_reused = rows["exposure_id"][doubtful] != now["exposure_id"][index]
    screened.set_aside(doubtful[conflicts & is_reused], "conflict", lambda _: _REUSED_ID)
    screened.set_aside(doubtful[conflicts], "conflict", lambda _: CORRECTION)
    rows.put(leaders[~is_stored], now.compress(~is_stored))
    has_changed = is_stored & copies.are_other(before, now)
    repeats = np.setdiff1d(again, doubtful[conflicts], assume_unique=True)
    return Admitted(np.flatnonzero(is_new), repeats, leaders[has_changed], now.compress(has_changed), corrected)


def _settle(held: Array, rows: Array, index: Ints, flags: Array) -> tuple[Array, Bools, int]:
    """Takes `rows`, the copies of `held[index]`. Returns what is then held, the conflicts, and a count of corrections.

    Each round takes one change to each detection: its last replacement, or else its first addition.
    """
    conflicts, corrected, waiting = np.zeros(len(rows), bool), 0, np.arange(len(rows))
    while len(waiting):
        own, copy, of = held.take(index[waiting]), rows.take(waiting), index[waiting]
        may_replace, differs = flags[waiting] & REPLACES != 0, copies.contradicts(own, copy)
        replaces = may_replace & (differs | ((flags[waiting] & EARLIER == 0) & copies.differs_in_detail(own, copy)))
        fuller = copies.filled(own, copy)
        adds = np.flatnonzero(~differs & copies.are_other(own, fuller))[::-1]
        chosen = np.full(len(held), len(waiting))
        chosen[of[adds]] = adds
        chosen[of[replaces]] = np.flatnonzero(replaces)
        taken = chosen[chosen < len(waiting)]
        held.put(of[taken], fuller.take(taken))
        taken = taken[replaces[taken]]
        held.put(of[taken], copies.replaced(own.take(taken), copy.take(taken)))
        is_settled = np.arange(len(waiting)) <= chosen[of]
        conflicts[waiting[is_settled & differs & ~may_replace]] = True
        corrected, waiting = corrected + len(taken), waiting[~is_settled]
    return held, conflicts, corrected
