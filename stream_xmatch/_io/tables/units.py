"""Units of angle and of flux."""

import math
import re
import warnings
from functools import lru_cache

_SPELLINGS = {
    3600.0: "deg degree degrees degs ° d d:m:s dms",
    60.0: "arcmin arcminute arcminutes amin '",
    1.0: 'arcsec arcsecs arcsecond arcseconds asec arcs "',
    1e-3: "mas marcsec milliarcsec milliarcsecond milliarcseconds",
    1e-6: "uas uarcsec microarcsec",
    3600 * 180 / math.pi: "rad radian radians",
    54000.0: "h hr hrs hour hours hourangle h:m:s hms",
}
_ARCSEC = {word: size for size, words in _SPELLINGS.items() for word in words.split()}
_SECONDS_OF_TIME = {"s": 15.0, "ms": 0.015}
_NANOMAGGY = 10 ** (0.4 * (31.4 - 22.5))
_NJY = {"njy": 1.0, "ujy": 1e3, "\u00b5jy": 1e3, "\u03bcjy": 1e3, "microjy": 1e3, "mjy": 1e6, "jy": 1e9}
_NJY |= {"mjy/beam": 1e6, "ujy/beam": 1e3, "jy/beam": 1e9}  # which of a point source is its flux
_NJY |= dict.fromkeys(("nmgy", "nanomaggy", "nanomaggies"), _NANOMAGGY)
_COUNTS = re.compile(r"(?i)(counts?|cts?|adus?|dn|electrons?|e-)(\s*/\s*s|[ .]s\W*1)?")
_SQUARE = re.compile(r"(.+?)(?:(?:\*\*|\^)?\(?\+?2\)?|²)")
_OTHERS = {"day", "days", "yr", "mag", "abmag", "mjd", "jd", "utc", "tai", "tt", "s", "mas/yr", "arcsec/yr"}


def is_unit(text: str) -> bool:
    """Whether this is a unit that a header might give in brackets, or in a row of its own."""
    word = text.strip().lower()
    square = _SQUARE.fullmatch(word)
    return word in _ARCSEC or word in _OTHERS or word in _NJY or (square is not None and square[1] in _ARCSEC)


@lru_cache(maxsize=256)
def arcsec_in(unit: str) -> float | None:
    """None if the unit is not an angle."""
    word = unit.strip().lower()
    if (size := _ARCSEC.get(word) or _ARCSEC.get(word.strip("\"'"))) is not None:
        return size
    return _converted(unit, "arcsec")


def is_counts(unit: str) -> bool:
    return bool(_COUNTS.fullmatch(unit.strip()))


@lru_cache(maxsize=256)
def njy_in(unit: str) -> float | None:
    """None if the unit is not a flux for each unit of frequency."""
    known = None if unit.strip().startswith("MJy") else _NJY.get(unit.strip().lower())
    return known or _converted(unit, "nJy")


def _converted(unit: str, wanted: str) -> float | None:
    if not unit.strip() or len(unit) > 40:
        return None
    from astropy import units

    for style in ("generic", "cds"):
        try:
            with warnings.catch_warnings(action="ignore"):  # of a style that the standard discourages
                parsed = units.Unit(unit, format=style)
            return float(parsed.to(wanted)) if isinstance(parsed, units.UnitBase) else None  # which no magnitude is
        except (ValueError, TypeError):
            continue
    return None


def seconds_of_time(unit: str) -> float | None:
    """Arcseconds at the equator, for an RA error that an older catalog gives in seconds of time."""
    return _SECONDS_OF_TIME.get(unit.strip().lower())


def square_arcsec_in(unit: str) -> float | None:
    square = _SQUARE.fullmatch(unit.strip())
    size = arcsec_in(square[1]) if square else None
    return None if size is None else size**2
