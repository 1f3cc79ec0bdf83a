"""Counts twins: objects too close to resolve that never share an exposure. They are nearly always one source."""

import math

import numpy as np

from stream_xmatch._base.arrays import Array, Groups, distinct, find, ranges
from stream_xmatch._core.objective import place
from stream_xmatch._core.settings import Model
from stream_xmatch._core.sky import separation_arcsec
from stream_xmatch._core.solve.links import overlaps
from stream_xmatch._core.summary import mean_vectors
from stream_xmatch._engine.astrometry.pairs import source_density
from stream_xmatch._engine.at_once import match_roughly

_WELL_OBSERVED = 3  # detections of the larger twin
_UNRESOLVED_ARCSEC, _UNRESOLVED_SIGMAS = 1.5, 10.0
_MOST_BY_CHANCE = 0.3  # neighbours within the radius


def twin_radius(rows: Array, model: Model) -> float:
    sky = place(rows, model)
    unresolved = max(_UNRESOLVED_ARCSEC, _UNRESOLVED_SIGMAS * float(np.exp(-np.median(sky["ln_k"]) / 2)))
    return min(unresolved, math.sqrt(_MOST_BY_CHANCE / (math.pi * source_density(sky))))


def twin_share(rows: Array, model: Model, radius_arcsec: float) -> float:
    """Of the detections, those that a match leaves in the smaller of two twins, beyond chance."""
    work = match_roughly(model, rows)
    slots = work.linkable()
    vectors, size = mean_vectors(work.objects, slots), work.objects["n"][slots]
    # A ring of the same area as the disc tells how many there are by chance.
    pairs = overlaps(vectors, np.full(len(slots), radius_arcsec / math.sqrt(2)), size >= _WELL_OBSERVED, most=64)[0]
    smaller, larger = np.where(size[pairs[:, 0]] < size[pairs[:, 1]], pairs.T, pairs.T[::-1])

    held = np.flatnonzero(work.matched)
    owner, exposure = np.searchsorted(slots, work.owner[held]), work.sky["exposure"][held]
    members, pair = Groups.by(owner, exposure), np.repeat(np.arange(len(pairs)), size[smaller])
    own = members.members[ranges(members.bounds[smaller], size[smaller])]
    shared = np.bincount(pair, find(distinct(owner << 32 | exposure), larger[pair] << 32 | own) >= 0, len(pairs))
    is_inside = separation_arcsec(vectors[:, smaller], vectors[:, larger]) < radius_arcsec
    inside, outside = (size[distinct(smaller[(shared == 0) & where])].sum() for where in (is_inside, ~is_inside))
    return float(inside - outside - 2 * math.sqrt(outside)) / len(rows)
