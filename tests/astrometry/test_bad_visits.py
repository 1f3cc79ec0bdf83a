"""One bad visit stays one bad visit."""

import numpy as np
import pytest

import stream_xmatch as sx


def visit(number, xy, sigma=0.1, mjd=None):
    ra, dec = np.transpose(xy) / 3600
    mjd, ids = 60000.0 + number if mjd is None else mjd, number * 10**6 + np.arange(len(xy))
    return {"detection_id": ids, "exposure_id": number, "mjd": mjd, "ra": 150 + ra, "dec": dec, "sigma": sigma}


@pytest.mark.parametrize("survey", ["rubin", None])
def test_a_patch_of_junk_is_set_aside_and_nothing_else(tmp_path, survey):
    rng = np.random.default_rng(1)
    stars = np.r_[rng.uniform(-300, 300, (500, 2)), rng.uniform(-10, 10, (10, 2))]
    with sx.Matcher(tmp_path, sx.Settings(survey=survey)) as matcher:
        for number in range(6):
            xy = np.r_[stars + rng.normal(0, 0.1, stars.shape), rng.uniform(-30, 30, (10_000 * (number == 4), 2))]
            rejects = matcher.add(visit(number, xy)).rejects
            inside = (np.abs(xy) < 30).all(axis=1).sum() * (number == 4)
            assert len(rejects) == pytest.approx(inside, rel=0.005)
            assert all("patch of junk" in reject.reason for reject in rejects)
        assert len(matcher.objects()) < len(stars) + 50


def test_a_deeper_exposure_of_a_rich_field_is_no_junk(tmp_path):
    rng = np.random.default_rng(1)
    stars = rng.uniform(-90, 90, (15_000, 2))
    with sx.Matcher(tmp_path) as matcher:
        for number, count in enumerate([300, 300, 300, 15_000]):
            assert not matcher.add(visit(number, stars[:count] + rng.normal(0, 0.05, (count, 2)), 0.05)).rejects


@pytest.mark.parametrize("place", [0, 10])
@pytest.mark.parametrize("bad", [0.0, -1.0, 99999.0, 2024.1])
def test_a_time_far_from_the_others_is_reported_and_is_no_evidence_of_motion(tmp_path, caplog, bad, place):
    rng = np.random.default_rng(1)
    stars, speeds = rng.uniform(0, 1000, (30, 2)), np.outer(np.arange(30) < 10, [0.3, 0])
    with sx.Matcher(tmp_path, sx.Settings(survey="rubin")) as matcher:
        for number in range(30):
            xy = stars + speeds * number / 10 + rng.normal(0, 0.05, stars.shape)
            matcher.add(visit(number, xy, 0.05, bad if number == place else 60000 + 36.525 * number))
        assert sorted(matcher.objects()["pmra"].to_pylist()) == pytest.approx([0] * 20 + [300] * 10, abs=60)
        assert bad in matcher.detections()["mjd"].to_pylist()
    assert caplog.text.count("far from its others") == 1
