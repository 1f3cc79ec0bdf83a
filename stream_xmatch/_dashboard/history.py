"""The newest events that fit in a budget of memory, by object."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from stream_xmatch._arrays import Array, Ints
from stream_xmatch._dashboard.changes import Summary
from stream_xmatch._dashboard.geometry import Vector, direction, separations

KINDS = ("new", "extended", "reassigned", "split", "merged")
# `last` is the moment of the object's last event of each kind.
PLACE = np.dtype([("vector", "f8", 3), ("last", "f8", len(KINDS)), ("members", "f4"), ("held", "?"), ("ended", "?")])
# What CPython spends beside the packed bytes, with room for containers that have just grown. A test measures it.
_EVENT_OVERHEAD = 72
_OBJECT_OVERHEAD = 640
SMALLEST_EVENT_BYTES = 250


@dataclass(slots=True)
class Track:
    """One object: the events that are held, and what the latest said."""

    id: str
    slot: int
    packed: list[bytes] = field(default_factory=list)
    version: int = 0
    born_in_step: int | None = None
    ended_in_step: int | None = None
    members: int = 0
    proved: bool = False
    split_from: str | None = None
    merged_into: str | None = None
    last_mjd: float | None = None  # which the event of its merge no longer has

    @property
    def ended(self) -> bool:
        return self.ended_in_step is not None


class History:
    def __init__(self, budget_bytes: int) -> None:
        self.tracks: dict[str, Track] = {}
        self.bytes = 0
        self.dropped_events = self.dropped_objects = 0
        self.objects = self.proved = self.detections = 0  # of the living objects that are held
        self._budget = budget_bytes
        self._arrivals: deque[Track] = deque()  # one for each event held, oldest first
        self._places = np.zeros(64, PLACE)
        self._by_slot: list[Track | None] = []
        self._free: list[int] = []

    def __len__(self) -> int:
        return len(self._arrivals)

    @property
    def places(self) -> Array:
        """One row for each slot. Only the rows marked `held` mean anything."""
        return self._places[: len(self._by_slot)]

    def track_at(self, slot: int) -> Track:
        track = self._by_slot[slot]
        assert track is not None
        return track

    def near(self, centre: Vector, radius_arcsec: float, most: int) -> list[tuple[Track, float]]:
        """The closest objects, ended ones too, with their separations."""
        apart = separations(self.places["vector"], centre)
        slots: Ints = np.flatnonzero(self.places["held"] & (apart <= radius_arcsec))
        return [(self.track_at(slot), float(apart[slot])) for slot in slots[np.argsort(apart[slots])[:most]].tolist()]

    def add(self, summary: Summary, packed: bytes, counts: list[int], moment: int) -> None:
        """`counts` is the event's activity of each of KINDS."""
        track = self.tracks.get(summary.object_id) or self._begin(summary.object_id)
        self._tally(track, -1)
        track.version, track.members, track.proved = summary.version, summary.n_detections, summary.proved
        track.ended_in_step, track.merged_into = summary.step if summary.type == "merged" else None, summary.merged_into
        if summary.type == "created":
            track.born_in_step, track.split_from = summary.step, summary.split_from
        track.last_mjd = summary.last_mjd
        self._tally(track, 1)
        last = self._places["last"][track.slot].tolist()
        last = [moment if count else before for count, before in zip(counts, last, strict=True)]
        self._places[track.slot] = direction(summary.ra, summary.dec), last, track.members, True, track.ended
        track.packed.append(packed)
        self._arrivals.append(track)
        self.bytes += len(packed) + _EVENT_OVERHEAD
        while self.bytes > self._budget:
            self._drop_oldest()

    def _tally(self, track: Track, sign: int) -> None:
        if track.version and not track.ended:
            self.objects += sign
            self.proved += sign * track.proved
            self.detections += sign * track.members

    def _begin(self, object_id: str) -> Track:
        if not self._free:
            self._free.append(len(self._by_slot))
            self._by_slot.append(None)
            if len(self._by_slot) > len(self._places):
                self._places = np.concatenate([self._places, np.zeros(len(self._places) // 2, PLACE)])
        track = self.tracks[object_id] = Track(object_id, self._free.pop())
        self._by_slot[track.slot] = track
        self._places["last"][track.slot] = -np.inf
        self.bytes += _OBJECT_OVERHEAD + len(object_id)
        return track

    def _drop_oldest(self) -> None:
        track = self._arrivals.popleft()
        self.bytes -= len(track.packed.pop(0)) + _EVENT_OVERHEAD
        self.dropped_events += 1
        if not track.packed:
            self._tally(track, -1)
            del self.tracks[track.id]
            self._places["held"][track.slot] = False
            self._by_slot[track.slot] = None
            self._free.append(track.slot)
            self.bytes -= _OBJECT_OVERHEAD + len(track.id)
            self.dropped_objects += 1
