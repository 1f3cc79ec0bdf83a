"""Which of a table's columns hold its photometry. No unit is guessed, and nothing is left out in silence."""

import re
from dataclasses import dataclass, field, replace

from stream_xmatch._base.errors import InputError
from stream_xmatch._core.photometry import FLUX_KINDS
from stream_xmatch._io.problems import listed, log, shown, warn_once
from stream_xmatch._io.surveys.tables import Measure
from stream_xmatch._io.tables.finder import Finder, Pick, aimed, flag_for
from stream_xmatch._io.tables.names import errors_of
from stream_xmatch._io.tables.units import is_counts, njy_in

FIELDS = (
    "band", "flux", "flux_err", "mag", "mag_err", "sign", "mag_system", "zero_point", "limit", "is_limit", "flux_kind",
    "flagged", "exposure_time", "mjd_tai",
)  # fmt: skip
COUNTS, INSTRUMENTAL = "counts", "instrumental"
_FORMS = ("flux", "mag")
_AB = re.compile(r"(?i)(?:mag)?[\s_(]*ab[\s_)]*(?:mag)?")
_SAYS_AB = re.compile(r"\bAB\b")
_CASTS_DOUBT = re.compile(r"(?i)vega|instrumental|\b(?:non|not|to|for)\b\W+(?:(?:the|in|on)\s+)*AB\b|(?-i:\bST\b)")
_LOOKS_LIKE = {"flux": re.compile(r"flux|fnu|^[numµ]?jy$"), "mag": re.compile(r"(?<!i)mag|mpro")}
_IS_SOMETHING_ELSE = re.compile(r"err|sig|unc|lim|zp|zero|flag|sys|kind|radius|over|^[ed][a-z]?(?:mag|flux|ujy)")


@dataclass(frozen=True)
class Brightness:
    picks: dict[str, Pick] = field(default_factory=dict)
    measure: Measure | None = None  # what a convention says of its flux or magnitude

    @property
    def uncalibrated(self) -> list[Pick]:
        """The columns of counts, which are carried as they are where there is no zero point."""
        is_in_counts = "flux" in self.picks and self.picks["flux"].unit == COUNTS
        return [self.picks[ours] for ours in ("flux", "flux_err") if is_in_counts and ours in self.picks]


def _measures(finder: Finder) -> list[Measure]:
    """The conventions' come first, since they know which of a survey's tables this is."""
    measures = [measure for convention in finder.conventions for measure in convention.measures]
    if survey := finder.survey:
        names, kind = (
            {ours: leaf.replace("_", "").lower() for ours, leaf in survey._leaves.items()},
            FLUX_KINDS.index(survey.flux_kind),
        )
        for form in (form for form in _FORMS if form in names):
            unit = "AB" if form == "mag" else survey.fields[form].partition(":")[2]
            own = Measure(names[form], names.get(f"{form}_err", ""), unit, kind, names.get("sign", ""))
            measures = [own if (each.column, each.unit) == (own.column, "mag") else each for each in measures]
            # Without the id of a detection, a table may be any of the survey's products.
            measures += [own if names["detection_id"] in finder.keys or own.sign else replace(own, kind=0)]
            measures += [Measure("mag", "magerr", "AB")] * (form == "mag")
    return measures


def _error_of(finder: Finder, form: str, pick: Pick, measure: Measure | None) -> Pick | None:
    """A column with a name of its own must not get the error of another."""
    ours, key = f"{form}_err", pick.key
    if ours in finder.asked:
        return finder.asked[ours]
    if measure and (declared := finder.called(measure.errors.split(), ours)):
        return declared
    if form in finder.meanings[pick.index].ranks:
        return finder.only(ours)
    inside = (
        key.replace(word, word + tail, 1) for word in ("flux", "mag", "fnu") for tail in ("err", "error") if word in key
    )
    own = finder.called(
        [*errors_of(key).split(), *inside, f"d{key}", key.replace("mpro", "sigmpro") + "?" * ("mpro" not in key)], ours
    )
    if own is None and not measure and not any(form in m.ranks for m in finder.meanings):
        own = finder.only(ours)
    if own is None and not finder.read.catalog:
        warn_once(f"{finder.name}: no error is found for {shown(pick.column.name)}; give --column {ours}=NAME")
    return own


def _has_zero_point(finder: Finder) -> bool:
    return finder.read.zero_point is not None or finder.only("zero_point") is not None


def _flux(finder: Finder, flux: Pick, measure: Measure | None) -> dict[str, Pick]:
    usual = measure.unit if measure else COUNTS * _has_zero_point(finder)
    picks = {"flux": (flux := replace(flux, unit=flux.unit or usual))}
    if error := _error_of(finder, "flux", flux, measure):
        picks["flux_err"] = replace(error, unit=error.unit or flux.unit)
    for ours, pick in picks.items():
        if is_counts(pick.unit) and is_counts(flux.unit):
            picks[ours] = replace(pick, unit=COUNTS)
        elif njy_in(pick.unit) is None or is_counts(flux.unit):
            raise finder.fail(finder.unit_problem(ours, pick, "nJy, uJy, mJy, Jy or counts"))
    return picks


