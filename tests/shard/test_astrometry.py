from dataclasses import replace

import numpy as np
import pytest

from benchmarks.unknown_telescope import FAULTS, clean_mock
from stream_xmatch._engine.astrometry.report import calibration_of
from stream_xmatch._run.shard.tiling import Tiling
from stream_xmatch._store.exposures import stored_exposures
from stream_xmatch._tools.simulate.scoring import misassigned
from tests.shard.queues import Cluster
from tests.support.skies import sky

TILING = Tiling(11, 5)  # tiles of 100", so that the field has a dozen


def visits(mock):
    detections = sky(mock.xy, mock.exposure.tolist(), mock.sigma)
    return [detections[rows] for rows in mock.exposures()]


def mistakes(cluster, mock):
    return misassigned(mock.truth, cluster.detections.sort_by("detection_id")["object_id"].to_numpy())


@pytest.mark.parametrize("fault", [name for name in FAULTS if "off by" in name or "small" in name])
def test_a_sharded_sky_is_right_with_no_flags(tmp_path, fault):
    mock = FAULTS[fault](clean_mock(0))
    batches = visits(mock)
    with Cluster(tmp_path, TILING) as cluster:
        cluster.run([*batches, batches[10][::3]])
        assert mistakes(cluster, mock) <= (10 if "quarter" not in fault else 60)
        assert cluster.stores[-1].totals.objects > 10


def test_every_partition_ends_with_the_same_errors_even_one_that_has_gone_quiet(tmp_path):
    mock = clean_mock(1)
    mock = replace(mock, sigma=mock.sigma / 4)
    batches = visits(mock)
    with Cluster(tmp_path, TILING) as cluster:
        few = batches[0][::40]
        cluster.run([few, *(each[TILING.home(each.ra, each.dec) == 0] for each in batches)])
        learnt = [calibration_of(store.model) for store in cluster.stores if store.totals.objects]
        assert len(learnt) > 2
        assert learnt == [learnt[0]] * len(learnt)
        assert learnt[0]["table"]["error_scale"] == pytest.approx(4, rel=0.25)


def test_an_exposure_is_listed_once_however_many_partitions_hold_it(tmp_path):
    mock = FAULTS['One off by 2"'](clean_mock(0))
    with Cluster(tmp_path, TILING) as cluster:
        cluster.run(visits(mock))
        listed = stored_exposures(cluster.stores).to_pylist()
    assert [row["n_detections"] for row in listed] == np.bincount(mock.exposure).tolist()
    assert np.hypot(listed[10]["ra_offset_arcsec"], listed[10]["dec_offset_arcsec"]) == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_star_that_leaps_over_a_tiles_edge_stays_whole(tmp_path, seed):
    tiling, years = Tiling(5, 9), np.r_[np.arange(10) / 10, 6 + np.arange(10) / 10]
    xy = np.column_stack([0 * years, 2 * years - 7]) + np.random.default_rng(seed).normal(0, 0.03, (20, 2))
    star = sky(xy, range(20), 0.03, centre=(45, 0), mjd=60000 + 365.25 * years)
    assert len(set(tiling.home(star.ra, star.dec))) == 2
    with Cluster(tmp_path, tiling, seed, motion=True) as cluster:
        cluster.run([star[i : i + 1] for i in range(20)])
        assert len(cluster.objects) == 1
