"""Second reports of one source in one exposure.

A detection follows the largest id of its exposure within the duplicate radius, which may in turn follow another.
That depends only on which detections exist, and not on the order in which they came.
"""

import numpy as np

from stream_xmatch._arrays import Ints, distinct, order_by
from stream_xmatch._engine.draft import Draft
from stream_xmatch._engine.scene import Scene
from stream_xmatch._model.detections import SOLAR_SYSTEM
from stream_xmatch._model.records import TEXT_ID
from stream_xmatch._model.sky import survey_setting, vectors_of
from stream_xmatch._model.summary import anchors
from stream_xmatch._solve.links import last_overlapping, overlaps


def _ranks(scene: Scene, rows: Ints) -> Ints:
    """Orders ids: integers by value, then text by its bytes."""
    value, is_text = scene.rows["id"][rows], scene.rows["flags"][rows] & TEXT_ID != 0
    texts = scene.texts.decode(value[is_text])
    position = {text: i for i, text in enumerate(sorted(texts))}
    value[is_text] = [position[text] for text in texts]
    return np.argsort(order_by(is_text, value))


def find_leaders(scene: Scene, rows: Ints) -> Ints:
    """For each row of the scene, the row that takes part in the match for it, or -1 if that was not looked at.

    `rows` must include every detection of the same exposure near the new ones.
    """
    leader = np.full(len(scene.rows), -1)
    leader[rows] = rows
    radius = survey_setting(scene.model, "duplicate_radius", scene.rows["survey"][rows])
    eligible = (radius > 0) & (scene.rows["flags"][rows] & SOLAR_SYSTEM == 0)
    rows, radius = rows[eligible], radius[eligible]
    if len(rows) < 2:
        return leader
    sky = scene.sky.take(rows)
    vectors, exposure = vectors_of(sky), sky["exposure"]
    group = overlaps(vectors, radius / 2, np.zeros(len(rows), bool), within=exposure)[1]
    near = np.flatnonzero(np.bincount(group)[group] > 1)
    # In order of rank, the highest id is the highest index.
    near = near[np.argsort(_ranks(scene, rows[near]))]
    involved = rows[near]
    leader[involved] = involved[last_overlapping(vectors[:, near], radius[near] / 2, within=exposure[near])]
    while (leader[leader[involved]] != leader[involved]).any():
        leader[involved] = leader[leader[involved]]
    return leader


def apply_leaders(draft: Draft, leader: Ints) -> None:
    """Updates who takes part. A stored detection whose role or leader changed leaves its object.

    Followers get their owner from `settle_followers`, once their leaders have one.
    """
    rows = np.flatnonzero(leader >= 0)
    leads, origin = leader[rows] == rows, draft.origin[rows]
    changed_role = draft.matched[rows] != leads
    changed_leader = ~draft.matched[leader[rows]] | (draft.origin[leader[rows]] != origin)
    moved = (origin >= 0) & (changed_role | changed_leader)
    draft.set_matched(rows, leads)
    if not moved.any():
        return
    promoted = rows[moved & leads]
    fresh = draft.new_slots(len(promoted))
    draft.move(rows[moved], -1)
    draft.move(promoted, fresh)
    slots = np.concatenate([distinct(origin[moved]), fresh])
    draft.resummarise(slots)
    draft.make_due(slots)


def settle_followers(draft: Draft, leader: Ints) -> None:
    """Puts the duplicates that have no object into their leader's."""
    rows = np.flatnonzero(draft.owner < 0)
    if len(rows):
        slots = draft.owner[leader[rows]]
        draft.attach_duplicates(rows, slots)
        # Only a re-solve gives a stored leader's score, or lets a stored follower take its object's id along.
        draft.make_due(slots[(draft.origin[leader[rows]] >= 0) | (draft.origin[rows] >= 0)])


def redo_duplicates_near(draft: Draft, seeds: Ints) -> None:
    """Decides afresh which detections of these objects and their neighbours are duplicates."""
    widest = max((survey.duplicate_radius for survey in draft.model.surveys.values()), default=0.0)
    if not widest:
        draft.open(seeds)
        if draft.matched.all():
            return
    draft.load_near(anchors(draft.objects, seeds), draft.objects["reach"][seeds].astype(float))
    slots = draft.linkable()
    radius = draft.objects["extent"][slots] + widest / 2 + 1e-6
    pairs = overlaps(anchors(draft.objects, slots), radius, np.isin(slots, seeds))[0]
    draft.open(distinct(np.concatenate([seeds, slots[pairs.ravel()]])))
    leader = find_leaders(draft, np.arange(len(draft.rows)))
    apply_leaders(draft, leader)
    settle_followers(draft, leader)