def _magnitude(finder: Finder, mag: Pick, measure: Measure | None) -> dict[str, Pick]:
    is_bare = mag.unit in ("", "mag")
    known = is_bare and ((measure and measure.unit == "AB") or finder.only("mag_system"))
    declared = _AB.fullmatch(mag.unit) or (not mag.unit_asked and _AB.fullmatch(mag.key))
    described = is_bare and _SAYS_AB.search(mag.column.description) and not _CASTS_DOUBT.search(mag.column.description)
    if mag.unit == INSTRUMENTAL and not _has_zero_point(finder):
        raise finder.fail("instrumental magnitudes need --zero-point, or a zero point in --exposure-table")
    if not (known or declared or described or mag.unit == INSTRUMENTAL):
        name = mag.column.name
        raise finder.fail(
            f"the column {shown(name)} is not known to hold AB magnitudes. If it does, give --column mag={name}:AB"
        )
    picks = {
        "mag": replace(mag, unit=INSTRUMENTAL if mag.unit == INSTRUMENTAL else "AB"),
        "mag_err": _error_of(finder, "mag", mag, measure),
    }
    # The sign is that of the difference, and so not that of a magnitude which is corrected for the reference image.
    if "sign" in finder.asked or (measure.sign if measure else "mag" in finder.meanings[mag.index].ranks):
        picks["sign"] = finder.only("sign")
        if measure and measure.sign and "sign" not in finder.asked and not picks["sign"]:
            warn_once(
                f"{finder.name} has no column {measure.sign}, so every flux is taken as positive, even of a source "
                f"that faded. To keep no fluxes, give {flag_for(finder.name, 'column', 'mag=')}"
            )
    return {ours: pick for ours, pick in picks.items() if pick}


def _candidates(finder: Finder, measures: list[Measure]) -> list[tuple[str, Pick | None]]:
    """What was asked for, or else what a convention names, a flux, and a magnitude. None is still to be found."""
    if asked := [(form, pick) for form in _FORMS if (pick := finder.asked.get(form))]:
        return [*asked]
    usual = [(each.form, pick) for each in measures if (pick := finder.called([each.column], each.form))]
    return [(form, pick) for form, pick in (*usual, *((form, None) for form in _FORMS)) if form not in finder.asked]


def _chosen(finder: Finder) -> Brightness:
    measures, problems = _measures(finder), []
    for form, given in _candidates(finder, measures):
        try:
            if pick := given or finder.find(form):
                measure = next((each for each in measures if (each.column, each.form) == (pick.key, form)), None)
                if measure and pick.unit_asked:  # the user's word on the system is the last
                    measure = replace(measure, to_ab=0.0)
                return Brightness((_flux if form == "flux" else _magnitude)(finder, pick, measure), measure)
        except InputError as problem:
            if finder.asked.get(form):
                raise
            problems.append(problem)
    if problems:
        _say(finder, f"no photometry is taken from {problems[0]}")
    elif not finder.asked.keys() & set(_FORMS):
        _say_what_is_left(finder)
    return Brightness()


def _say(finder: Finder, message: str) -> None:
    # The joined table of `match` has the column as it is.
    (log.debug if finder.read.catalog else warn_once)(aimed(message, finder.read, finder.name))


def _say_what_is_left(finder: Finder) -> None:
    carried = {name.lower() for name in finder.read.carry}
    for form, pattern in _LOOKS_LIKE.items():
        alike = [
            (column.name, m.unit)
            for column, m in zip(finder.columns, finder.meanings, strict=True)
            if (pattern.search(m.key) or (form == "flux" and "jy" in m.unit.lower()))
            and not _IS_SOMETHING_ELSE.search(m.key)
            and column.name.lower() not in carried
        ]
        if alike:
            (first, unit), names = alike[0], listed([name for name, _ in alike], 4)
            flag = f"--column {form}={first}" + (":AB if it is AB" if form == "mag" else ":UNIT" * (not unit))
            return _say(finder, f"{finder.name}: no photometry is taken from {names}. To take one, give {flag}")


def brightness_columns(finder: Finder) -> Brightness:
    chosen = _chosen(finder)
    picks, measure = dict(chosen.picks), chosen.measure
    wanted = ["flagged", "exposure_time"] + ["mag_system", "limit", "is_limit", "flux_kind"] * bool(picks)
    wanted += ["band"] * bool((picks or "band" in finder.asked or finder.survey) and not (measure and measure.band))
    if any(pick.unit in (COUNTS, INSTRUMENTAL) for pick in picks.values()):
        wanted += ["zero_point"]
        if not finder.only("zero_point"):
            finder.read.note_effect("zero_point")
        if not _has_zero_point(finder):
            _say(
                finder,
                f"fluxes in counts, as in {shown(picks['flux'].column.name)}, are carried as they are. "
                "--zero-point or --exposure-table makes nJy of them",
            )
    picks |= {ours: pick for ours in wanted if (pick := finder.only(ours))}
    if measure and measure.band and not finder.asked.get("mag"):
        for other in (each for each in _measures(finder) if each.band and each.band != measure.band):
            if pick := finder.called([other.column], "mag"):
                _say(
                    finder,
                    f"{finder.name}: a detection has one band, so {shown(pick.column.name)} is left. "
                    f"--carry {pick.column.name} keeps it, and --column mag={pick.column.name} takes it instead",
                )
    return Brightness({ours: replace(pick, vague=not pick.asked) for ours, pick in picks.items()}, measure)
