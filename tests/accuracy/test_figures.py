"""The accuracy that the docs claim. Where a benchmark is long, this is a part of it."""

from collections import Counter

import numpy as np
import pytest

from benchmarks import accuracy, accuracy_probabilities, paper, real_objects
from stream_xmatch._core.settings import Settings
from stream_xmatch._store.store import Store
from stream_xmatch._tools.simulate import baselines
from stream_xmatch._tools.simulate.mocks import clump_mock, survey_mock
from stream_xmatch._tools.simulate.scoring import misassigned, objective
from stream_xmatch._tools.simulate.trial import partition


def streamed(mock, **settings):
    return partition(mock.detections(), Settings(**settings), mock.exposures())


def test_the_papers_first_experiment_is_reproduced():
    missed, _, unproved = paper.measure(paper.CASES[0], 12)
    assert unproved == 0
    # The paper's means, within three standard errors of 12 fields.
    assert missed["flat"][:, 3].mean() == pytest.approx(5.79, abs=3)
    assert missed[6][:, 3].mean() == pytest.approx(11.82, abs=3.5)
    assert missed["flat"][:, 3].sum() < 0.7 * missed[6][:, 3].sum()


def test_the_crowded_stream_comes_within_a_quarter_of_the_oracle():
    mocks = [survey_mock(seed) for seed in range(10)]
    ours = [misassigned(mock.truth, streamed(mock)) for mock in mocks]
    assert sum(ours) <= 1.25 * sum(misassigned(mock.truth, baselines.oracle(mock)) for mock in mocks)
    for matcher in baselines.STREAM_MATCHERS.values():
        assert ours[0] < baselines.at_best_radius(matcher, mocks[0])[0]


def test_the_learnt_density_keeps_transients_out_of_old_objects_as_well_as_the_true_one():
    mock = survey_mock(0, exposures=30, field_arcmin=1, transients=0.05)
    without, told, learnt = (
        misassigned(mock.truth, streamed(mock, object_density=density)) for density in (0, accuracy.TRUE_DENSITY, None)
    )
    assert told < without
    assert learnt <= 1.1 * told


def test_probabilities_predict_the_number_of_wrong_matches_within_a_factor_of_two():
    mock = survey_mock(0)
    for probability, right in accuracy_probabilities.outcomes(mock, Settings()).values():
        assert 0.5 < (~right).sum() / (1 - probability).sum() < 2
        assert right[probability > 0.999].mean() > 0.998
        assert right[probability < 0.8].mean() < 0.8


@pytest.mark.parametrize("mock", [clump_mock(0), survey_mock(0, density=4000, field_arcmin=0.3, exposures=30)])
def test_the_densest_fields_beat_every_baselines_objective(mock):
    labels = streamed(mock, object_density=0)
    assert accuracy.is_valid(mock, labels)
    assert objective(mock, labels, accuracy.PRIOR) > max(accuracy.best_baseline_objectives(mock).values())


def test_the_deep_path_reaches_the_proved_optimum_of_contested_components():
    cases = [accuracy.contested_mock(seed, depth) for seed in range(2) for depth in (6, 7, 8, 9)]
    counts = sum((accuracy.deep_against_exact(*case) for case in cases), Counter())
    assert counts["proved"] == 200
    assert counts["above"] == 0
    assert counts["whole"] >= 0.99 * counts["proved"]
    assert counts["streamed"] >= 0.99 * counts["proved"]


@pytest.mark.parametrize(("survey", "share"), [("rubin", 0.95), ("ztf", 0.98)])
def test_the_surveys_own_objects_stay_whole_under_the_presets(real_data, survey, share):
    stored = real_objects.match(real_data / real_objects.TABLES[survey], Settings(survey=survey))
    objects = real_objects.survey_objects(stored)
    assert len(objects) >= 50
    assert 1 - len(real_objects.broken(stored, objects)) / len(objects) >= share
    # One giant object would pass the check above.
    assert len({np.bincount(stored["object_id"][rows]).argmax() for rows in objects.values()}) == len(objects)


def test_a_source_reported_three_times_in_one_exposure_is_one_object(real_data, run):
    run("replay", real_data / "ztf" / "ZTF18acruwxq.tar.gz", "--state", "sky")
    with Store.open("sky", read_only=True) as store:
        assert store.totals.detections >= 3
        assert store.totals.objects == 1
