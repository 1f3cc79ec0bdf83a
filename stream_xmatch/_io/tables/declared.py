"""The frames and times that files declare, in FITS keywords and their kin and in a VOTable's systems."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

from stream_xmatch._io.frames import ECLIPTIC, GALACTIC, SUPERGALACTIC, Frame, frame_in, frame_named
from stream_xmatch._io.problems import warn_once
from stream_xmatch._io.surveys.codes import MJD_ZERO

Keywords = Mapping[str, Any]

_USUAL_EQUINOXES = (1855, 1875, 1900, 1925, 1950, 1975, 2000)
_AXES = {"GL": GALACTIC, "EL": ECLIPTIC, "SL": SUPERGALACTIC}
_SCALES = ("utc", "tai", "tt", "tdt", "et", "iat", "gps", "tdb", "tcb", "tcg", "ut1", "gmt", "local")
_MJD_ZERO_DATE = datetime(1858, 11, 17)
_OF_EXPOSURE = (
    "MJD-AVG MJD-MID MJD-OBS OBSMJD MJD JD-OBS OBSJD JD DATE-AVG DATE-OBS HJD BJD",
    "FILTER FILT BAND FILTNAME",
    "EXPTIME TEXP",
    "MAGZP MAGZERO MAGZPT ZEROPT ZEROPOINT ZERO-POINT PHOTZP ZP",
)
_CARD = re.compile(r"""[#\\\s]*([A-Za-z][\w-]*)\s*[=:]\s*("[^"]*"|'[^']*'|[^/]*(?:/[0-9][^/]*)*)""")
_DAYS_IN = {"s": 1 / 86400, "d": 1.0}


@dataclass(frozen=True)
class Declared:
    """What a file says of one column, or of them all."""

    frame: Frame | None = None
    epoch: float | None = None  # the Julian year at which positions hold
    time_scale: str = ""
    time_origin: float | None = None  # the MJD at which a time is 0
    time_unit: str = ""
    several_frames: bool = False  # so that none can be used
    time_format: str = ""  # astropy's name, for a format that is left to it
    of_exposure: tuple[tuple[str, str], ...] = ()  # the keywords for its time, band and zero point, with their values


def _number(value: Any) -> float | None:
    try:
        return None if isinstance(value, bool) else float(str(value).strip(" '\"").lstrip("BJbj"))
    except ValueError:
        return None


def _text(keywords: Keywords, *keys: str) -> str:
    """Astropy stands an object of its own for a keyword with no value."""
    values = (keywords.get(key) for key in keys)
    return next(
        (text for value in values if isinstance(value, str | int | float) and (text := str(value).strip(" '\""))), ""
    )


def _frame(keywords: Keywords, name: str) -> Frame | None:
    system, equinox = _text(keywords, "RADESYS", "RADECSYS"), _text(keywords, "EQUINOX")
    if _number(equinox) == 0:  # what some writers put for none
        equinox = ""
    if not system and (phrase := frame_in(_text(keywords, "COORD_SYSTEM", "COORDSYS"))) and phrase.convertible:
        return frame_named(phrase.system, equinox) if equinox else phrase
    if not equinox and system.lower() != "icrs" and (year := _number(epoch := _text(keywords, "EPOCH"))):
        # The old name of EQUINOX is as often used for the date of the observations.
        if year in _USUAL_EQUINOXES:
            equinox = epoch
        elif 1000 < year < 1984:
            warn_once(
                f"{name} has EPOCH = {epoch}, which is not taken as an equinox; if it is one, give --frame B{year:g}"
            )
    return frame_named(system, equinox)


def _time_origin(keywords: Keywords, unit: str) -> float | None:
    origin = None
    for key, zero in (("BJDREF", MJD_ZERO), ("JDREF", MJD_ZERO), ("MJDREF", 0.0)):  # the later, the stronger
        whole, fraction = _number(keywords.get(key + "I")), _number(keywords.get(key + "F"))
        if whole is None:
            whole, fraction = _number(keywords.get(key)), None
        if whole is not None:
            origin = whole - zero + (fraction or 0.0)
    if origin is None:
        try:
            origin = (datetime.fromisoformat(_text(keywords, "DATEREF")) - _MJD_ZERO_DATE) / timedelta(days=1)
        except (ValueError, TypeError):
            return None
    return origin + (_number(_text(keywords, "TIMEOFFS", "TIMEZERO")) or 0.0) * _DAYS_IN.get(unit or "s", 0.0)


def of_exposure(keywords: Keywords) -> tuple[tuple[str, str], ...]:
    found = {str(key).upper().replace("_", "-"): text for key in keywords if (text := _text(keywords, key))}
    if len(found.get("DATE-OBS", "")) <= len("2025-01-31") and (clock := found.get("TIME-OBS") or found.get("UT")):
        found["DATE-OBS"] = f"{found.get('DATE-OBS')} {clock}" * ("DATE-OBS" in found)
    firsts = (next((key for key in names.split() if found.get(key)), None) for names in _OF_EXPOSURE)
    return tuple((key, found[key]) for key in firsts if key)


def keywords_in(lines: Iterable[str]) -> dict[str, str]:
    """From the cards of a FITS header, or from comments such as "# MJD = 60000.5"."""
    return {card[1].upper(): card[2].strip() for line in lines if (card := _CARD.match(line[:200]))}


def from_keywords(name: str, *headers: Keywords) -> Declared:
    """What holds for a whole table. Its own header comes first, and then that of its file."""
    merged = {key: header[key] for header in reversed(headers) for key in header if _text(header, key)}
    unit = _text(merged, "TIMEUNIT")
    # An equinox goes with the system beside it, so a file's ICRS does not hide a table's B1950.
    frames = [frame for header in headers if (frame := _frame(header, name))]
    if len(frames) > 1 and frames[1].system in ("fk4", "fk5") and _text(headers[1], "RADESYS", "RADECSYS"):
        frames = [_frame(merged, name) or frames[0]]
    scale = _text(merged, "TIMESYS").lower()
    return Declared(
        next(iter(frames), None), None, scale, _time_origin(merged, unit), unit, of_exposure=of_exposure(merged)
    )


def of_fits_column(header: Keywords, number: int) -> Declared:
    axis, system, equinox = (_text(header, f"{key}{number}") for key in ("TCTYP", "RADE", "EQUI"))
    if axis.upper()[:4] in [start + end for start in _AXES for end in ("ON", "AT")]:
        return Declared(frame_named(_AXES[axis.upper()[:2]], equinox or _text(header, "EQUINOX")))
    scale = axis.lower().partition("(")[0]
    frame = frame_named(system, equinox or _text(header, "EQUINOX")) if system or equinox else None
    return Declared(frame, time_scale=scale if scale in _SCALES else "")


def votable_systems(document: Any) -> dict[str, Declared]:
    """Each COOSYS and TIMESYS, by id."""
    systems = {}
    for system in document.iter_coosys():
        systems[system.ID] = Declared(frame_named(system.system, system.equinox), _number(system.epoch))
    for system in document.iter_timesys():
        origin = {"MJD-origin": MJD_ZERO, "JD-origin": 0.0}.get(system.timeorigin, _number(system.timeorigin))
        scale = (system.timescale or "").lower().replace("unknown", "")
        systems[system.ID] = Declared(time_scale=scale, time_origin=None if origin is None else origin - MJD_ZERO)
    return systems


def lone_systems(unclaimed: Iterable[Declared]) -> Declared:
    """What holds for the columns of a VOTable that refer to no system, given the systems that none refers to."""
    systems = set(unclaimed)
    places, times = [s for s in systems if s.frame], [s for s in systems if s.time_scale or s.time_origin is not None]
    frames = {place.frame for place in places if place.frame and not place.frame.is_icrs}
    result = times[0] if len(times) == 1 else Declared()
    if len(places) == 1:
        return replace(result, frame=places[0].frame, epoch=places[0].epoch)
    return replace(result, several_frames=bool(frames))
