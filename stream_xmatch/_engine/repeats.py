"""Decides which rows of a batch are new, for a stream and for `match` alike.

The first row with an id stands, and so does the first flux that comes with that id. So the outcome is the same
however the rows are cut into batches.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from stream_xmatch._base.arrays import Array, Bools, Ints
from stream_xmatch._core.photometry import has_flux, photometry_in
from stream_xmatch._engine.screening import Screened
from stream_xmatch._store.index import fingerprints

_CONFLICT = (
    "a detection with this id is known, with another exposure, position, error or time; "
    "if ids start again in each file or exposure, start anew with --column detection_id= to derive them, "
    "and if this is another catalog, give it its own --survey"
)


class Earlier(Protocol):
    """What is known of the ids of a batch's rows."""

    first: Ints  # for each row, the batch's first with its id
    found: Bools  # an earlier batch had its id

    def fingerprints(self, rows: Ints) -> Array:
        """Of the earlier detections with the ids of these rows, which are `found`."""

    def have_flux(self, rows: Ints) -> Bools:
        """The same."""


@dataclass(frozen=True)
class Admitted:
    new: Ints  # rows, in order
    repeats: Ints  # rows that say again what an earlier one said
    late_fluxes: Ints  # of those, the ones that give a flux to a detection of an earlier batch


def admit(screened: Screened, earlier: Earlier) -> Admitted:
    """Sets aside the rows that contradict an earlier one. A new row that has no flux takes that of its repeats."""
    rows, first, found = screened.rows, earlier.first, earlier.found
    is_new = ~found & (first == np.arange(len(rows)))
    again = np.flatnonzero(~is_new)
    old = found[again]
    expected, has_one = np.empty(len(again), np.uint32), np.empty(len(again), bool)
    expected[old], has_one[old] = earlier.fingerprints(again[old]), earlier.have_flux(again[old])
    originals = rows.take(first[again[~old]])
    expected[~old], has_one[~old] = fingerprints(originals), has_flux(originals)

    copies = rows.take(again)
    agrees = fingerprints(copies) == expected
    screened.set_aside(again[~agrees], "conflict", lambda _: _CONFLICT)

    offers = again[agrees & has_flux(copies) & ~has_one]
    taken = offers[np.unique(first[offers], return_index=True)[1]]  # the first for each id
    within = taken[~found[taken]]
    photometry_in(rows)[first[within]] = photometry_in(rows)[within]
    return Admitted(np.flatnonzero(is_new), again[agrees], taken[found[taken]])
