"""The words and codes in which surveys give signs, bands and times. Packets and tables share them, and so agree."""

import re
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from stream_xmatch._base.arrays import Array, Floats, Ints
from stream_xmatch._base.limits import MAX_BAND_BYTES
from stream_xmatch._core.ids import Ids
from stream_xmatch._core.photometry import FLUX_KINDS, bands_of
from stream_xmatch._io.problems import listed, warn_once

MJD_ZERO = 2400000.5
START, MIDDLE = "start", "middle"  # of an exposure
_SIGNS = {"t": 1.0, "true": 1.0, "1": 1.0, "f": -1.0, "false": -1.0, "0": -1.0, "-1": -1.0}
_FIRST_LEAP_YEAR = 1972  # before which UTC ran at another rate


def as_single(values: Floats) -> Floats:
    """Packets hold errors in single precision, and a table may print them with more or fewer digits."""
    with np.errstate(all="ignore"):
        return values.astype(np.float32).astype(np.float64)


def plain_code(word: str | None) -> str:
    """A column of whole numbers with gaps is often saved as floats, so that 1 becomes 1.0."""
    return re.sub(r"^\+?(-?\d)(\.0*)?$", r"\1", (word or "").strip())


def signs_of(isdiffpos: Sequence[str | None]) -> Floats:
    """NaN for a word that says neither."""
    words = [plain_code(word) for word in isdiffpos]
    if unknown := sorted({word for word in words if word and word.lower() not in _SIGNS}):
        warn_once(f"{listed(unknown, 1)} is no sign of a flux, such as t or f, so detections with it get none")
    return np.array([_SIGNS.get(word.lower(), np.nan) for word in words])


def kinds_of(words: Sequence[str | None]) -> Ints:
    """The marks of "difference" and "total"."""
    lower = ((word or "").strip().lower() for word in words)
    return np.array([FLUX_KINDS.index(word) if word in FLUX_KINDS else 0 for word in lower], np.int64)


def kept_bands(names: Sequence[str | None], codes: Mapping[str, str] | None = None) -> Array:
    bands, unfit = bands_of([(codes or {}).get(plain_code(name).lower(), name) for name in names])
    if unfit:
        warn_once(f"a band must be printable text of at most {MAX_BAND_BYTES} bytes, so {listed(unfit, 1)} is left out")
    return bands


def exposures_from_times(mjd: Floats) -> Ids:
    """Times that agree to a hundred-millionth of a day are one exposure. Stores hold these ids."""
    times, index = np.unique(mjd, return_inverse=True)
    return Ids.from_values(f"mjd:{time:.8f}" if np.isfinite(time) else None for time in times.tolist())[index]


@cache
def _leaps() -> tuple[Floats, Floats]:
    """The MJD of each leap second, and TAI less UTC before the first and after each."""
    import erfa

    table = erfa.leap_seconds.get()
    table = table[table["year"] >= _FIRST_LEAP_YEAR]
    return erfa.cal2jd(table["year"], table["month"], 1)[1], np.append(np.nan, table["tai_utc"])


def tai_middles(mjd: Floats, is_tai: Array | bool, time_at: str | None, exposure_seconds: Floats | float) -> Floats:
    """NaN unless it is known what part of its exposure a time is of, and for a start, how long that was."""
    half = np.where(np.greater(exposure_seconds, 0), exposure_seconds / 2, np.nan)
    seconds = np.zeros(len(mjd)) + (0 if time_at == MIDDLE else half if time_at == START else np.nan)
    if not np.all(is_tai) and not np.isnan(seconds).all():
        days, ahead = _leaps()
        seconds = seconds + np.where(is_tai, 0, ahead[np.searchsorted(days, mjd, "right")])
    return np.asarray(mjd + seconds / 86400)
