"""Decides which of a re-solve's groups each object id stays with."""

import numpy as np

from stream_xmatch._base.arrays import Ints, order_by, runs


def tally(left: Ints, right: Ints) -> tuple[Ints, Ints, Ints]:
    """The distinct pairs, in order, with their counts."""
    pairs = np.sort(left << 32 | right)
    bounds = runs(pairs)
    return pairs[bounds[:-1]] >> 32, pairs[bounds[:-1]] & (2**32 - 1), np.diff(bounds)


def commonest(left: Ints, right: Ints, tie: Ints) -> tuple[Ints, Ints]:
    """Each distinct `left` with the `right` that goes with it most often. The least `tie[right]` settles a draw."""
    left, right, count = tally(left, right)
    order = order_by(left, -count, tie[right])
    best = order[runs(left[order])[:-1]]
    return left[best], right[best]


def inherit(origin: Ints, group: Ints, ids: Ints, groups: int) -> Ints:
    """For each group, the slot whose id it keeps, or -1. `origin` and `group` describe the stored detections.

    An id goes to the group with most of its detections. Where several want one group, the one that brings the
    most wins, and then the older.
    """
    slot, target, count = tally(origin, group)
    bounds = runs(slot)
    claim = count == np.repeat(np.maximum.reduceat(count, bounds[:-1]), np.diff(bounds))
    slot, target, count = slot[claim], target[claim], count[claim]
    rivals = np.bincount(target, minlength=groups)[target]
    plain = (rivals == 1) & (np.bincount(slot)[slot] == 1)
    keeper = np.full(groups, -1)
    keeper[target[plain]] = slot[plain]
    placed = set()
    # An id torn between groups takes the less wanted, so that fewer ids end.
    order = order_by(-count, ids[slot], rivals, target)
    for i in order[~plain[order]].tolist():
        if keeper[target[i]] < 0 and slot[i] not in placed:
            keeper[target[i]] = slot[i]
            placed.add(slot[i])
    return keeper
