"""A catalog's own proper motions."""

import re
from collections.abc import Mapping

from stream_xmatch._core.detections import MOTION
from stream_xmatch._io.tables.units import arcsec_in

FIELDS = MOTION
# Tables with these columns are in mas a year, though as CSV they do not say so: Gaia's archive, and our own export.
IN_MAS_A_YEAR = (
    {"pmra", "pmdec", "pmraerror", "pmdecerror", "refepoch"},
    {"pmra", "pmdec", "pmraerr", "pmdecerr", "raerr", "radeccorr", "objectid", "solarsystem"},
)
_YEAR = "(?P<time>yr|a|y|year|cy|ha|hyr)"
_FORMS = (rf"(?P<angle>.+?)\s*(?:/|\sper\s)\s*{_YEAR}", rf"(?P<angle>.+?)\s*[.\s*]\s*{_YEAR}(?:\^|\*\*)?\(?-1\)?")
_YEARS: Mapping[str, float] = {"cy": 100, "ha": 100, "hyr": 100}


def mas_a_year_in(unit: str) -> float | None:
    """None if the unit is not an angle over a time."""
    if unit.lower() in ("masyr", "masperyr"):
        return 1.0
    for form in _FORMS:
        if (found := re.fullmatch(form, unit.strip()[:80])) and (arcsec := arcsec_in(found["angle"])):
            return 1000 * arcsec / _YEARS.get(found["time"], 1)
    return None
