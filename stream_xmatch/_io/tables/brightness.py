"""A table's bands, and its fluxes or AB magnitudes. No unit is guessed, and no fault here costs a detection."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from stream_xmatch._base.arrays import Array, Floats
from stream_xmatch._base.errors import InputError
from stream_xmatch._core import arrow
from stream_xmatch._core.photometry import fluxes_of, photometry_of
from stream_xmatch._io.problems import log, shown, warn_once
from stream_xmatch._io.surveys.survey import Survey, kept_bands, plain_code, signs_of
from stream_xmatch._io.tables import values
from stream_xmatch._io.tables.blocks import Faults
from stream_xmatch._io.tables.finder import Finder, Pick, aimed, flag_for
from stream_xmatch._io.tables.units import njy_in

FIELDS = ("band", "flux", "flux_err", "mag", "mag_err", "sign")
_AB = re.compile(r"(?i)(?:mag)?[\s_(]*ab[\s_)]*(?:mag)?")
_SAYS_AB = re.compile(r"\bAB\b")
_CASTS_DOUBT = re.compile(r"(?i)vega|instrumental|\b(?:non|not|to|for)\b\W+(?:(?:the|in|on)\s+)*AB\b|(?-i:\bST\b)")


def brightness_columns(finder: Finder) -> dict[str, Pick]:
    """A flux comes before a magnitude, unless only the magnitude was asked for."""
    forms = [_flux, _magnitude]
    if finder.asked.get("mag") and not finder.asked.get("flux"):
        forms.reverse()
    picks, problems = {}, []
    for form in forms:
        try:
            if picks := form(finder):
                break
        except InputError as problem:
            if finder.asked.get("flux" if form is _flux else "mag"):
                raise
            problems.append(problem)
    if problems and not picks:
        advice = aimed(f"no photometry is taken from {problems[0]}", finder.read, finder.name)
        # The joined table of `match` has the column as it is.
        (log.debug if finder.read.catalog else warn_once)(advice)
    if (picks or "band" in finder.asked or finder.survey) and (band := finder.only("band")):
        picks["band"] = band
    return {field: replace(pick, vague=not pick.asked) for field, pick in picks.items()}


def _flux(finder: Finder) -> dict[str, Pick]:
    if not (flux := finder.find("flux")):
        return {}
    picks = {"flux": flux}
    if error := finder.only("flux_err"):
        picks["flux_err"] = replace(error, unit=flux.unit if flux.unit_asked and not error.unit else error.unit)
    for field, pick in picks.items():
        picks[field] = pick = replace(pick, unit=pick.unit or ("nJy" if pick.native else picks["flux"].unit))
        if njy_in(pick.unit) is None:
            raise finder.fail(finder.unit_problem(field, pick, "nJy, uJy, mJy or Jy"))
    return picks


def _magnitude(finder: Finder) -> dict[str, Pick]:
    if not (mag := finder.find("mag")):
        return {}
    known = finder.survey and mag.key in finder.survey.ab_magnitudes and mag.unit in ("", "mag")
    declared = _AB.fullmatch(mag.unit) or (not mag.unit_asked and _AB.fullmatch(mag.key))
    described = _SAYS_AB.search(mag.column.description) and not _CASTS_DOUBT.search(mag.column.description)
    if not (known or declared or (mag.unit in ("", "mag") and described)):
        name = mag.column.name
        raise finder.fail(
            f"the column {shown(name)} is not known to hold AB magnitudes. If it does, give --column mag={name}:AB"
        )
    picks = {"mag": replace(mag, unit="AB"), "mag_err": finder.only("mag_err"), "sign": finder.only("sign")}
    if mag.key == "magpsf" and "sign" not in finder.asked and not picks["sign"]:
        warn_once(
            f"{finder.name} has no column isdiffpos, so every flux is taken as positive, even of a source that "
            f"faded. To keep no fluxes, give {flag_for(finder.name, 'column', 'mag=')}"
        )
    return {field: pick for field, pick in picks.items() if pick}


class Brightness:
    """Reads the picked columns of one block of rows."""

    def __init__(self, picks: Mapping[str, Pick], arrays: Mapping[int, arrow.Arrow], mark: str, name: str) -> None:
        self._picks, self._arrays, self._mark, self._name = picks, arrays, mark, name
        self._size = len(arrays[picks["ra"].index])

    def photometry(self, survey: Survey | None) -> Array | None:
        picks = self._picks
        if not picks.keys() & {"band", "flux", "mag"}:
            return None
        if "mag" in picks:
            flux, error = fluxes_of(self._numbers("mag"), self._numbers("mag_err"))
            if "sign" in picks:
                words, index = self._words("sign")
                flux *= signs_of(words)[index]
        else:
            flux, error = self._fluxes("flux"), self._fluxes("flux_err")
        words, index = self._words("band")
        if survey:
            words = [survey.bands.get(plain_code(word), word) for word in words]
        return photometry_of(flux, error, kept_bands(words)[index], self._size)

    def _fluxes(self, field: str) -> Floats:
        size = njy_in(self._picks[field].unit) if field in self._picks else None
        return self._numbers(field) * (size or np.nan)

    def _numbers(self, field: str) -> Floats:
        faults: Faults = {}
        try:
            if pick := self._picks.get(field):
                numbers = values.numbers(arrow.plain(self._arrays[pick.index]), pick.column.name, self._mark, faults)
                if faults:
                    warn_once(
                        f"{self._name}: some cells of {shown(pick.column.name)} are no numbers, and count as none"
                    )
                return numbers
        except (values.Unusable, arrow.NotText) as error:
            self._do_without(field, error)
        return np.full(self._size, np.nan)

    def _words(self, field: str) -> tuple[list[str | None], Array]:
        try:
            if pick := self._picks.get(field):
                return arrow.categories(values.as_text(arrow.plain(self._arrays[pick.index])))
        except (values.Unusable, arrow.NotText) as error:
            self._do_without(field, error)
        return [None], np.zeros(self._size, np.int64)

    def _do_without(self, field: str, error: Exception) -> None:
        pick = self._picks[field]
        problem = f"{self._name}: the column {shown(pick.column.name)} {str(error) or 'is not UTF-8 text'}"
        if pick.asked:
            raise InputError(problem) from error
        warn_once(f"{problem}, so it is not used")
