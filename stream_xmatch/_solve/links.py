"""Which discs on the sky overlap, and the groups that they form."""

from dataclasses import dataclass

import numpy as np

from stream_xmatch._arrays import Array, Bools, Floats, Ints, offsets, runs
from stream_xmatch._hashing import spread
from stream_xmatch._model.records import ARCSEC
from stream_xmatch._model.sky import vectors_of
from stream_xmatch._model.summary import anchors
from stream_xmatch._solve.discs import sorted_discs, sweep


def _search(
    vectors: Floats, radius_arcsec: Array, wanted: Bools, within: Array | None, most: int
) -> tuple[Ints, Ints, Ints]:
    """A sweep along one axis needs no common radius, where a tree would have to search with the largest."""
    size = len(radius_arcsec)
    radius = radius_arcsec.astype(float) * ARCSEC
    # The axis most nearly across the line of sight spreads the discs out the most.
    along = vectors[np.argmin((vectors[:, :: size // 256 + 1] ** 2).sum(axis=1))]
    slack = 1e-15
    if within is not None:
        along = along + 4.0 * np.unique(within, return_inverse=True)[1]
        slack *= 4 * size
    discs, order = sorted_discs(vectors, radius, along - radius, slack)
    room = 4 * size
    while True:
        pairs = np.empty((room, 2), np.int64)
        found, group, highest = sweep(discs, order, wanted, most, pairs)
        if found <= room:
            return pairs[:found], group, highest
        room = found


def overlaps(
    vectors: Floats, radius_arcsec: Array, wanted: Bools, *, within: Array | None = None, most: int = 2**40
) -> tuple[Ints, Ints]:
    """The overlapping pairs that include a wanted disc, and for each disc the index of one in its connected group.

    `within` keeps discs with different values apart. `most` bounds the mean number of pairs for each disc.
    """
    return _search(vectors, radius_arcsec, wanted, within, most)[:2]


def last_overlapping(vectors: Floats, radius_arcsec: Array, *, within: Array) -> Ints:
    """For each disc, the highest index among itself and those that it overlaps."""
    return _search(vectors, radius_arcsec, np.zeros(len(within), bool), within, 0)[2]


@dataclass(frozen=True)
class Bundles:
    """New detections gathered into small discs, so that a star seen 1,000 times in a batch makes no 500,000 links."""

    of: Ints  # each detection's bundle
    vectors: Floats
    extent: Floats  # arcsec to its farthest detection
    radius: Floats  # and to the far edge of any one's linking disc
    first_exposure: Ints
    last_exposure: Ints
    sources: Ints  # the most detections that it holds from one exposure

    @classmethod
    def gather(cls, sky: Array) -> "Bundles":
        """`sky` is in order of exposure."""
        vectors = vectors_of(sky)
        scale = np.frexp(sky["radius"])[1].astype(np.int64)
        key = scale
        for cell in np.floor(vectors / np.ldexp(ARCSEC / 2, scale)).astype(np.int64):
            key = spread(key ^ (key >> 31) ^ cell)
        # The low bits carry the index, so a plain sort is stable.
        bits = len(sky).bit_length()
        packed = np.sort(key >> bits << bits | np.arange(len(sky)))
        order = packed & (2**bits - 1)
        bounds = runs(packed >> bits)
        starts = bounds[:-1]
        ranked = np.repeat(np.arange(len(starts)), np.diff(bounds))
        of = np.empty(len(sky), np.int64)
        of[order] = ranked
        centre = vectors.take(order[starts], axis=1)
        apart = np.sqrt(((vectors - centre.take(of, axis=1)) ** 2).sum(axis=0)) / ARCSEC
        extent, radius = (np.maximum.reduceat(value[order], starts) for value in (apart, apart + sky["radius"]))
        exposure = sky["exposure"][order]
        same = runs(ranked, exposure)
        sources = np.maximum.reduceat(np.diff(same), np.searchsorted(same, starts))
        return cls(of, centre, extent, radius, exposure[starts], exposure[bounds[1:] - 1], sources)

    def __len__(self) -> int:
        return len(self.radius)


@dataclass(frozen=True)
class Neighbours:
    """What each bundle overlaps, itself included. Nodes are the bundles, followed by the objects."""

    bundle: Ints
    node: Ints
    bounds: Ints

    @classmethod
    def find(cls, bundles: Bundles, objects: Array, slots: Ints) -> "Neighbours":
        size = len(bundles)
        nodes = np.concatenate([np.arange(size), size + slots])
        vectors = np.concatenate([bundles.vectors, anchors(objects, slots)], axis=1)
        pairs = nodes[overlaps(vectors, np.concatenate([bundles.radius, objects["reach"][slots]]), nodes < size)[0]]
        own = np.arange(size)
        links = np.concatenate([pairs[:, 0] << 32 | pairs[:, 1], pairs[:, 1] << 32 | pairs[:, 0], own << 32 | own])
        links = np.sort(links[links >> 32 < size])
        return cls(links >> 32, links & (2**32 - 1), offsets(np.bincount(links >> 32, minlength=size)))
