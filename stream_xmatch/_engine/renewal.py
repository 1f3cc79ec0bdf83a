"""Works out isolated objects' margins from their history. It moves no member, so it needs no full re-solve."""

from functools import partial

import numpy as np

from stream_xmatch._arrays import Floats, Groups, Ints, in_parts, join
from stream_xmatch._engine.scene import Scene
from stream_xmatch._model.placing import place
from stream_xmatch._model.records import DUPLICATE, SKY
from stream_xmatch._model.summary import anchors, project_groups
from stream_xmatch._solve.bounds import Bounds
from stream_xmatch._threads import in_threads

_JOB_ROWS = 16_000  # for one thread


def fresh_margins(scene: Scene, slots: Ints) -> Floats:
    """Of objects that are stored and not opened."""
    parts = in_parts(slots, scene.objects["members"][slots], _JOB_ROWS)
    return np.concatenate(in_threads(partial(_margins, scene), parts))


def _margins(scene: Scene, slots: Ints) -> Floats:
    stored, stored_index = scene.history(slots)
    index_of = np.full(len(scene.objects), -1)
    index_of[slots] = np.arange(len(slots))
    new = scene.members(slots)
    sky = join([place(stored, scene.model), scene.sky.take(new)], SKY)
    index = np.concatenate([stored_index, index_of[scene.owner[new]]])
    matched = np.flatnonzero(np.concatenate([stored["flags"] & DUPLICATE == 0, scene.matched[new]]))
    objects = Groups.by(index[matched], matched)
    points = project_groups(sky.take(objects.members), objects.bounds, anchors(scene.objects, slots))
    margins = np.empty(len(slots))
    for prior, alike in scene.by_prior(slots):
        margins[alike] = Bounds(int(objects.sizes.max()), prior).margins(points, objects.bounds, alike)
    return margins
