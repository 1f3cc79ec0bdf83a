"""The objects that a run has left without a proof, so that the isolated ones can have it before the run ends."""

from collections.abc import Iterator

import numpy as np

from stream_xmatch._arrays import Array, find, in_parts, join
from stream_xmatch._engine.draft import Draft
from stream_xmatch._model.records import PROVED, TAILED
from stream_xmatch._model.sky import vectors_of
from stream_xmatch._model.summary import anchors
from stream_xmatch._solve.links import overlaps
from stream_xmatch._store.cells import finest_cells

_NOTE = np.dtype([("id", "i8"), ("x", "f8"), ("y", "f8"), ("z", "f8"), ("cost", "i8")])
_MOST_OBJECTS = 500_000
# A cost counts Gaussian detections, and one with tails takes as long to prove as many of those.
_STEP_COST, _TAIL_COST = 200_000, 50


class Unproved:
    def __init__(self) -> None:
        self._notes: list[Array] = []
        self._count = 0

    def note(self, objects: Array, touched: Array) -> None:
        slots = np.flatnonzero(touched & (objects["flags"] & PROVED == 0) & (objects["members"] > 0))
        notes = np.empty(len(slots), _NOTE)
        for name in ("id", "x", "y", "z"):
            notes[name] = objects[name][slots]
        notes["cost"] = objects["members"][slots] * np.where(objects["traits"][slots] & TAILED, _TAIL_COST, 1)
        self._notes.append(notes)
        self._count += len(notes)
        if self._count > 2 * _MOST_OBJECTS:
            self._notes = [self._latest()]
            self._count = len(self._notes[0])

    def _latest(self) -> Array:
        """Each object's last note, the newest first."""
        notes = join(self._notes, _NOTE)[::-1]
        return notes.take(np.sort(np.unique(notes["id"], return_index=True)[1])[:_MOST_OBJECTS])[::-1].copy()

    def parts(self) -> Iterator[Array]:
        """Neighbouring objects, a step's worth at a time."""
        notes, self._notes, self._count = self._latest(), [], 0
        if len(notes):
            notes = notes.take(np.argsort(finest_cells(vectors_of(notes))))
            yield from in_parts(notes, notes["cost"], _STEP_COST)


def reopen_isolated(draft: Draft, notes: Array) -> None:
    """Makes due those of the objects that are still unproved, and that link to no other."""
    draft.load_near(vectors_of(notes), np.full(len(notes), 1e-3))
    noted = find(np.sort(notes["id"]), draft.objects["id"]) >= 0
    chosen = np.flatnonzero(noted & (draft.objects["flags"] & PROVED == 0))
    draft.surround(chosen)
    slots = draft.linkable()
    group = overlaps(anchors(draft.objects, slots), draft.objects["reach"][slots], np.zeros(len(slots), bool))[1]
    draft.earn_reading(np.intersect1d(chosen, slots[np.bincount(group)[group] == 1]))
