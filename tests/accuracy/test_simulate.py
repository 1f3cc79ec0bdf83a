from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from astropy.coordinates import SkyCoord
from scipy.spatial.distance import pdist

from stream_xmatch._io.alerts.messages import MessageDecoder
from stream_xmatch._io.files import read_messages
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._store.store import Store
from stream_xmatch._tools.simulate.mocks import survey_mock
from stream_xmatch._tools.simulate.scoring import misassigned
from stream_xmatch._tools.simulate.trial import stored

SMALL = "--field-arcmin", 1, "--density", 30, "--blend-arcsec", 3


def simulate(run, *flags):
    run("simulate", "--output", "mock.parquet", *flags)
    return pd.read_parquet("mock.parquet")


def test_the_default_is_the_crowded_field_of_the_benchmark(run):
    table, mock = simulate(run), survey_mock(0)
    assert table.true_object.tolist() == (mock.truth + 1).tolist()
    np.testing.assert_allclose(table.ra, mock.detections().ra, rtol=0, atol=1e-12)
    assert table.detection_id.is_unique
    assert not table.duplicated(["exposure_id", "true_object"]).any()
    by_object = table.groupby("true_object").sigma.agg(["median", "size"]).sort_values("median")
    assert by_object.head(50).mean().tolist() == pytest.approx([0.02, 60], rel=0.08)
    assert by_object.tail(50).mean().tolist() == pytest.approx([0.15, 18], rel=0.1)


@pytest.mark.parametrize(
    ("kind", "pairs", "triples"), [("identical", 0, 3600), ("depths", 180, 3240), ("populations", 1080, 2520)]
)
def test_the_papers_cases_have_its_numbers_of_matches(run, kind, pairs, triples):
    table = simulate(run, "--mock", kind)
    sizes = np.bincount(table.true_object.value_counts())
    assert sizes[2:].tolist() == pytest.approx([pairs, triples], abs=4 * np.sqrt(pairs))
    assert set(table.sigma) == {0.04}


@pytest.mark.parametrize(("ra", "dec"), [(0, 0), (200, 60), (10, -90)])
def test_detections_scatter_about_the_truth_by_their_errors(run, ra, dec):
    table = simulate(run, "--ra", ra, "--dec", dec, "--exposures", 5, "--error", 0.001)
    truth = SkyCoord(table.true_ra, table.true_dec, unit="deg")
    radii = SkyCoord(table.ra, table.dec, unit="deg").separation(truth).arcsec / table.sigma
    assert np.mean(radii**2) == pytest.approx(2, rel=0.06)
    assert 1.2 < truth.separation(SkyCoord(ra, dec, unit="deg")).arcmin.max() < 2**0.5


@pytest.mark.parametrize("kind", ["survey", "identical"])
def test_blending_leaves_no_close_pairs(run, kind):
    table = simulate(run, "--mock", kind, "--field-arcmin", 1, "--blend-arcsec", 1, "--dec", 0)
    positions = table.drop_duplicates("true_object")[["true_ra", "true_dec"]]
    assert 300 < len(positions) < 400
    assert pdist(positions).min() * 3600 > 1


def test_transients_are_seen_once_and_exposures_keep_the_cadence(run):
    flags = "--exposures", 4, "--faint-chance", 1, "--transients", 0.02, "--cadence-seconds", 30
    table = simulate(run, *flags)
    assert np.bincount(table.true_object.value_counts()).tolist() == [0, 4 * 32, 0, 0, 1600]
    assert np.diff(table.mjd.unique()) * 86400 == pytest.approx([30] * 3, abs=1e-3)


def test_the_seed_alone_decides_the_rows(run):
    first = simulate(run, *SMALL, "--seed", 3)
    assert first.equals(simulate(run, *SMALL, "--seed", 3))
    assert not first.equals(simulate(run, *SMALL, "--seed", 4))


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "parquet", "fits", "vot", "ecsv"])
def test_replay_recovers_the_truth_without_reading_it(run, suffix):
    truth = simulate(run, *SMALL, "--exposures", 4).true_object.to_numpy()
    run("simulate", *SMALL, "--exposures", 4, "--output", f"mock.{suffix}")
    run("replay", f"mock.{suffix}", "--state", "sky")
    with Store.open("sky", read_only=True) as store:
        assert misassigned(truth, stored(store)) == 0
        assert pd.isna(stored(store, "survey_object_id")).all()


def test_match_reads_one_catalog_for_each_exposure(run):
    truth = simulate(run, *SMALL, "--mock", "depths").true_object
    run("simulate", *SMALL, "--mock", "depths", "--output", "catalog-{exposure}.csv")
    run("match", "catalog-1.csv", "catalog-2.csv", "catalog-3.csv", "--output", "matched.csv")
    assert misassigned(truth, pd.read_csv("matched.csv").sort_values("detection_id").object_id) == 0


def test_publish_makes_one_timed_message_for_each_exposure(run):
    table = simulate(run, *SMALL, "--exposures", 4)
    messages = list(read_messages(Path("mock.parquet"), ReadOptions()))
    assert [message.mjd for message in messages] == table.mjd.unique().tolist()
    batch = MessageDecoder(ReadOptions()).decode([message.payload for message in messages], str)
    assert batch.detections.ra.tolist() == table.ra.tolist()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--density nan", "nan is not a number"),
        ("--density 0", "no object"),
        ("--dec 91", "--dec"),
        ("--seed -1", "--seed"),
        ("--field-arcmin 600", "the limit is 50,000,000"),
        ("--field-arcmin 20 --blend-arcsec 60", "would blend"),
        ("--mock depths --exposures 5", "--exposures applies only to --mock survey"),
        ("--error 0.2 --faint-error 0.1", "is below"),
        ("--error 500", "errors must stay"),
        ("--output mock.doc", "must end in"),
        ("--output nowhere/mock.csv", "does not exist"),
    ],
)
def test_impossible_requests_are_refused_with_their_cause(run, tmp_path, flags, cause):
    assert cause in run("simulate", "--output", "mock.csv", *flags.split(), fails=True)
    assert not list(tmp_path.iterdir())


def test_movers_seasons_and_tails_are_as_asked(run):
    flags = "--movers", 0.5, "--fastest", 1, "--season", 0.25, "--cadence-seconds", 864_000, "--tails", 3
    run("simulate", "--output", "sky.parquet", "--field-arcmin", 1, "--exposures", 30, *flags)
    table = pq.read_table("sky.parquet").to_pandas()
    speeds = np.hypot(table.true_pmra, table.true_pmdec)
    assert (speeds > 0).mean() == pytest.approx(0.5, abs=0.1)
    assert (speeds[speeds > 0].min(), speeds.max()) == pytest.approx((25, 1000), rel=0.1)
    assert ((table.mjd - table.mjd.min()) % 365.25).max() < 365.25 / 4 < 3 * 365.25 < np.ptp(table.mjd)
    fastest = table[table.true_object == table.true_object[speeds.argmax()]]
    assert np.polyfit(fastest.mjd / 365.25, fastest.true_dec * 3.6e6, 1)[0] == pytest.approx(
        fastest.true_pmdec.mean(), abs=1
    )
    # Of Student's t with 3 degrees, 5.8% lie beyond 3 on one axis.
    assert (abs(table.dec - table.true_dec) * 3600 > 3 * table.sigma).mean() == pytest.approx(0.058, abs=0.01)
