"""Works out isolated objects' margins from their history. It moves no member, so it needs no full re-solve."""

from functools import partial

import numpy as np

from stream_xmatch._base.arrays import Floats, Groups, Ints, in_parts, join
from stream_xmatch._base.threads import in_threads
from stream_xmatch._core.objective import place
from stream_xmatch._core.records import DUPLICATE, SKY
from stream_xmatch._core.solve.bounds import Bounds
from stream_xmatch._core.summary import anchors, project_groups
from stream_xmatch._engine.working_set import WorkingSet

_JOB_ROWS = 16_000  # for one thread


def fresh_margins(work: WorkingSet, slots: Ints) -> Floats:
    """Of objects that are stored and not opened."""
    parts = in_parts(slots, work.objects["members"][slots], _JOB_ROWS)
    return np.concatenate(in_threads(partial(_margins, work), parts))


def _margins(work: WorkingSet, slots: Ints) -> Floats:
    stored, stored_index = work.history(slots)
    index_of = np.full(len(work.objects), -1)
    index_of[slots] = np.arange(len(slots))
    new = work.members(slots)
    sky = join([place(stored, work.model), work.sky.take(new)], SKY)
    index = np.concatenate([stored_index, index_of[work.owner[new]]])
    matched = np.flatnonzero(np.concatenate([stored["flags"] & DUPLICATE == 0, work.matched[new]]))
    objects = Groups.by(index[matched], matched)
    points = project_groups(sky.take(objects.members), objects.bounds, anchors(work.objects, slots))
    margins = np.empty(len(slots))
    for prior, alike in work.by_prior(slots):
        margins[alike] = Bounds(int(objects.sizes.max()), prior).margins(points, objects.bounds, alike)
    return margins
