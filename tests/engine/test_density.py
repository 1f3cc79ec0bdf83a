from dataclasses import replace

import numpy as np
import pytest

import stream_xmatch as sx
from stream_xmatch._core.detections import Detections
from stream_xmatch._tools.simulate.mocks import observe, survey_mock, with_motion
from tests.support.objective import ln_weight
from tests.support.skies import CENTRES, Run, brute_force, sky


def catalog(xy, sigma):
    d = sky(xy, [1] * len(xy), sigma)
    return {"ra": d.ra, "dec": d.dec, "sigma": sigma}


def one_offs(rng, per_square_degree, side_arcsec, exposures=10, first_id=1, **more):
    count = round(per_square_degree * (side_arcsec / 3600) ** 2)
    xy, exposure = rng.uniform(0, side_arcsec, (count, 2)), np.sort(rng.integers(0, exposures, count))
    return sky(xy, exposure.tolist(), 0.02, ids=range(first_id, first_id + count), **more)


def learnt(run, name="object_density"):
    return run.objects()[name].to_numpy()


@pytest.mark.parametrize("centre", CENTRES)
@pytest.mark.parametrize(("density", "side"), [(2e3, 2000), (1e5, 150), (1e7, 40)])
def test_the_density_of_one_off_sources_is_learnt_in_fields_of_any_size(tmp_path, density, side, centre):
    with Run(tmp_path) as run:
        run.feed(one_offs(np.random.default_rng(0), density, side, centre=centre))
        assert 0.5 < np.median(learnt(run)) / density < 1.7


def test_the_density_is_local_and_a_lone_detection_loads_enough_to_learn_it(tmp_path):
    rng = np.random.default_rng(0)
    with Run(tmp_path) as run:
        run.feed(Detections.concat([one_offs(rng, 1e4, 2000), one_offs(rng, 3e6, 200, first_id=10**6, centre=(9, 9))]))
        sparse, dense = (
            run.feed(sky([100, 100], [99], 0.02, ids=[-number], centre=centre))[0]["object_density"]
            for number, centre in enumerate([(150.0, 2.0), (9, 9)], 1)
        )
    assert (sparse, dense) == (pytest.approx(1e4, rel=0.7), pytest.approx(3e6, rel=0.7))


@pytest.mark.parametrize(("settings", "density"), [({}, 1 / 41_252.96), ({"survey": "ztf"}, 1500)])
def test_four_rows_teach_nothing(settings, density):
    table = {"exposure_id": [1, 1, 2, 2], "ra": 10 + np.array([0, 3, 0, 3]) / 3600, "dec": 0.0, "sigma": 0.1}
    objects = sx.match(table, settings=sx.Settings(**settings)).objects
    assert objects["n_detections"].to_pylist() == [2, 2]
    assert objects["object_density"].to_pylist() == objects["pair_density"].to_pylist() == [pytest.approx(density)] * 2


@pytest.mark.parametrize("shared", [0, 0.3, 1])
def test_two_catalogs_get_about_the_pairs_that_they_share(shared):
    rng = np.random.default_rng(1)
    optical = rng.uniform(0, 1500, (5000, 2))
    xray = np.concatenate([optical[: int(300 * shared)], rng.uniform(0, 1500, (300 - int(300 * shared), 2))])
    result = sx.match(catalog(optical, 0.1), catalog(xray + rng.normal(0, 1, xray.shape), 1.0))
    rows = result.detections.to_pydict()
    partner = np.array(rows["object_id"][5000:]) == rows["object_id"][:300]
    pairs = (result.objects["n_detections"].to_numpy() == 2).sum()
    assert partner[: int(300 * shared)].sum() >= 0.9 * 300 * shared
    assert pairs - partner.sum() <= 20  # with no density, most of the others find a partner


def test_scores_are_the_same_on_both_rows_of_a_pair_and_in_any_order_of_the_catalogs():
    rng = np.random.default_rng(2)
    true = rng.uniform(0, 200, (900, 2))
    catalogs = [catalog(true[rows] + rng.normal(0, 0.4, (600, 2)), 0.4) for rows in (slice(600), slice(300, None))]
    forward, backward = (sx.match(*order).detections.to_pydict() for order in (catalogs, catalogs[::-1]))
    probability, labels = np.array(forward["probability"]), np.array(forward["object_id"])
    assert probability == pytest.approx(np.roll(backward["probability"], 600), abs=1e-6)
    doubtful = [probability[labels == label] for label in labels[probability < 0.9]]
    assert sum(len(pair) == 2 for pair in doubtful) > 10
    assert max(pair.max() for pair in doubtful) < 0.999


