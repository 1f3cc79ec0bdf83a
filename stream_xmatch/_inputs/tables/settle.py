"""Finishing a mapping once the first rows are at hand, and telling the user of it."""

from functools import lru_cache

import numpy as np

from stream_xmatch._errors import InputError
from stream_xmatch._inputs.options import ReadOptions
from stream_xmatch._inputs.problems import log, shown, warn_once
from stream_xmatch._inputs.surveys import ZTF, Survey
from stream_xmatch._inputs.tables import geometry, times, values
from stream_xmatch._inputs.tables.mapping import Pick
from stream_xmatch._inputs.tables.slab import Faults
from stream_xmatch._model import arrow

_SAMPLE_ROWS = 100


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
    if "mjd" in vague and not _are_dates(arrays["mjd"][:_SAMPLE_ROWS], picks["mjd"], mark):
        column = vague["mjd"]
        cause = f"the column {shown(column)} does not plainly hold MJD, JD or year-month-day dates, in UTC or TAI"
        if "exposure_id" not in picks and not read.catalog:
            raise InputError(
                f"{name}: there is no exposure column, and {cause}. Give --column exposure_id={column} if it tells "
                f"exposures apart, --column mjd={column}:mjd if it is an MJD, or --column mjd= if the table is one "
                "exposure"
            )
        warn_once(f"{cause}, so it is not used; if it is an MJD, give --column mjd={column}:mjd")
        picks = {field: pick for field, pick in picks.items() if field not in ("mjd", "time_scale")}
    return picks


def _are_ids(array: arrow.Arrow) -> bool:
    try:
        values.ids(array)
    except values.Unusable:
        return False
    return True


def _are_distinct(array: arrow.Arrow) -> bool:
    return len(set(values.ids(array).values()) - {None}) == len(array)


def _are_dates(sample: arrow.Arrow, pick: Pick, mark: str) -> bool:
    faults: Faults = {}
    try:
        mjd, _ = times.on_scale(times.to_mjd(sample, pick, mark, faults), pick, None, faults)
    except values.Unusable:
        return False
    return bool(np.isfinite(np.delete(mjd, list(faults))).sum() > len(faults))


@lru_cache(maxsize=256)
def tables_announced(mapping: str) -> list[str]:
    return []


def announce(picks: dict[str, Pick], native: Survey | None, read: ReadOptions, name: str) -> None:
    """Logs a mapping, unless an earlier table had the same one."""
    told = {
        "detection_id": "(row number)" if read.catalog else "(hash of exposure and position)",
        "exposure_id": "(one for each time)" if "mjd" in picks and not read.catalog else "(the whole table)",
    }
    told |= {field: str(pick) for field, pick in picks.items()}
    if frame := geometry.frame_of(picks["ra"]):
        told["ra"] += f" (from {frame})"
    if not picks.keys() & {"sigma", "ra_err", "err_major"}:
        told["sigma"] = f"({read.default_sigma} arcsec)"
    if "mjd" in picks and "time_scale" not in picks:
        told["mjd"] += f" ({times.scale_of(picks['mjd']).upper()})"
    if read.default_epoch and not picks.keys() & {"mjd", "epoch"}:
        told["epoch"] = f"({read.default_epoch})"
    if native is ZTF and "exposure_id" in picks and picks["exposure_id"].native:
        told["exposure_id"] += " // 10000"
    if native and not read.survey:
        told.setdefault("survey", f"({native.name})")
    mapping = ", ".join(f"{field}={source}" for field, source in told.items())
    if not (tables := tables_announced(mapping)):
        tables.append(name)
        log.info("%s: %s", name, mapping)
