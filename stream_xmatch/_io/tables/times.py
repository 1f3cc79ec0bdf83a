"""Times as MJD, JD, dates or offsets from an origin, to MJD. UTC and TAI are never converted into one another."""

import re
import warnings
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa

from stream_xmatch._base.arrays import Array, Bools, Floats
from stream_xmatch._core import arrow
from stream_xmatch._core.arrow import Arrow
from stream_xmatch._core.sky import DAYS_IN_A_YEAR, J2000_MJD
from stream_xmatch._io.problems import shown
from stream_xmatch._io.surveys.codes import MJD_ZERO
from stream_xmatch._io.tables import values
from stream_xmatch._io.tables.blocks import Faults
from stream_xmatch._io.tables.finder import Pick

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
_SLASHES = r"^\s*([0-9]{1,2})[-/]([0-9]{1,2})[-/]([0-9]{4})((?:[^0-9].*)?)$"
_HALF_DAY = re.compile(r"(?i)([0-9]{1,2})(:[0-9:.]+)\s*([AP])M")
_ORDERS = ("dmy", "mdy")
# Days to subtract, and whether the result is TAI. TT and GPS time run at a fixed offset from it.
_SCALES = dict.fromkeys(("utc", "ut", "ut1", "gmt"), (0.0, False)) | dict.fromkeys(("tai", "iat"), (0.0, True))
_SCALES |= dict.fromkeys(("tt", "tdt", "et"), (32.184 / 86400, True)) | {"gps": (-19 / 86400, True)}
_DRIFTING = ("tdb", "tcb", "tcg")  # which astropy turns into TAI
_SCALES |= dict.fromkeys(_DRIFTING, (0.0, True))
_DAYS, _YEARS = (
    {"", "d", "day", "days", "mjd", "mjdate", "jd", "jdate", "iso", *_ORDERS, *_SCALES},
    {"yr", "a", "year", "years"},
)
_DAYS_IN = {"s": 1 / 86400, "sec": 1 / 86400, "ks": 1000 / 86400, "min": 1 / 1440, "h": 1 / 24, "yr": DAYS_IN_A_YEAR}
_SPELT_FORMATS = ("yday", "byear_str", "jyear_str")
_LAST_MJD = 1e6
_SENTINELS = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -99999)
_SHORTENED = re.compile(r"\b([BH]?M?JD)\s*-\s*([0-9]{5,7}(?:\.[05])?)(?![0-9])")  # as in JD-2450000


def _from_microseconds(count: Array | int) -> Floats:
    days, rest = np.divmod(count, _DAY_MICROSECONDS)
    return np.asarray((days + _UNIX_MJD) + rest / _DAY_MICROSECONDS)


def _slashed(array: Arrow) -> Array:
    """The first two numbers of each distinct date such as 01/02/2025."""
    texts = (
        arrow.categories(array.filter(arrow.from_bools(arrow.matches(array, _SLASHES))))[0]
        if arrow.is_text(array)
        else []
    )
    dates = filter(None, (re.match(_SLASHES, text) for text in texts[:-1]))
    return np.array([(int(date[1]), int(date[2])) for date in dates], int).reshape(-1, 2)


def with_date_order(pick: Pick, array: Arrow) -> Pick:
    """One date such as 25/01/2025 shows that all the others have the day first."""
    day_first, month_first = (bool((numbers > 12).any()) for numbers in _slashed(array).T)
    return pick if pick.unit or day_first == month_first else replace(pick, unit="dmy" if day_first else "mdy")


def lacks_order(pick: Pick, array: Arrow) -> bool:
    return pick.unit.lower() not in _ORDERS and bool(np.diff(_slashed(array)).any())


def _year_first(text: str, order: str) -> str:
    """Rewrites the other spellings of a date. One such as 01/02/2025 needs an order."""
    text = _HALF_DAY.sub(lambda clock: f"{int(clock[1]) % 12 + 12 * (clock[3] in 'Pp'):02}{clock[2]}", text)
    if slashes := re.match(_SLASHES, text):
        first, second, year, rest = slashes.groups()
        if order not in _ORDERS and int(first) != int(second):
            raise ValueError("may have the day or the month first; give --column mjd=NAME:dmy or :mdy")
        return f"{year}-{second}-{first}{rest}" if order == "dmy" else f"{year}-{first}-{second}{rest}"
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(text):
            word = match["month"][:3].lower()
            month = _MONTHS.index(word) + 1 if word in _MONTHS else word
            return f"{match['year']}-{month}-{match['day']}{match['rest']}"
    return text


