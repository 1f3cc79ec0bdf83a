"""The newest events that fit in a budget of memory, by object."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from stream_xmatch._base.arrays import Array, Ints
from stream_xmatch._core.sky import Vector, direction, separation_arcsec
from stream_xmatch._tools.dashboard.changes import Summary

KINDS = ("new", "extended", "reassigned", "split", "merged")
# `last` is the moment of the object's last event of each kind.
PLACE = np.dtype([("vector", "f8", 3), ("last", "f8", len(KINDS)), ("members", "f4"), ("held", "?"), ("ended", "?")])
# What CPython spends beside the packed bytes, with room for containers that have just grown. A test measures it.
_EVENT_OVERHEAD = 72
_OBJECT_OVERHEAD = 640
SMALLEST_EVENT_BYTES = 250


@dataclass(slots=True)
class ObjectEvents:
    """One object: the events that are held, and what the latest said."""

    id: str
    slot: int
    packed: list[bytes] = field(default_factory=list)
    version: int = 0
    born_in_step: int | None = None
    ended_in_step: int | None = None
    members: int = 0
    proof: str = "none"
    split_from: str | None = None
    merged_into: str | None = None
    last_mjd: float | None = None  # which the event of its merge no longer has

    @property
    def ended(self) -> bool:
        return self.ended_in_step is not None


class History:
    def __init__(self, budget_bytes: int) -> None:
        self.by_id: dict[str, ObjectEvents] = {}
        self.bytes = 0
        self.dropped_events = self.dropped_objects = 0
        self.objects = self.proved = self.restricted = self.detections = 0  # of the living objects that are held
        self._budget = budget_bytes
        self._arrivals: deque[ObjectEvents] = deque()  # one for each event held, oldest first
        self._places = np.zeros(64, PLACE)
        self._by_slot: list[ObjectEvents | None] = []
        self._free: list[int] = []

    def __len__(self) -> int:
        return len(self._arrivals)

    @property
    def places(self) -> Array:
        """One row for each slot. Only the rows marked `held` mean anything."""
        return self._places[: len(self._by_slot)]

    def object_at(self, slot: int) -> ObjectEvents:
        known = self._by_slot[slot]
        assert known is not None
        return known

    def near(self, centre: Vector, radius_arcsec: float, most: int) -> list[tuple[ObjectEvents, float]]:
        """The closest objects, ended ones too, with their separations."""
        apart = separation_arcsec(self.places["vector"].T, centre)
        slots: Ints = np.flatnonzero(self.places["held"] & (apart <= radius_arcsec))
        return [(self.object_at(slot), float(apart[slot])) for slot in slots[np.argsort(apart[slots])[:most]].tolist()]

    def add(self, summary: Summary, packed: bytes, counts: list[int], moment: int) -> None:
        """`counts` is the event's activity of each of KINDS."""
        known = self.by_id.get(summary.object_id) or self._begin(summary.object_id)
        self._tally(known, -1)
        known.version, known.members, known.proof = summary.version, summary.n_detections, summary.proof
        known.ended_in_step, known.merged_into = summary.step if summary.type == "merged" else None, summary.merged_into
        if summary.type == "created":
            known.born_in_step, known.split_from = summary.step, summary.split_from
        known.last_mjd = summary.last_mjd
        self._tally(known, 1)
        last = self._places["last"][known.slot].tolist()
        last = [moment if count else before for count, before in zip(counts, last, strict=True)]
        self._places[known.slot] = direction(summary.ra, summary.dec), last, known.members, True, known.ended
        known.packed.append(packed)
        self._arrivals.append(known)
        self.bytes += len(packed) + _EVENT_OVERHEAD
        while self.bytes > self._budget:
            self._drop_oldest()

    def _tally(self, known: ObjectEvents, sign: int) -> None:
        if known.version and not known.ended:
            self.objects += sign
            self.proved += sign * (known.proof != "none")
            self.restricted += sign * (known.proof == "restricted")
            self.detections += sign * known.members

    def _begin(self, object_id: str) -> ObjectEvents:
        if not self._free:
            self._free.append(len(self._by_slot))
            self._by_slot.append(None)
            if len(self._by_slot) > len(self._places):
                self._places = np.concatenate([self._places, np.zeros(len(self._places) // 2, PLACE)])
        known = self.by_id[object_id] = ObjectEvents(object_id, self._free.pop())
        self._by_slot[known.slot] = known
        self._places["last"][known.slot] = -np.inf
        self.bytes += _OBJECT_OVERHEAD + len(object_id)
        return known

    def _drop_oldest(self) -> None:
        known = self._arrivals.popleft()
        self.bytes -= len(known.packed.pop(0)) + _EVENT_OVERHEAD
        self.dropped_events += 1
        if not known.packed:
            self._tally(known, -1)
            del self.by_id[known.id]
            self._places["held"][known.slot] = False
            self._by_slot[known.slot] = None
            self._free.append(known.slot)
            self.bytes -= _OBJECT_OVERHEAD + len(known.id)
            self.dropped_objects += 1
