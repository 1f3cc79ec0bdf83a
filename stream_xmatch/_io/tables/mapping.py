"""Deciding which column holds which field, from the columns' names and what is declared of them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from stream_xmatch._io.options import ReadOptions
from stream_xmatch._io.problems import shown, warn_once
from stream_xmatch._io.surveys.codes import MIDDLE, START
from stream_xmatch._io.surveys.survey import Survey
from stream_xmatch._io.surveys.tables import Measure
from stream_xmatch._io.tables import motions
from stream_xmatch._io.tables.blocks import Column
from stream_xmatch._io.tables.brightness import brightness_columns
from stream_xmatch._io.tables.error_columns import claim_light_curve, error_columns, survey_hint
from stream_xmatch._io.tables.finder import Finder, Pick, aimed, asked_for, flag_for
from stream_xmatch._io.tables.position_columns import position_columns

DOUBTFUL_TIME = "doubtful time"  # an effect: some table's time is unread, or rounded
_LIKE_A_TIME = re.compile(
    r"mjd|^[hb]?jd|jd$|^(?:obs)?(?:date|time)(?!scale|sys)|(?:obs|mid|start|utc)(?:date|time)|^(?:t|ut|epoch)$"
)


@dataclass(frozen=True)
class ColumnMap:
    picks: dict[str, Pick]
    survey: Survey | None  # whose own column names the table has
    error_kind: str
    epoch: float | None  # the year at which all of its positions hold, if no column gives a time
    measure: Measure | None
    carried: dict[int, str]  # the columns to keep as they are, with their names
    all_forced: bool
    true_if: dict[str, str]  # as a convention has it
    bands: dict[str, str]
    time_at: str | None  # the part of an exposure that its time is of


def map_columns(columns: Sequence[Column], read: ReadOptions, name: str) -> ColumnMap:
    finder = Finder(columns, read, name)
    claim_light_curve(finder)
    picks, errors, time = position_columns(finder), error_columns(finder), _time(finder)
    motion = _motion(finder)
    if motion and time and time.vague and picks["ra"].column.own.epoch:
        time = None  # the mean date of the observations, from which the positions have been carried
    if hint := survey_hint(finder):
        warn_once(f"{name}: {hint}")
    found = {
        **_ids(finder, dated=time is not None and not time.column.lent),
        "mjd": time,
        "mjd_fraction": time and _second_half(finder, time),
        "time_scale": finder.find("time_scale") if time else None,
        "epoch": None if time or "mjd" in finder.asked else _epoch(finder),
        "solar_system": finder.find("solar_system"),
        "solar_system_name": finder.only("solar_system_name") if finder.find("solar_system") else None,
        "withdrawn": finder.only("withdrawn"),
        "forced": finder.only("forced"),
    }
    picks |= errors.picks | {field: pick for field, pick in found.items() if pick is not None}
    epoch = None if picks.keys() & {"mjd", "epoch"} else _one_epoch(finder, picks["ra"], bool(motion))
    if motion and not (epoch or picks.keys() & {"mjd", "epoch"}):
        flag = flag_for(name, "epoch", "YEAR")
        warn_once(f"the proper motions of {name} are not used, since it has no epoch; give {flag}")
        motion = {}
    if time and time.key == "mjd" and not time.column.lent and (middle := finder.only("mjd_tai")):
        picks["mjd_tai"] = replace(middle, vague=True)
    if not time:
        _warn_of_unread_time(finder)
    brightness, usual = brightness_columns(finder), finder.conventions[::-1]
    is_calibrated = "zero_point" in brightness.picks or read.zero_point is not None
    return ColumnMap(
        picks | motion | brightness.picks,
        *(finder.survey, errors.kind, epoch, brightness.measure),
        carried=_carried(finder)
        | {pick.index: pick.column.name for pick in brightness.uncalibrated if not (is_calibrated or read.catalog)},
        all_forced=read.forced or (any(each.all_forced for each in usual) and "forced" not in finder.asked),
        true_if={
            ours: pattern
            for each in usual
            for ours, pattern in each.true_if.items()
            if ours in picks | brightness.picks and (picks | brightness.picks)[ours].key == each.columns[ours]
        },
        bands={code: band for each in usual for code, band in each.bands.items()},
        time_at=_time_at(finder, time) if time else None,
    )


def _carried(finder: Finder) -> dict[int, str]:
    found = {}
    for name in finder.read.carry:
        if places := (asked_for(finder.columns, name) or ([], ""))[0]:
            finder.read.note_effect(f"carry {name}")
            found[places[0]] = finder.columns[places[0]].name
    return found


def _time_at(finder: Finder, time: Pick) -> str | None:
    if re.search("mid|avg", time.key):
        return MIDDLE
    if time.native and finder.survey:
        return finder.survey.time_at
    is_start = "start" in time.key or (time.column.lent and time.key in ("mjdobs", "dateobs"))  # as FITS has it
    usual = (each.time_at for each in finder.conventions if each.time_at and not time.asked)
    return START if is_start else next(usual, None)


def _warn_of_unread_time(finder: Finder) -> None:
    alike = (own.name for own, m in zip(finder.columns, finder.meanings, strict=True) if _LIKE_A_TIME.search(m.key))
    is_catalog = finder.read.catalog or finder.read.value("epoch") or finder.keys & {"pmra", "refepoch"}
    if "mjd" not in finder.asked and not is_catalog and (name := next(alike, None)):
        finder.read.note_effect(DOUBTFUL_TIME)
        warn_once(
            f"{finder.name} is read with no time. If {shown(name)} is one, give --column mjd={name}; "
            "if not, --column mjd="
        )


def _ids(finder: Finder, dated: bool) -> dict[str, Pick | None]:
    exposure, detection = finder.find("exposure_id"), finder.find("detection_id")
    owner = finder.find("survey_object_id")
    if detection is None and "detection_id" not in finder.asked:
        label = finder.find("detection_id", "label")
        # Where a table spans exposures, an object's name repeats.
        if label and exposure is None and (not dated or finder.read.catalog):
            detection = replace(label, vague=True)
        elif "survey_object_id" not in finder.asked:
            owner = owner or label
    elif detection and not detection.asked and detection.key in ("sourceid", "srcid"):
        detection = replace(detection, vague=True)
    if owner and not owner.asked and not owner.native and owner.key != "surveyobjectid":
        owner = replace(owner, vague=True)
    if exposure and exposure.key == "exposure" and not exposure.asked:
        exposure = replace(exposure, vague=True)
    survey = finder.find("survey")
    if finder.read.catalog and not (detection and exposure) and not (survey and survey.asked):
        if survey and not finder.read.among_others and not finder.read.survey:
            name, flag = survey.column.name, flag_for(finder.name, "column", f"survey={survey.column.name}")
            warn_once(f"{finder.name} counts as one survey. To tell surveys apart by {shown(name)}, give {flag}")
        survey = None  # derived ids are distinct only within the catalog's own survey name
    if finder.survey and exposure is None and detection and detection.native and "exposure_id" in finder.survey.fields:
        name, column = finder.survey.name, finder.survey._leaves.get("exposure_id")
        warn_once(f"a table of {name}'s has no {column} column, so its exposures will not be those of the packets")
    return {"detection_id": detection, "exposure_id": exposure, "survey_object_id": owner, "survey": survey}


def _time(finder: Finder) -> Pick | None:
    time = finder.find("mjd")
    if time and time.column.lent and not time.asked:
        return replace(time, vague=True)
    # A plain table's other columns must do no harm, whatever they are called.
    if time and (time.asked or time.native or time.key == "mjd" or not finder.plain):
        return time
    time = time or finder.find("mjd", "time")
    return time and replace(time, vague=True)


def _second_half(finder: Finder, time: Pick) -> Pick | None:
    """Astropy may save a time as two numbers that add up to its JD."""
    name = time.column.name.removesuffix(".jd1") + ".jd2"
    return next(
        (finder.pick(i, "mjd_fraction") for i, column in enumerate(finder.columns) if column.name == name), None
    )


def _epoch(finder: Finder) -> Pick | None:
    """When a catalog's positions hold. Unlike a time, it does not tell exposures apart."""
    pick = finder.only("epoch")
    return pick and replace(pick, unit=pick.unit or ("mjd" if "mjd" in pick.key else "yr"))


