"""Learns, from the objects that a working set has loaded, how much evidence a match needs in each part of it.

As Good and Turing have it, the objects seen once tell how often a detection is something new. Their density is N.
Those seen twice tell how often one of them is seen again, which gives the density that a first pair is judged by.
It reads summaries, and may load more. It changes nothing.
"""

import math
from dataclasses import dataclass

import hpgeom
import numpy as np

from stream_xmatch._base.arrays import Array, Bytes, Floats, Ints, runs
from stream_xmatch._core.objective import densest_for_a_pair
from stream_xmatch._core.records import DENSITY_STEP
from stream_xmatch._core.summary import ln_bayes, mean_vectors
from stream_xmatch._engine.working_set import WorkingSet
from stream_xmatch._store.cells import page_order

_BLOCK = 512  # neighbouring objects that share an estimate
_FEWEST, _ENOUGH = 32, 128  # objects that give an estimate at all, and that are worth loading for one
_SEARCH_ARCSEC = (15.0, 60.0, 240.0)
_SEARCH_CENTRES = 64
_ORDER = 29
_RUN = 16
_LEAST_PAIR = 1.0  # the ln W that is always left to a perfect pair
_ROUNDS = 20


@dataclass(frozen=True)
class Densities:
    """In the steps that a summary counts: N over the model's least, and a pair's density over N."""

    density: Bytes
    pairing: Bytes

    def packed(self) -> Ints:
        """One number for each, which is the greater the more it asks of a pair."""
        return (self.density.astype(np.int64) + self.pairing) << 8 | self.density

    @classmethod
    def unpacked(cls, packed: Ints) -> "Densities":
        return cls((packed & 255).astype(np.uint8), ((packed >> 8) - (packed & 255)).astype(np.uint8))


def _gaps(cells: Ints, home: Ints) -> Ints:
    """The area from each object to the next along the nested index, less that of any whole pages in between."""
    orders = np.where(home >= 0, page_order(home), 0)
    shift = 2 * (_ORDER - np.maximum(orders[:-1], orders[1:]))
    skipped = np.maximum((cells[1:] >> shift) - (cells[:-1] >> shift) - 1, 0) << shift
    return np.append(np.diff(cells) - skipped, 0)


def _objects_on_the_sky(gaps: Array) -> Floats:
    """For each row of gaps, how many objects the whole sky would hold at their density.

    It goes by runs of gaps, so that the pieces of one star do not pass for a crowd, and by the lower quartile of those,
    so that the edge of a field does not pass for a void. For random points a run has a gamma distribution.
    """
    run = min(_RUN, gaps.shape[1] // 8)
    along = np.cumsum(gaps, axis=1, dtype=float)
    quartile = np.quantile((along[:, run:] - along[:, :-run])[:, :: run // 4], 0.25, axis=1)
    expected = run * (1 - 1 / (9 * run) - 0.6745 / (3 * math.sqrt(run))) ** 3
    result: Floats = 12.0 * 4**_ORDER * expected / np.maximum(quartile, 1)
    return result


def _most_useful(work: WorkingSet, slots: Ints) -> Floats:
    """For each row of slots, the density at which its typical detections would barely pair if they coincided."""
    slots = slots[:, :: slots.shape[1] // _FEWEST]
    ln_k = np.median(work.objects["ln_k"][slots] / work.objects["n"][slots], axis=1)
    return densest_for_a_pair(ln_k, _LEAST_PAIR)


def _densities(work: WorkingSet, slots: Ints, block: Ints, unit: Floats) -> tuple[Floats, Floats]:
    """Each block's N, and its pairs' N. `unit` is what one of its objects adds to them."""
    depth = work.objects["n"][slots]
    blocks, once = len(unit), depth == 1
    singles = np.bincount(block[once], minlength=blocks)
    # Two detections of one exposure were never a candidate pair.
    places = np.sort(block[once] << 32 | work.objects["last_exposure"][slots[once]])
    bounds = runs(places)
    candidates = (singles**2 - np.bincount(places[bounds[:-1]] >> 32, np.diff(bounds) ** 2, blocks)) / 2

    # Some of the present pairs are chance, so each counts by its probability, until the estimate stands.
    pair_bayes = ln_bayes(work.objects, slots[depth == 2])
    pair_block, real = block[depth == 2], np.ones(len(pair_bayes))
    for _ in range(_ROUNDS):
        pairs, chance = np.bincount(pair_block, real, blocks), np.bincount(pair_block, 1 - real, blocks)
        pair_density = unit * (candidates + chance * (singles + chance) + 1) / (pairs + 1)
        before, real = real, 1 / (1 + np.exp(np.minimum(np.log(pair_density)[pair_block] - pair_bayes, 50)))
        if np.abs(real - before).sum() < 0.01:
            break

    # Between two catalogs there are only pairs, and N gives way to theirs. Deep objects keep it up.
    deep_share = np.bincount(block, depth > 2) / np.bincount(block)
    density = unit * (singles + 2 * chance + 1)
    return np.minimum(density, np.maximum(pair_density, density * deep_share)), pair_density


def _steps(ratio: Floats) -> Bytes:
    result: Bytes = np.clip(np.round(np.log(ratio) / DENSITY_STEP), 0, 255).astype(np.uint8)
    return result


def load_enough(work: WorkingSet, vectors: Floats) -> None:
    """Loads around some places until there are objects enough for an estimate, or they are plainly sparse."""
    centres = vectors[:, :: max(1, vectors.shape[1] // _SEARCH_CENTRES)]
    for radius in _SEARCH_ARCSEC:
        if len(work.linkable()) < _ENOUGH:
            work.load_near(centres, np.full(centres.shape[1], radius))


class Estimate:
    """Made from the objects that are loaded now."""

    def __init__(self, work: WorkingSet) -> None:
        self._work = work
        self._blocks: Densities | None = None
        slots = work.linkable()
        if len(slots) < _FEWEST:
            return
        cells = hpgeom.vector_to_pixel(2**_ORDER, *mean_vectors(work.objects, slots))
        self._cells = np.full(len(work.objects), -1)
        self._cells[slots], order = cells, np.argsort(cells)
        cells, slots = cells[order], slots[order]
        blocks = max(1, len(slots) // _BLOCK)
        size = len(slots) // blocks
        block = np.minimum(np.arange(len(slots)) // size, blocks - 1)
        gaps = _gaps(cells, work.home[slots])
        unit = _objects_on_the_sky(gaps[: blocks * size].reshape(blocks, size)) / np.bincount(block)
        most = _most_useful(work, slots[: blocks * size].reshape(blocks, size))
        density, pair_density = np.minimum(_densities(work, slots, block, unit), most)

        least = math.exp(work.model.ln_n)
        steps = _steps(density / least)
        self._blocks = Densities(steps, _steps(pair_density / (least * np.exp(steps * DENSITY_STEP))))
        self._edges = cells[size : blocks * size : size]

    def at(self, vectors: Floats) -> Densities | None:
        """None if there are too few objects to tell."""
        return self._blocks and self._in(self._blocks, hpgeom.vector_to_pixel(2**_ORDER, *vectors))

    def of(self, slots: Ints) -> Densities | None:
        """At objects that have not changed since this was made."""
        if self._blocks is None or slots.max(initial=0) >= len(self._cells):
            return self.at(mean_vectors(self._work.objects, slots))
        return self._in(self._blocks, self._cells[slots])

    def _in(self, blocks: Densities, cells: Ints) -> Densities:
        block = np.searchsorted(self._edges, cells, "right")
        return Densities(blocks.density[block], blocks.pairing[block])
