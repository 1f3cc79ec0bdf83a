"""Finishing a mapping once the first rows are at hand, and telling the user of it."""

from functools import lru_cache

import numpy as np
import pyarrow as pa

from stream_xmatch._base.arrays import Floats
from stream_xmatch._base.errors import InputError
from stream_xmatch._core import arrow
from stream_xmatch._core.detections import Detections
from stream_xmatch._io.error_kinds import SIGMA
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._io.problems import log, shown, warn_once
from stream_xmatch._io.tables import times, values
from stream_xmatch._io.tables.blocks import Faults
from stream_xmatch._io.tables.derive import digests
from stream_xmatch._io.tables.finder import Pick, aimed, flag_for
from stream_xmatch._io.tables.mapping import DOUBTFUL_TIME, ColumnMap

_SAMPLE_ROWS = 100
_WIDE_ARCSEC = 30.0  # few catalogs have errors as poor, and most velocity dispersions are more km/s
_LONGEST_EXPOSURE_SECONDS = 1e7
_ONE_EXPOSURE_DAYS = 0.1
_REPEATS, _REPEATED_ROWS = 4, 12


def settled(
    picks: dict[str, Pick], arrays: dict[str, arrow.Arrow], mark: str, read: ReadOptions, name: str
) -> dict[str, Pick]:
    """Drops each vague pick whose values do not suit its field."""
    picks = dict(picks)
    vague = {field: pick.column.name for field, pick in picks.items() if pick.vague}
    if "survey_object_id" in vague and not _are_ids(arrays["survey_object_id"]):
        warn_once(f"the column {shown(vague['survey_object_id'])} does not hold exact ids, so it is not used")
        del picks["survey_object_id"]
    if "detection_id" in vague and _are_ids(arrays["detection_id"]) and not _are_distinct(arrays["detection_id"]):
        label = picks.pop("detection_id")
        if "survey_object_id" not in read.columns:
            picks.setdefault("survey_object_id", label)
    if "sigma" in vague and not _keeps_sigma(arrays["sigma"], vague["sigma"], mark, read, name):
        del picks["sigma"]
    if "mjd" in picks:
        picks["mjd"] = times.with_date_order(picks["mjd"], arrays["mjd"])
        _warn_of_single_precision(picks["mjd"], arrays["mjd"], read, name)
    if "exposure_id" in vague and not _keeps_exposure(picks, arrays, mark, name):
        del picks["exposure_id"]
    if "mjd" in vague and not _are_dates(arrays["mjd"], picks["mjd"], mark):
        _do_without_time(
            picks["mjd"], arrays["mjd"], "exposure_id" in picks or read.catalog or picks["mjd"].column.lent, read, name
        )
        read.note_effect(DOUBTFUL_TIME)
        picks = {field: pick for field, pick in picks.items() if field not in ("mjd", "mjd_fraction", "time_scale")}
    return picks


def _warn_of_single_precision(pick: Pick, array: arrow.Arrow, read: ReadOptions, name: str) -> None:
    if (array.type == pa.float32() or pick.column.kind == "float32") and (
        largest := np.abs(_finite(array, ".")).max(initial=0)
    ) > 10_000:
        read.note_effect(DOUBTFUL_TIME)
        warn_once(
            f"{name}: the times in {shown(pick.column.name)} are float32, whose precision there is "
            f"{np.spacing(np.float32(largest)) * 1440:.0f} minutes. "
            "Exposures closer than that get one time; save it as float64"
        )


def warn_of_given_positions(d: Detections, name: str) -> None:
    """A measured position never comes again to its last digit."""
    d = d[~d.are_points]
    visits = np.unique(np.column_stack([d.ra, d.dec, digests(d.exposure_id).view(np.int64) >> 12]), axis=0)
    counts = np.unique(visits[:, 0] + 1j * visits[:, 1], return_counts=True)[1]
    if counts[counts >= _REPEATS].sum() >= max(len(d) / 2, _REPEATED_ROWS):
        warn_once(
            f"{name}: its positions repeat exactly from one exposure to the next, and each counts as a measurement. "
            "That makes objects' errors too small. If it is forced photometry, or has mean positions, give --forced"
        )


def _are_ids(array: arrow.Arrow) -> bool:
    try:
        values.ids(array)
    except values.Unusable:
        return False
    return True


def _are_distinct(array: arrow.Arrow) -> bool:
    return len(set(values.ids(array).values()) - {None}) == len(array)


def _finite(array: arrow.Arrow, mark: str) -> Floats:
    try:
        numbers = values.plain_numbers(array, mark)[0]
    except values.Unusable:
        return np.empty(0)
    return numbers[np.isfinite(numbers)]


def _keeps_sigma(array: arrow.Arrow, column: str, mark: str, read: ReadOptions, name: str) -> bool:
    numbers = _finite(array, mark)
    if not len(numbers) or (median := float(np.median(numbers))) < _WIDE_ARCSEC:
        return True
    doubt = f"{name}: the column {shown(column)} has no unit, and its median of {median:g} is large for an error"
    keep = flag_for(name, "column", f"sigma={column}:arcsec")
    if read.value("sigma") is None:
        instead = flag_for(name, "sigma", "ARCSEC")
        warn_once(f"{doubt}. It is read as arcsec. If that is right, give {keep}; if not, {instead}")
        return True
    warn_once(f"{doubt}, so --sigma stands in for it. If it is the error, give {keep}")
    return False


