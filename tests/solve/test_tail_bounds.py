"""A proof that a star with heavy tails is best left whole, against every way of cutting it."""

from collections import Counter

import numpy as np
import pytest

import stream_xmatch as sx
from stream_xmatch._engine.screening import quoted_rows
from stream_xmatch._model.placing import place
from stream_xmatch._model.records import MOVES, Prior
from stream_xmatch._model.settings import Model, Settings
from stream_xmatch._model.sky import vectors_of
from stream_xmatch._model.summary import project_groups
from stream_xmatch._solve.cuts import best_left_whole
from stream_xmatch._solve.search import Search
from stream_xmatch._solve.tail_bounds import TailBounds
from stream_xmatch._solve.trials import Trials
from tests.support.skies import brute_force, random_errors, sky
from tests.support.streams import file_events, invoke, write_csv


def problem(rng, n, lobes, densest=7):
    """A star, perhaps with a second lobe or a noisier share, under a prior that makes cuts cheap."""
    covariance = random_errors(rng, n, 0.1, ellipses=rng.integers(2))
    xy = rng.standard_t(4, (n, 2)) * rng.choice([0.03, 0.1, 0.25]) * rng.choice([1, 1, rng.choice([1, 5])], (n, 1))
    xy[: rng.integers(n)] += rng.uniform(0, lobes)
    prior = "flat" if n < 20 and rng.uniform() < 0.2 else "size"
    settings = Settings(
        tails=float(rng.choice([1.5, 4, 8, 100])), object_density=10 ** rng.uniform(3, densest), prior=prior
    )
    model = Model.new(settings).meeting(["table"], settings)
    rows = quoted_rows(sky(xy, range(n), covariance=covariance), model)
    rows["exposure"] = np.arange(n)
    placed = place(rows, model)
    return project_groups(placed, np.array([0, n]), vectors_of(placed[:1])), Prior.of(model)


def test_what_it_proves_no_partition_beats():
    verdicts = Counter()
    for seed in range(400):
        rng = np.random.default_rng(seed)
        points, prior = problem(rng, n := int(rng.integers(2, 9)), lobes=0.6)
        search = Search(n, prior)

        def weigh(rows, points=points, search=search):
            return search.objective(points.take(rows), np.zeros(len(rows), np.int64))

        is_best = weigh(range(n)) > brute_force(points, None, range(n), without_whole=True, weigh=weigh)
        verdicts[is_best, TailBounds(n, prior).margin(points) > 0] += 1
    assert verdicts[False, True] == 0
    assert verdicts[False, False] > 50
    assert verdicts[True, True] > verdicts[True, False]


@pytest.mark.parametrize("motion", [False, True])
def test_ceilings_prove_nearly_every_shallow_star_that_no_partition_beats_and_no_other(motion):
    verdicts = Counter()
    for seed in range(300):
        rng = np.random.default_rng(seed)
        points, prior = problem(rng, n := int(rng.integers(2, 8)), lobes=0.6, densest=6)
        points["epoch"] = np.sort(rng.uniform(0, 3, n))
        points["traits"] |= MOVES * motion
        search = Search(n, prior)

        def weigh(rows, points=points, search=search):
            return search.objective(points.take(rows), np.zeros(len(rows), np.int64))

        is_best = weigh(range(n)) > brute_force(points, None, range(n), without_whole=True, weigh=weigh)
        verdicts[is_best, bool(best_left_whole(points, np.array([0, n]), np.array([0]), prior)[0])] += 1
    assert verdicts[False, True] == 0
    assert verdicts[False, False] > 30
    assert verdicts[True, True] > 4 * verdicts[True, False]


def test_what_it_proves_at_depth_no_search_improves():
    verdicts = Counter()
    for seed in range(150):
        rng = np.random.default_rng(seed)
        points, prior = problem(rng, n := int(rng.choice([20, 60, 200])), lobes=0.3, densest=5)
        search, whole = Search(n, prior), np.zeros(n, np.int64)
        starts = [whole.copy(), *(rng.integers(0, parts, n) for parts in (2, 2, 3))]
        for labels in starts:
            search.converge(points, labels)
        best = max(search.objective(points, labels) for labels in starts)
        improved = best > search.objective(points, whole) + 1e-6 or bool(Trials(n, search).propose(points, whole))
        verdicts[improved, TailBounds(n, prior).margin(points) > 0] += 1
    assert verdicts[True, True] == 0
    assert min(verdicts[True, False], verdicts[False, True]) > 20


@pytest.mark.parametrize("flags", [(), ("--tails", 4, "--motion")], ids=["Gaussian", "tails"])
def test_a_replay_ends_with_its_isolated_stars_proved(tmp_path, flags):
    rng = np.random.default_rng(0)
    places = [(visit, star, *rng.normal(0, 0.1 / 3600, 2)) for visit in range(150) for star in range(20)]
    rows = [(n, visit, 10 + star / 100 + x, y, 0.1, 6e4 + visit) for n, (visit, star, x, y) in enumerate(places)]
    table, state, events = write_csv(tmp_path / "stars.csv", rows), tmp_path / "sky", tmp_path / "events.avro"
    invoke("replay", table, "--state", state, "--events", events, "--batch-size", 200, *flags)
    with sx.StoreReader(state) as reader:
        assert reader.objects()["proved"].to_pylist() == [True] * 20
    assert not all(event["proved"] for event in file_events(events) if event["step"] == 15)
    assert "each once" in invoke("verify", "--state", state, "--events", events)


def test_real_rubin_stars_are_proved_unless_they_have_lobes_or_neighbours(real_data, tmp_path):
    invoke("replay", real_data / "tables/rubin_diasources.parquet", "--state", tmp_path)
    with sx.StoreReader(tmp_path) as reader:
        objects = reader.objects().to_pandas()
    assert objects.proved.mean() > 0.9
    assert "clear" not in set(objects.path[~objects.proved])
    # Their scatter drifts from night to night, and over three months that is no sign of motion.
    assert not (np.hypot(objects.pmra, objects.pmdec) > 1000).any()
