"""The lists: every living object that is held, and where they disagree with the surveys' own objects."""

import math
import threading
from collections import Counter, defaultdict
from typing import Any, NamedTuple

from stream_xmatch._core.records import ARCSEC
from stream_xmatch._core.sky import direction
from stream_xmatch._tools.dashboard.changes import unpack
from stream_xmatch._tools.dashboard.moments import State
from stream_xmatch._tools.dashboard.recent import RecentEvents

PAGE_ROWS = 100

Alias = tuple[str, str]  # a survey, and its id of an object


class Entry(NamedTuple):
    object_id: str
    survey_object_ids: str
    ra: float
    dec: float
    n_detections: int
    first_mjd: float | None
    last_mjd: float | None
    peak_flux_njy: float | None
    motion_mas_yr: float | None
    motion_err_mas_yr: float | None
    reduced_chi2: float | None
    least_probability: float | None
    proved: bool
    proof: str


class _Counted(NamedTuple):
    version: int
    entry: Entry
    aliases: tuple[tuple[Alias, int], ...]  # with their detections, the commonest first


def _count(packed: list[bytes]) -> _Counted:
    state = State()
    for change in map(unpack, packed):
        state.apply(change)
    s, members = state.summary, state.members.values()
    assert s is not None
    aliases = Counter((row.survey, row.survey_object_id) for row in members if row.survey_object_id).most_common()
    fluxes = [row.flux_njy for row in state.photometry.values() if row.flux_njy is not None]
    moves = s.pmra is not None and s.pmdec is not None
    entry = Entry(
        s.object_id,
        " ".join(name for (_, name), _ in aliases),
        s.ra,
        s.dec,
        s.n_detections,
        s.first_mjd,
        s.last_mjd,
        max(fluxes, key=abs, default=None),
        math.hypot(s.pmra or 0, s.pmdec or 0) if moves else None,
        max(s.pmra_err or 0, s.pmdec_err or 0) if moves else None,
        s.chi2 / (2 * s.n_exposures - 2) if s.n_exposures > 1 else None,
        min((row.probability for row in members), default=None),
        s.proved,
        s.proof,
    )
    return _Counted(s.version, entry, tuple(aliases))


def _order(column: str, entry: Entry) -> Any:
    value = getattr(entry, column)
    return (len(value), value) if column == "object_id" else abs(value) if column == "peak_flux_njy" else value


class Census:
    """Made when it is first wanted, and then only for the objects that have changed."""

    def __init__(self, recent: RecentEvents) -> None:
        self._recent, self._lock = recent, threading.Lock()
        self._counted: dict[str, _Counted] = {}
        self._history: object = None

    def _current(self) -> dict[str, _Counted]:
        with self._lock:
            with self._recent.lock:
                history = self._recent.history
                earlier = self._counted if history is self._history else {}
                by_id = [known for known in history.by_id.values() if not known.ended]
                counted = {t.id: earlier[t.id] for t in by_id if t.id in earlier and earlier[t.id].version == t.version}
                changed = {known.id: list(known.packed) for known in by_id if known.id not in counted}
            self._counted, self._history = counted | {name: _count(packed) for name, packed in changed.items()}, history
            return self._counted

    def objects(self, column: str, descending: bool) -> list[Entry]:
        """Those with no value in the column come last."""
        entries = sorted((each.entry for each in self._current().values()), key=lambda e: _order("object_id", e))
        blank = [entry for entry in entries if getattr(entry, column) in (None, "")]
        filled = (entry for entry in entries if getattr(entry, column) not in (None, ""))
        return sorted(filled, key=lambda entry: _order(column, entry), reverse=descending) + blank

    def disagreements(self) -> tuple[list[dict[str, Any]], int]:
        """The greatest first, and how many of the surveys' objects there are in all."""
        counted, found = self._current(), []
        holders: dict[Alias, list[tuple[str, int]]] = defaultdict(list)
        for name, each in counted.items():
            by_survey = defaultdict(list)
            for (survey, alias), count in each.aliases:
                holders[survey, alias].append((name, count))
                by_survey[survey].append((alias, count))
            found += [
                _case("joined", survey, name, parts, None) for survey, parts in by_survey.items() if len(parts) > 1
            ]
        for (survey, alias), parts in holders.items():
            if len(parts) > 1:
                parts.sort(key=lambda part: -part[1])
                main, *others = (direction(counted[name].entry.ra, counted[name].entry.dec) for name, _ in parts)
                apart = max(math.dist(main, other) for other in others) / ARCSEC
                found.append(_case("split", survey, alias, parts, apart))
        return sorted(found, key=lambda case: (-case["detections"], case["whole"])), len(holders)


def _case(kind: str, survey: str, whole: str, parts: list[tuple[str, int]], arcsec: float | None) -> dict[str, Any]:
    """`whole` is one object to one side, and `parts` are what the other side makes of it, the largest first."""
    outside = sum(count for _, count in parts[1:])
    return {"kind": kind, "survey": survey, "whole": whole, "parts": parts, "detections": outside, "arcsec": arcsec}
