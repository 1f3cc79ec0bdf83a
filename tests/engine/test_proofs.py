"""The kind of proof that each object reports, and the route that settles each contest."""

from dataclasses import replace

import pytest

from stream_xmatch import Settings, match
from stream_xmatch._core.solve import improver
from stream_xmatch._tools.simulate.mocks import clump_mock, survey_mock, with_tails
from tests.support.skies import Run, sky
from tests.support.streams import invoke


@pytest.mark.parametrize(
    ("settings", "proof", "words"),
    [
        ({}, "global", "proved optimal"),
        ({"prior": "flat"}, "global", "proved optimal"),
        ({"tails": 4}, "restricted", "proved best within a restricted search"),
        ({"motion": True}, "restricted", "proved best within a restricted search"),
    ],
)
def test_events_exports_and_texts_agree_on_the_kind_of_proof(tmp_path, settings, proof, words):
    with Run(tmp_path, **settings) as run:
        (event,) = run.feed(sky([[0, 0], [0.1, 0], [0, 0.1]], [1, 2, 3], mjd=60000.0))
        run.check()
        assert (event["proved"], event["proof"]) == (True, proof)
        assert f"1 {words}" in run.counters.lines()[1]
    assert words in invoke("show", 1, "--as", "object", "--state", tmp_path)
    table = {"exposure_id": [1, 2], "ra": 10.0, "dec": 0.0, "sigma": 0.1, "mjd": 60000.0}
    assert match(table, settings=Settings(**settings)).proof == proof


def test_a_survey_with_tails_restricts_only_the_proofs_that_it_has_a_part_in(tmp_path):
    with Run(tmp_path) as run:
        run.feed(sky([[0, 0], [0.1, 0]], [1, 2], survey="ztf", mjd=60000.0), sky([[900, 0], [900.1, 0]], [1, 2]))
        assert run.objects()["proof"].to_pylist() == ["restricted", "global"]


def test_what_is_not_proved_says_so(tmp_path):
    mock = clump_mock(0, objects=4, exposures=30)
    with Run(tmp_path, column_budget=0) as run:
        run.feed(mock.detections())
        assert set(run.objects()["proof"].to_pylist()) == {"none"}


def test_two_exposures_are_settled_without_a_program_and_three_with_one(tmp_path):
    mock = survey_mock(0, exposures=3, field_arcmin=0.3, density=8000)
    with Run(tmp_path) as run:
        run.feed(mock.detections()[mock.exposure < 2])
        assert (run.counters.by_assignment > 0, run.counters.by_program) == (True, 0)
        run.feed(mock.detections()[mock.exposure == 2])
        assert 0 < run.counters.by_program <= run.counters.programs


def test_deep_contests_with_tails_and_motion_go_to_or_tools_with_rival_columns(tmp_path, monkeypatch):
    mock = with_tails(replace(clump_mock(0, objects=4, exposures=30), cadence_days=10), 0, 4)
    offered, choose = [], improver.choose
    monkeypatch.setattr(improver, "choose", lambda programs: offered.extend(programs) or choose(programs))
    with Run(tmp_path, tails=4, motion=True, column_budget=0) as run:
        run.feed(*(mock.detections()[rows] for rows in mock.exposures()))
        assert run.counters.by_program > 5 * run.counters.unopposed
        assert len(offered) == run.counters.programs
    # Columns that overlap leave a choice to make.
    assert all(program.sizes.sum() > len(set(program.members.tolist())) for program in offered)
