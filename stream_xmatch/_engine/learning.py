"""When objects take up newly learnt densities: while they are young, and whenever their history is read anyway.

In between they keep the ones that they report, so a proof stands until it is next looked at.
"""

import numpy as np

from stream_xmatch._arrays import Bools, Groups, Ints
from stream_xmatch._engine.density import Densities, Estimate, load_enough
from stream_xmatch._engine.draft import Draft
from stream_xmatch._engine.effort import YOUNG, Effort
from stream_xmatch._engine.scene import Scene
from stream_xmatch._model.summary import mean_vectors

_LEAST_CHANGE = 2  # steps; less is within the noise of the estimate


def _has_drifted(scene: Scene, slots: Ints, learnt: Densities) -> Bools:
    change = np.abs(learnt.density.astype(int) - scene.objects["density"][slots])
    change += np.abs(learnt.pairing.astype(int) - scene.objects["pairing"][slots])
    result: Bools = change >= _LEAST_CHANGE
    return result


def drifted(scene: Scene) -> Ints:
    """The objects whose densities are no longer those that would be learnt."""
    slots = scene.linkable()
    learnt = Estimate(scene).of(slots) if scene.model.learns else None
    return slots[_has_drifted(scene, slots, learnt)] if learnt else slots[:0]


class Learning:
    """`told` are the packed densities that tiles sent with the draft's first rows."""

    def __init__(self, draft: Draft, effort: Effort, told: Ints | None) -> None:
        self._draft, self._thorough, self._told = draft, effort.thorough, told
        self._learns = draft.model.learns and effort.learns
        self._estimate: Estimate | None = None

    def apply_to_young(self) -> None:
        objects = self._draft.objects
        young = (objects["n"] <= YOUNG) | (objects["id"] == 0)
        slots = self._draft.linkable()
        self.apply(Groups.apart(slots[(self._draft.touched & young)[slots]]))

    def apply(self, groups: Groups) -> None:
        """Gives all objects of each group the same densities."""
        if not self._draft.model.learns or not len(groups):
            return
        draft, slots = self._draft, groups.members
        density, pairing = draft.objects["density"][slots], draft.objects["pairing"][slots]
        if self._learns and (learnt := self._learn(slots)):
            renewed = _has_drifted(draft, slots, learnt) | (draft.objects["id"][slots] == 0) | self._thorough
            density, pairing = np.where(renewed, learnt.density, density), np.where(renewed, learnt.pairing, pairing)
        # The one that asks most of a pair stands for its group.
        most = np.maximum.reduceat(Densities(density, pairing).packed(), groups.bounds[:-1])
        shared = Densities.unpacked(np.repeat(most, groups.sizes))
        draft.set_densities(slots, shared.density, shared.pairing)

    def _learn(self, slots: Ints) -> Densities | None:
        if self._estimate is None:
            load_enough(self._draft, mean_vectors(self._draft.objects, slots))
            self._estimate = Estimate(self._draft)
        learnt, told = self._estimate.of(slots), self._told
        if told is None or not told.any():
            return learnt
        # The seam holds only strips of the sky, so it goes by what the tiles tell it, unless it sees more itself.
        most = np.zeros(len(self._draft.objects), np.int64)
        np.maximum.at(most, self._draft.owner[: len(told)], told)
        own = learnt.packed() if learnt else 0
        return Densities.unpacked(np.maximum(own, most[slots]))
