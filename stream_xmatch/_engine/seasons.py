"""Joins the pieces of a star that moved out of reach between two seasons.

No link leads from one to the other, so no solver would try it. The size prior would join any two such objects, so
here they must also be likelier as one than as two among the others around that were seen in only one of the seasons.
"""

import math

import numpy as np

from stream_xmatch._base.arrays import Array, Bools, Ints, distinct, order_by
from stream_xmatch._core.objective import Priors, priors_at
from stream_xmatch._core.records import MOVES
from stream_xmatch._core.sky import DAYS_IN_A_YEAR, separation_arcsec
from stream_xmatch._core.solve.links import overlaps
from stream_xmatch._core.solve.search import Search
from stream_xmatch._core.summary import anchors, project_groups
from stream_xmatch._engine.effort import YOUNG, Effort
from stream_xmatch._engine.regrouping import merge
from stream_xmatch._engine.working_set import WorkingSet
from stream_xmatch._engine.writable_set import WritableSet

_FASTEST, _FARTHEST_ARCSEC = 2.0, 10.0  # the first is in arcsec a year
_LEAST_GAP_YEARS = 0.5
_AROUND_ARCSEC = 120.0
_MOST_TRIED = 500  # pairs in a step. More than that are no stars.


def _may_move(objects: Array) -> Bools:
    return np.asarray((objects["traits"] & MOVES != 0) & (objects["n"] > 1) & (objects["measured"] == 0))


def _gap_years(a: Array, b: Array) -> Array:
    return np.asarray(np.maximum(a["first_mjd"] - b["last_mjd"], b["first_mjd"] - a["last_mjd"]) / DAYS_IN_A_YEAR)


def _due(work: WorkingSet, effort: Effort) -> Ints:
    """Each is looked at when it has doubled, while it is young."""
    slots = np.flatnonzero(work.touched & _may_move(work.objects))
    if effort.thorough or work.remodelled:
        return slots
    now, before = work.objects["n"][slots], work.before["n"][slots]
    return slots.compress((before < YOUNG) & ((now ^ before) > before))


def _pairs(work: WorkingSet, due: Ints) -> Ints:
    """Of slots, the nearest first."""
    work.load_near(anchors(work.objects, due), np.full(len(due), _FARTHEST_ARCSEC))
    slots = work.linkable()
    slots = slots[_may_move(work.objects)[slots]]
    first, last = work.objects["first_mjd"][slots], work.objects["last_mjd"][slots]
    if not np.fmax.reduce(first) - np.fmin.reduce(last) > _LEAST_GAP_YEARS * DAYS_IN_A_YEAR:
        return np.empty((0, 2), np.int64)
    radius = np.full(len(slots), _FARTHEST_ARCSEC / 2)
    pairs = slots[overlaps(anchors(work.objects, slots), radius, np.isin(slots, due), most=64)[0]]
    one, other = (np.ascontiguousarray(side) for side in pairs.T)
    times = work.objects[["first_mjd", "last_mjd"]]
    gap, apart = (
        _gap_years(times[one], times[other]),
        separation_arcsec(*(anchors(work.objects, s) for s in (one, other))),
    )
    near = np.flatnonzero((gap > _LEAST_GAP_YEARS) & (apart < _FASTEST * gap))
    return pairs[near[np.argsort(apart[near] / gap[near], kind="stable")][:_MOST_TRIED]]


def _among_rivals(work: WorkingSet, pair: Ints) -> Priors:
    """At the density of the objects that could as well stand for either piece."""
    centre = anchors(work.objects, pair[:1])
    work.load_near(centre, np.array([_AROUND_ARCSEC]))
    slots = np.flatnonzero(_may_move(work.objects))
    around = work.objects.take(slots[separation_arcsec(anchors(work.objects, slots), centre) < _AROUND_ARCSEC])
    rivals = max(int((_gap_years(around, work.objects[slot]) > _LEAST_GAP_YEARS).sum()) for slot in pair) - 1
    return priors_at((max(rivals, 0) + 0.5) / (math.pi * (_AROUND_ARCSEC / 3600) ** 2))


def _are_one(work: WritableSet, pair: Ints) -> bool:
    flat = _among_rivals(work, pair)
    work.open(pair)
    rows = work.members(pair)
    rows = rows[work.matched[rows]]
    rows = rows[order_by(work.sky["exposure"][rows])]
    if len(distinct(work.sky["exposure"][rows])) < len(rows):
        return False
    points = project_groups(work.sky.take(rows), np.array([0, len(rows)]), anchors(work.objects, pair[:1]))
    apart = (work.owner[rows] == pair[1]).astype(np.int64)
    searches = (Search(len(rows), prior) for prior in (flat, *(own for own, _ in work.by_prior(pair))))
    return all(each.weights(points, apart * 0).sum() > each.weights(points, apart).sum() for each in searches)


def join_seasons(work: WritableSet, effort: Effort) -> None:
    if work.model.edition < 3 or not any(survey.fits_motion for survey in work.model.surveys.values()):
        return
    if not len(due := _due(work, effort)):
        return
    joined: set[int] = set()
    for pair in _pairs(work, due):
        if joined.isdisjoint(pair.tolist()) and _are_one(work, pair):
            merge(work, np.sort(pair))
            joined.update(pair.tolist())
