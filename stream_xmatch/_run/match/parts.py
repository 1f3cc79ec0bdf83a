"""Divides a match's rows into neighbourhoods that no link joins, so that each can be solved by itself."""

import numpy as np

from stream_xmatch._base.arrays import Array, Ints, offsets, order_by
from stream_xmatch._base.heap import return_freed_memory
from stream_xmatch._base.threads import in_threads
from stream_xmatch._core.objective import place
from stream_xmatch._core.settings import Model
from stream_xmatch._core.solve.links import Bundles, overlaps
from stream_xmatch._store.cells import finest_cells

PART_ROWS, _MOST_ROWS = 60_000, 500_000
_LEAST_COMPONENTS = 256  # that a part should hold, to learn a density from
_BUNDLED_ROWS = 100_000
_CELL_BITS = 12  # dropped from the finest cells, which leaves 13 arcsec


def independent_parts(rows: Array, model: Model) -> list[Ints]:
    # A fast star's detections may be linked only by its track, so the fewer edges the better.
    least = _MOST_ROWS if any(survey.fits_motion for survey in model.surveys.values()) else PART_ROWS
    if len(rows) < 2 * least:
        return [np.arange(len(rows))]
    cell, components = _cells(rows, model)
    size = max(least, min(_LEAST_COMPONENTS * len(rows) // components, _MOST_ROWS))
    order = order_by(cell)
    cell, count = cell[order], max(1, len(rows) // size)
    cuts = np.searchsorted(cell, cell[np.arange(1, count) * len(rows) // count])
    return [part for part in np.split(order, cuts) if len(part)]


def _cells(rows: Array, model: Model) -> tuple[Ints, int]:
    """For each row, the nested cell of one row of its component. And the number of components."""

    def bundled(start: int) -> tuple[Ints, Array, Array, Ints]:
        bundles = Bundles.gather(place(rows[start : start + _BUNDLED_ROWS], model))
        return bundles.of, bundles.vectors, bundles.radius, finest_cells(bundles.vectors) >> _CELL_BITS

    of, *parts = zip(*in_threads(bundled, range(0, len(rows), _BUNDLED_ROWS)), strict=True)
    firsts = offsets(np.array([len(each) for each in parts[-1]]))
    vectors, radius, cell = (np.concatenate(each, axis=-1) for each in parts)
    del parts
    return_freed_memory()
    group = overlaps(vectors, radius, np.zeros(len(radius), bool))[1]
    shared, components = cell[group], int(np.count_nonzero(group == np.arange(len(group))))
    return np.concatenate([shared[first + own] for first, own in zip(firsts, of, strict=False)]), components
