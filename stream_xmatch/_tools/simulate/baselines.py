"""The matchers to compare with. Each returns a label for every detection of a mock."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree

from stream_xmatch._base.arrays import Floats, Ints
from stream_xmatch._tools.simulate.mocks import Mock
from stream_xmatch._tools.simulate.scoring import misassigned

Matcher = Callable[[Mock, float], Ints]
# On the survey mock, each matcher's best radius lies well inside this range.
RADII_ARCSEC = (0.2, 0.3, 0.4, 0.45, 0.5, 0.55, 0.6, 0.7, 0.8, 1.0, 1.5)


class _RunningMeans:
    """Objects' inverse-variance weighted positions."""

    def __init__(self, mock: Mock) -> None:
        self._mock, self._count = mock, 0
        self._sums, self._weights = np.zeros((len(mock), 2)), np.zeros(len(mock))
        self.labels = np.empty(len(mock), np.int64)

    def positions(self) -> Floats:
        return self._sums[: self._count] / self._weights[: self._count, None]

    def update(self, rows: slice, chosen: Ints) -> None:
        """A detection whose choice is no existing object starts a new one."""
        new = chosen >= self._count
        chosen[new] = self._count + np.arange(new.sum())
        self._count += int(new.sum())
        k = self._mock.sigma[rows] ** -2
        np.add.at(self._sums, chosen, k[:, None] * self._mock.xy[rows])
        np.add.at(self._weights, chosen, k)
        self.labels[rows] = chosen


def nearest_mean(mock: Mock, radius_arcsec: float) -> Ints:
    """Each detection joins the nearest running mean within a radius, whatever the rest of its exposure does."""
    means = _RunningMeans(mock)
    for rows in mock.exposures():
        nearest = KDTree(means.positions()).query(mock.xy[rows], distance_upper_bound=radius_arcsec)[1]
        means.update(rows, np.asarray(nearest, np.int64))
    return means.labels


def _assign(xy: Floats, sigma: Floats, targets: Floats, radius_arcsec: float) -> Ints:
    """The one-to-one matching of least chi2 within a radius. A number past the targets means no match."""
    size = len(xy)
    pairs = KDTree(xy).sparse_distance_matrix(KDTree(targets), radius_arcsec, output_type="ndarray")
    own = np.arange(size)
    # Adding 1 keeps a perfect match from vanishing out of the sparse matrix.
    cost = 1 + np.concatenate([(pairs["v"] / sigma[pairs["i"]]) ** 2, (radius_arcsec / sigma) ** 2])
    rows, columns = np.concatenate([pairs["i"], own]), np.concatenate([pairs["j"], len(targets) + own])
    places = rows.astype(np.int32), columns.astype(np.int32)  # older versions of SciPy take no wider ones
    matrix = coo_array((cost, places), shape=(size, len(targets) + size)).tocsr()
    return min_weight_full_bipartite_matching(matrix)[1].astype(np.int64)


def assignment(mock: Mock, radius_arcsec: float) -> Ints:
    """One optimal assignment of each exposure to the running means, never revised."""
    means = _RunningMeans(mock)
    for rows in mock.exposures():
        means.update(rows, _assign(mock.xy[rows], mock.sigma[rows], means.positions(), radius_arcsec))
    return means.labels


def oracle(mock: Mock, radius_arcsec: float = 0) -> Ints:
    """The most likely assignment of each exposure to the true positions.

    It knows which one-off sources an exposure holds, but not which of the lasting objects were detected.
    """
    labels, sightings = np.empty(len(mock), np.int64), np.bincount(mock.truth)
    for rows in mock.exposures():
        known = np.union1d(np.flatnonzero(sightings > 1), mock.truth[rows])
        radius = radius_arcsec or 12 * float(mock.sigma[rows].max())
        labels[rows] = known[_assign(mock.xy[rows], mock.sigma[rows], mock.true_xy[known], radius)]
    return labels


def take_greedily(candidates: Ints, size: int) -> Ints:
    """Going down the rows, those that share no member with one taken before. Members are below `size`."""
    taken, used = [candidates[:0]], np.zeros(size, bool)
    while len(candidates):
        # A row that is the first for all its members is taken whatever else happens.
        rank, first = np.arange(len(candidates))[:, None], np.full(size, len(candidates))
        np.minimum.at(first, candidates.ravel(), np.repeat(rank, candidates.shape[1]))
        taken.append(candidates[(first[candidates] == rank).all(axis=1)])
        used[taken[-1]] = True
        candidates = candidates[~used[candidates].any(axis=1)]
    return np.concatenate(taken)


def greedy_pairs(mock: Mock, radius_arcsec: float) -> Ints:
    """Greedy matching of a stream: in each exposure, the closest detection and running mean pair off, and so on."""
    means = _RunningMeans(mock)
    for rows in mock.exposures():
        xy, targets = mock.xy[rows], means.positions()
        pairs = KDTree(xy).sparse_distance_matrix(KDTree(targets), radius_arcsec, output_type="ndarray")
        candidates = np.column_stack([pairs["i"], len(xy) + pairs["j"]])[np.argsort(pairs["v"])]
        detection, target = take_greedily(candidates, len(xy) + len(targets)).T
        chosen = np.full(len(xy), len(targets))
        chosen[detection] = target - len(xy)
        means.update(rows, chosen)
    return means.labels


STREAM_MATCHERS: dict[str, Matcher] = {
    "Nearest running mean": nearest_mean,
    "Greedy, closest pair first": greedy_pairs,
    "One assignment per exposure": assignment,
}


def at_best_radius(matcher: Matcher, mock: Mock) -> tuple[int, float]:
    """The fewest misassigned detections at any radius, and that radius. Only the truth can pick it."""
    return min((misassigned(mock.truth, matcher(mock, radius)), radius) for radius in RADII_ARCSEC)
