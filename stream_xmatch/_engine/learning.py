"""When objects take up newly learnt densities: while they are young, and whenever their history is read anyway.

In between they keep the ones that they report, so a proof stands until it is next looked at.
"""

import numpy as np

from stream_xmatch._base.arrays import Bools, Groups, Ints
from stream_xmatch._core.summary import mean_vectors
from stream_xmatch._engine.density import Densities, Estimate, load_enough
from stream_xmatch._engine.effort import YOUNG, Effort
from stream_xmatch._engine.working_set import WorkingSet
from stream_xmatch._engine.writable_set import WritableSet

_LEAST_CHANGE = 2  # steps; less is within the noise of the estimate


def _has_drifted(work: WorkingSet, slots: Ints, learnt: Densities) -> Bools:
    change = np.abs(learnt.density.astype(int) - work.objects["density"][slots])
    change += np.abs(learnt.pairing.astype(int) - work.objects["pairing"][slots])
    result: Bools = change >= _LEAST_CHANGE
    return result


def drifted(work: WorkingSet) -> Ints:
    """The objects whose densities are no longer those that would be learnt."""
    slots = work.linkable()
    learnt = Estimate(work).of(slots) if work.model.learns else None
    return slots[_has_drifted(work, slots, learnt)] if learnt else slots[:0]


class Learning:
    """`told` are the packed densities that tiles sent with the working set's first rows."""

    def __init__(self, work: WritableSet, effort: Effort, told: Ints | None) -> None:
        self._work, self._thorough, self._told = work, effort.thorough, told
        self._learns = work.model.learns and effort.learns
        self._estimate: Estimate | None = None

    def apply_to_young(self) -> None:
        objects = self._work.objects
        young = (objects["n"] <= YOUNG) | (objects["id"] == 0)
        slots = self._work.linkable()
        self.apply(Groups.apart(slots[(self._work.touched & young)[slots]]))

    def apply(self, groups: Groups) -> None:
        """Gives all objects of each group the same densities."""
        if not self._work.model.learns or not len(groups):
            return
        work, slots = self._work, groups.members
        density, pairing = work.objects["density"][slots], work.objects["pairing"][slots]
        if self._learns and (learnt := self._learn(slots)):
            renewed = _has_drifted(work, slots, learnt) | (work.objects["id"][slots] == 0) | self._thorough
            density, pairing = np.where(renewed, learnt.density, density), np.where(renewed, learnt.pairing, pairing)
        # The one that asks most of a pair stands for its group.
        most = np.maximum.reduceat(Densities(density, pairing).packed(), groups.bounds[:-1])
        shared = Densities.unpacked(np.repeat(most, groups.sizes))
        work.set_densities(slots, shared.density, shared.pairing)

    def _learn(self, slots: Ints) -> Densities | None:
        if self._estimate is None:
            load_enough(self._work, mean_vectors(self._work.objects, slots))
            self._estimate = Estimate(self._work)
        learnt, told = self._estimate.of(slots), self._told
        if told is None or not told.any():
            return learnt
        # The seam holds only strips of the sky, so it goes by what the tiles tell it, unless it sees more itself.
        most = np.zeros(len(self._work.objects), np.int64)
        np.maximum.at(most, self._work.owner[: len(told)], told)
        own = learnt.packed() if learnt else 0
        return Densities.unpacked(np.maximum(own, most[slots]))