def _keeps_exposure(picks: dict[str, Pick], arrays: dict[str, arrow.Arrow], mark: str, name: str) -> bool:
    """A column named just "exposure" may number the exposures, or say how long they were."""
    numbers, column = _finite(arrays["exposure_id"], mark), picks["exposure_id"].column.name
    if not len(numbers) or numbers.max() > _LONGEST_EXPOSURE_SECONDS:
        return True
    keep, drop = (flag_for(name, "column", f"exposure_id={choice}") for choice in (column, ""))
    doubt = f"{name}: the column {shown(column)} looks like a time in seconds"
    spans = _spans_days(numbers, picks, arrays, mark)
    like_dates = ((numbers > 30_000) & (numbers < 100_000)).all() or ((numbers > 2.3e6) & (numbers < 2.6e6)).all()
    if spans or (spans is None and (numbers % 1 != 0).any() and not like_dates):
        warn_once(f"{doubt}, so it is not the exposure's id. If it is, give {keep}")
        return False
    distinct = np.unique(numbers)
    scattered = len(distinct) > len(numbers) / 2 and np.ptp(distinct) >= len(distinct) and not like_dates
    if spans is None and (scattered or ((distinct % 5 == 0).all() and distinct.any())):
        warn_once(f"{doubt}, but is taken as the exposure's id. If that is right, give {keep}; if not, {drop}")
    return True


def _spans_days(exposures: Floats, picks: dict[str, Pick], arrays: dict[str, arrow.Arrow], mark: str) -> bool | None:
    """Whether rows of one exposure lie far apart in time. None if the table cannot show that."""
    try:
        mjd = times.to_mjd(arrays["mjd"], picks["mjd"], mark, {}) if "mjd" in picks else np.empty(0)
    except values.Unusable:
        return None
    if len(mjd) != len(exposures):
        return None
    order = np.lexsort([mjd, exposures])
    gaps = np.diff(mjd[order])[np.diff(exposures[order]) == 0]
    return bool((gaps > _ONE_EXPOSURE_DAYS).any()) if np.isfinite(gaps).any() else None


def _are_dates(array: arrow.Arrow, pick: Pick, mark: str) -> bool:
    if times.lacks_order(pick, array):
        return False
    faults: Faults = {}
    try:
        mjd, _ = times.on_scale(times.to_mjd(array[:_SAMPLE_ROWS], pick, mark, faults), pick, None, faults)
    except values.Unusable:
        return False
    return bool(np.isfinite(np.delete(mjd, list(faults))).sum() > len(faults))


def _do_without_time(pick: Pick, array: arrow.Arrow, has_exposures: bool, read: ReadOptions, name: str) -> None:
    column = pick.column.name
    cause = f"the column {shown(column)} does not plainly hold MJD, JD or year-month-day dates, in UTC or TAI"
    remedy = f"--column mjd={column}:mjd if it is an MJD"
    if times.lacks_order(pick, array):
        cause = f"the dates of the column {shown(column)} do not show whether the day or the month comes first"
        remedy = f"--column mjd={column}:dmy if the day does, --column mjd={column}:mdy if the month does"
    if not has_exposures:
        raise InputError(
            f"{name}: there is no exposure column, and {cause}. Give --column exposure_id={column} if it tells "
            f"exposures apart, {remedy}, or --column mjd= if the table is one exposure"
        )
    warn_once(aimed(f"{cause}, so it is not used; give {remedy}", read, name))


@lru_cache(maxsize=256)
def tables_announced(mapping: str) -> list[str]:
    return []


def announce(found: ColumnMap, numbered: bool, read: ReadOptions, name: str) -> None:
    """Logs a mapping, unless an earlier table had the same one."""
    picks = found.picks
    told = {
        "detection_id": "(row number)" if numbered else "(hash of exposure and position)",
        "exposure_id": "(one for each time)"
        if "mjd" in picks and not picks["mjd"].column.lent and not read.catalog
        else "(the whole table)",
    }
    told |= {field: str(pick) for field, pick in picks.items()}
    if frame := picks["ra"].frame:
        told["ra"] += f" (from {frame})"
    error = next((field for field in ("ra_err", "err_major") if field in picks), "sigma")
    told.setdefault(error, f"({sigma} arcsec)" if (sigma := read.value("sigma")) else "(none)")
    if found.error_kind != SIGMA:
        told[error] += f" (taken as {found.error_kind})"
    if "mjd" in picks and "time_scale" not in picks:
        told["mjd"] += f" ({times.scale_of(picks['mjd']).upper()})"
    if found.all_forced:
        told["forced"] = "(every row)"
    if found.epoch:
        told["epoch"] = f"({found.epoch})"
    if found.survey and "exposure_id" in picks and picks["exposure_id"].native:
        told["exposure_id"] += f" // {found.survey.exposure_divisor}" * (found.survey.exposure_divisor > 1)
    if found.survey and not read.survey:
        told.setdefault("survey", f"({found.survey.name})")
    mapping = ", ".join(f"{field}={source}" for field, source in told.items())
    if not (tables := tables_announced(mapping)):
        tables.append(name)
        log.info("%s: %s", name, mapping)
