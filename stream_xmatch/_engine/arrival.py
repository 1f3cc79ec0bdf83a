"""Gives each new detection a first place, from the summaries of the objects around it.

It reads the admitted rows and the pages near them, and history only for a late detection or a possible duplicate.
It extends and founds objects, and refuses detections in an overcrowded spot.
"""

from typing import Protocol

import numpy as np

from stream_xmatch._base.arrays import Array, Bools, Floats, Ints, distinct, find
from stream_xmatch._core.detections import SOLAR_SYSTEM
from stream_xmatch._core.objective import place
from stream_xmatch._core.records import RECENT_EXPOSURES
from stream_xmatch._core.sky import separation_arcsec, survey_setting, vectors_of
from stream_xmatch._core.solve.insertion import insert
from stream_xmatch._core.solve.links import Bundles, Neighbours
from stream_xmatch._core.summary import anchors
from stream_xmatch._engine import crowding, junk
from stream_xmatch._engine.counters import Counters
from stream_xmatch._engine.duplicates import apply_leaders, find_leaders, settle_followers
from stream_xmatch._engine.held import HeldExposures
from stream_xmatch._engine.working_set import WorkingSet
from stream_xmatch._engine.writable_set import WritableSet


class Arrivals(Protocol):
    rows: Array  # in order of exposure

    def refuse(self, faulty: Bools, code: str, reason: str) -> None:
        """Takes some out of `rows`."""


def _padded(radius: Floats) -> Floats:
    """Loading a little more than a detection reaches usually also loads all that its object reaches."""
    return radius + np.minimum(radius, 10.0)


def _was_recently_seen(objects: Array, first: Ints, last: Ints) -> Bools:
    """Whether each object's recent exposures include any from `first` to `last`. Bit k is the k-th before its last."""
    lowest = np.maximum(objects["last_exposure"] - last, 0)
    highest = np.minimum(objects["last_exposure"] - first, RECENT_EXPOSURES - 1)
    from_lowest = objects["recent"] >> lowest.astype(np.uint64)
    up_to_highest = from_lowest << (RECENT_EXPOSURES - 1 - highest + lowest).astype(np.uint64)
    result: Bools = up_to_highest != 0
    return result


class _Surroundings:
    """The new detections that can link, in bundles, and what each bundle meets."""

    def __init__(self, work: WorkingSet, rows: Array, sky: Array) -> None:
        self.rows = np.flatnonzero(rows["flags"] & SOLAR_SYSTEM == 0)
        self.bundles = bundles = Bundles.gather(sky.take(self.rows))
        work.load_near(bundles.vectors, _padded(bundles.radius))
        self.links = links = Neighbours.find(bundles, work.objects, work.linkable())
        to_object = links.node >= len(bundles)
        self.bundle, self.slot = links.bundle[to_object], links.node[to_object] - len(bundles)

    def late_slots(self, work: WorkingSet) -> Ints:
        """The objects that cannot tell from their summary whether they hold a new detection's exposure."""
        behind = work.objects["last_exposure"][self.slot] - self.bundles.first_exposure[self.bundle]
        return distinct(self.slot[behind >= RECENT_EXPOSURES])

    def duplicate_suspects(self, work: WorkingSet, older: Ints) -> Ints:
        """The objects that may hold another report of a new detection's source."""
        bundles, radius = self.bundles, np.zeros(len(self.bundles))
        own = survey_setting(work.model, "duplicate_radius", work.rows["survey"][self.rows])
        np.maximum.at(radius, bundles.of, own)
        behind = work.objects["last_exposure"][self.slot] - bundles.first_exposure[self.bundle]
        near = np.flatnonzero((behind >= 0) & (radius[self.bundle] > 0))
        slot, bundle = self.slot[near], self.bundle[near]
        found, first, last = work.objects.take(slot), bundles.first_exposure[bundle], bundles.last_exposure[bundle]
        recent = _was_recently_seen(found, first, last)
        old = np.searchsorted(older, slot << 32 | last, "right") > np.searchsorted(older, slot << 32 | first)
        gap = separation_arcsec(vectors_of(found), bundles.vectors[:, bundle]) - bundles.extent[bundle]
        return distinct(slot[(recent | old) & (gap <= found["extent"] + radius[bundle] + 1e-6)])


def _insert(work: WritableSet, around: _Surroundings, older: Ints, counters: Counters) -> None:
    taking_part = work.matched[around.rows]
    rows, bundle_of = around.rows[taking_part], around.bundles.of[taking_part]
    if work.opened.any():  # such an object may have just lost a detection to a duplicate
        held = np.flatnonzero(work.matched & (work.owner >= 0))
        now = work.owner[held] << 32 | work.sky["exposure"][held]
        older = np.sort(np.append(older[~work.opened[older >> 32]], now))
    objects, slots, scores, counters.extended, counters.outliers = insert(
        work.objects, work.sky.take(rows), bundle_of, around.links, older, work.prior
    )
    work.extend(objects, rows, slots)
    work.set_scores(rows, scores)
    apart = separation_arcsec(anchors(objects, slots), around.bundles.vectors.take(bundle_of, axis=1))
    work.set_surrounded(slots[apart + objects["reach"][slots] <= _padded(around.bundles.radius)[bundle_of]])


def _receive(work: WritableSet, admission: Arrivals) -> _Surroundings:
    """Brings the admitted rows into the working set, but for junk and those in overcrowded spots."""
    sky = place(admission.rows, work.model)
    if (is_junk := junk.junk(work, admission.rows, sky)).any():
        admission.refuse(is_junk, "crowded", junk.REASON)
        sky = sky.compress(~is_junk)
    around = _Surroundings(work, admission.rows, sky)
    crowded = np.zeros(len(sky), bool)
    crowded[around.rows] = crowding.overcrowded(around.bundles, around.links, work.objects)[around.bundles.of]
    if crowded.any():
        admission.refuse(crowded, "crowded", crowding.REASON)
        sky = sky.compress(~crowded)
        around = _Surroundings(work, admission.rows, sky)
    work.receive(admission.rows, sky)
    return around


def arrive(work: WritableSet, admission: Arrivals, held: HeldExposures, counters: Counters) -> None:
    around = _receive(work, admission)
    exposures = distinct(work.sky["exposure"])
    older, counters.reread = held.among(work, around.late_slots(work), exposures)

    work.open(around.duplicate_suspects(work, older))
    leader = find_leaders(work, np.flatnonzero(find(exposures, work.sky["exposure"]) >= 0))
    apply_leaders(work, leader)

    _insert(work, around, older, counters)
    solar = np.flatnonzero(admission.rows["flags"] & SOLAR_SYSTEM)
    if len(solar):
        work.isolate_solar(solar)
    settle_followers(work, leader)
    counters.solar_system, counters.duplicates = len(solar), int((~work.matched[: work.new]).sum())
