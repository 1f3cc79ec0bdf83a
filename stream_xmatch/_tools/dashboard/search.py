"""Finds objects by id or position."""

import math
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any, Protocol

from stream_xmatch._base.errors import InputError
from stream_xmatch._core.sky import direction
from stream_xmatch._tools.dashboard.changes import Added, Summary, name_mark, unpack
from stream_xmatch._tools.dashboard.history import ObjectEvents
from stream_xmatch._tools.dashboard.recent import RecentEvents

Position = tuple[float, float, float]  # RA and declination in degrees, and a radius in arcseconds
Hit = tuple[Summary, dict[str, Any]]  # an object, and how it matches

MOST_HITS = 50
_RADIUS_ARCSEC = 30.0
_NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?"
_RADIUS = rf"(?:[\s,]+(?P<radius>{_NUMBER})\s*(?P<unit>\"|'|arcsec|arcmin|deg|°)?)?"
_DEGREES = re.compile(rf"(?P<ra>[+-]?{_NUMBER})°?(?:[\s,]+|(?=[+-]\d+\.))(?P<dec>[+-]?{_NUMBER})°?{_RADIUS}")
_SEXAGESIMAL = re.compile(
    r"j?(?P<h>\d\d?)[:h\s]\s*(?P<m>\d\d?)[:m\s]\s*(?P<s>\d\d?(?:\.\d*)?)s?(?:[\s,]+|(?=[+-]))"
    rf"(?P<sign>[+-]?)(?P<d>\d\d?)[:d°\s]\s*(?P<dm>\d\d?)[:m'\s]\s*(?P<ds>\d\d?(?:\.\d*)?)[s\"]?{_RADIUS}"
)
# A name in the IAU's style, such as SDSS J100000.0+020000 or J1000+0200. Its digits are cut off, not rounded.
_DESIGNATION = re.compile(
    r"(?:\w[\w-]*\s?)??j\s?(?P<h>\d\d)(?P<m>\d\d)(?P<s>\d\d(?:\.?\d+)?|\.\d)?"
    rf"(?P<sign>[+-])(?P<d>\d\d)(?P<dm>\d\d)(?P<ds>\d\d(?:\.?\d+)?)?{_RADIUS}"
)
_SHORT_NAME_ARCSEC = 1000.0  # a minute of time is up to 900
# What a position looks like when it is copied from a paper, or from these pages.
_TYPOGRAPHY = str.maketrans("\N{MINUS SIGN}\N{EN DASH}\N{PRIME}\N{DOUBLE PRIME}", "--'\"")
_ARCSEC_IN = {"'": 60, "arcmin": 60, "deg": 3600, "°": 3600}


def _seconds(text: str | None) -> float:
    """Names may leave out the point, as 2MASS's do, or give tenths of a minute, as Fermi's do."""
    if not text or text[0] == ".":
        return 60 * float(text or 0)
    return float(text if "." in text else f"{text[:2]}.{text[2:]}0")


def parse_position(text: str) -> Position | None:
    """None if the text is not meant as a position."""
    text = " ".join(text.translate(_TYPOGRAPHY).lower().split())
    if len(text) > 100:
        return None
    usual = _RADIUS_ARCSEC
    if found := _SEXAGESIMAL.fullmatch(text) or _DESIGNATION.fullmatch(text):
        h, m, d, dm = (float(found[name]) for name in ("h", "m", "d", "dm"))
        s, ds = _seconds(found["s"]), _seconds(found["ds"])
        if not found["ds"]:
            usual = _SHORT_NAME_ARCSEC / (8 if found["s"] else 1)
        if h >= 24 or max(m, s, dm, ds) >= 60:
            raise InputError("Hours must be below 24, and minutes and seconds below 60.")
        ra, dec = 15 * (h + m / 60 + s / 3600), (d + dm / 60 + ds / 3600) * (-1 if found["sign"] == "-" else 1)
    elif found := _DEGREES.fullmatch(text):
        ra, dec = float(found["ra"]), float(found["dec"])
    else:
        return None
    if not (-360 <= ra <= 360 and -90 <= dec <= 90):
        raise InputError("RA must be within 360°, and declination between -90° and 90°.")
    radius = float(found["radius"]) * _ARCSEC_IN.get(found["unit"], 1) if found["radius"] else usual
    return ra % 360, dec, min(radius, 180 * 3600)


class Finder(Protocol):
    def named(self, name: str) -> Iterator[Hit]: ...

    def near(self, position: Position) -> Iterator[Hit]: ...


def _latest(known: ObjectEvents) -> Summary:
    return unpack(known.packed[-1]).summary


def _holding(known: ObjectEvents, name: str) -> Iterator[Hit]:
    """The object's present detections that have this id, or this survey object id."""
    members: dict[tuple[str, str], Added] = {}
    for change in map(unpack, known.packed):
        for gone in change.removed:
            members.pop(gone[:2], None)
        members.update({row[:2]: row for row in change.added if name in (row.detection_id, row.survey_object_id)})
    for survey in (key[0] for key in members if key[1] == name):
        yield _latest(known), {"by": "detection", "survey": survey, "detection_id": name}
    if aliased := [row for row in members.values() if row.survey_object_id == name]:
        yield _latest(known), {"by": "survey_object", "survey": aliased[0].survey, "matching": len(aliased)}


class EventFinder:
    def __init__(self, recent: RecentEvents) -> None:
        self._recent = recent

    def named(self, name: str) -> Iterator[Hit]:
        # A scan of the packed events is quick enough, and an index would take a third of their memory.
        mark = name_mark(name)
        with self._recent.lock:
            by_id = self._recent.history.by_id
            hits: list[Hit] = [(_latest(by_id[name]), {"by": "object"})] if name in by_id else []
            holders = (known for known in by_id.values() if mark in b"".join(known.packed))
            hits += islice((hit for known in holders for hit in _holding(known, name)), 2 * MOST_HITS + 1)
        return iter(hits)

    def near(self, position: Position) -> Iterator[Hit]:
        with self._recent.lock:
            near = self._recent.history.near(direction(*position[:2]), position[2], MOST_HITS + 1)
            return iter([(_latest(known), {"by": "position", "separation": apart}) for known, apart in near])


def search(finder: Finder, text: str, widest_arcsec: float = math.inf) -> dict[str, Any]:
    """An id may look like a position, so both are tried. An object is listed once, with every way that it matches."""
    hits = [hit for name in dict.fromkeys((text, text.strip())) if name for hit in finder.named(name)]
    position = problem = None
    try:
        position = parse_position(text)
    except InputError as error:
        problem = None if hits else str(error)
    if position:
        position = *position[:2], min(position[2], widest_arcsec)
        hits += finder.near(position)
    found: dict[str, dict[str, Any]] = {}
    for summary, how in hits:
        found.setdefault(summary.object_id, {**summary._asdict(), "matches": []})["matches"].append(how)
    listed = list(found.values())
    return {"hits": listed[:MOST_HITS], "more": len(listed) > MOST_HITS, "position": position, "problem": problem}
