"""Errors that are learnt with no flags."""

import random
import signal
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest

import stream_xmatch as sx
from benchmarks import unknown_telescope
from stream_xmatch._engine.astrometry import lessons
from stream_xmatch._store import keys
from stream_xmatch._tools.simulate.mocks import survey_mock
from stream_xmatch._tools.simulate.scoring import misassigned
from stream_xmatch._tools.simulate.tables import mock_table
from tests.support.process import Fault, kill_at_random, run
from tests.support.skies import Run, sky
from tests.support.streams import file_events, invoke, partition

MOCK = survey_mock(0, exposures=16, field_arcmin=3, density=20)
UNDERSTATED = replace(MOCK, sigma=MOCK.sigma / 5)


def visits(mock, **more):
    detections = sky(mock.xy, mock.exposure.tolist(), mock.sigma, **more)
    return [detections[rows] for rows in mock.exposures()]


def errors(run):
    (survey,) = run.store.model.surveys.values()
    return survey.error_floor, survey.error_scale, survey.tails


def test_honest_errors_are_kept_and_so_are_their_proofs(tmp_path):
    with Run(tmp_path / "learnt") as learnt, Run(tmp_path / "quoted", errors="quoted") as quoted:
        assert learnt.feed(*visits(MOCK)) == quoted.feed(*visits(MOCK))
        assert errors(learnt) == (0, 1, 0)


@pytest.mark.parametrize("size", [1e-2, 1, 30])
def test_a_floor_is_found_from_milliarcseconds_to_plates(tmp_path, size):
    xy = MOCK.true_xy[MOCK.truth] + np.random.default_rng(0).normal(0, 0.1, MOCK.xy.shape)
    mock = replace(MOCK, xy=xy * size, sigma=MOCK.sigma / 30 * size)
    with Run(tmp_path) as run:
        run.feed(*visits(mock))
        run.check()
        assert np.hypot(errors(run)[0], errors(run)[1] * np.median(mock.sigma)) == pytest.approx(0.1 * size, rel=0.2)
        assert misassigned(mock.truth, run.labels()) <= 10


def test_objects_that_were_split_before_enough_was_known_are_mended_by_events(tmp_path):
    mock = survey_mock(0, exposures=30, field_arcmin=1, density=3)
    with Run(tmp_path) as run:
        events = run.feed(*visits(replace(mock, sigma=mock.sigma / 10)))
        run.check()
        assert "merged" in {event["type"] for event in events}
        assert misassigned(mock.truth, run.labels()) == 0


@pytest.mark.parametrize(
    ("settings", "kept"),
    [
        ({"errors": "quoted"}, (0, 1, 0)),
        ({"prior": "flat"}, (0, 1, 0)),
        ({"error_floor": 0.01}, (0.01, 1, 0)),
        ({"error_scale": 2}, (0, 2, 0)),
    ],
)
def test_what_the_user_gives_is_obeyed(tmp_path, settings, kept):
    with Run(tmp_path, **settings) as run:
        run.feed(*visits(UNDERSTATED)[:5])
        assert errors(run) == kept


def test_a_preset_is_not_learnt_over(tmp_path):
    with Run(tmp_path) as run:
        run.feed(*visits(replace(MOCK, xy=MOCK.xy * 5), survey="ztf")[:6])
        assert errors(run) == (0.045, 0.7, 4)


def test_refine_starts_and_ends_the_learning(tmp_path):
    with Run(tmp_path, errors="quoted") as run:
        run.feed(*visits(UNDERSTATED))
        assert misassigned(MOCK.truth, run.labels()) > len(MOCK) / 10
        for _ in range(2):
            run.refine(errors="learnt")
            run.check()
            assert errors(run)[1] == pytest.approx(5, rel=0.15)
            assert misassigned(MOCK.truth, run.labels()) <= 2
            run.refine(errors="quoted")
            assert errors(run) == (0, 1, 0)


def test_errors_stand_for_good_once_enough_is_seen(tmp_path, monkeypatch):
    monkeypatch.setattr(lessons, "_LAST_FIT", 500)
    monkeypatch.setattr(lessons, "_LAST_FIT_EXPOSURES", 4)
    batches = visits(UNDERSTATED)
    with Run(tmp_path) as run:
        run.feed(*batches[:3])
        assert list(run.store.db.scan(keys.SAMPLE))
        run.feed(*batches[3:])
        assert not list(run.store.db.scan(keys.SAMPLE))


@pytest.mark.parametrize(("cadence_days", "moves"), [(1, False), (100, True)])
def test_motion_is_followed_once_the_times_span_enough(tmp_path, cadence_days, moves):
    with sx.Matcher(tmp_path) as matcher:
        matcher.add(mock_table(replace(MOCK, cadence_days=cadence_days), slice(None)))
        assert matcher.calibration()["table"]["motion"] == moves


def test_what_was_learnt_is_said_kept_and_given_to_programs(tmp_path):
    pq.write_table(mock_table(UNDERSTATED, slice(None)), path := tmp_path / "night.parquet")
    assert "errors of 'table': learnt a floor of" in invoke("replay", path, "--state", tmp_path / "sky")
    with sx.StoreReader(tmp_path / "sky") as stored:
        found = [stored.calibration()["table"], *sx.match(path).calibration.values()]
    assert [own["error_scale"] for own in found] == pytest.approx([5, 5], rel=0.15)


def test_two_catalogs_teach_the_same_in_either_order():
    rng = np.random.default_rng(0)
    stars = rng.uniform(0, 600, (1500, 2))
    catalogs = [
        dict(zip(("ra", "dec"), (stars + rng.normal(0, true, stars.shape)).T / 3600, strict=True)) | {"sigma": quoted}
        for true, quoted in ((0.01, 0.01), (0.3, 0.03))
    ]
    one, other = sx.match(*catalogs, names=["a", "b"]), sx.match(*catalogs[::-1], names=["b", "a"])
    assert one.calibration == other.calibration
    assert len(one.objects) == len(other.objects) == pytest.approx(1500, abs=5)


@pytest.mark.slow
def test_a_killed_replay_ends_as_an_unbroken_one(tmp_path):
    mock = survey_mock(0, exposures=30, field_arcmin=1.5, density=8)
    pq.write_table(mock_table(replace(mock, sigma=mock.sigma / 8), slice(None)), path := tmp_path / "night.parquet")

    def arguments(name):
        return "replay", path, "--state", tmp_path / name, "--events", tmp_path / f"{name}.jsonl", "--batch-size", 8

    invoke(*arguments("whole"))
    for _ in range(10):
        run(*arguments("killed"), fault=Fault("delivered", 1), status=-signal.SIGKILL)
    kill_at_random(arguments("killed"), random.Random(0), 3)
    invoke(*arguments("killed"))
    assert partition(tmp_path / "killed") == partition(tmp_path / "whole")
    assert len(file_events(tmp_path / "killed.jsonl")) == len(file_events(tmp_path / "whole.jsonl"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ztf", "rubin", "keck_bulge", "ztf_white_dwarfs"])
def test_real_tables_are_right_as_unknown_surveys(real_data, name):
    assert unknown_telescope.table_share(real_data, name)[1] < 0.03
