"""Deciding which column holds which field, from the columns' names and what is declared of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from stream_xmatch._io.options import ReadOptions
from stream_xmatch._io.problems import shown, warn_once
from stream_xmatch._io.surveys.survey import Survey
from stream_xmatch._io.tables import motions
from stream_xmatch._io.tables.blocks import Column
from stream_xmatch._io.tables.brightness import brightness_columns
from stream_xmatch._io.tables.error_columns import claim_light_curve, error_columns, survey_hint
from stream_xmatch._io.tables.finder import Finder, Pick, aimed, flag_for
from stream_xmatch._io.tables.position_columns import position_columns

_FORCED_TABLES = {"forcedsourceid", "diaforcedsourceid"}


@dataclass(frozen=True)
class ColumnMap:
    picks: dict[str, Pick]
    survey: Survey | None  # whose own column names the table has
    error_kind: str
    epoch: float | None  # the year at which all of its positions hold, if no column gives a time


def map_columns(columns: Sequence[Column], read: ReadOptions, name: str) -> ColumnMap:
    finder = Finder(columns, read, name)
    if finder.keys & _FORCED_TABLES and "forced" not in finder.asked:
        raise finder.fail(
            "it is a table of forced photometry, whose positions are not measurements. "
            "To match them all the same, give --column forced="
        )
    claim_light_curve(finder)
    picks, errors, time = position_columns(finder), error_columns(finder), _time(finder)
    motion = _motion(finder)
    if motion and time and time.vague and picks["ra"].column.own.epoch:
        time = None  # the mean date of the observations, from which the positions have been carried
    if hint := survey_hint(finder):
        warn_once(f"{name}: {hint}")
    found = {
        **_ids(finder, dated=time is not None),
        "mjd": time,
        "mjd_fraction": time and _second_half(finder, time),
        "time_scale": finder.find("time_scale") if time else None,
        "epoch": None if time or "mjd" in finder.asked else _epoch(finder),
        "solar_system": finder.find("solar_system"),
        "forced": finder.only("forced"),
    }
    picks |= errors.picks | {field: pick for field, pick in found.items() if pick is not None}
    epoch = None if picks.keys() & {"mjd", "epoch"} else _one_epoch(finder, picks["ra"], bool(motion))
    if motion and not (epoch or picks.keys() & {"mjd", "epoch"}):
        flag = flag_for(name, "epoch", "YEAR")
        warn_once(f"the proper motions of {name} are not used, since it has no epoch; give {flag}")
        motion = {}
    return ColumnMap(picks | motion | brightness_columns(finder), finder.survey, errors.kind, epoch)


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
    if finder.survey and exposure is None and detection and detection.native:
        name, column = finder.survey.name, finder.survey.name_for("exposure_id")
        warn_once(f"a table of {name}'s has no {column} column, so its exposures will not be those of the packets")
    return {"detection_id": detection, "exposure_id": exposure, "survey_object_id": owner, "survey": survey}


def _time(finder: Finder) -> Pick | None:
    time = finder.find("mjd")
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
