import fastavro
import numpy as np
import pytest

from stream_xmatch._base.errors import InputError
from stream_xmatch._core.detections import SOLAR_SYSTEM
from stream_xmatch._io.batches import join_batches
from stream_xmatch._io.folders import list_inputs
from tests.inputs.reading import ids, load, positions, rows


def everything(path, **options):
    return join_batches(load(file, **options) for file in list_inputs([path]))


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("ztf/v3.2_20181129_498alerts.tar.gz", 498),
        ("ztf/ztf_public_20180819_mod1000.tar.gz", 30),
        ("ztf/ZTF18acruwxq.tar.gz", 3),
        ("ztf/ZTF20aaelulu", 47),
        ("ztf/ZTF18abdgukn", 74),
        ("ztf/v4.02", 12),
        ("ztf/fink_v4.02_container.avro", 31),
        ("rubin/fink_v10_container.avro", 7),
        ("rubin/fink_parquet", 18),
        ("rubin/wire", 3),
        ("rubin/wire_fake_values", 10),
        ("tables/rubin_diasources.parquet", 39_923),
        ("tables/ztf_candidates.csv", 7_678),
    ],
)
def test_every_alert_gives_one_detection(real_data, name, count):
    batch = everything(real_data / name)
    assert (len(batch.detections), batch.rejects) == (count, [])
    assert batch.detections.surveys == ("ztf" if "ztf" in name else "rubin",)


def test_fields_are_those_that_a_full_decode_gives(real_data):
    for path in list_inputs([real_data / "ztf/v4.02", real_data / "ztf/fink_v4.02_container.avro"]):
        with path.open("rb") as file:
            entries = [c for a in fastavro.reader(file) for c in (a["candidate"], *(a["prv_candidates"] or ()))]
        expected = [
            (c["candid"], c["ra"], c["dec"], pytest.approx(c["sigmapsf"], abs=6e-7)) for c in entries if c["candid"]
        ]
        assert [(row[1], *row[4:7]) for row in rows(positions(load(path, with_history=True)))] == expected


@pytest.mark.parametrize(("survey", "name"), [("ztf", "ztf_candidates.csv"), ("rubin", "rubin_diasources.parquet")])
def test_packets_histories_and_tables_agree_on_a_detection(real_data, survey, name):
    flat = {row[1]: row for row in rows(load(real_data / "tables" / name, survey=survey))}
    shared = [row for row in rows(positions(everything(real_data / survey, with_history=True))) if row[1] in flat]
    assert len(shared) > 1000
    assert [row for row in shared if (row[2], *row[4:10]) != (flat[row[1]][2], *flat[row[1]][4:10])] == []


def test_rubin_marks_its_solar_system_alerts(real_data):
    flags = load(real_data / "rubin/fink_v10_container.avro").detections.flags
    assert np.count_nonzero(flags & SOLAR_SYSTEM) == 2


@pytest.mark.parametrize(
    ("pattern", "options", "count", "arcsec"),
    [
        ("*.vot", {}, 2, (1e-6, 0.01)),
        ("*.ecsv", {}, 5, (1e-6, 0.01)),
        ("2mass*", {}, 2412, (0.05, 2)),
        ("igaps*", {}, 100, (0.001, 1)),
        ("CIRADA*", {"columns": {"ra_err": "E_RA:deg"}}, 99, (0.001, 10)),
        ("CIRADA*", {"sigma": 0.5}, 99, (0.4, 0.6)),
        ("viz.xml", {"table": "ReadMeObj", "sigma": 0.5}, 5, (0.4, 0.6)),
    ],
)
def test_every_catalog_loads_with_errors_in_arcseconds(real_data, pattern, options, count, arcsec):
    (path,) = (real_data / "catalogs").glob(pattern)
    batch = load(path, catalog=True, **options)
    assert (len(set(ids(batch))), batch.rejects) == (count, [])
    assert arcsec[0] < np.median(batch.detections.dec_err) < arcsec[1]


def test_viziers_tables_need_a_choice_and_agree_across_equinoxes(real_data):
    path = real_data / "catalogs/viz.xml"
    with pytest.raises(InputError, match="--table"):
        load(path, sigma=1.0)
    b1950, j2000 = (rows(load(path, sigma=1.0, table=name))[0][4:6] for name in ("I/131A/sao", "I/239/hip_main"))
    assert b1950 == pytest.approx(j2000, abs=0.03)  # the star moves 0.02 degrees in those years
