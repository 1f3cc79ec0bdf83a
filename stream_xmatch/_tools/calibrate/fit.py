"""The floor and scale that describe the core of the scatter, whatever its tails do."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from stream_xmatch._base.arrays import Floats
from stream_xmatch._base.limits import MIN_ERROR_ARCSEC
from stream_xmatch._tools.calibrate.residuals import MEDIAN_RADIUS, Errors, Residuals, Tracks

MOST_FREEDOM = 100.0
# Quoted errors must span this factor, or a floor cannot be told from a scale.
_LEAST_SPAN = 1.3
_JACKKNIFE_GROUPS = 10


@dataclass(frozen=True)
class Fit:
    errors: Errors
    uncertainty: Errors
    freedom: float  # of the Student t: few degrees mean heavy tails
    has_floor: bool
    residuals: Residuals


def _student(residuals: Residuals, has_floor: bool) -> tuple[Errors, float]:
    """The most likely Student t, scaled so that the median distance is that of a Gaussian with these errors."""
    typical = max(float(np.median(residuals.squares.mean(axis=0) / residuals.by_floor)), MIN_ERROR_ARCSEC**2)
    unit = np.array([typical * has_floor, typical / np.median(residuals.by_scale.mean(axis=0) / residuals.by_floor)])

    def cost(logs: Floats) -> tuple[float, Floats]:
        (floor2, scale2), freedom = unit * np.exp(logs[:2]), np.exp(logs[2])
        floor_part = floor2 * residuals.by_floor
        variance = floor_part + scale2 * residuals.by_scale
        standard = residuals.squares / variance
        r2 = standard.sum(axis=0)
        tail, pull = np.log1p(r2 / freedom), (freedom + 2) / (freedom + r2)
        slope = 1 - pull * standard
        of_floor = (slope * floor_part / variance).sum()
        gradient = np.array([of_floor, slope.sum() - of_floor, (freedom * tail - pull * r2).sum()])
        return float(np.log(variance).sum() + (freedom + 2) * tail.sum()) / len(r2), gradient / len(r2)

    bounds = [(-25.0, 5.0), (-25.0, 5.0), (0.0, float(np.log(MOST_FREEDOM)))]
    logs = minimize(cost, np.array([-0.7, -0.7, 2.0]), jac=True, method="L-BFGS-B", bounds=bounds).x
    errors = Errors(*np.sqrt(unit * np.exp(logs[:2])).tolist())
    factor = float(np.median(residuals.radii(errors))) / MEDIAN_RADIUS
    return errors.times(max(factor, 1e-3)), float(np.exp(logs[2]))


def core(tracks: Tracks) -> tuple[Errors, float, bool, Residuals]:
    low, high = np.quantile(tracks.quoted, [0.02, 0.98])
    has_floor = bool(high >= _LEAST_SPAN * low)
    # The quoted errors are on trial, so the first means do not rely on them.
    errors = Errors(max(float(np.median(np.hypot(*tracks.xy))), MIN_ERROR_ARCSEC), 0.0)
    for _ in range(3):
        residuals = Residuals.of(tracks, errors)
        errors, freedom = _student(residuals, has_floor)
    return errors, freedom, has_floor, residuals


def fit(tracks: Tracks) -> Fit:
    """Uncertainties come from leaving out whole objects, since one object's offsets are not independent."""
    errors, freedom, has_floor, residuals = core(tracks)
    groups = min(_JACKKNIFE_GROUPS, tracks.objects)
    trials = [_student(residuals[tracks.owner % groups != group], has_floor)[0] for group in range(groups)]
    spread = np.sqrt((groups - 1) * np.var(trials, axis=0))
    return Fit(errors, Errors(*spread.tolist()), freedom, has_floor, residuals)
