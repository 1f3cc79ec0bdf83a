"""Which columns hold the position's error, and by what convention."""

import re
from dataclasses import dataclass, replace

from stream_xmatch._base.errors import InputError
from stream_xmatch._core.settings import PRESETS
from stream_xmatch._io.error_kinds import RADIAL, SIGMA
from stream_xmatch._io.problems import shown, warn_once
from stream_xmatch._io.tables.finder import Finder, Pick, flag_for
from stream_xmatch._io.tables.names import CO_SIGMA, errors_of
from stream_xmatch._io.tables.units import arcsec_in, seconds_of_time, square_arcsec_in

_GAIA = {"raerror", "decerror", "sourceid", "refepoch"}
_FORMS = (("ra_err", "dec_err"), ("err_major", "err_minor"), ("sigma",))
_FIELDS = {field for form in _FORMS for field in form}
# The conventions and units of catalogs' own names, from the manuals of Chandra, Fermi, XMM-Newton and eROSITA.
_KNOWN = {
    "errellipser0": ("95%", "arcsec"), "errellipser1": ("95%", "arcsec"),
    "conf95semimajor": ("95%", "deg"), "conf95semiminor": ("95%", "deg"),
    "radecerr": (RADIAL, ""), "scposerr": (RADIAL, "arcsec"),
}  # fmt: skip
_XMM_NAMES = {"DETID", "SRCID", "IAUNAME"}
_LEVEL_IN_NAME = re.compile(r".*(?:err|r|error|radius)(90|95|99)")
_LEVEL_IN_WORDS = re.compile(r"(?i)\b([89][0-9](?:\.[0-9]+)?) ?(?:%|per ?cent)(?! of\b)")
_SIGMAS_IN_WORDS = re.compile(r"(?i)(?<![.0-9])([1-9](?:\.[0-9]+)?)[- ]?[{\\]?(?:sigma|\u03c3)")


@dataclass(frozen=True)
class Errors:
    picks: dict[str, Pick]  # none if --sigma gives them
    kind: str


def claim_light_curve(finder: Finder) -> None:
    """Some light curves quote no error of position, so unless the user gives one, they need their survey's preset."""
    stated = finder.read.survey or finder.read.value("sigma") or _asked_forms(finder)
    if stated or any(m.ranks.keys() & _FIELDS for m in finder.meanings):
        return
    usual = {convention.survey for convention in finder.conventions}
    finder.survey = next((survey for survey in finder.read.known_surveys if survey.name in usual), finder.survey)


def error_columns(finder: Finder) -> Errors:
    """A plain table's sigma, or else the fullest form of error that can be used as it stands."""
    asked, problems = _asked_forms(finder), []
    for form in asked or (_FORMS[::-1] if finder.plain and "sigma" in finder.keys else _FORMS):
        try:
            if picks := _form(finder, form):
                return Errors(picks, _kind(finder, picks))
        except InputError as problem:
            problems.append(problem)
    if finder.read.value("sigma") is not None and not asked:
        if problems:
            warn_once(f"--sigma stands in for the errors of {problems[0]}")
        return Errors({}, _kind(finder, {}))
    if finder.survey and finder.survey.sigma_decimals and not problems and (magnitude := _magnitude_error(finder)):
        return Errors({"sigma": magnitude}, SIGMA)
    if (
        finder.survey
        and not problems
        and (finder.survey.sigma or getattr(PRESETS.get(finder.survey.name), "missing_error", 0))
    ):
        return Errors({}, SIGMA)
    if not finder.read.needs_errors and not asked:
        if problems:
            warn_once(f"no errors are used: {problems[0]}")
        return Errors({}, SIGMA)
    hint = f". {hint[0].upper()}{hint[1:]}" if (hint := survey_hint(finder)) else ""
    if problems:
        raise InputError(f"{problems[0]}" + ("" if asked else f"; or give one error for all with --sigma ARCSEC{hint}"))
    raise finder.fail(
        f"no position error is recognised among {finder.all_names()}. "
        f"Give --sigma ARCSEC, or name the column with --column sigma=NAME{hint}"
    )


def survey_hint(finder: Finder) -> str:
    """For a table that has some of a survey's columns, and is not read as that survey's."""
    name = next((convention.hints_at for convention in finder.conventions if convention.hints_at), None)
    if name is None or finder.survey or finder.read.survey:
        return ""
    flag = f"--survey {name}"
    if finder.read.catalog:
        flag += f", or beside other catalogs {flag_for(finder.name, 'name', name)},"
    return f"some surveys share these columns; if it is {name}'s, {flag} reads it with that survey's errors and preset"


