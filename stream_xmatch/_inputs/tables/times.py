"""Times as MJD, JD or ISO text, to MJD. UTC and TAI are never converted into one another."""

import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa

from stream_xmatch._arrays import Array, Bools, Floats
from stream_xmatch._inputs.problems import shown
from stream_xmatch._inputs.surveys import MJD_ZERO
from stream_xmatch._inputs.tables import values
from stream_xmatch._inputs.tables.mapping import Pick
from stream_xmatch._inputs.tables.slab import Faults
from stream_xmatch._model import arrow
from stream_xmatch._model.arrow import Arrow
from stream_xmatch._model.sky import DAYS_IN_A_YEAR, J2000_MJD

_UNIX_MJD = 40587
_DAY_MICROSECONDS = 86_400_000_000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DATE = re.compile(r"([0-9]{4})[-/.]([0-9]{1,2})[-/.]([0-9]{1,2})(?:[T ]+(.+?))?(?:\s*(?:UTC|UT|GMT))?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SPELLINGS = [
    re.compile(form.format(day="(?P<day>[0-9]{1,2})", month="(?P<month>[A-Za-z]{3,9})", year="(?P<year>[0-9]{4})"))
    for form in (
        "{day}[- ]{month}[- ]{year}(?P<rest>.*)",
        "{month} {day},? {year}(?P<rest>.*)",
        "{year}[- ]{month}[- ]{day}(?P<rest>.*)",
        r"{day}\.(?P<month>[0-9][0-9]?)\.{year}(?P<rest>.*)",
    )
]
# Days to subtract, and whether the result is TAI. TT and GPS time run at a fixed offset from it.
_SCALES = {"utc": (0.0, False), "ut": (0.0, False), "tai": (0.0, True), "tt": (32.184 / 86400, True)}
_SCALES["gps"] = -19 / 86400, True
_DAYS, _YEARS = {"", "d", "day", "days", "mjd", "jd", "iso", *_SCALES}, {"yr", "a", "year", "years"}


def _from_microseconds(count: Array | int) -> Floats:
    days, rest = np.divmod(count, _DAY_MICROSECONDS)
    return np.asarray((days + _UNIX_MJD) + rest / _DAY_MICROSECONDS)


def _year_first(text: str) -> str:
    """Rewrites the other spellings of a date that leave no doubt, as 01/02/2025 does."""
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(text):
            word = match["month"][:3].lower()
            month = _MONTHS.index(word) + 1 if word in _MONTHS else word
            return f"{match['year']}-{month}-{match['day']}{match['rest']}"
    return text


def _parse(text: str, mark: str) -> float:
    date = _DATE.fullmatch(_year_first(values.tidy(text)))
    try:
        if date is None:
            return values.parse_number(text, mark)
        # A leap second shares its MJD with the second after it.
        clock, leap = re.subn(r"(?<=:59):60", ":59", re.sub(r"^(?=[0-9]:)", "0", date[4] or "00:00"))
        moment = datetime.fromisoformat(f"{date[1]}-{date[2]:0>2}-{date[3]:0>2}T{clock}")
    except ValueError as error:
        if "mark" in str(error):
            raise
        raise ValueError("is not an MJD, a JD or a date in the form 2025-01-31T23:59:59") from error
    moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return float(_from_microseconds((moment - _EPOCH) // timedelta(microseconds=1) + leap * 1_000_000))


def mjd_of_year(year: Floats | float) -> Floats | float:
    return J2000_MJD + (year - 2000) * DAYS_IN_A_YEAR


def to_mjd(array: Arrow, pick: Pick, mark: str, faults: Faults) -> Floats:
    if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
        moments = array.cast(pa.timestamp("us", getattr(array.type, "tz", None)), safe=False)
        return np.where(arrow.present(array), _from_microseconds(arrow.to_ints(moments)), np.nan)
    name, unit = pick.column.name, pick.unit.lower()
    days, odd = values.plain_numbers(array, mark)
    if unit in _YEARS:
        return np.asarray(mjd_of_year(values.numbers(array, name, mark, faults)))
    if unit not in _DAYS and not odd.all():
        raise values.Unusable(f"has the unit {shown(pick.unit)}, where days are needed")
    if odd.any():
        days[odd] = values.each_distinct(array, odd, lambda text: _parse(text, mark), name, faults)
    is_jd = (days > 2.3e6) & (days < 2.6e6)  # the years 1585 to 2406
    if "mjd" in pick.key or unit == "mjd":
        doubtful = np.isinf(days)
    elif "jd" in pick.key or unit == "jd":
        doubtful = ~is_jd & ~np.isnan(days)
    else:
        # As an MJD, from 1995 to 2132. Below that lie the day numbers that spreadsheets make of dates.
        doubtful = ~is_jd & ((days < 50_000) | (days > 100_000)) & ~odd
    for row in np.flatnonzero(doubtful).tolist():
        reason = f"{name} is {days[row]}, which is no likely date; if it is an MJD, give --column mjd={name}:mjd"
        faults.setdefault(row, ("unreadable", reason))
    return np.where(is_jd, days - MJD_ZERO, days)


def scale_of(pick: Pick) -> str:
    """As the flag, the file or the column's name gives it. UTC if none does."""
    if pick.unit.lower() in _SCALES:
        return pick.unit.lower()
    return pick.column.time_scale.lower() or ("tai" if "tai" in pick.key else "utc")


def on_scale(mjd: Floats, pick: Pick, scales: Arrow | None, faults: Faults) -> tuple[Floats, Bools]:
    """The times, and which of them are TAI. `scales` is a column that gives the scale row by row."""
    names, index = ([None], np.zeros(len(mjd), np.int64)) if scales is None else arrow.categories(scales)
    words = [str(name or "").strip().lower() or scale_of(pick) for name in names]
    for i, word in enumerate(words):
        if word not in _SCALES:
            if scales is None:
                raise values.Unusable(f"is on the time scale {shown(word)}, where UTC, TAI, TT or GPS is needed")
            for row in np.flatnonzero(index == i).tolist():
                faults.setdefault(row, ("unreadable", f"the time scale is {shown(word)}, not UTC, TAI, TT or GPS"))
    shift, tai = np.array([_SCALES.get(word, _SCALES["utc"]) for word in words]).T
    return mjd - shift[index], (tai > 0)[index]