def _parse(text: str, mark: str, order: str) -> float:
    date = _DATE.fullmatch(_year_first(values.tidy(text), order))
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
    if pick.column.own.time_format and not pick.unit_asked:
        return _from_format(array, pick, mark, faults)
    name, unit = pick.column.name, pick.unit.lower()
    days, odd = values.plain_numbers(array, mark)
    if not odd.all() and (origin := _origin(pick, days)) is not None:
        # FITS counts in seconds unless it says otherwise.
        unit = (
            "d"
            if unit in _SCALES
            else unit
            or pick.column.of_file.time_unit.lower()
            or ("s" if origin == pick.column.of_file.time_origin and _is_of_file(pick) else "d")
        )
        if unit in _DAYS or unit in _DAYS_IN:
            return origin + values.numbers(array, name, mark, faults) * _DAYS_IN.get(unit, 1.0)
    if unit in _YEARS:
        years = values.numbers(array, name, mark, faults)
        return np.where(years < 1000, np.nan, mjd_of_year(years))  # 0 is what some catalogs write for none
    if unit not in _DAYS and not odd.all():
        raise values.Unusable(f"has the unit {shown(pick.unit)}, where days are needed")
    if odd.any():
        days[odd] = values.each_distinct(array, odd, lambda text: _parse(text, mark, unit), name, faults)
    days[np.isin(days, _SENTINELS)] = np.nan
    is_jd = (days > 2.3e6) & (days < 2.6e6)  # the years 1585 to 2406
    if "mjd" in pick.key or "mhjd" in pick.key or unit in ("mjd", "mjdate"):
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


def _from_format(array: Arrow, pick: Pick, mark: str, faults: Faults) -> Floats:
    """Such as GPS seconds or a Besselian year. The result is on the column's own scale."""
    from astropy.time import Time
    from astropy.utils import iers

    own, mjd = pick.column.own, np.full(len(array), np.nan)
    if own.time_format in _SPELT_FORMATS:
        words, index = arrow.categories(values.as_text(array))
        given = np.array([word or "" for word in words])[index]
        known = given != ""
    else:
        given = values.numbers(array, pick.column.name, mark, faults)
        known = np.isfinite(given)
    try:
        with warnings.catch_warnings(action="ignore"), iers.conf.set_temp("auto_download", False):
            mjd[known] = Time(given[known], format=own.time_format, scale=own.time_scale).mjd
    except ValueError as error:
        raise values.Unusable(f"does not hold times in astropy's format {shown(own.time_format)}") from error
    return mjd


def _is_of_file(pick: Pick) -> bool:
    return pick.column.own.time_origin is None


def _origin(pick: Pick, numbers: Floats) -> float | None:
    """The MJD from which a column counts. That of its file does not hold for one that is plainly an MJD or JD."""
    if pick.unit.lower() in ("mjd", "jd"):
        return None
    if not _is_of_file(pick):
        return pick.column.own.time_origin
    if (short := _SHORTENED.search(f"{pick.column.name} {pick.column.description}")) and (
        numbers < float(short[2])
    ).any():
        return float(short[2]) - MJD_ZERO * ("M" not in short[1])
    origin, unit = pick.column.of_file.time_origin, (pick.unit or pick.column.of_file.time_unit).lower()
    if origin is None or "jd" in pick.key or pick.key == "refepoch":
        return None
    # Writers of images' coordinates add MJDREF = 0 as a matter of course.
    if unit in _DAYS and (origin == 0 or (origin > 0 and (unit != "" and (numbers > _LAST_MJD).any()))):
        return None
    return origin


def scale_of(pick: Pick) -> str:
    """As the flag, the column's keyword, its name or its file gives it. UTC if none does."""
    if pick.unit.lower() in _SCALES:
        return pick.unit.lower()
    named = next((scale for scale in ("tai", "utc", "tdb") if scale in pick.key), "tai" * (pick.key == "expmidptmjd"))
    return (pick.column.own.time_scale or named or pick.column.of_file.time_scale or "utc").lower().partition("(")[0]


def _as_tai(mjd: Floats, scale: str) -> Floats:
    from astropy.time import Time

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of years before UTC began
        return np.asarray(Time(mjd, format="mjd", scale=scale).tai.mjd)


def on_scale(mjd: Floats, pick: Pick, scales: Arrow | None, faults: Faults) -> tuple[Floats, Bools]:
    """The times, and which of them are TAI. `scales` is a column that gives the scale row by row."""
    names, index = ([None], np.zeros(len(mjd), np.int64)) if scales is None else arrow.categories(scales)
    words = [str(name or "").strip().lower() or scale_of(pick) for name in names]
    for i, word in enumerate(words):
        if word not in _SCALES:
            if scales is None:
                raise values.Unusable(
                    f"is on the time scale {shown(word)}, where one such as UTC, TAI or TDB is needed"
                )
            for row in np.flatnonzero(index == i).tolist():
                faults.setdefault(
                    row, ("unreadable", f"the time scale is {shown(word)}, not one such as UTC, TAI or TDB")
                )
        elif word in _DRIFTING and (rows := (index == i) & (np.abs(mjd) < _LAST_MJD)).any():
            mjd[rows] = _as_tai(mjd[rows], word)
    shift, tai = np.array([_SCALES.get(word, _SCALES["utc"]) for word in words]).T
    return mjd - shift[index], (tai > 0)[index]
