"""Motions and probabilities that can be believed."""

import numpy as np
import pytest

from tests.support.skies import Run, sky


def epochs(xy, days, sigma, seed=0, **more):
    xy = np.asarray(xy) + np.random.default_rng(seed).normal(0, sigma, (len(days), 2))
    detections = sky(xy, range(len(days)), sigma, mjd=60000 + np.asarray(days), **more)
    return [detections[i : i + 1] for i in range(len(days))]


@pytest.mark.parametrize("survey", ["ztf", "rubin", "table"])
@pytest.mark.parametrize("apart", [0.3, 0.45])
@pytest.mark.parametrize("seed", range(3))
def test_a_supernova_beside_a_nucleus_that_has_faded_is_no_mover(tmp_path, survey, apart, seed):
    days = np.r_[np.arange(20) * 3, 160 + np.arange(20) * 3]
    with Run(tmp_path, motion=True) as run:
        run.feed(*epochs(np.outer(days > 100, [apart, 0]), days, 0.05, seed, survey=survey))
        objects = run.objects().to_pandas()
    assert len(objects) <= 2
    assert not (objects.pmra.abs() > 3 * objects.pmra_err).any()


@pytest.mark.parametrize("survey", ["ztf", "rubin", "table"])
@pytest.mark.parametrize("each", [3, 10])
@pytest.mark.parametrize("at_once", [False, True])
def test_a_star_that_is_seen_in_two_seasons_is_one(tmp_path, survey, each, at_once):
    days = np.r_[np.arange(each) * 5, 1826 + np.arange(each) * 5]
    batches = epochs(np.outer(days / 365.25, [0.4, 0]), days, 0.03, survey=survey)
    with Run(tmp_path, **({"motion": True} if each == 3 else {})) as run:
        run.feed(*([type(batches[0]).concat(batches)] if at_once else batches))
        run.refine()
        run.check()
        assert run.objects()["pmra"].to_pylist() == pytest.approx([400], abs=20)


def test_transients_of_two_seasons_are_not_joined(tmp_path):
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 400, (2, 150, 2))
    assert (np.hypot(*(places[0][:, None] - places[1]).T) < 5).sum() >= 8
    xy = np.repeat(places, 4, axis=0).reshape(-1, 2) + rng.normal(0, 0.03, (1200, 2))
    exposure = np.repeat(np.arange(8), 150)
    detections = sky(xy, exposure.tolist(), 0.03, mjd=60000 + exposure + 1826 * (exposure > 3))
    with Run(tmp_path) as run:
        run.feed(*(detections[exposure == number] for number in range(8)))
        assert len(run.objects()) >= 297


@pytest.mark.parametrize("seed", range(3))
def test_a_near_star_is_kept_whole_though_its_parallax_is_not_fitted(tmp_path, seed):
    days = np.arange(24) * 30.4
    turn = 2 * np.pi * days / 365.25 + seed
    xy = np.outer(days / 365.25, [0.7, 0.4]) + 0.12 * np.column_stack([np.cos(turn), 0.9 * np.sin(turn)])
    with Run(tmp_path, motion=True) as run:
        run.feed(*epochs(xy, days, 0.02, seed))
        assert len(run.objects()) == 1


def test_loose_neighbours_cast_no_doubt_on_a_precise_object(tmp_path):
    with Run(tmp_path) as run:
        run.feed(sky([0, 0], [0], 0.5, survey="galaxies"), sky([[0.4, 4.7], [0.4, 4.1]], [0, 0], 1.0, survey="watch"))
        batches = epochs([0.38, 4.45], np.arange(40), 0.05, survey="ztf")
        run.feed(type(batches[0]).concat(batches))
        assert run.detections().to_pandas().query("survey == 'ztf'").probability.min() > 0.99


def test_a_catalog_that_was_loaded_first_does_not_change_the_alerts_matches(tmp_path):
    rng = np.random.default_rng(0)
    first = rng.uniform(0, 30_000, (100, 2))
    alerts = sky(np.r_[first, first + rng.uniform(-8, 8, (100, 2))], [1] * 100 + [2] * 100, 0.1, survey="rubin")
    with Run(tmp_path / "alone") as alone, Run(tmp_path / "after") as after:
        after.feed(sky([[-900, 0]], [0], 0.001, survey="gaia", ids=[0]))
        for run in (alone, after):
            run.feed(alerts)
        assert after.groups()[1:] == alone.groups()
        assert 100 < len(alone.groups()) < 200


@pytest.mark.slow
@pytest.mark.parametrize("survey", ["rubin", "ztf"])
def test_as_many_mistakes_are_predicted_as_are_made(real_data, survey):
    from benchmarks.real_sky import overlay_counts

    made, predicted, _ = overlay_counts(real_data, survey, 0, "held out")
    assert 0.7 < predicted / made < 1.4
