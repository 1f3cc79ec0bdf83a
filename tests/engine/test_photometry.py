"""Photometry in the store and in events."""

from dataclasses import replace

import numpy as np
import pytest

from stream_xmatch._core.detections import SOLAR_SYSTEM, Detections
from stream_xmatch._core.photometry import photometry_of
from stream_xmatch._tools.simulate.mocks import survey_mock
from tests.support.skies import Run, sky


def lit(detections):
    """Each flux is its detection's id."""
    ids = detections.detection_id.numbers
    return replace(detections, photometry=photometry_of(ids, 0.5, np.where(ids % 2, b"g", b"r"), len(ids)))


def assert_all_lit(run, events):
    told = {}
    for event in events:
        listed = {entry["detection_id"] for entry in event["added"] + event["rescored"]}
        assert {entry["detection_id"] for entry in event["photometry"]} <= listed
        told |= {entry["detection_id"]: entry for entry in event["photometry"]}
    for row in run.detections().to_pylist():
        expected = ["rg"[row["detection_id"] % 2], row["detection_id"], 0.5]
        for source in (row, told[str(row["detection_id"])]):
            assert [source[name] for name in ("band", "flux_njy", "flux_err_njy")] == expected
    run.check()


@pytest.fixture(scope="module")
def crowd():
    mock = survey_mock(3, exposures=30, field_arcmin=0.25, density=2500)
    return [mock.detections()[rows] for rows in mock.exposures()]


def test_it_follows_each_detection_from_object_to_object(tmp_path, crowd):
    with Run(tmp_path) as run:
        events = run.feed(*map(lit, crowd))
        assert run.counters.moved > 0
        assert all(len(event["photometry"]) == len(event["added"] + event["rescored"]) for event in events)
        assert_all_lit(run, events)


def test_a_detection_stored_without_it_gets_it_when_it_comes_again(tmp_path, crowd):
    comet = sky([[900, 0]], [1], ids=[10**6], flags=SOLAR_SYSTEM)
    everything = Detections.concat([*crowd, comet])
    with Run(tmp_path) as run:
        assert not any(event["photometry"] for event in run.feed(*crowd, comet))
        events = run.feed(lit(everything[::2]), lit(everything))
        assert (run.counters.rejected, run.counters.stored) == (0, len(everything))
        assert_all_lit(run, events)
        run.restart()
        other = replace(everything, photometry=photometry_of(7.0, 1.0, b"z", len(everything)))
        assert run.feed(everything, other) == []
        assert run.counters.rejected == len(other)


def test_a_repeat_in_the_same_batch_may_bring_it(tmp_path, crowd):
    with Run(tmp_path) as run:
        assert_all_lit(run, run.feed(Detections.concat([crowd[0], lit(crowd[0])])))
        assert run.feed(lit(crowd[0])) == []


def test_a_large_change_keeps_each_flux_in_the_event_of_its_detection(tmp_path):
    xy = np.random.default_rng(0).normal(0, 0.1, (1200, 2))
    with Run(tmp_path) as run:
        events = run.feed(lit(sky(xy, range(1200))))
        assert [len(event["photometry"]) for event in events] == [500, 500, 200]
        assert_all_lit(run, events)
