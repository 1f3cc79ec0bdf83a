"""The objects in a view of the sky, thinned to what a map can show."""

import math
from typing import Any

import hpgeom
import numpy as np

from stream_xmatch._base.arrays import Array, Floats, Ints
from stream_xmatch._core.sky import angles, direction, separation_arcsec
from stream_xmatch._tools.dashboard.history import KINDS
from stream_xmatch._tools.dashboard.recent import RecentEvents, now_ms

MOST_POINTS = 15_000
_CELLS_ACROSS = 600
_QUIET = -1


def _kinds(last: Floats, since: float) -> Ints:
    """Each object's index in KINDS: its rarest kind of revision since then, or else whichever came last."""
    kinds: Ints = np.where(last[:, :2].max(axis=1) >= since, last[:, 1] >= last[:, 0], _QUIET)
    for kind in range(KINDS.index("reassigned"), len(KINDS)):
        kinds[last[:, kind] >= since] = kind
    return kinds


def _extent(vectors: Floats) -> dict[str, float] | None:
    """A circle around everything, in degrees."""
    if not len(vectors):
        return None
    middle = (vectors.min(axis=0) + vectors.max(axis=0)) / 2
    centre = middle / length if (length := np.linalg.norm(middle)) > 1e-6 else vectors[0]
    ra, dec = angles(centre[:, None])
    return {
        "ra": float(ra[0]),
        "dec": float(dec[0]),
        "radius": float(separation_arcsec(vectors.T, centre).max()) / 3600,
    }


def _thin(ra: Floats, dec: Floats, kinds: Ints, living: Array, radius: float) -> tuple[Ints, Array]:
    """The most notable object of each HEALPix cell, and how many live in the cell. Cells grow until few enough."""
    if len(ra) <= MOST_POINTS:
        return np.arange(len(ra)), living.astype(np.int64)
    order = min(29, max(0, round(math.log2(58.6 * _CELLS_ACROSS / (2 * max(radius, 1e-9))))))
    cells = hpgeom.angle_to_pixel(2**order, ra, dec)
    ordered = np.sort(cells)
    while np.count_nonzero(np.diff(ordered)) >= MOST_POINTS:
        cells, ordered = cells >> 2, ordered >> 2
    notable = np.argsort(-kinds, kind="stable")
    _, first, cell = np.unique(cells[notable], return_index=True, return_inverse=True)
    return notable[first], np.bincount(cell, living[notable]).astype(np.int64)


def sky_view(recent: RecentEvents, ra: float, dec: float, radius: float, wanted_range: str) -> dict[str, Any]:
    """Columns of points within `radius` degrees. A merged object shows only if it merged within the range."""
    with recent.lock:
        now, history = now_ms(), recent.history
        name = recent.timeline.choose(wanted_range, now)
        places = history.places
        kinds = _kinds(places["last"], recent.timeline.ranges()[name].since(now) if name else 0)
        shown = places["held"] & ~(places["ended"] & (kinds == _QUIET))
        slots = np.flatnonzero(shown & (separation_arcsec(places["vector"].T, direction(ra, dec)) <= radius * 3600))
        ras, decs = angles(places["vector"][slots].T)
        extent = _extent(places["vector"][shown])
        filled = min(radius, extent["radius"]) if extent else radius
        chosen, counts = _thin(ras, decs, kinds[slots], ~places["ended"][slots], filled)
        return {
            "extent": extent,
            "thinned": len(chosen) < len(slots),
            "id": [history.object_at(slot).id for slot in slots[chosen].tolist()],
            "ra": ras[chosen].round(8).tolist(),
            "dec": decs[chosen].round(8).tolist(),
            "kind": kinds[slots[chosen]].tolist(),
            "members": places["members"][slots[chosen]].astype(np.int64).tolist(),
            "count": counts.tolist(),
        }
