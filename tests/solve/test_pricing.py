"""Proofs by pricing, against brute force where that reaches, and against other partitions where it does not."""

from collections import Counter

import numpy as np
import pytest

from stream_xmatch._core.objective import priors_of
from stream_xmatch._core.settings import Model
from stream_xmatch._core.solve.bounds import Bounds
from stream_xmatch._core.solve.pairing import pair_all
from stream_xmatch._core.solve.pricing import priced_out
from stream_xmatch._core.solve.search import Search
from stream_xmatch._tools.simulate.mocks import survey_mock
from tests.solve.test_parts import points
from tests.support.skies import Run, brute_force, random_errors


def is_proved(own, labels, prior, effort=5000):
    bounds = Bounds(len(own), prior)
    return priced_out(own, labels, bounds.prices(own, labels), bounds.sound(own, labels), prior, effort)


def local_optima(rng, own, prior, count):
    """The objective of each, and its labels."""
    search, found = Search(len(own), prior), {}
    places = np.arange(len(own)) - np.searchsorted(own["exposure"], own["exposure"])
    for _ in range(count):
        labels = (places + rng.integers(0, 4, len(own))[own["exposure"]]) % (places.max() + rng.integers(1, 3))
        search.converge(own, labels)
        found[round(search.score(own, labels), 6)] = labels
    return found


def small_problem(seed, exposures):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(4, 10))
    covariance, xy = (
        random_errors(rng, n, 0.1, ellipses=seed % 3 == 0),
        rng.uniform(-1, 1, (n, 2)) * rng.uniform(0.1, 1),
    )
    model = {"prior": ("size", "flat")[seed % 4 == 1], "density": float(rng.choice([0, 1e4, 1e6]))}
    seen = np.sort(np.unique(rng.integers(0, exposures, n), return_inverse=True)[1])
    best = brute_force(xy, covariance, seen, **model)
    return rng, points(xy, covariance, seen), priors_of(Model(model["prior"], model["density"])), best


def test_of_the_local_optima_and_their_neighbours_only_the_best_is_proved():
    verdicts = Counter()
    for seed in range(250):
        rng, own, prior, best = small_problem(seed, 3 + seed % 6)
        optima, search = local_optima(rng, own, prior, 8), Search(len(own), prior)
        for freed in range(0, len(own), 2):
            labels = optima[max(optima)].copy()
            labels[freed] = len(own)
            search.renumber(labels)
            optima[round(search.score(own, labels), 6)] = labels
        for value, labels in optima.items():
            verdicts[value > best - 1e-4, is_proved(own, labels, prior)] += 1
    assert verdicts[False, True] == 0
    assert verdicts[False, False] > 100
    assert verdicts[True, True] > 4 * verdicts[True, False]


def test_of_deep_blends_no_partition_is_proved_that_another_beats():
    verdicts = Counter()
    for seed in range(60):
        rng = np.random.default_rng(seed)
        exposure, star = np.nonzero(rng.uniform(size=(30, 3)) < rng.uniform(0.3, 1, 3))
        sigma = rng.uniform(0.03, 0.15, 3)[star] * rng.uniform(0.8, 1.25, 30)[exposure]
        xy = rng.uniform(0, 0.4, (3, 2))[star] + rng.normal(size=(len(star), 2)) * sigma[:, None]
        own, prior = points(xy, sigma[:, None, None] ** 2 * np.eye(2), exposure), priors_of(Model())
        search, optima = Search(len(own), prior), local_optima(rng, own, prior, 12)
        best = optima[max(optima)]
        for first in np.flatnonzero(np.diff(exposure) == 0)[:6]:  # the slightest changes: two detections trade places
            traded = best.copy()
            traded[first : first + 2] = best[first + 1], best[first]
            optima[round(search.score(own, traded), 6)] = traded
        for value, labels in optima.items():
            verdicts[value == max(optima), is_proved(own, labels, prior)] += 1
    assert verdicts[False, True] == 0
    assert verdicts[True, True] > 30


def test_with_no_effort_it_proves_nothing():
    rng, own, prior, _ = small_problem(2, 4)
    optima = local_optima(rng, own, prior, 8)
    assert [is_proved(own, optima[max(optima)], prior, effort) for effort in (5000, 0)] == [True, False]


@pytest.mark.parametrize("exposures", [1, 2, 3])
def test_the_assignment_is_the_best_partition_of_two_exposures_and_leaves_more_alone(exposures):
    for seed in range(40):
        _, own, prior, best = small_problem(seed, exposures)
        own["radius"], search, labels = 10, Search(len(own), prior), np.arange(len(own))
        [solved] = pair_all(search, own, labels, np.array([0, len(own)]), np.array([0]))
        assert solved == (own["exposure"].max() < 2)
        assert search.score(own, labels) == pytest.approx(best if solved else 0, abs=1e-6)


def test_refine_proves_nine_objects_in_ten_of_a_crowded_field(tmp_path):
    mock = survey_mock(0, field_arcmin=1)
    with Run(tmp_path) as run:
        run.feed(mock.detections())
        assert run.objects()["proved"].to_numpy().mean() < 0.7
        run.refine()
        assert run.objects()["proved"].to_numpy().mean() > 0.9
        run.check()
