"""Rows of one exposure that lie too close together to be different sources. No object can hold two of them."""

from dataclasses import dataclass

import numpy as np

from stream_xmatch._base.arrays import Array
from stream_xmatch._core.settings import Model
from stream_xmatch._core.sky import separation_arcsec, unit_vectors
from stream_xmatch._core.solve.links import overlaps
from stream_xmatch._run.match.neighbours import band, beyond_chance, rounded_up, sigmas

SAMPLE = 20_000
# In sigmas of a pair. Repeats lie within the third, and the ring out to the fourth shows how many chance gives.
_SAME_PLACE, _CLOSE, _REPEAT, _RING = 0.2, 2.0, 3.5, 8.0
_ONE_TIME_DAYS = 1e-4


@dataclass(frozen=True)
class Repeats:
    share: float  # of rows, that have another so close
    radius_arcsec: float  # that holds them
    at_other_times: bool
    rows_each: float  # at a row's place, on average


def find_repeats(rows: Array, model: Model, least_sigma: float = 0.0) -> Repeats | None:
    """`rows` are ROW records of one survey."""
    rows = rows.take(band(rows["dec"], SAMPLE))
    sigma = np.maximum(sigmas(rows, model), least_sigma)
    if len(rows) < 2:
        return None
    typical = sigma <= 5 * np.median(sigma)  # a poor position is close to everything
    rows, sigma = rows.compress(typical), sigma[typical]
    vectors, everything = unit_vectors(rows["ra"], rows["dec"]), np.ones(len(rows), bool)
    a, b = overlaps(vectors, _RING * sigma, everything, within=rows["exposure"], most=64)[0].T
    apart = separation_arcsec(vectors[:, a], vectors[:, b])
    distance = apart / np.hypot(sigma[a], sigma[b])
    by_chance = (((distance > _REPEAT) & (distance <= _RING)).sum() + 1) / (_RING**2 - _REPEAT**2)
    if not any(beyond_chance(int((distance < limit).sum()), by_chance * limit**2) for limit in (_SAME_PLACE, _CLOSE)):
        return None
    close = distance <= _REPEAT
    return Repeats(
        len(np.union1d(a[close], b[close])) / len(rows),
        rounded_up(max(1.05 * np.quantile(apart[close], 0.99), 0.1 * np.median(sigma))),
        bool((np.abs(rows["mjd"][a[close]] - rows["mjd"][b[close]]) > _ONE_TIME_DAYS).mean() > 0.5),
        1 + 2 * float(close.sum()) / len(rows),
    )