def _asked_forms(finder: Finder) -> list[tuple[str, ...]]:
    return [form for form in _FORMS if any(finder.asked.get(field) for field in form)]


def _magnitude_error(finder: Finder) -> Pick | None:
    index = next((i for i, meaning in enumerate(finder.meanings) if meaning.key == "magerr"), None)
    return None if index is None else replace(finder.pick(index, "sigma"), unit="arcsec", native=True)


def _form(finder: Finder, form: tuple[str, ...]) -> dict[str, Pick]:
    prefix = "windowed " * (form[0] == "err_major" and _is_windowed(finder))
    picks = {field: pick for field in form if (pick := finder.find(field, prefix + field))}
    if not picks or ("sigma" in picks and _is_a_measurement(finder, picks["sigma"])):
        return {}
    stated = next((pick.unit for pick in picks.values() if pick.unit_asked), "")
    for field, pick in picks.items():
        usual = "arcsec" if field == "sigma" and (pick.asked or pick.key == "sigma") else ""
        # Gaia's archive states no units in CSV or Parquet. Whoever gives --sigma has chosen not to use its errors.
        if pick.key in _GAIA and finder.keys >= _GAIA and finder.read.value("sigma") is None:
            usual = "mas"
        bare = field == "sigma" and not (pick.unit or pick.asked)
        unit = pick.unit or stated or _KNOWN.get(pick.key, ("", ""))[1] or usual
        picks[field] = pick = replace(pick, unit=unit, vague=bare and pick.key == "sigma" and not finder.plain)
        if not (field == "ra_err" and seconds_of_time(pick.unit)) and arcsec_in(pick.unit) is None:
            raise finder.fail(finder.unit_problem(field, pick, "deg, arcsec or mas"))
    if "err_major" in picks and (angle := finder.find("err_angle", prefix + "err_angle")):
        if angle.unit and arcsec_in(angle.unit) is None:
            raise finder.fail(finder.unit_problem("err_angle", angle, "deg or rad"))
        picks["err_angle"] = angle
    for field in (*form, "err_angle") if "err_major" in form else form:
        if field not in picks:
            have = shown(next(iter(picks.values())).column.name)
            raise finder.fail(f"the column {have} has no {field} to go with it. Give --column {field}=NAME")
    return picks | (_tilt(finder) if "ra_err" in picks else {})


def _is_windowed(finder: Finder) -> bool:
    """SExtractor gives its windowed positions errors of their own."""
    if "errawinworld" not in finder.keys:
        return False
    return "alphawinj2000" in finder.keys or not finder.find("err_major")


def _is_a_measurement(finder: Finder, sigma: Pick) -> bool:
    """A sigma with an error of its own is something like a velocity dispersion."""
    unexplained = sigma.key == "sigma" and not (sigma.asked or sigma.unit or finder.plain)
    return unexplained and bool(finder.keys & set(errors_of("sigma").split()))


def _tilt(finder: Finder) -> dict[str, Pick]:
    if not finder.asked.get("cov") and (corr := finder.find("corr")):
        return {"corr": corr}
    cov = finder.find("cov")
    if cov is not None and cov.key == CO_SIGMA:
        return (
            {"cov": replace(cov, unit=f"{cov.unit}2" if cov.unit else "")}
            if not cov.unit or arcsec_in(cov.unit)
            else {}
        )
    if cov is not None and cov.unit and square_arcsec_in(cov.unit) is None:
        raise finder.fail(finder.unit_problem("cov", cov, "deg2, arcsec2 or mas2"))
    return {} if cov is None else {"cov": cov}


def _kind(finder: Finder, picks: dict[str, Pick]) -> str:
    """A flag for this file wins. Then comes what the column says of itself, and then a flag for all."""
    stated, first = finder.read.value("error_kind"), next(iter(picks.values()), None)
    if first and "error_kind" not in finder.read.own and (known := _known_kind(finder, first)):
        return known
    if stated is None:
        return SIGMA
    finder.read.note_effect("error_kind")
    return str(stated).strip().lower()


def _known_kind(finder: Finder, pick: Pick) -> str | None:
    if pick.native:
        return SIGMA
    if pick.key in _KNOWN:
        return _KNOWN[pick.key][0]
    if pick.column.name == "POSERR" and any(column.name in _XMM_NAMES for column in finder.columns):
        return RADIAL
    if multiple := _SIGMAS_IN_WORDS.search(pick.column.description):
        return SIGMA if float(multiple[1]) == 1 else f"{multiple[1]}sigma"
    level = _LEVEL_IN_NAME.fullmatch(pick.key) or _LEVEL_IN_WORDS.search(pick.column.description)
    return level and f"{level[1]}%"
