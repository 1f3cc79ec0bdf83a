"""The figures of benchmarks/real_sky.py, on fewer seeds."""

import numpy as np
import pytest

from benchmarks import real_skies, real_sky
from stream_xmatch._core.settings import Settings
from stream_xmatch._tools.simulate import baselines
from stream_xmatch._tools.simulate.mocks import survey_mock, with_tails
from stream_xmatch._tools.simulate.scoring import misassigned


def test_overlaid_ztf_objects_come_within_a_quarter_of_the_oracle(real_data):
    ours, _, oracle = real_sky.overlay_counts(real_data, "ztf", 0, "held out")
    assert ours <= 1.25 * oracle


def test_overlaid_rubin_objects_are_matched_as_well_as_by_the_best_assignment(real_data):
    mock = real_skies.overlay(real_data, "rubin", 0)[0]
    assert (
        real_sky.overlay_counts(real_data, "rubin", 0, "all")[0]
        <= baselines.at_best_radius(baselines.assignment, mock)[0]
    )


def test_white_dwarfs_are_whole_and_their_motions_are_the_published_ones(real_data):
    whole, pieces, miss = real_sky.moving_stars(real_data, "ztf_white_dwarfs", Settings(survey="ztf"), 50)
    assert (whole.all(), pieces.mean() <= 1.3, miss.max() < 10) == (True, True, True)


def test_the_stars_of_the_bulge_are_whole(real_data):
    assert real_sky.moving_stars(real_data, "keck_bulge", Settings(error_floor=0.001, motion=True))[0].mean() >= 0.97


def test_gaia_finds_its_catwise_partners_and_few_by_chance(real_data):
    assert len(real_sky.catalog_pairs(real_data).keys() & real_sky.macauff_pairs(real_data)) >= 7733
    assert len(real_sky.catalog_pairs(real_data, north_arcsec=40)) <= 125


def test_one_off_sources_are_linked_no_more_than_by_a_plain_radius(real_data):
    plain, ours, sure = real_sky.chance_links(real_data, 0, visits=30, field_arcmin=12)
    assert plain > 50
    assert (ours <= 1.5 * plain, sure <= plain / 2) == (True, True)


def test_fast_stars_stay_whole_for_ten_years_and_do_the_others_no_harm():
    movers, whole, wrong, at_rest, _ = real_sky.decade_counts(0, field_arcmin=1)
    assert whole == movers > 10
    assert wrong <= 1.1 * at_rest


def test_probabilities_predict_the_wrong_matches_with_tails():
    found = predicted = 0
    for seed in range(10, 14):
        mock = with_tails(survey_mock(seed, field_arcmin=1), seed, 4)
        labels, probability, _ = real_sky.stream(mock.detections(), Settings(tails=4))
        found, predicted = found + misassigned(mock.truth, labels), predicted + np.sum(1 - probability)
    assert predicted / found == pytest.approx(1, abs=0.3)
