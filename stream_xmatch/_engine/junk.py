"""Finds patches of junk: where one exposure has a host of detections, and its survey's others have next to none.

Stored, they would take the place of real sources, and slow every later visit there.
"""

import numpy as np

from stream_xmatch._base.arrays import Array, Bools, Groups, Ints, distinct, find, join
from stream_xmatch._base.limits import JUNK_DETECTIONS, JUNK_RATIO
from stream_xmatch._core.records import ROW
from stream_xmatch._core.sky import unit_vectors, vectors_of
from stream_xmatch._core.summary import anchors
from stream_xmatch._engine.astrometry.landmarks import patches
from stream_xmatch._engine.working_set import WorkingSet

REASON = (
    f"it is in a patch of junk: its exposure has over {JUNK_DETECTIONS:,} detections in a square arcminute there, and "
    f"{JUNK_RATIO} times as many as any other of its survey"
)

_PATCH_AREA = 3600.0  # arcsec^2
_WITNESSES = 3  # other exposures
_CONFUSED = 0.03  # detections within one error of each. No real exposure resolves so many.
_NEIGHBOURS, _MOST_THINNING = 8, 2.0


def _most_of_others(work: WorkingSet, rows: Array, patch: Ints, own: Ints) -> int | None:
    """The most that another exposure of the survey has in the patch of these rows. None if too few have seen it."""
    first, place = rows[own[0]], patch[own[0]]
    work.load_near(unit_vectors(rows["ra"][own[:1]], rows["dec"][own[:1]]), np.array([2 * _PATCH_AREA**0.5]))
    slots = work.linkable()
    slots = slots[(patches(anchors(work.objects, slots)) == place) & (work.home[slots] >= 0)]
    others = join([rows.compress(patch == place), work.history(slots)[0] if len(slots) else rows[:0]], ROW)
    others = others.compress((others["survey"] == first["survey"]) & (others["exposure"] != first["exposure"]))
    counts = np.unique(others["exposure"], return_counts=True)[1]
    return int(counts.max()) if len(counts) >= _WITNESSES else None


def _as_dense(sky: Array, exposure: Ints, core: Ints) -> Ints:
    """The rows of an exposure that lie about as thickly as some of them do. The junk does not end with a patch."""
    from scipy.spatial import KDTree

    tree = KDTree(vectors_of(sky.take(exposure)).T)
    spacing = np.asarray(tree.query(tree.data, [_NEIGHBOURS + 1])[0]).ravel()
    return exposure.compress(spacing <= _MOST_THINNING * np.median(spacing[np.isin(exposure, core)]))


def junk(work: WorkingSet, rows: Array, sky: Array) -> Bools:
    """`rows` are new, and in order of exposure."""
    found = np.zeros(len(rows), bool)
    if len(rows) <= JUNK_DETECTIONS or work.model.edition < 3:
        return found
    patch = patches(vectors_of(sky))
    cell = patch ^ sky["exposure"]
    in_order = np.sort(cell)
    thick = distinct(in_order[JUNK_DETECTIONS:][in_order[JUNK_DETECTIONS:] == in_order[:-JUNK_DETECTIONS]])
    suspects = np.flatnonzero(find(thick, cell) >= 0) if len(thick) else thick
    for own in Groups.by(cell[suspects], suspects):
        if found[own].mean() > 0.5:
            continue
        exposure = np.flatnonzero(sky["exposure"] == sky["exposure"][own[0]])
        # A rich field in a better exposure is no junk: it is rich all over, and its sources are resolved.
        stands_out = len(own) > JUNK_RATIO * np.median(np.unique(patch[exposure], return_counts=True)[1])
        is_confused = len(own) / _PATCH_AREA * np.pi * np.exp(-np.median(sky["ln_k"][own])) > _CONFUSED
        if stands_out or is_confused:
            most = _most_of_others(work, rows, patch, own)
            if most is not None and len(own) > JUNK_RATIO * most:
                found[_as_dense(sky, exposure, own)] = True
    return found
