"""Names pages by nested HEALPix cell, and finds the cells that discs touch.

Objects are filed by their anchor. Tiers keep those that reach far apart from the rest, so that one poor position
does not widen every search. Within a tier, a page that grows too full splits into 16.
"""

import hpgeom
import numpy as np

from stream_xmatch._base.arrays import Array, Floats, Ints, distinct, find

TIERS = 4
_TIER_REACH = np.array([8.0, 64.0, 512.0])  # arcsec
_FINEST, _FINEST_RADIUS = 20, 0.25  # an order, and arcsec from its cells' centres to their corners
_SPLIT_ORDERS, _SPLITS = 2, 4
# No cell of order k is narrower than this many arcsec over 2^k. It is 0.6 of their nominal width.
NARROWEST = 126_000.0


def tier_of(reach: Array) -> Ints:
    return np.searchsorted(_TIER_REACH, reach)


def root_order(tier: Array | int) -> Array:
    return np.asarray(np.maximum(8 - 3 * tier, 0))


def page_at(tier: Array | int, order: Array | int, cell: Array) -> Ints:
    """Pages sort by tier, then by place on the sky, and a page comes before those split from it."""
    result: Ints = np.asarray(tier) << 56 | cell << 2 * (_FINEST - order) << 5 | order
    return result


def page_of(tier: Array, order: Array, finest_cell: Ints) -> Ints:
    return page_at(tier, order, finest_cell >> 2 * (_FINEST - order))


def finest_cells(vectors: Floats) -> Ints:
    result: Ints = hpgeom.vector_to_pixel(2**_FINEST, *vectors)
    return result


def page_order(pages: Ints) -> Ints:
    return pages & 31


def child_order(pages: Ints) -> Ints:
    return page_order(pages) + _SPLIT_ORDERS


def can_split(pages: Ints) -> Array:
    result: Array = page_order(pages) < root_order(pages >> 56) + _SPLITS * _SPLIT_ORDERS
    return result


def touched_cells(finest: Ints, radius_arcsec: Floats, order: int) -> tuple[Ints, Ints]:
    """Pairs of a disc, given by the finest cell of its centre, and a cell that it may touch. Some come twice."""
    # A disc no wider than a cell lies within the cell of its centre and the eight around it.
    own_order = np.minimum(np.floor(np.log2(NARROWEST / radius_arcsec)).astype(np.int64), _FINEST)
    discs, cells = [np.arange(len(finest))], [finest >> 2 * (_FINEST - order)]
    for own in np.flatnonzero(np.bincount(own_order[own_order >= order])).tolist():
        these = np.flatnonzero(own_order == own)
        centres, bits = finest[these] >> 2 * (_FINEST - own), 2 * (own - order)
        # Nested numbers interleave x and y. Only a cell on the rim of the coarser one has neighbours outside it.
        mask = 0x5555555555555555 & (1 << bits) - 1
        x, y = centres & mask, centres >> 1 & mask
        rim = (x == 0) | (x == mask) | (y == 0) | (y == mask)
        if rim.any():
            around = hpgeom.neighbors(2**own, centres[rim]).ravel()
            discs.append(np.repeat(these[rim], 8)[around >= 0])
            cells.append(around[around >= 0] >> bits)
    for disc in np.flatnonzero(own_order < order):
        ra, dec = hpgeom.pixel_to_angle(2**_FINEST, finest[disc])
        degrees = min((radius_arcsec[disc] + _FINEST_RADIUS) / 3600, 180)
        cells.append(hpgeom.query_circle(2**order, ra, dec, degrees, inclusive=True))
        discs.append(np.full(len(cells[-1]), disc))
    return np.concatenate(discs), np.concatenate(cells)


class Cover:
    """The pages of one tier that some discs may touch."""

    def __init__(self, tier: int, vectors: Floats, radius_arcsec: Floats) -> None:
        self._tier, self._finest, self._radius = tier, finest_cells(vectors), radius_arcsec

    def roots(self) -> Ints:
        order = int(root_order(self._tier))
        return page_at(self._tier, order, distinct(touched_cells(self._finest, self._radius, order)[1]))

    def children(self, parents: Ints) -> Ints:
        """Of pages of one order."""
        order = int(child_order(parents)[0])
        first = (parents & (2**56 - 1)) >> 5 >> 2 * (_FINEST - order)
        children = (first[:, None] + np.arange(4**_SPLIT_ORDERS)).ravel()
        # A wide disc is judged on cells of its own size, or it would have to list millions.
        orders = np.clip(np.floor(np.log2(NARROWEST / self._radius)).astype(np.int64), 0, order)
        touched = np.zeros(len(children), bool)
        for own in np.flatnonzero(np.bincount(orders)).tolist():
            cells = distinct(touched_cells(self._finest[orders == own], self._radius[orders == own], own)[1])
            touched |= find(cells, children >> 2 * (order - own)) >= 0
        return page_at(self._tier, order, children[touched])
