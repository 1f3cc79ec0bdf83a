"""Finds the objects that move, and takes their motion out, so that it does not pass for error."""

from dataclasses import dataclass, replace

import numpy as np

from stream_xmatch._base.arrays import Floats
from stream_xmatch._base.limits import MIN_ERROR_ARCSEC
from stream_xmatch._tools.calibrate.residuals import Errors, Tracks

_LEAST_GAIN = 30.0  # in chi2, at the object's own scatter; chance gives 2
_LEAST_SPAN_YEARS = 0.8  # within a season, errors that drift from night to night look like motion
_FREEDOM, _ROUNDS = 4.0, 4  # of the robust fit


@dataclass(frozen=True)
class Motions:
    speeds: Floats  # of the objects that move, in mas a year
    tracks: Tracks  # with them brought to rest


def find_motions(tracks: Tracks, errors: Errors) -> Motions:
    dated = ~np.isnan(tracks.years)
    precision = dated / np.maximum(errors.of(tracks.quoted), MIN_ERROR_ARCSEC) ** 2
    weight, count = precision, tracks.total(dated.astype(float))

    def centred(values: Floats) -> Floats:
        return values - tracks.total(weight * values) / np.maximum(tracks.total(weight), 1e-300)

    for _ in range(_ROUNDS):
        years, xy = centred(np.nan_to_num(tracks.years)) * dated, np.array([*map(centred, tracks.xy)])
        baseline = np.maximum(tracks.total(weight * years**2), 1e-300)
        velocity = np.array([tracks.total(weight * years * axis) for axis in xy]) / baseline
        squares = ((xy - velocity * years) ** 2).sum(axis=0)
        scatter = np.maximum(tracks.total(weight * squares) / np.maximum(2 * count - 4, 1), 1e-12)
        weight = precision * (_FREEDOM + 2) / (_FREEDOM + precision * squares / scatter)

    speed = np.hypot(*velocity)
    span = np.sqrt(12 * tracks.total(years**2) / np.maximum(count, 1))
    # With few detections the scatter is itself in doubt, as in an F test.
    gain = np.maximum(2 * count - 4, 0) * np.log1p(speed**2 * baseline / scatter / np.maximum(2 * count - 4, 1))
    moves = (gain > _LEAST_GAIN) & (span > _LEAST_SPAN_YEARS)
    at_rest = replace(tracks, xy=np.where(moves, xy - velocity * years, tracks.xy))
    return Motions(1000 * speed[moves][np.unique(tracks.owner[moves], return_index=True)[1]], at_rest)