def _one_epoch(finder: Finder, ra: Pick, moves: bool) -> float | None:
    """Many files declare 2000 out of habit, so their epoch counts only beside proper motions."""
    declared = (ra.column.own.epoch or ra.column.of_file.epoch) if moves else None
    if declared and 1500 <= declared <= 2500 and "epoch" not in finder.read.own:
        return declared
    finder.read.note_effect("epoch")
    stated: float | None = finder.read.value("epoch")
    return stated


def _motion(finder: Finder) -> dict[str, Pick]:
    picks = {field: pick for field in motions.FIELDS if (pick := finder.only(field))}
    if not picks.keys() >= {"pmra", "pmdec"}:
        return {}
    usual = any(finder.keys >= known for known in motions.IN_MAS_A_YEAR)
    stated = next((pick.unit for pick in picks.values() if pick.unit_asked), "mas/yr" if usual else "")
    picks = {field: replace(pick, unit=pick.unit or stated) for field, pick in picks.items()}
    for field, pick in picks.items():
        if motions.mas_a_year_in(pick.unit) is None:
            problem = finder.unit_problem(field, pick, "mas/yr or arcsec/yr")
            if pick.asked:
                raise finder.fail(problem)
            advice = f"proper motions are not used: {problem}; or give --column pmra= to do without them"
            warn_once(aimed(advice, finder.read, finder.name))
            return {}
    return picks
