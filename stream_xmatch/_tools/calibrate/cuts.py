"""Which objects Gaussian errors of some width would cut in two."""

import numpy as np
from scipy.special import gammaln

from stream_xmatch._base.arrays import Bools, Floats, order_by, runs
from stream_xmatch._tools.calibrate.residuals import Errors, Tracks

_STRAY_SIGMA = 5.0


class Cuts:
    """Finds the objects that would gain, under the size prior, from a straight cut across their longest axis."""

    def __init__(self, tracks: Tracks, fitted: Errors, join: float) -> None:
        x, y = tracks.xy
        # The cap keeps a single far outlier from choosing the axis.
        weight = 1 / np.maximum(fitted.of(tracks.quoted) ** 2, (x * x + y * y) / _STRAY_SIGMA**2)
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
