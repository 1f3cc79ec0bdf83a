import math

import numpy as np
import pytest

from stream_xmatch._engine.identity import inherit
from stream_xmatch._store.queries import heirs
from stream_xmatch._tools.simulate.mocks import survey_mock
from tests.support.skies import Run, random_batches, sky


def ids(entries):
    return [entry["detection_id"] for entry in entries]


def test_a_later_exposure_merges_and_the_older_id_wins(tmp_path):
    with Run(tmp_path) as run:
        run.feed(sky([-0.6, 0], [1], ids=[1]), sky([0.6, 0], [2], ids=[2]))
        assert run.groups() == [["1"], ["2"]]
        kept, ended = run.feed(sky([0, 0], [3], ids=[3]))
        assert (kept["type"], kept["object_id"], kept["version"], ids(kept["added"])) == ("updated", "1", 2, ["3", "2"])
        assert [entry["moved_from"] for entry in kept["added"]] == [None, "2"]
        assert (ended["type"], ended["merged_into"], ids(ended["removed"])) == ("merged", "1", ["2"])
        assert heirs([run.store], 2) == [2, 1]
        assert run.fold.resolve("2") == "1"
        assert run.feed(sky([50, 0], [3], ids=[4]))[0]["object_id"] == "3"
        run.check()


def test_a_later_exposure_splits_and_says_from_what(tmp_path):
    with Run(tmp_path) as run:
        run.feed(sky([[0, 0], [0.02, 0], [0.5, 0]], [1, 2, 3]))
        old, new = run.feed(sky([[0.01, 0], [0.52, 0]], [4, 4], ids=[4, 5]))
        assert (old["object_id"], ids(old["added"]), ids(old["removed"])) == ("1", ["4"], ["3"])
        assert (new["type"], new["split_from"], sorted(ids(new["added"]))) == ("created", "1", ["3", "5"])
        assert (run.counters.split, run.counters.moved) == (1, 1)
        run.check()


@pytest.mark.parametrize(
    ("origin", "group", "keepers"),
    [
        ([0, 0, 0], [0, 1, 1], [-1, 0]),  # most of its detections
        ([0, 1], [0, 0], [1, -1]),  # slot 1 has the older id
        ([0, 0, 1], [0, 0, 0], [0, -1]),  # size counts before age
        ([1, 1, 0], [0, 1, 0], [0, 1]),  # torn in two, an id leaves room for another
    ],
)
def test_an_id_stays_with_most_of_its_detections(origin, group, keepers):
    assert inherit(np.array(origin), np.array(group), np.array([9, 4]), 2).tolist() == keepers


def test_feeding_detections_again_changes_nothing(tmp_path):
    detections = survey_mock(1, exposures=12, field_arcmin=0.4).detections()
    with Run(tmp_path) as run:
        run.feed(detections[np.r_[0:200, 0:200]], detections)
        before = run.detections(), run.objects()
        run.restart()
        assert run.feed(*random_batches(np.random.default_rng(0), detections, 5)) == []
        assert (run.detections(), run.objects()) == before
        assert (run.counters.stored, run.counters.known) == (len(detections), len(detections) + 400)


def test_only_touched_components_are_solved_and_each_is_counted(tmp_path):
    with Run(tmp_path) as run:
        run.feed(sky([[10 * i, 0] for i in range(100)] + [[0.4, 0]], [1] * 101))
        before = run.counters
        events = run.feed(sky([[0.1, 0], [200, 0], [205, 0]], [2] * 3, ids=[201, 202, 203]))
        assert [event["object_id"] for event in events] == ["1", "21", "101", "102"]  # 101 is only less sure
        names = "components", "clear", "exact", "deep", "proved", "reread"
        assert [getattr(run.counters, name) - getattr(before, name) for name in names] == [3, 2, 1, 0, 3, 2]


def test_the_same_input_gives_the_same_events(tmp_path):
    mock = survey_mock(2, exposures=25, field_arcmin=0.3, density=3000)
    batches = [mock.detections()[rows] for rows in mock.exposures()]
    with Run(tmp_path / "a") as straight, Run(tmp_path / "b") as interrupted:
        for batch in batches:
            assert straight.feed(batch) == interrupted.feed(batch)
            interrupted.restart()
        assert straight.counters.deep
        assert straight.counters.moved
        straight.check()


def test_a_large_change_goes_out_as_several_versions(tmp_path):
    with Run(tmp_path) as run:
        events = run.feed(sky(np.random.default_rng(0).normal(0, 0.1, (1200, 2)), range(1200)))
        assert [(e["type"], e["version"], e["n_detections"]) for e in events] == [
            ("created", 1, 500),
            ("updated", 2, 1000),
            ("updated", 3, 1200),
        ]
        run.check()


def test_probabilities_are_the_odds_of_the_alternatives(tmp_path):
    with Run(tmp_path) as run:
        run.feed(sky([[0, 0], [0.3, 0]], [1, 1]))
        (added,) = run.feed(sky([0.1, 0], [2], ids=[3]))[0]["added"]
        odds = math.exp(-(0.2**2 - 0.1**2) / 0.04)
        assert (added["probability"], added["runner_up"]) == (pytest.approx(1 / (1 + odds)), "2")
        # With both stars detected, the only alternative is that the two swap.
        run.feed(sky([0.3, 0], [2], ids=[4]))
        odds = math.exp(-(0.2**2 + 0.3**2 - 0.1**2) / 0.04)
        assert run.scores["table", "3"]["runner_up_probability"] == pytest.approx(odds / (1 + odds))
        run.check()
