"""Second reports of one source in one exposure.

A detection follows the largest id of its exposure within the duplicate radius, which may in turn follow another.
That depends only on which detections exist, and not on the order in which they came.
"""

import numpy as np

from stream_xmatch._base.arrays import Ints, distinct, order_by
from stream_xmatch._core.detections import SOLAR_SYSTEM
from stream_xmatch._core.records import TEXT_ID
from stream_xmatch._core.sky import survey_setting, vectors_of
from stream_xmatch._core.solve.links import last_overlapping, overlaps
from stream_xmatch._core.summary import anchors
from stream_xmatch._engine.working_set import WorkingSet
from stream_xmatch._engine.writable_set import WritableSet


def _ranks(work: WorkingSet, rows: Ints) -> Ints:
    """Orders ids: integers by value, then text by its bytes."""
    value, is_text = work.rows["id"][rows], work.rows["flags"][rows] & TEXT_ID != 0
    texts = work.names.decode(value[is_text])
    position = {text: i for i, text in enumerate(sorted(texts))}
    value[is_text] = [position[text] for text in texts]
    return np.argsort(order_by(is_text, value))


def find_leaders(work: WorkingSet, rows: Ints) -> Ints:
    """For each row of the working set, the row that takes part in the match for it, or -1 if that was not looked at.

    `rows` must include every detection of the same exposure near the new ones.
    """
    leader = np.full(len(work.rows), -1)
    leader[rows] = rows
    radius = survey_setting(work.model, "duplicate_radius", work.rows["survey"][rows])
    eligible = (radius > 0) & (work.rows["flags"][rows] & SOLAR_SYSTEM == 0)
    rows, radius = rows[eligible], radius[eligible]
    if len(rows) < 2:
        return leader
    sky = work.sky.take(rows)
    vectors, exposure = vectors_of(sky), sky["exposure"]
    group = overlaps(vectors, radius / 2, np.zeros(len(rows), bool), within=exposure)[1]
    near = np.flatnonzero(np.bincount(group)[group] > 1)
    # In order of rank, the highest id is the highest index.
    near = near[np.argsort(_ranks(work, rows[near]))]
    involved = rows[near]
    leader[involved] = involved[last_overlapping(vectors[:, near], radius[near] / 2, within=exposure[near])]
    while (leader[leader[involved]] != leader[involved]).any():
        leader[involved] = leader[leader[involved]]
    return leader


def apply_leaders(work: WritableSet, leader: Ints) -> None:
    """Updates who takes part. A placed detection whose role or leader changed leaves its object.

    Followers get their owner from `settle_followers`, once their leaders have one.
    """
    rows = np.flatnonzero(leader >= 0)
    leads, origin = leader[rows] == rows, work.owner[rows]
    changed_role = work.matched[rows] != leads
    changed_leader = ~work.matched[leader[rows]] | (work.owner[leader[rows]] != origin)
    moved = (origin >= 0) & (changed_role | changed_leader)
    work.set_matched(rows, leads)
    if not moved.any():
        return
    promoted = rows[moved & leads]
    fresh = work.new_slots(len(promoted))
    work.move(rows[moved], -1)
    work.move(promoted, fresh)
    work.restate(np.concatenate([distinct(origin[moved]), fresh]))


def settle_followers(work: WritableSet, leader: Ints) -> None:
    """Puts the duplicates that have no object into their leader's."""
    rows = np.flatnonzero(work.owner < 0)
    if len(rows):
        slots = work.owner[leader[rows]]
        work.attach_duplicates(rows, slots)
        # Only a re-solve gives a stored leader's score, or lets a stored follower take its object's id along.
        work.make_due(slots[(work.origin[leader[rows]] >= 0) | (work.origin[rows] >= 0)])


def redo_duplicates_near(work: WritableSet, seeds: Ints) -> None:
    """Decides afresh which detections of these objects and their neighbours are duplicates."""
    widest = max((survey.duplicate_radius for survey in work.model.surveys.values()), default=0.0)
    if not widest:
        work.open(seeds)
        if work.matched.all():
            return
    work.load_near(anchors(work.objects, seeds), work.objects["reach"][seeds].astype(float))
    slots = work.linkable()
    radius = work.objects["extent"][slots] + widest / 2 + 1e-6
    pairs = overlaps(anchors(work.objects, slots), radius, np.isin(slots, seeds))[0]
    work.open(distinct(np.concatenate([seeds, slots[pairs.ravel()]])))
    leader = find_leaders(work, np.arange(len(work.rows)))
    apply_leaders(work, leader)
    settle_followers(work, leader)