def test_the_order_of_the_catalogs_changes_no_score_where_the_density_varies():
    rng = np.random.default_rng(0)
    true = rng.normal(0, 300, (24_000, 2))
    parts = (true[:16_000], 0.05), (true[8000:], 0.4)
    catalogs = [catalog(stars + rng.normal(0, sigma, stars.shape), sigma) for stars, sigma in parts]
    forward, backward = (sx.match(*order).detections["probability"].to_numpy() for order in (catalogs, catalogs[::-1]))
    assert np.abs(forward - np.roll(backward, 16_000)).max() < 1e-6


def test_a_founders_score_is_revised_when_it_gets_company(tmp_path):
    with Run(tmp_path, object_density=1e6) as run:
        first, second = run.feed(sky([0, 0], [1]), sky([0.42, 0], [2], ids=[2]))
    odds = np.exp(second["ln_weight"])
    assert first["added"][0]["probability"] == 1
    assert second["rescored"][0]["probability"] == second["added"][0]["probability"] == pytest.approx(odds / (1 + odds))
    assert odds < 3


def test_a_proof_holds_for_the_densities_that_the_objects_report(tmp_path):
    rng, checked = np.random.default_rng(3), 0
    with Run(tmp_path) as run:
        run.feed(one_offs(rng, 3e5, 300))
        for place in range(40):
            n = int(rng.integers(3, 7))
            xy, exposures = rng.normal(0, 0.14, (n, 2)) + np.array([-5, 7 * place]), rng.integers(10, 15, n)
            detections = sky(xy, exposures.tolist(), 0.1, ids=[f"{place} {i}" for i in range(n)])
            events = run.feed(*(detections[i : i + 1] for i in range(n)))
            objects = [run.latest[name] for name in {e["object_id"] for e in events} & run.fold.objects.keys()]
            ((density, pair_density),) = {(each["object_density"], each["pair_density"]) for each in objects}
            assert pair_density > 5 * density

            def weigh(rows, xy=xy, densities=(density, pair_density)):
                errors, named = np.tile(0.01 * np.eye(2), (len(rows), 1, 1)), ("density", "pair_density")
                return ln_weight(xy[rows], errors, np.zeros(len(rows)), **dict(zip(named, densities, strict=True)))

            assert all(each["proved"] for each in objects)
            best = brute_force(xy, None, exposures, weigh=weigh)
            assert sum(each["ln_weight"] for each in objects) == pytest.approx(best, abs=1e-3)
            checked += best > 0
    assert 10 < checked < 40


def test_a_new_source_is_found_among_one_offs_where_no_two_of_its_detections_would_pair(tmp_path):
    rng = np.random.default_rng(4)
    with Run(tmp_path) as run:
        run.feed(one_offs(rng, 3e5, 300))
        detections = sky(
            rng.normal(0, 0.2, (12, 2)) + np.array([-9, 150]), range(20, 32), 0.2, ids=list("abcdefghijkl")
        )
        run.feed(detections[:1], detections[1:2])
        assert ["a"] in run.groups()
        run.feed(*(detections[i : i + 1] for i in range(2, 12)))
        assert list("abcdefghijkl") in run.groups()


def test_the_strays_of_errors_that_are_too_small_do_not_pass_for_a_crowd(tmp_path, caplog):
    mock = observe(
        np.random.default_rng(5), np.random.default_rng(6).uniform(0, 900, (100, 2)), [(np.arange(100), 0.1)] * 60
    )
    detections = replace(mock, sigma=mock.sigma / 1.6).detections()
    with Run(tmp_path, errors="quoted") as run:
        run.feed(*(detections[rows] for rows in mock.exposures()))
        assert learnt(run).max() < 1e4
    assert "errors look too small" in caplog.text


def moving_field():
    mock = replace(survey_mock(0, exposures=12, density=20, sigma=(0.03, 0.03)), cadence_days=100)
    return with_motion(mock, 0, 1, (0.05, 0.1)).detections()


def unrelated_catalogs():
    xy = np.random.default_rng(0).uniform(0, 600, (2000, 2))
    return sky(xy, [1] * 1700 + [2] * 300, np.repeat([0.1, 1.0], [1700, 300]))


@pytest.mark.parametrize(
    ("detections", "settings", "remedy"),
    [
        (moving_field, {"errors": "quoted"}, {"motion": True}),
        (unrelated_catalogs, {"object_density": 0}, {"object_density": "auto"}),
    ],
)
def test_a_warning_of_scatter_names_its_cause_and_the_remedy_ends_it(tmp_path, caplog, detections, settings, remedy):
    with Run(tmp_path / "before", **settings) as run:
        run.feed(detections())
    (warning,) = caplog.messages
    assert warning.endswith("--motion" if "motion" in remedy else "--object-density auto")
    caplog.clear()
    with Run(tmp_path / "after", **remedy) as run:
        run.feed(detections())
    assert caplog.messages == []
