"""ln W with tails and motion, from the manual's definition, with whole matrices in place of running sums."""

import math

import numpy as np

from tests.support.skies import ARCSEC

SPEEDS = {0.02: -2.3, 0.15: -4.0, 1.0: -5.0}  # the width of a prior in arcsec a year, and its ln odds against rest


def _most_variance(precision, years, velocity, tails):
    """A fast star may have the scatter that its parallax explains."""
    total = precision.sum(axis=0)
    timed, twice_timed = (np.einsum("n,nab->ab", years**power, precision) for power in (1, 2))
    baseline = np.trace(twice_timed - timed @ np.linalg.solve(total, timed))
    parallax = 0.15**2 * (velocity @ velocity) * min(np.trace(total), 12 * baseline) / (2 * len(years))
    return max(64 if tails else 1, 1 + parallax)


def _pose(xy, precision, years, tails, motion):
    """The best kind of track: its terms of ln W, the members' residuals, and the square of its scale."""
    n, motion_fits = len(xy), []
    for width, ln_odds in {None: 0.0, **(SPEEDS if motion else {})}.items():
        design = np.array([np.hstack([np.eye(2), np.eye(2) * year][: 2 if width else 1]) for year in years])
        prior = np.diag([0, 0, width**-2, width**-2] if width else [0, 0])
        normal = np.einsum("nai,nab,nbj->ij", design, precision, design) + prior
        sums = np.linalg.solve(normal, np.einsum("nai,nab,nb->i", design, precision, xy))
        residuals = xy - design @ sums
        chi2 = np.einsum("na,nab,nb->", residuals, precision, residuals) + sums @ prior @ sums
        variance = np.clip(chi2 / (2 * (n - 0.4)), 1, _most_variance(precision, years, sums[2:], tails))
        occam = np.linalg.slogdet(normal)[1] / 2 + (2 * math.log(width) if width else 0)
        motion_fits.append(
            (ln_odds - occam - chi2 / (2 * variance) - (n - 0.4) * math.log(variance), residuals, variance)
        )
    return max(motion_fits, key=lambda fitted: fitted[0])


def ln_weight(xy, covariance, years, *, tails=0, motion=False, density=0.0, pair_density=None):
    n, quoted, weights = len(xy), np.linalg.inv(covariance), np.ones(len(xy))
    if n == 1:
        return 0.0
    years = years - years.mean()
    for _ in range(49 if tails else 0):
        precision = quoted * weights[:, None, None]
        _, residuals, variance = _pose(xy, precision, years, tails, motion)
        misfit = np.einsum("na,nab,nb->n", residuals, quoted, residuals) / variance
        leverage = np.einsum("nab,ba->n", quoted, np.linalg.inv(precision.sum(axis=0)))
        before, weights = weights, (tails + 2) / (tails + misfit + leverage)
        if np.abs(weights - before).max() <= 0.003:
            break
    precision = quoted * weights[:, None, None]
    ln_b = (n - 1) * math.log(2 / ARCSEC**2) + np.linalg.slogdet(precision)[1].sum() / 2
    ln_b += _pose(xy, precision, years, tails, motion)[0] + tails / 2 * (np.log(weights) - weights + 1).sum()
    ln_n = math.log(density * 129600 / math.pi) if density else 0.0
    return ln_b + math.lgamma(n) - (n - 1) * ln_n - (math.log(pair_density / density) if pair_density else 0.0)
