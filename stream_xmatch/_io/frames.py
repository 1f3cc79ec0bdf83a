"""Celestial frames, under the names that files and users give them. Astropy does the converting."""

import re
from dataclasses import dataclass

EQUATORIAL, GALACTIC, ECLIPTIC, SUPERGALACTIC = "equatorial", "galactic", "ecliptic", "supergalactic"
_MEAN_ECLIPTIC = "barycentricmeanecliptic"
_SYNONYMS = {
    "eq": "", "equ": "", "equatorial": "", "eqfk4": "fk4", "eqfk5": "fk5", "fk4noe": "fk4noeterms", "gal": GALACTIC,
    "ecl": _MEAN_ECLIPTIC, "ecliptic": _MEAN_ECLIPTIC, "eclfk4": _MEAN_ECLIPTIC, "eclfk5": _MEAN_ECLIPTIC,
}  # fmt: skip
_WITH_EQUINOX = ("fk4", "fk4noeterms", "fk5", _MEAN_ECLIPTIC, "barycentrictrueecliptic")
_SEEN_FROM_EARTH = ("geocentricmeanecliptic", "geocentrictrueecliptic")
_WITHOUT_EQUINOX = ("icrs", GALACTIC, SUPERGALACTIC)
_EQUINOX = re.compile(r"([BJ]?)\s*([0-9]{1,4}(?:\.[0-9]*)?(?:E[-+]?[0-9]{1,2})?)", re.IGNORECASE)
_FIRST_JULIAN_YEAR = 1984  # FITS: a bare year before this one is Besselian, and implies FK4


@dataclass(frozen=True)
class Frame:
    system: str  # astropy's name
    equinox: str = ""
    obstime: str = ""

    def __str__(self) -> str:
        return f"{ECLIPTIC if self.system == _MEAN_ECLIPTIC else self.system} {self.equinox}".strip()

    @property
    def kind(self) -> str:
        if self.system in (GALACTIC, SUPERGALACTIC):
            return self.system
        return ECLIPTIC if self.system.endswith(ECLIPTIC) else EQUATORIAL

    @property
    def is_icrs(self) -> bool:
        """Catalogs use FK5 at J2000 as another name for it."""
        return self.system == "icrs" or (self.system, self.equinox) == ("fk5", "J2000")

    @property
    def convertible(self) -> bool:
        dated = self.system in _WITH_EQUINOX + _SEEN_FROM_EARTH and _EQUINOX.fullmatch(self.equinox)
        return bool(dated) or self.system in _WITHOUT_EQUINOX


ICRS = Frame("icrs")


def _equinox(given: str, besselian: bool | None) -> str:
    """As astropy spells it. Text that is no year comes back as it is."""
    found = _EQUINOX.fullmatch(given)
    if found is None or not 1000 <= (year := float(found[2])) <= 3000:
        return f"({given})"
    letter = found[1].upper() or "JB"[year < _FIRST_JULIAN_YEAR if besselian is None else besselian]
    return f"{letter}{year:.6f}".rstrip("0").rstrip(".")


def frame_named(system: object, equinox: object = None, obstime: str = "") -> Frame | None:
    """From a system and an equinox in any usual spelling. Either may be missing. None if both are."""
    word = re.sub(r"[\W_]", "", str(system or "")).lower()
    year = str(equinox or "").strip(" '\"")
    besselian = True if "fk4" in word else False if "fk5" in word else None
    name = _SYNONYMS.get(word, word)
    if name in _WITHOUT_EQUINOX:
        return Frame(name)
    if not name and not year:
        return None
    year = _equinox(year, besselian) if year else "B1950" if besselian else "J2000"
    return Frame(name or ("fk4" if year.startswith("B") else "fk5"), year, obstime)


def frame_in(text: str) -> Frame | None:
    """From one phrase, such as "galactic", "B1950" or "fk5 J1975"."""
    *words, last = text.strip(" '\"").split() or [""]
    return frame_named("".join(words), last) if _EQUINOX.fullmatch(last) else frame_named("".join([*words, last]))
