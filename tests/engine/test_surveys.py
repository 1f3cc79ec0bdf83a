import numpy as np
import pytest

from stream_xmatch._base.errors import SettingsError
from stream_xmatch._core.detections import SOLAR_SYSTEM, Detections
from stream_xmatch._store.queries import Cone
from stream_xmatch._tools.simulate.mocks import survey_mock
from tests.support.skies import Run, random_batches, sky


def duplicates(run):
    return sorted(name for (_, name), entry in run.scores.items() if entry["duplicate"])


def test_two_surveys_form_one_object_each_with_its_own_errors(tmp_path):
    with Run(tmp_path) as run:
        run.feed(sky([0, 0], [1], 0.1, survey="ztf"), sky([0.3, 0], [1], np.nan, survey="rubin"))
        assert run.fold.objects == {"1": {("ztf", "1"), ("rubin", "1")}}
        errors = [run.scores[survey, "1"]["ra_err_arcsec"] for survey in ("ztf", "rubin")]
        assert errors == pytest.approx([np.hypot(0.045, 0.07), np.hypot(0.16, 0.3)])
        assert run.store.model.object_density == 1500


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 2, 1, 0], [1, 3, 0, 2]])
@pytest.mark.parametrize("names", [[5, 30, 200, 7], ["a", "b", "c", "A"]])
def test_the_largest_id_of_a_source_takes_part_and_the_others_follow(tmp_path, order, names):
    detections = sky([[0, 0], [0.7, 0], [1.4, 0], [1.3, 0]], [1, 1, 1, 2], ids=names, survey="ztf")
    with Run(tmp_path) as run:
        run.feed(*(detections[i : i + 1] for i in order))
        assert duplicates(run) == sorted(map(str, names[:2]))
        assert run.objects().select(["n_detections", "n_exposures"]).to_pylist() == [
            {"n_detections": 4, "n_exposures": 2}
        ]
        run.check()


@pytest.mark.parametrize("seed", range(25))
def test_duplicates_do_not_depend_on_order(tmp_path, seed):
    rng, results = np.random.default_rng(seed), []
    xy, exposures = rng.uniform(0, [7, 2], (18, 2)), rng.integers(0, 3, 18).tolist()
    detections = sky(xy, exposures, 0.1, ids=rng.permutation(18).tolist(), survey="ztf")
    for batches in ([detections], random_batches(rng, detections, 18)):
        with Run(tmp_path / str(len(results))) as run:
            run.feed(*batches)
            run.check()
            results.append((run.groups(), duplicates(run)))
    assert results[0] == results[1]
    assert results[0][1]


def test_a_late_duplicate_finds_its_source_in_a_deep_object(tmp_path):
    with Run(tmp_path) as run:
        run.feed(sky(np.zeros((150, 2)), range(150), ids=range(100, 250), survey="ztf"))
        for name, exposure in ((1, 3), (900, 4), (2, 140), (901, 141)):
            run.feed(sky([0.8, 0], [exposure], ids=[name], survey="ztf"))
        assert (run.store.totals.objects, duplicates(run)) == (1, ["1", "104", "2", "241"])
        run.check()


def test_a_solar_system_detection_links_to_nothing(tmp_path):
    detections = sky(np.zeros((4, 2)), [1, 2, 2, 3], survey="rubin", flags=[0, SOLAR_SYSTEM, 0, SOLAR_SYSTEM])
    with Run(tmp_path) as run:
        events = run.feed(detections[1:2], detections[:3], detections[3:])
        assert run.groups() == [["1", "3"], ["2"], ["4"]]
        assert [event["solar_system"] for event in events] == [True, False, True]
        run.check()


def test_other_settings_are_refused_by_name_and_unstated_ones_are_kept(tmp_path):
    with Run(tmp_path, error_floor=0.2, prior="flat") as run:
        run.feed(sky([0, 0], [1]))
    with Run(tmp_path) as run:
        assert (run.store.model.prior, run.store.model.surveys["table"].error_floor) == ("flat", 0.2)
        run.refine()
        with pytest.raises(SettingsError, match=r"error_floor of survey 'table' is 0.2 in the store, not 0.3.*refine"):
            type(run.engine)(run.store, type(run.settings)(error_floor=0.3))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ({"error_scale": 0.1}, {"error_scale": 1}),
        ({"error_floor": 3}, {"error_floor": 0}),
        ({}, {"prior": "flat", "object_density": 1e6}),
        ({}, {"duplicate_radius": 0.8}),
        ({"duplicate_radius": 0.8}, {"duplicate_radius": 0}),
    ],
)
def test_refine_applies_new_settings_as_if_they_had_always_held(tmp_path, old, new):
    detections = survey_mock(3, exposures=4, field_arcmin=1, density=150).detections()
    old, new = ({"object_density": 0, "register": False} | settings for settings in (old, new))
    with Run(tmp_path / "changed", **old) as changed, Run(tmp_path / "fresh", **new) as fresh:
        changed.feed(detections)
        fresh.feed(detections)
        assert changed.objective() != pytest.approx(fresh.objective())
        changed.refine(**new)
        assert (changed.groups(), duplicates(changed)) == (fresh.groups(), duplicates(fresh))
        assert changed.objective() == pytest.approx(fresh.objective())
        assert changed.proved()
        changed.check()


def test_half_applied_settings_block_the_stream_until_refine_finishes(tmp_path):
    with Run(tmp_path) as run:
        run.feed(sky([[0, 0], [2, 0]], [1, 2]))
        steps = type(run.engine)(run.store, type(run.settings)(error_floor=1), refining=True).refine()
        run.follow(next(steps))
        with pytest.raises(SettingsError, match="half applied"):
            run.restart()
        run.refine()
        run.restart()
        assert run.groups() == [["1", "2"]]
        run.check()


def test_refine_refuses_settings_that_make_a_stored_detection_unusable(tmp_path):
    with Run(tmp_path) as run:
        run.feed(sky([0, 0], [1], 100))
        with pytest.raises(SettingsError, match="1000 by 1000 arcsec"):
            run.refine(error_scale=10)
        run.restart()


def test_refine_proves_what_the_budget_left_and_a_cone_limits_it(tmp_path):
    pair = np.random.default_rng(0).normal(0, 0.1, (10, 2)) + np.tile([[0, 0], [0.3, 0]], (5, 1))
    here, there = (sky(pair, (np.arange(10) // 2).tolist(), ids=range(c, c + 10), centre=(c, 0)) for c in (10, 50))
    with Run(tmp_path, column_budget=2) as run:
        run.feed(Detections.concat([here, there]))
        assert not run.objects()["proved"].to_numpy().any()
        assert {(round(event["ra"]), event["proved"]) for event in run.refine(Cone(10, 0, 5))} == {(10, True)}
        assert {round(event["ra"]) for event in run.refine()} == {50}
        assert run.refine() == []
        run.check()
