"""Counting close pairs in a sample of the sky, for the checks of a result."""

import math

import numpy as np

from stream_xmatch._base.arrays import Array, Floats, Ints
from stream_xmatch._core.objective import covariances
from stream_xmatch._core.settings import Model
from stream_xmatch._core.sky import separation_arcsec
from stream_xmatch._core.solve.links import overlaps

_UNLIKELY = 0.002


def sigmas(rows: Array, model: Model) -> Floats:
    """Each row's error in arcsec, taken as round."""
    xx, _, yy = covariances(rows, model)
    return np.asarray(np.sqrt((xx + yy) / 2))


def band(dec: Floats, most: int) -> Ints:
    """At most this many rows, from one band of declination, so that they keep their neighbours."""
    if len(dec) <= most:
        return np.arange(len(dec))
    start = (len(dec) - most) // 2
    return np.argpartition(dec, (start, start + most - 1))[start : start + most]


def pairs_within(vectors: Floats, others: Floats, radius_arcsec: float) -> tuple[Ints, Ints, Floats]:
    """Each pair of one of `vectors` and one of `others`, as their two indices and their separation."""
    size = vectors.shape[1]
    both = np.concatenate([vectors, others], axis=1)
    wanted = np.arange(both.shape[1]) < size
    pairs = np.sort(overlaps(both, wanted * radius_arcsec, wanted, most=64)[0], axis=1)
    first, second = pairs[pairs[:, 1] >= size].T
    return first, second - size, separation_arcsec(both[:, first], both[:, second])


def beyond_chance(found: int, expected: float) -> bool:
    """Whether a count is far too high for a Poisson one, even if clustering doubles what is expected."""
    mean = 2 * expected
    return found > 1.5 * mean and found * math.log(mean) - mean - math.lgamma(found + 1) < math.log(_UNLIKELY)


def rounded_up(value: float) -> float:
    """To two digits, for a flag."""
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / step) * step:.2g}")
