"""The region that a tile has ceded to the seam: discs within which a new detection could link to the seam's."""

import numpy as np

from stream_xmatch._base.arrays import Array, Bools, Floats, distinct, join
from stream_xmatch._core.sky import separation_arcsec, vectors_of
from stream_xmatch._core.solve.links import overlaps
from stream_xmatch._store import cells, keys
from stream_xmatch._store.filing import grouped
from stream_xmatch._store.store import Transaction

DISC = np.dtype([(name, "<f8") for name in ("x", "y", "z", "radius")])
# With this much room, a star's later detections fall inside a disc that is already there.
_ROOM = 1.25


def discs_of(vectors: Floats, radius_arcsec: Array) -> Array:
    discs = np.empty(len(radius_arcsec), DISC)
    discs["x"], discs["y"], discs["z"] = vectors
    discs["radius"] = radius_arcsec
    return discs


def ceded_near(txn: Transaction, discs: Array) -> Array:
    """At least every ceded disc that meets one of these."""
    values: list[bytes] = []
    for tier, reach in enumerate(txn.totals.ceded_reach):
        if reach and len(discs):
            pages = cells.Cover(tier, vectors_of(discs), discs["radius"] + reach).roots()
            values += txn.get_latest(keys.pack(keys.CEDED, pages))
    return join(values, DISC)


def _inside(discs: Array, others: Array) -> Bools:
    both = join([discs, others], DISC)
    pairs = overlaps(vectors_of(both), both["radius"], np.arange(len(both)) < len(discs))[0]
    pairs = np.sort(pairs, axis=1)
    own, other = pairs[pairs[:, 1] >= len(discs)].T
    apart = separation_arcsec(vectors_of(both.take(own)), vectors_of(both.take(other)))
    inside = np.zeros(len(discs), bool)
    inside[own[apart + both["radius"][own] <= both["radius"][other]]] = True
    return inside


def cede(txn: Transaction, discs: Array) -> Array:
    """Returns the discs that this adds."""
    discs = discs.compress(~_inside(discs, ceded_near(txn, discs)))
    discs["radius"] *= _ROOM
    tier = cells.tier_of(discs["radius"])
    pages, values = grouped(discs, cells.page_of(tier, cells.root_order(tier), cells.finest_cells(vectors_of(discs))))
    names = keys.pack(keys.CEDED, pages)
    txn.put_latest(names, list(map(bytes.__add__, txn.get_latest(names), values)))
    reach = txn.totals.ceded_reach
    for number in distinct(tier).tolist():
        reach[number] = max(reach[number], float(discs["radius"][tier == number].max()))
    return discs
