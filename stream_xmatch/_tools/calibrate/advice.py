"""Widens fitted errors until Gaussians of that width hold real objects together."""

import math

import numpy as np
from scipy.special import gammaln

from stream_xmatch._base.arrays import Bools, Floats, order_by, runs
from stream_xmatch._base.limits import MAX_ERROR_ARCSEC, MIN_ERROR_ARCSEC
from stream_xmatch._tools.calibrate.fit import Fit
from stream_xmatch._tools.calibrate.residuals import Errors, Tracks

MOST_CUT, MOST_STRAYS, STRAY_SIGMA = 0.01, 0.005, 5.0
MOST_WIDENING = 5.0
_FACTORS = np.geomspace(1, MOST_WIDENING, 8).tolist()
_FLOOR_STEPS = 6


class Cuts:
    """Finds the objects that would gain, under the size prior, from a straight cut across their longest axis."""

    def __init__(self, tracks: Tracks, fitted: Errors, join: float) -> None:
        x, y = tracks.xy
        # The cap keeps a single far outlier from choosing the axis.
        weight = 1 / np.maximum(fitted.of(tracks.quoted) ** 2, (x * x + y * y) / STRAY_SIGMA**2)
        angle = np.arctan2(tracks.total(2 * weight * x * y), tracks.total(weight * (x * x - y * y))) / 2
        order = order_by(tracks.owner, x * np.cos(angle) + y * np.sin(angle))
        self._tracks = Tracks(tracks.owner, tracks.xy[:, order], tracks.quoted_cov[:, order], tracks.years[order])
        self._starts = runs(tracks.owner)[:-1]
        size = np.bincount(tracks.owner)[tracks.owner]
        left = np.arange(len(tracks)) - self._starts[tracks.owner] + 1
        # Losing a stray or two is not being cut.
        self._places = np.flatnonzero(np.minimum(left, size - left) > np.maximum(size / 10, 1))
        left, size = left[self._places], size[self._places]
        self._price = join + gammaln(size) - gammaln(left) - gammaln(size - left)

    def _sides(self, values: Floats) -> tuple[Floats, Floats]:
        running = np.cumsum(values)
        left = running - (running - values)[self._starts][self._tracks.owner]
        return left[self._places], (self._tracks.total(values) - left)[self._places]

    def find(self, errors: Errors) -> Bools:
        tracks = self._tracks
        xx, xy, yy = errors.scale**2 * tracks.quoted_cov + errors.floor**2 * np.array([[1], [0], [1]])
        lxx, lxy, lyy = np.array([yy, -xy, xx]) / (xx * yy - xy**2)
        # Each object's weights sum to 1, or precise objects would swamp the running sums of the others.
        unit, (x, y) = tracks.total(lxx + lyy), tracks.xy
        sums = [self._sides(part / unit) for part in (lxx, lxy, lyy, lxx * x + lxy * y, lxy * x + lyy * y)]
        unit = unit[self._places]

        def evidence(axx: Floats, axy: Floats, ayy: Floats, bx: Floats, by: Floats) -> Floats:
            det = np.maximum(axx * ayy - axy**2, 1e-20)
            result: Floats = unit * (ayy * bx**2 - 2 * axy * bx * by + axx * by**2) / det - np.log(det * unit**2)
            return result / 2

        left, right = np.array(sums).transpose(1, 0, 2)
        gain = evidence(*left) + evidence(*right) - evidence(*(left + right)) - self._price
        return np.bincount(tracks.owner[self._places[gain > 0]], minlength=tracks.objects) > 0


def rounded(errors: Errors, quoted: Floats) -> Errors:
    """Three digits at most, and 0 for a term that hardly matters to any detection."""
    low, high = np.quantile(quoted, [0.001, 0.999]) * errors.scale
    floor = 0.0 if errors.floor < low / 4 else min(max(errors.floor, MIN_ERROR_ARCSEC), MAX_ERROR_ARCSEC)
    scale = 0.0 if high < errors.floor / 4 else errors.scale
    return Errors(*(float(f"{value:.3g}") for value in (floor, scale)))


def advise(tracks: Tracks, fit: Fit, cuts: Cuts) -> tuple[Errors, bool]:
    """The narrowest errors, no narrower than the fit, that leave few cuts and strays; and whether any do."""
    fitted, quoted = fit.errors, tracks.quoted
    typical = float(np.median(fitted.of(quoted)))

    def hold(errors: Errors) -> bool:
        strays = np.mean(fit.residuals.radii(errors) > STRAY_SIGMA)
        return bool(strays <= MOST_STRAYS and cuts.find(errors).mean() <= MOST_CUT)

    def width(errors: Errors) -> float:
        return float(np.log(errors.of(quoted)).mean())

    best = None
    for factor in _FACTORS:
        narrow = Errors(fitted.floor, fitted.scale * factor)
        if best and width(narrow) >= width(best):
            break
        wide = narrow if hold(narrow) else Errors(math.hypot(fitted.floor, MOST_WIDENING * typical), narrow.scale)
        if wide != narrow and not hold(wide):
            continue
        for _ in range(_FLOOR_STEPS * (wide != narrow)):
            middle = Errors((narrow.floor + wide.floor) / 2, narrow.scale)
            narrow, wide = (narrow, middle) if hold(middle) else (middle, wide)
        best = min(best or wide, wide, key=width)
    return rounded(best or fitted, quoted), best is not None
