"""The conventions in which catalogs quote a position's error."""

import math
import re

from stream_xmatch._base.errors import SettingsError

SIGMA, RADIAL = "sigma", "radial"
_KIND = re.compile(r"([0-9]{1,2}(?:\.[0-9]+)?)\s*-?(%|sigma)")


def sigmas_in(kind: str, along_an_axis: bool = False) -> float:
    """How many per-axis sigmas an error of this kind is.

    A percentage is the chance of lying inside the circle or ellipse. For an error `along_an_axis`, such as that of RA
    alone, it is the chance of lying inside that interval.
    """
    word = kind.strip().lower()
    if word in (SIGMA, RADIAL):
        return math.sqrt(2) if word == RADIAL else 1.0
    found = _KIND.fullmatch(word)
    if found is None or (number := float(found[1])) < 1:
        raise SettingsError(
            f"--error-kind takes sigma, radial, a level such as 90% or a multiple such as 2sigma, not {kind!r}"
        )
    if found[2] == SIGMA:
        return number
    if along_an_axis:
        from statistics import NormalDist

        return NormalDist().inv_cdf(0.5 + number / 200)
    return math.sqrt(-2 * math.log(1 - number / 100))
