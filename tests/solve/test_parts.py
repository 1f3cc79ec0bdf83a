import itertools

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from stream_xmatch._core.objective import priors_of
from stream_xmatch._core.records import ARCSEC, POINT
from stream_xmatch._core.settings import Model
from stream_xmatch._core.sky import unit_vectors
from stream_xmatch._core.solve.assignment import Assignment
from stream_xmatch._core.solve.bounds import Bounds
from stream_xmatch._core.solve.links import overlaps
from stream_xmatch._core.solve.program import Columns, choose
from tests.support.skies import brute_force, ln_weight, random_errors


def points(xy, covariance, exposures):
    result, inverse = np.zeros(len(xy), POINT), np.linalg.inv(covariance)
    result["x"], result["y"] = xy.T
    result["lxx"], result["lxy"], result["lyy"] = inverse[:, 0, 0], inverse[:, 0, 1], inverse[:, 1, 1]
    result["ln_k"], result["exposure"] = np.log(np.linalg.det(inverse)) / 2, exposures
    return result


def test_assignment_equals_scipys():
    rng = np.random.default_rng(0)
    assignment = Assignment(12, 12)
    for _ in range(300):
        gains = np.round(rng.normal(2, 4, rng.integers(1, 13, 2)), rng.integers(0, 3))
        gains[rng.uniform(size=gains.shape) < rng.uniform()] = -np.inf
        assignment.begin(len(gains), 0)
        for (detection, obj), gain in np.ndenumerate(gains):
            assignment.offer(detection, obj, gain)
        assignment.solve()
        choice = np.asarray(assignment.choice)[: len(gains)]
        taken = np.flatnonzero(choice >= 0)
        assert len(set(choice[taken])) == len(taken)
        useful = np.maximum(gains, 0)
        best = useful[linear_sum_assignment(useful, maximize=True)].sum()
        assert gains[taken, choice[taken]].sum() == pytest.approx(best)


def test_overlaps_finds_every_pair_of_unequal_discs():
    rng = np.random.default_rng(1)
    for dec in (0, 45, 90):
        vectors = unit_vectors(rng.uniform(0, 360 if dec == 90 else 0.05, 300), dec - rng.uniform(0, 0.05, 300))
        radius, wanted = np.exp(rng.normal(0.5, 1.2, 300)), rng.uniform(size=300) < 0.3
        meet = np.linalg.norm(vectors[:, :, None] - vectors[:, None], axis=0) <= (radius[:, None] + radius) * ARCSEC
        pairs, group = overlaps(vectors, radius, wanted)
        assert (
            sorted(map(sorted, pairs.tolist())) == np.argwhere(np.triu(meet & (wanted[:, None] | wanted), 1)).tolist()
        )
        expected = connected_components(meet)[1]
        assert ((group[:, None] == group) == (expected[:, None] == expected)).all()


def test_overlaps_holds_across_the_whole_sky_and_keeps_layers_apart():
    rng = np.random.default_rng(4)
    vectors = unit_vectors(rng.uniform(0, 360, 800), np.degrees(np.arcsin(rng.uniform(-1, 1, 800))))
    radius, layer = np.exp(rng.normal(7, 1.6, 800)), rng.choice([-5, 2**50, 7], 800)
    meet = np.linalg.norm(vectors[:, :, None] - vectors[:, None], axis=0) <= (radius[:, None] + radius) * ARCSEC
    for within, expected in ((None, meet), (layer, meet & (layer[:, None] == layer))):
        pairs = overlaps(vectors, radius, np.ones(800, bool), within=within)[0]
        assert sorted(map(sorted, pairs.tolist())) == np.argwhere(np.triu(expected, 1)).tolist() != []


def test_a_fractional_lp_goes_to_branch_and_bound():
    triangle = Columns(3, np.array([0, 1, 1, 2, 0, 2]), np.array([2, 2, 2]), np.array([10.0, 10.0001, 10.0]))
    chain = Columns(3, np.array([0, 1, 1, 2]), np.array([2, 2]), np.array([5.0, 4.0]))
    odd, plain = choose([triangle, chain])
    assert (odd.chosen.tolist(), odd.optimal, odd.branched) == ([False, True, False], True, True)
    assert (plain.chosen.tolist(), plain.optimal, plain.branched) == ([True, False], True, False)


def test_the_margin_never_exceeds_what_the_best_cut_loses():
    rng, positive = np.random.default_rng(2), 0
    for trial in range(150):
        n, model = rng.integers(2, 7), {"prior": ("size", "flat")[trial % 2], "density": (0, 1e5, 1e6)[trial % 3]}
        covariance = random_errors(rng, n, 0.1, ellipses=trial % 5 < 3)
        xy = rng.normal(0, rng.uniform(0.03, 0.3), (n, 2))
        loss = ln_weight(xy, covariance, **model) - brute_force(xy, covariance, range(n), without_whole=True, **model)
        margin = Bounds(n, priors_of(Model(model["prior"], model["density"]))).margin(points(xy, covariance, range(n)))
        assert margin <= loss + 1e-9
        positive += margin > 0
    assert 40 < positive < 140


@pytest.mark.parametrize("depth", [50, 500, 5000])
def test_a_gaussian_star_is_proved_at_any_depth_and_a_double_is_not(depth):
    rng = np.random.default_rng(depth)
    sigma = 0.1 * rng.uniform(0.8, 1.25, depth)
    xy, covariance = rng.normal(size=(depth, 2)) * sigma[:, None], sigma[:, None, None] ** 2 * np.eye(2)
    assert Bounds(depth, priors_of(Model())).margin(points(xy, covariance, range(depth))) > 10
    xy[::2, 0] += 0.4
    assert ln_weight(xy[::2], covariance[::2]) + ln_weight(xy[1::2], covariance[1::2]) > ln_weight(xy, covariance)
    assert Bounds(depth, priors_of(Model())).margin(points(xy, covariance, range(depth))) < 0


def test_objects_are_called_separated_only_when_they_are_optimal():
    rng, outcomes = np.random.default_rng(3), []
    for apart, _ in itertools.product(np.linspace(0.1, 2.5, 30), range(4)):
        exposures, labels = np.sort(rng.permutation(10)[:6] // 2), np.arange(6) % 2
        covariance = random_errors(rng, 6, 0.07, ellipses=True)
        xy = rng.normal(0, 0.12, (6, 2)) + labels[:, None] * [apart, 0]
        outcomes.append(Bounds(6, priors_of(Model())).separated(points(xy, covariance, exposures), labels))
        if outcomes[-1]:
            value = sum(ln_weight(xy[labels == label], covariance[labels == label]) for label in (0, 1))
            assert value == pytest.approx(brute_force(xy, covariance, exposures))
    assert 20 < sum(outcomes) < 100
