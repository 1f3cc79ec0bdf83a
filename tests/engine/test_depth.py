import gc

import numpy as np
import pytest

from stream_xmatch._core.detections import Batch
from stream_xmatch._core.objective import priors_of
from stream_xmatch._core.settings import Model
from stream_xmatch._store.store import Transaction
from stream_xmatch._tools.simulate import baselines, scoring
from stream_xmatch._tools.simulate.mocks import observe, survey_mock
from tests.support.skies import Run, random_batches, sky


def stars(seed, true_xy, exposures, sigma=0.1):
    views = [(np.arange(len(true_xy)), sigma)] * exposures
    return observe(np.random.default_rng(seed), np.array(true_xy, float), views)


def stream(run, mock, together=1):
    detections, starts = mock.detections(), [rows.start for rows in mock.exposures()][::together]
    return run.feed(*(detections[start:end] for start, end in zip(starts, [*starts[1:], None], strict=True)))


def test_isolated_stars_stay_whole_over_1000_exposures_at_a_flat_cost(tmp_path):
    mock = stars(0, [[30 * i, 0] for i in range(50)], 1000)
    detections = mock.detections()
    with Run(tmp_path) as run:
        for start in range(0, len(mock), 100):
            run.feed(detections[start : start + 100])
            assert run.counters.reread <= 5 * run.counters.stored
        assert (run.counters.created, run.counters.moved) == (50, 0)
        assert scoring.misassigned(mock.truth, run.labels()) == 0
        run.refine()
        assert run.proved()


def test_a_blended_pair_rereads_a_bounded_history_for_each_detection(tmp_path):
    with Run(tmp_path) as run:
        stream(run, stars(1, [[0, 0], [0.25, 0]], 1200), together=3)
        assert run.store.totals.objects == 2
        assert run.counters.reread < 40 * run.counters.stored  # every step would make it 200


@pytest.mark.parametrize("seed", range(3))
def test_a_second_star_gets_its_own_id_and_the_first_keeps_its(tmp_path, seed):
    views = [(np.arange(1), 0.1)] * 200 + [(np.arange(2), 0.1)] * 40
    mock = observe(np.random.default_rng(seed), np.array([[0, 0], [0.5, 0]]), views)
    detections = mock.detections()
    with Run(tmp_path) as run:
        run.feed(detections[:100], detections[100:200], *(detections[i : i + 1] for i in range(200, len(mock))))
        assert run.store.totals.objects == 2
        assert ((run.labels() == 1) != (mock.truth == 0)).sum() <= 2
        run.check()


def test_a_star_that_takes_anothers_place_is_cut_off_with_no_shared_exposure(tmp_path):
    views = [(np.array([0]), 0.1)] * 100 + [(np.array([1]), 0.1)] * 60
    mock = observe(np.random.default_rng(0), np.array([[0, 0], [0.55, 0]]), views)
    with Run(tmp_path) as run:
        events = stream(run, mock)
        assert [event["split_from"] for event in events if event["type"] == "created"] == [None, "1"]
        assert ((run.labels() == 1) != (mock.truth == 0)).sum() <= 2


def test_a_bright_star_is_not_shared_out_between_itself_and_a_faint_neighbour(tmp_path):
    """Each pair must come out about as well as its true partition."""
    rng, pairs = np.random.default_rng(1), 150
    true_xy = np.repeat(np.arange(pairs) * 20.0, 2)[:, None] * [1, 0] + rng.uniform(-0.12, 0.12, (2 * pairs, 2))
    sigma, chance = np.tile([0.02, 0.14], pairs), np.tile([1, 0.3], pairs)
    seen = [np.flatnonzero(rng.uniform(size=2 * pairs) < chance) for _ in range(40)]
    mock = observe(rng, true_xy, [(rows, sigma[rows]) for rows in seen])
    with Run(tmp_path) as run:
        stream(run, mock)
        labels, prior = run.labels(), priors_of(Model())
    for pair in range(pairs):
        rows = mock.truth // 2 == pair
        part = mock.subset(rows)
        assert scoring.objective(part, labels[rows], prior) > scoring.objective(part, part.truth, prior) - 2


def test_a_late_detection_of_an_old_exposure_does_not_join_an_object_twice(tmp_path):
    with Run(tmp_path) as run:
        run.feed(stars(0, [[0, 0]], 200).detections())
        run.feed(sky([[0, 0], [0, 0], [0, 0]], [3, 136, 190], ids=[1001, 1002, 1003]))
        assert run.store.totals.objects == 2
        run.check()


@pytest.mark.parametrize("seed", range(3))
def test_a_shuffled_crowded_stream_stays_valid_and_accurate(tmp_path, seed):
    mock = survey_mock(seed, exposures=90, field_arcmin=0.5, transients=0.01)
    with Run(tmp_path, object_density=1e5) as run:
        run.feed(*random_batches(np.random.default_rng(seed), mock.detections(), 40))
        run.check()
        prior = priors_of(run.store.model)
        assert run.objective() == pytest.approx(scoring.objective(mock, run.labels(), prior))
        assert run.objective() > scoring.objective(mock, mock.truth, prior)


@pytest.mark.parametrize("field", ["packed", "giant"])
def test_the_hardest_fields_end_valid_and_beat_the_baselines(tmp_path, field):
    if field == "packed":
        rng = np.random.default_rng(0)
        mock = stars(0, rng.uniform(0, 0.5, (10, 2)), 100, np.geomspace(0.01, 0.15, 10))
    else:
        mock = survey_mock(0, exposures=12, field_arcmin=0.25, density=8000)
    with Run(tmp_path, object_density=0) as run:
        stream(run, mock)
        run.check()
        assert not run.objects()["proved"].to_numpy().any()
        for radius in (0.2, 0.5, 1.0):
            assert run.objective() > scoring.objective(mock, baselines.assignment(mock, radius), priors_of(Model()))


def test_shuffled_rows_read_history_once_and_never_share_an_exposure(tmp_path):
    mock = stars(3, [[0, 0], [0.4, 0], *([30 * i, 0] for i in range(1, 9))], 600)
    detections, rng = mock.detections(), np.random.default_rng(0)
    with Run(tmp_path) as run:
        for number, rows in enumerate(np.split(rng.permutation(len(mock)), 120)):
            if number == 60:  # a step that is worked out and never committed must leave no trace
                run.engine.prepare(run.engine.begin(), Batch(detections), None)
            run.feed(detections[rows])
        assert run.counters.reread < 15 * run.counters.stored  # every step would make it 60
        assert run.store.totals.objects == 10
        run.check()


def test_a_step_frees_its_writes_without_the_collector(tmp_path):
    gc.collect()
    gc.disable()
    try:
        with Run(tmp_path) as run:
            run.feed(sky([0, 0], [1]), sky([0, 0], [2], ids=[2]))
            assert not [each for each in gc.get_objects() if type(each) is Transaction]
    finally:
        gc.enable()
