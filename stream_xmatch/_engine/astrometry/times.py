"""Which of a survey's times can be believed. One that lies decades from the others is no evidence of motion."""

import logging
import math
from dataclasses import replace

import numpy as np

from stream_xmatch._base.arrays import Floats, Groups, runs
from stream_xmatch._core.settings import SurveyModel

log = logging.getLogger(__name__)

# For each decade that has any, up to three of its times: the first, the last and one between.
Decades = dict[str, list[float]]

_DECADE_DAYS, _FARTHEST_MJD = 3652.5, 1e6
_PLAUSIBLE_MJD = 9_000, 88_000  # from the first plates until 2100
_MOST_APART = 2  # decades, within one era
_ENOUGH = 3  # distinct times, that make an era believable


def noted(decades: Decades, mjd: Floats) -> Decades:
    mjd = np.clip(mjd[runs(mjd)[:-1]], -_FARTHEST_MJD, _FARTHEST_MJD)
    mjd, result = mjd[~np.isnan(mjd)], dict(decades)
    decade = (mjd // _DECADE_DAYS).astype(np.int64)
    for alike in Groups.by(decade):
        name = str(decade[alike[0]])
        times = np.unique(np.append(mjd[alike], decades.get(name, []))).tolist()
        result[name] = times[: _ENOUGH - 1] + times[_ENOUGH - 1 :][-1:]
    return result


def _eras(decades: Decades) -> list[list[float]]:
    eras: list[list[float]] = []
    last = -math.inf
    for decade in sorted(map(int, decades)):
        eras += [[]] * (decade - last > _MOST_APART)
        eras[-1], last = eras[-1] + decades[str(decade)], decade
    return eras


def believes(survey: SurveyModel, mjd: float) -> bool:
    return survey.times is None or survey.times[0] <= mjd <= survey.times[1]


def believed(survey: SurveyModel, decades: Decades) -> list[float]:
    return [mjd for times in decades.values() for mjd in times if believes(survey, mjd)]


def with_times(survey: SurveyModel, decades: Decades) -> SurveyModel:
    """It changes only if some time is to be believed that was not, or the reverse."""
    eras = _eras(decades)
    plausible = [era for era in eras if era[-1] >= _PLAUSIBLE_MJD[0] and era[0] <= _PLAUSIBLE_MJD[1]] or eras
    good = [era for era in plausible if len(era) >= _ENOUGH] or plausible
    if len(good) == len(eras):
        return replace(survey, times=None) if survey.times else survey
    judged = replace(survey, times=(good[0][0] - _DECADE_DAYS, good[-1][-1] + _DECADE_DAYS))
    return survey if believed(survey, decades) == believed(judged, decades) else judged


def warn_of_bad_times(name: str, survey: SurveyModel, decades: Decades, known: set[tuple[str, float]]) -> None:
    """Of those that are not `known` yet, which they then are."""
    if bad := {(name, mjd) for times in decades.values() for mjd in times if not believes(survey, mjd)} - known:
        known |= bad
        good = believed(survey, decades)
        log.warning(
            "survey %r has the time %s, far from its others (MJD %.0f to %.0f). Such detections are kept, and matched "
            "as if they had no time",
            *(name, " and ".join(f"{mjd:g}" for _, mjd in sorted(bad)[:3]), min(good), max(good)),
        )
