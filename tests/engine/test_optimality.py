import csv
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from stream_xmatch._core.detections import Detections
from stream_xmatch._core.ids import Ids
from stream_xmatch._tools.simulate.mocks import paper_mock
from tests.support.skies import ARCSEC, CENTRES, Run, brute_force, random_batches, random_errors, sky

CASES = sorted((Path(__file__).parents[1] / "cases").glob("*.csv"))


def small_sky(seed):
    rng = np.random.default_rng(seed)
    n, sigma = int(rng.integers(4, 10)), float(rng.choice([0.001, 0.1, 3.0]))
    covariance = random_errors(rng, n, sigma, ellipses=seed % 3 == 0)
    xy = rng.uniform(-1, 1, (n, 2)) * sigma * rng.choice([2, 5, 10, 16])
    exposures = rng.integers(0, rng.integers(2, 9), n).tolist()
    model = {"prior": ("size", "flat")[seed % 2], "density": float(rng.choice([0, 1500]))}
    return rng, xy, covariance, exposures, model


@pytest.mark.parametrize("seed", range(120))
def test_any_order_and_batching_reaches_the_brute_force_optimum(tmp_path, seed):
    rng, xy, covariance, exposures, model = small_sky(seed)
    detections = sky(xy, exposures, covariance=covariance, centre=CENTRES[seed % 5])
    with Run(tmp_path, prior=model["prior"], object_density=model["density"]) as run:
        for batch in random_batches(rng, detections, 9):
            run.feed(batch)
            if rng.uniform() < 0.2:
                run.restart()
        assert run.objective() == pytest.approx(brute_force(xy, covariance, exposures, **model), abs=1e-4)
        assert run.proved()
        run.check()


@pytest.mark.parametrize("budget", [0, 1, 6])
def test_past_the_budget_a_partition_is_valid_and_only_optima_are_called_proved(tmp_path, budget):
    proved = []
    for seed in range(40):
        rng, xy, covariance, exposures, model = small_sky(seed)
        settings = {"prior": model["prior"], "object_density": model["density"], "column_budget": budget}
        with Run(tmp_path / str(seed), **settings) as run:
            run.feed(*random_batches(rng, sky(xy, exposures, covariance=covariance), 9))
            run.check()
            shortfall = brute_force(xy, covariance, exposures, **model) - run.objective()
            proved.append(run.proved())
            assert -1e-4 < shortfall < (1e-4 if proved[-1] else np.inf)
    assert not all(proved)


@pytest.mark.parametrize("seed", range(8))
def test_two_exposures_equal_scipys_assignment(tmp_path, seed):
    rng = np.random.default_rng(seed)
    xy, sigma = rng.uniform(0, 25, (2, 150, 2)), rng.uniform(0.03, 0.15, (2, 150))
    xy[1, :120] = xy[0, :120] + rng.normal(0, 0.15, (120, 2))
    variance = sigma[0, :, None] ** 2 + sigma[1] ** 2
    ln_b = np.log(2 / variance / ARCSEC**2) - ((xy[0, :, None] - xy[1]) ** 2).sum(axis=2) / (2 * variance)
    gains = np.maximum(ln_b, 0)
    with Run(tmp_path, object_density=0, errors="quoted") as run:
        run.feed(*random_batches(rng, sky(xy, [0] * 150 + [1] * 150, sigma.ravel(), centre=CENTRES[seed % 5]), 6))
        assert run.objective() == pytest.approx(gains[linear_sum_assignment(gains, maximize=True)].sum(), abs=1e-4)
        assert run.proved()


@pytest.mark.parametrize("seed", range(5))
def test_five_exposures_at_the_papers_density_do_not_depend_on_order(tmp_path, seed):
    mock = paper_mock(seed, selections=[(0, 1), (0, 1), (0, 0.9), (0.1, 1), (0, 0.8)], field_arcmin=1.5)
    detections = sky(mock.xy, mock.exposure.tolist(), mock.sigma, centre=CENTRES[seed])
    rng, results = np.random.default_rng(seed), []
    orders = [[detections], [detections[rows] for rows in mock.exposures()], random_batches(rng, detections, 30)]
    for number, batches in enumerate(orders):
        with Run(tmp_path / str(number), object_density=0) as run:
            for batch in batches:
                run.feed(batch)
                if rng.uniform() < 0.3:
                    run.restart()
            run.check()
            assert run.proved()
            results.append((run.objective(), run.groups()))
    for objective, groups in results[1:]:
        assert objective == pytest.approx(results[0][0], abs=1e-3)
        assert groups == results[0][1]


@pytest.mark.parametrize("feeding", ["whole", "row by row", "backwards"])
@pytest.mark.parametrize("case", CASES, ids=lambda path: path.stem)
def test_known_cases_give_their_expected_objects(tmp_path, case, feeding):
    rows = list(csv.DictReader(case.read_text().splitlines()))
    ids = (Ids.from_values(row[name] for row in rows) for name in ("detection_id", "exposure_id"))
    detections = Detections.build(*ids, *([float(row[name]) for row in rows] for name in ("ra", "dec", "sigma")))
    single = [detections[i : i + 1] for i in range(len(rows))]
    names = {row["expected"] for row in rows}
    with Run(tmp_path) as run:
        run.feed(*{"whole": [detections], "row by row": single, "backwards": single[::-1]}[feeding])
        assert run.groups() == sorted(sorted(r["detection_id"] for r in rows if r["expected"] == n) for n in names)
        run.check()


def test_a_proof_is_withdrawn_beyond_the_pages_that_a_detection_touches(tmp_path):
    """A chain of poor positions runs across many pages, and goes over budget at one end."""
    xy = np.column_stack([np.arange(40) * 60.0, np.zeros(40)])
    with Run(tmp_path, column_budget=50) as run:
        run.feed(sky(xy, [0] * 40, 5.0))
        assert run.proved()
        blob = np.random.default_rng(0).normal(0, 5, (30, 2))
        run.feed(sky(blob, (1 + np.arange(30) // 3).tolist(), 5.0, ids=range(100, 130)))
        assert not run.objects()["proved"].to_numpy().any()
        run.check()
