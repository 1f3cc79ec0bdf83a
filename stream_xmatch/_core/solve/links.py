"""Which discs on the sky overlap, and the groups that they form."""

from dataclasses import dataclass

import numpy as np

from stream_xmatch._base.arrays import Array, Bools, Floats, Ints, distinct, offsets
from stream_xmatch._core.solve.bundling import bundle
from stream_xmatch._core.solve.discs import Sweep
from stream_xmatch._core.summary import anchors


def _search(
    vectors: Floats, radius_arcsec: Array, wanted: Bools, within: Array | None, most: int
) -> tuple[Ints, Ints, Ints]:
    size = len(radius_arcsec)
    layers = np.zeros(size, np.int64) if within is None else np.searchsorted(distinct(within), within)
    sweep = Sweep(vectors, np.ascontiguousarray(radius_arcsec, float), layers)
    room = 4 * size if wanted.any() else 0
    while True:
        pairs = np.empty((room, 2), np.int64)
        found, group, highest = sweep.run(wanted, most, pairs)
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
    piled: Ints  # how many it holds beyond the first few of each exposure

    @classmethod
    def gather(cls, sky: Array) -> "Bundles":
        """`sky` is in order of exposure."""
        return cls(*bundle(sky))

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
