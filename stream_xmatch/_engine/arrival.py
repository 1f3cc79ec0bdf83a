"""Gives each new detection a first place, from the summaries of the objects around it.

It reads the admitted rows and the pages near them, and history only for a late detection or a possible duplicate.
It extends and founds objects, and refuses detections in an overcrowded spot.
"""

from typing import Protocol

import numpy as np

from stream_xmatch._arrays import Array, Bools, Floats, Ints, distinct, find
from stream_xmatch._engine import crowding
from stream_xmatch._engine.counters import Counters
from stream_xmatch._engine.draft import Draft
from stream_xmatch._engine.duplicates import apply_leaders, find_leaders, settle_followers
from stream_xmatch._engine.held import HeldExposures
from stream_xmatch._engine.scene import Scene
from stream_xmatch._model.detections import SOLAR_SYSTEM
from stream_xmatch._model.placing import place
from stream_xmatch._model.records import RECENT_EXPOSURES
from stream_xmatch._model.sky import separation_arcsec, survey_setting, vectors_of
from stream_xmatch._model.summary import anchors
from stream_xmatch._solve.insertion import insert
from stream_xmatch._solve.links import Bundles, Neighbours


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

    def __init__(self, scene: Scene, rows: Array, sky: Array) -> None:
        self.rows = np.flatnonzero(rows["flags"] & SOLAR_SYSTEM == 0)
        self.bundles = bundles = Bundles.gather(sky.take(self.rows))
        scene.load_near(bundles.vectors, _padded(bundles.radius))
        self.links = links = Neighbours.find(bundles, scene.objects, scene.linkable())
        to_object = links.node >= len(bundles)
        self.bundle, self.slot = links.bundle[to_object], links.node[to_object] - len(bundles)

    def late_slots(self, scene: Scene) -> Ints:
        """The objects that cannot tell from their summary whether they hold a new detection's exposure."""
        behind = scene.objects["last_exposure"][self.slot] - self.bundles.first_exposure[self.bundle]
        return distinct(self.slot[behind >= RECENT_EXPOSURES])

    def duplicate_suspects(self, scene: Scene, older: Ints) -> Ints:
        """The objects that may hold another report of a new detection's source."""
        bundles, radius = self.bundles, np.zeros(len(self.bundles))
        own = survey_setting(scene.model, "duplicate_radius", scene.rows["survey"][self.rows])
        np.maximum.at(radius, bundles.of, own)
        behind = scene.objects["last_exposure"][self.slot] - bundles.first_exposure[self.bundle]
        near = np.flatnonzero((behind >= 0) & (radius[self.bundle] > 0))
        slot, bundle = self.slot[near], self.bundle[near]
        found, first, last = scene.objects.take(slot), bundles.first_exposure[bundle], bundles.last_exposure[bundle]
        recent = _was_recently_seen(found, first, last)
        old = np.searchsorted(older, slot << 32 | last, "right") > np.searchsorted(older, slot << 32 | first)
        gap = separation_arcsec(vectors_of(found), bundles.vectors[:, bundle]) - bundles.extent[bundle]
        return distinct(slot[(recent | old) & (gap <= found["extent"] + radius[bundle] + 1e-6)])


def _insert(draft: Draft, around: _Surroundings, older: Ints, counters: Counters) -> None:
    taking_part = draft.matched[around.rows]
    rows, bundle_of = around.rows[taking_part], around.bundles.of[taking_part]
    if draft.opened.any():  # such an object may have just lost a detection to a duplicate
        held = np.flatnonzero(draft.matched & (draft.owner >= 0))
        now = draft.owner[held] << 32 | draft.sky["exposure"][held]
        older = np.sort(np.append(older[~draft.opened[older >> 32]], now))
    objects, slots, scores, counters.extended, counters.outliers = insert(
        draft.objects, draft.sky.take(rows), bundle_of, around.links, older, draft.prior
    )
    draft.extend(objects, rows, slots)
    draft.set_scores(rows, scores)
    apart = separation_arcsec(anchors(objects, slots), around.bundles.vectors.take(bundle_of, axis=1))
    draft.set_surrounded(slots[apart + objects["reach"][slots] <= _padded(around.bundles.radius)[bundle_of]])


def _receive(draft: Draft, admission: Arrivals) -> _Surroundings:
    """Brings the admitted rows into the draft, but for those in overcrowded spots."""
    sky = place(admission.rows, draft.model)
    around = _Surroundings(draft, admission.rows, sky)
    crowded = np.zeros(len(sky), bool)
    crowded[around.rows] = crowding.overcrowded(around.bundles, around.links, draft.objects)[around.bundles.of]
    if crowded.any():
        admission.refuse(crowded, "crowded", crowding.REASON)
        sky = sky.compress(~crowded)
        around = _Surroundings(draft, admission.rows, sky)
    draft.receive(admission.rows, sky)
    return around


def arrive(draft: Draft, admission: Arrivals, held: HeldExposures, counters: Counters) -> None:
    around = _receive(draft, admission)
    exposures = distinct(draft.sky["exposure"])
    older, counters.reread = held.among(draft, around.late_slots(draft), exposures)

    draft.open(around.duplicate_suspects(draft, older))
    leader = find_leaders(draft, np.flatnonzero(find(exposures, draft.sky["exposure"]) >= 0))
    apply_leaders(draft, leader)

    _insert(draft, around, older, counters)
    solar = np.flatnonzero(admission.rows["flags"] & SOLAR_SYSTEM)
    if len(solar):
        draft.isolate_solar(solar)
    settle_followers(draft, leader)
    counters.solar_system, counters.duplicates = len(solar), int((~draft.matched[: draft.new]).sum())
