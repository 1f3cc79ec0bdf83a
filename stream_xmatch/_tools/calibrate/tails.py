"""Whether the matcher's heavy tails can stand in for wide errors, tried on the objects themselves."""

import math

import numpy as np

from stream_xmatch._base.arrays import Bools, Groups, ranges, runs
from stream_xmatch._base.limits import MAX_ERROR_ARCSEC, MIN_ERROR_ARCSEC
from stream_xmatch._core.detections import Detections
from stream_xmatch._core.ids import Ids
from stream_xmatch._core.settings import PRESET_DENSITY, Settings
from stream_xmatch._tools.calibrate.advice import MOST_CUT, rounded
from stream_xmatch._tools.calibrate.fit import Fit
from stream_xmatch._tools.calibrate.regroup import quiet_partition
from stream_xmatch._tools.calibrate.residuals import MEDIAN_RADIUS, Errors, Tracks

HEAVY = 10.0  # degrees of freedom, under which tails are worth modelling
_LEAST_FREEDOM = 2.0
_TRIED_DETECTIONS, _WHOLE = 50_000, 0.9


def student_errors(errors: Errors, freedom: float) -> Errors:
    """The scale of the Student t whose median distance is that of a Gaussian with these errors."""
    return errors.times(MEDIAN_RADIUS / math.sqrt(freedom * (2 ** (2 / freedom) - 1)))


def _cut_by_the_matcher(tracks: Tracks, errors: Errors, freedom: float) -> Bools:
    """Each object is put on a place of its own, near the equator."""
    bounds = runs(tracks.owner)
    size = int(bounds[np.searchsorted(bounds, min(_TRIED_DETECTIONS, len(tracks)))])
    owner, (x, y) = tracks.owner[:size], tracks.xy[:, :size]
    sigma = np.clip(errors.of(tracks.quoted[:size]), MIN_ERROR_ARCSEC, MAX_ERROR_ARCSEC)
    exposure = ranges(np.zeros(owner[-1] + 1, np.int64), np.bincount(owner))
    ids = Ids.from_integers(np.arange(size)), Ids.from_integers(exposure)
    detections = Detections.build(*ids, owner % 700 / 2 + x / 3600, owner // 700 / 2 + y / 3600, sigma)
    labels = quiet_partition(detections, Settings(tails=freedom, object_density=PRESET_DENSITY))
    return np.array([np.bincount(labels[rows]).max() < _WHOLE * len(rows) for rows in Groups.by(owner)])


def advise_tails(tracks: Tracks, fit: Fit) -> tuple[Errors, float, int] | None:
    """Narrow errors, their degrees of freedom and the objects that they cut, if tails are heavy and few are cut."""
    if fit.freedom >= HEAVY:
        return None
    freedom = round(max(fit.freedom, _LEAST_FREEDOM), 1)
    errors = rounded(student_errors(fit.errors, freedom), tracks.quoted)
    cut = _cut_by_the_matcher(tracks, errors, freedom)
    return (errors, freedom, int(cut.sum())) if cut.mean() <= MOST_CUT else None
