"""The limits on what may lie within linking distance of one spot. Work there grows with its square."""

import numpy as np

from stream_xmatch._base.arrays import Array, Bools, Ints
from stream_xmatch._base.limits import MAX_OBJECT_DETECTIONS, MAX_PILED, MAX_RIVALS, PILE_SOURCES
from stream_xmatch._core.solve.links import Bundles, Neighbours

REASON = (
    f"too much lies within linking distance: over {MAX_RIVALS:,} sources or duplicates, {MAX_PILED:,} detections of "
    f"sources that lie on one another, or an object of {MAX_OBJECT_DETECTIONS:,}; check the positions and the unit of "
    "the errors"
)


def overcrowded(bundles: Bundles, links: Neighbours, objects: Array) -> Bools:
    """For each bundle, whether it is past a limit."""
    radius = np.concatenate([bundles.radius, objects["reach"]])
    # One poor position may reach many good ones at little cost, so only those of its own kind count.
    alike = radius[links.node] >= bundles.radius[links.bundle] / 8

    def within_reach(of_bundles: Ints | int, of_objects: Ints | int) -> Array:
        counts = np.concatenate([np.broadcast_to(of_bundles, len(bundles)), np.broadcast_to(of_objects, len(objects))])
        return np.bincount(links.bundle, counts[links.node] * alike, len(bundles))

    crowded: Bools = within_reach(bundles.sources, 1) > MAX_RIVALS
    to_object = links.node >= len(bundles)
    bundle, slot = links.bundle[to_object], links.node[to_object] - len(bundles)
    members, matched = objects["members"][slot], objects["n"][slot]
    crowded[bundle[(members >= MAX_OBJECT_DETECTIONS) | (members > 2 * matched + MAX_RIVALS)]] = True

    if bundles.piled.any():
        deepest = np.zeros(len(bundles), np.int64)
        np.maximum.at(deepest, bundle, matched)
        new, stored = within_reach(bundles.piled, 0), within_reach(0, objects["n"]) - PILE_SOURCES * deepest
        crowded |= (new > 0) & (new + np.maximum(stored, 0) > MAX_PILED)
    return crowded
