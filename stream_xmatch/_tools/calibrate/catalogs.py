"""The errors of each of a few catalogs, from the distances between their sources.

No match is made. A source has a partner in another catalog with some chance, at a distance that their errors give, and
its other neighbours are unrelated. All floors and scales, the tails and those chances are fitted together.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.special import expit

from stream_xmatch._base.arrays import Array, Floats
from stream_xmatch._base.errors import InputError
from stream_xmatch._base.limits import MIN_ERROR_ARCSEC
from stream_xmatch._core.records import ARCSEC
from stream_xmatch._core.sky import DAYS_IN_A_YEAR, unit_vectors
from stream_xmatch._tools.calibrate.advice import HEAVY, rounded
from stream_xmatch._tools.calibrate.fit import MOST_FREEDOM
from stream_xmatch._tools.calibrate.residuals import MEDIAN_RADIUS, Errors

_SOURCES, _CANDIDATES, _NEIGHBOURS = 10_000, 3, 12
_LEAST_PAIRS, _LEAST_EVIDENCE = 10, 25.0  # the second is in ln of the likelihood, over unrelated catalogs
# What the data cannot tell goes by these: scales stay near 1, and a floor goes to the catalog with the larger errors.
_SCALE_SPREAD, _FLOOR_PULL, _MOST_SCALE = 1.0, 0.3, 10.0


@dataclass(frozen=True)
class CatalogFit:
    errors: dict[str, Errors]
    tails: float  # degrees of freedom, or 0
    pairs: dict[tuple[str, str], float]  # how many sources each two share
    unrelated: list[str]  # catalogs that share too few with any other


@dataclass(frozen=True)
class _Candidates:
    """Each source of the smaller catalog, with its nearest in the larger."""

    names: tuple[str, str]
    squares: Floats  # (sources, candidates), in arcsec^2
    own_quoted: Floats  # (sources, 1)
    other_quoted: Floats
    density: Floats  # (sources, 1), of the larger catalog, per arcsec^2
    stands_for: float  # sources of the catalog, for each of these

    def odds(self, own: Errors, other: Errors, freedom: float) -> Floats:
        """For each source, of its neighbours if one is its partner, against if none is."""
        variance = own.of(self.own_quoted) ** 2 + other.of(self.other_quoted) ** 2
        student = (1 + self.squares / (freedom * variance)) ** (-freedom / 2 - 1) / (2 * np.pi * variance)
        result: Floats = (student / self.density).sum(axis=1)
        return result


def _quoted(rows: Array) -> Floats:
    result: Floats = np.hypot(rows["ra_err"], rows["dec_err"]) / 2**0.5
    return result


def _places(rows: Array, others: Array) -> Floats:
    """In arcsec. A source that quotes a motion is carried to the other catalog's time, or halfway if both do."""
    vectors, times = unit_vectors(rows["ra"], rows["dec"]) / ARCSEC, others["mjd"][~np.isnan(others["mjd"])]
    if len(times) and rows["pmra_err"].any():
        years = np.nan_to_num(np.median(times) - rows["mjd"]) / DAYS_IN_A_YEAR / (1 + others["pmra_err"].any())
        east, north = unit_vectors(rows["ra"] + 90, np.zeros(len(rows))), unit_vectors(rows["ra"], rows["dec"] + 90)
        vectors += (rows["pmra"] * east + rows["pmdec"] * north) * years / 1000
    return vectors.T


def _candidates(catalogs: Mapping[str, Array], *pair: str) -> _Candidates:
    smaller, larger = sorted(pair, key=lambda name: len(catalogs[name]))
    own, other = catalogs[smaller][:: len(catalogs[smaller]) // _SOURCES + 1], catalogs[larger]
    count = min(_NEIGHBOURS, len(other))
    found = KDTree(_places(other, own)).query(_places(own, other), np.arange(1, count + 1))
    distance, index = map(np.asarray, found)
    density = (count - 0.5) / (np.pi * np.maximum(distance[:, -1:], MIN_ERROR_ARCSEC) ** 2)
    squares, quoted = distance[:, :_CANDIDATES] ** 2, _quoted(other)[index[:, :_CANDIDATES]]
    stands_for = len(catalogs[smaller]) / len(own)
    return _Candidates((smaller, larger), squares, _quoted(own)[:, None], quoted, density, stands_for)


def fit_catalogs(catalogs: Mapping[str, Array]) -> CatalogFit:
    """`catalogs` are ROW records by name."""
    names = list(catalogs)
    pairs = [_candidates(catalogs, *pair) for pair in combinations(names, 2)]
    typical = np.array([np.median(_quoted(catalogs[name])) for name in names])

    def unpack(values: Floats) -> tuple[dict[str, Errors], float, Floats]:
        floors, scales = np.exp(values[: 2 * len(names)]).reshape(2, -1).tolist()
        errors = {name: Errors(floor, scale) for name, floor, scale in zip(names, floors, scales, strict=True)}
        return errors, float(np.exp(values[2 * len(names)])), expit(values[2 * len(names) + 1 :])

    def evidence(values: Floats) -> list[float]:
        errors, freedom, shares = unpack(values)
        odds = [pair.odds(errors[pair.names[0]], errors[pair.names[1]], freedom) for pair in pairs]
        return [float(np.log(1 - share + share * own).sum()) for share, own in zip(shares, odds, strict=True)]

    def cost(values: Floats) -> float:
        ln_floors, ln_scales = values[: 2 * len(names)].reshape(2, -1)
        doubt = (
            ln_scales**2 / (2 * _SCALE_SPREAD**2) + _FLOOR_PULL * np.log1p(np.exp(2 * ln_floors) / typical**2)
        ).sum()
        return float(doubt) - sum(evidence(values))

    # The quoted errors may be far too small, so one start goes by the closest pairs instead.
    closest = min(float(np.sqrt(np.quantile(pair.squares[:, 0], 0.1))) for pair in pairs) / MEDIAN_RADIUS
    rest = [np.zeros(len(names)), [np.log(8)], np.zeros(len(pairs))]
    starts = [np.concatenate([np.log(floors), *rest]) for floors in (typical / 3, typical / 3 + closest)]
    # Errors that are far smaller than every other catalog's leave no mark, and a fit would only push them to a limit.
    unseen = [own * _MOST_SCALE < np.delete(typical, number).min() for number, own in enumerate(typical)]
    limits = [(-20, -20 if fixed else 7) for fixed in unseen]
    limits += [(0, 0) if fixed else (-5, np.log(_MOST_SCALE)) for fixed in unseen]
    limits += [(0, np.log(MOST_FREEDOM))]
    limits += [(-12, 12)] * len(pairs)
    best = min((minimize(cost, start, method="L-BFGS-B", bounds=limits) for start in starts), key=lambda fit: fit.fun).x

    errors, freedom, shares = unpack(best)
    shared = {
        pair.names: float(share * len(pair.squares) * pair.stands_for)
        for pair, share, ln_odds in zip(pairs, shares, evidence(best), strict=True)
        if ln_odds > _LEAST_EVIDENCE and share * len(pair.squares) >= _LEAST_PAIRS
    }
    related = [name for name in names if any(name in pair for pair in shared)]
    if not related:
        raise InputError(
            f"the catalogs {', '.join(map(repr, names))} share too few sources to fit their errors; a fit needs "
            f"{_LEAST_PAIRS} pairs that stand out from chance. Check that they overlap, in one frame"
        )
    fitted = {name: rounded(errors[name], _quoted(catalogs[name])) for name in related}
    return CatalogFit(fitted, round(freedom, 1) * (freedom < HEAVY), shared, [n for n in names if n not in related])
