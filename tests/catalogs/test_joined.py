import csv
import json
import pickle
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import astropy.units as u
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, Table

import stream_xmatch as sx
from tests.catalogs.support import stars
from tests.support.packets import ztf_packet

BIG = 2**62 + 1


@pytest.fixture
def two():
    """Rows 1 and 2 of `a` are rows 2 and 1 of `b`, and each has one of its own."""
    Path("a.csv").write_text(
        f"id,ra,dec,sigma,mag [mag],code,note\n{BIG},10,0,0.1,15.5,007,=1+1\n2,11,0,0.1,,010,\n3,12,0,0.1,17,011,é\n"
    )
    b = Table({"RA": [11.0, 10.0, 13.0], "DEC": [0.0, 0.2 / 3600, 0.0], "sigma": [0.1] * 3})
    b["flux"] = MaskedColumn(np.float32([1.5, 2.5, 0]), unit="mJy", description="Peak flux", mask=[0, 0, 1])
    b["n"] = MaskedColumn(np.int16([7, 0, 9]), mask=[0, 1, 0])
    b["apertures"] = np.float32([[1, 2], [3, 4], [5, 6]])
    b["good"] = [True, False, True]
    b.write("b.fits")


def test_each_object_has_each_catalogs_own_columns_types_and_units(two, shell):
    result = shell.run("match a.csv b.fits --joined j.parquet")
    table = pq.read_table("j.parquet")
    rows = table.to_pydict()
    assert result.warnings == []
    assert (rows["a_id"], rows["a_code"]) == ([BIG, 2, 3, None], ["007", "010", "011", None])
    assert (rows["a_mag [mag]"], rows["a_note"]) == ([15.5, None, 17, None], ["=1+1", None, "é", None])
    assert (rows["b_n"], rows["b_good"]) == ([None, 7, None, 9], [False, True, None, True])
    assert rows["b_apertures"] == [[3, 4], [1, 2], [None, None], [5, 6]]
    assert (rows["n_catalogs"], rows["b_match_count"]) == ([2, 2, 1, 1], [1, 1, 0, 1])
    assert rows["separation_arcsec"] == [pytest.approx(0.2), pytest.approx(0, abs=1e-6), None, None]
    assert rows["a_separation_arcsec"][::3] == [pytest.approx(0.1), None]
    assert rows["dec"][0] == pytest.approx(0.1 / 3600)
    assert (table["b_flux"].type, table["b_n"].type) == (pa.float32(), pa.int16())
    assert table.schema.field("b_flux").metadata[b"unit"] == b"mJy"
    assert sx.match("a.csv", "b.fits").joined.to_pydict() | {"b_apertures": None} == rows | {"b_apertures": None}


@pytest.mark.parametrize("suffix", ["fits", "vot", "ecsv"])
def test_astropy_reads_the_joined_table_in_each_format(two, shell, suffix):
    shell.run(f"match a.csv b.fits --joined j.{suffix}")
    table = Table.read(f"j.{suffix}", **({"use_names_over_ids": True} if suffix == "vot" else {}))
    assert (table["a_id"].tolist(), table["b_n"].tolist()) == ([BIG, 2, 3, None], [None, 7, None, 9])
    assert (table["b_flux"].unit, table["b_flux"].dtype.itemsize, table["b_n"].dtype.itemsize) == ("mJy", 4, 2)
    assert list(table["b_apertures"][0]) == [3, 4]
    assert table["b_separation_arcsec"].unit == "arcsec"


def test_text_stays_text_in_a_spreadsheet(two, shell):
    Path("a.csv").rename("=a.csv")
    shell.run("match =a.csv b.fits --joined j.csv")
    first = next(csv.DictReader(Path("j.csv").read_text().splitlines()))
    assert (first["'=a_note"], json.loads(first["b_apertures"])) == ("'=1+1", [3, 4])


@pytest.mark.parametrize(("join", "ids"), [("all", [BIG, 2, 3, None]), ("shared", [BIG, 2]), ("first", [BIG, 2, 3])])
def test_a_join_chooses_the_objects(two, shell, join, ids):
    shell.run(f"match a.csv b.fits --joined j.parquet --join {join}")
    assert pq.read_table("j.parquet")["a_id"].to_pylist() == ids
    assert sx.match("a.csv", "b.fits", join=join).joined["a_id"].to_pylist() == ids


def test_a_catalog_with_nothing_usable_still_counts_in_a_join(two):
    Path("bad.csv").write_text("ra,dec,sigma\n10,99,0.1\n")
    assert len(sx.match("a.csv", "b.fits", "bad.csv", join="shared").joined) == 0
    assert len(sx.match("bad.csv", "a.csv", join="first").joined) == 0


def test_of_several_rows_the_nearest_is_shown_and_all_are_counted(shell):
    Path("curve.csv").write_text("visit,ra,dec,sigma,mag\n1,10,0.00005,0.1,1\n2,10,0,0.1,2\n3,10,-0.00004,0.1,3\n")
    Path("ref.csv").write_text("ra,dec,sigma\n10,0,0.1\n")
    text = shell.run("match ref.csv curve.csv --joined j.parquet --output long.parquet --with-columns").text
    (row,) = pq.read_table("j.parquet").to_pylist()
    assert (row["curve_mag"], row["curve_match_count"], row["n_detections"]) == (2, 3, 4)
    assert "curve has several rows in 1 of the objects" in text
    long = pq.read_table("long.parquet").to_pylist()
    assert {(row["survey"], row["curve_mag"]) for row in long} == {("ref", None), *(("curve", m) for m in (1, 2, 3))}


def test_rows_that_are_set_aside_or_repeated_shift_no_other_row():
    Path("a.csv").write_text(
        "detection_id,ra,dec,sigma,tag\n1,10,99,0.1,bad\n9,x,0,0.1,odd\n1,10,0,0.1,one\n1,10,0,0.1,copy\n5\n2,11,0,0.1,two\n"
    )
    result = sx.match("a.csv", with_columns=True)
    assert len(result.rejects) == 3
    assert result.joined["a_tag"].to_pylist() == result.detections["a_tag"].to_pylist() == ["one", "two"]


def test_a_column_is_typed_by_all_of_its_values_in_all_pieces():
    Path("1.csv").write_text("ra,dec,sigma,x,y,z,flag\n10,0,0.1,1,1,12345678901234567890,True\n")
    Path("2.csv").write_text("ra;dec;sigma;x;y;flag;more\n11.5;0;0.1;2.5;b;False;NaN\n")
    rows = sx.match(["1.csv", "2.csv"], names=["c"]).joined.to_pydict()
    assert (rows["c_x"], rows["c_y"], rows["c_flag"]) == ([1.0, 2.5], ["1", "b"], [True, False])
    assert rows["c_z"] == ["12345678901234567890", None]


def test_stray_separators_and_a_journals_minus_sign_are_tidied():
    Path("a.csv").write_text("ra,dec,sigma,x,\n10,0,0.1,\u22121.5,\n")
    assert list(sx.match("a.csv").joined.to_pydict().items())[-1] == ("a_x", [-1.5])


def test_an_empty_catalog_gives_an_empty_table():
    Path("a.csv").write_text("ra,dec,sigma\n")
    assert len(sx.match("a.csv").joined) == 0


def test_pandas_reads_ids_with_gaps_exactly_and_astropy_reads_the_vectors(two, shell):
    text = shell.run("match a.csv b.fits --joined j.parquet").text
    for frame in (pq.read_table("j.parquet").to_pandas(), sx.match("a.csv", "b.fits").joined.to_pandas()):
        assert int(frame["a_id"][0]) == BIG
    assert Table.read("j.parquet")["b_apertures"].shape == (4, 2)
    assert "a_id has gaps" in text


def test_a_column_in_two_units_is_not_mixed(caplog):
    pieces = [
        Table({"ra": [10.0 + i], "dec": [0.0], "flux": [1.0]}, units={"flux": unit})
        for i, unit in enumerate(("mJy", "Jy"))
    ]
    joined = sx.match(pieces, names=["c"], sigma=0.1).joined
    assert (joined["c_flux"].to_pylist(), joined["c_flux [Jy]"].to_pylist()) == ([1, None], [None, 1])
    assert joined.schema.field("c_flux [Jy]").metadata[b"unit"] == b"Jy"
    assert "in mJy in one piece" in caplog.text


def test_names_that_look_like_numbers_stay_names():
    Path("a.csv").write_text("name,ra,dec,sigma\n0E3,10,0,0.1\n1.10,11,0,0.1\n")
    assert sx.match("a.csv").joined["a_name"].to_pylist() == ["0E3", "1.10"]


def test_the_types_of_pandas_are_carried_as_text():
    frame = (
        stars(2)
        .to_pandas()
        .assign(bin=pd.cut([1, 2], [0, 1, 2]), month=pd.period_range("2020-01", periods=2, freq="M"))
    )
    rows = sx.match(frame, names=["c"]).joined.to_pydict()
    assert (rows["c_bin"], rows["c_month"]) == (["(0, 1]", "(1, 2]"], ["2020-01", "2020-02"])


@pytest.mark.parametrize("suffix", ["parquet", "fits", "ecsv"])
def test_what_astropy_masked_stays_masked(suffix):
    table = Table({"ra": MaskedColumn([10.0, 0.0, 11.0], mask=[0, 1, 0]), "dec": [0.0] * 3})
    table["n"] = MaskedColumn([1, 2, 3], mask=[0, 0, 1])
    table.write(f"a.{suffix}", **({} if suffix == "parquet" else {"serialize_method": "data_mask"}))
    result = sx.match(f"a.{suffix}", sigma=0.1)
    assert ([reject.code for reject in result.rejects], result.joined["a_n"].to_pylist()) == (["position"], [1, None])
    assert not [name for name in result.joined.column_names if "mask" in name]


def test_a_skycoord_in_memory_brings_its_motion():
    motion = {"pm_ra_cosdec": [0] * u.mas / u.yr, "pm_dec": [360] * u.mas / u.yr}
    gaia = SkyCoord([10] * u.deg, [0] * u.deg, obstime="J2016", **motion)
    assert len(sx.match(gaia, {"ra": [10.0], "dec": [-0.0016], "mjd": 51544.5}, sigma=0.05).objects) == 1


def test_alerts_are_joined_by_what_was_read_from_them():
    Path("alert.avro").write_bytes(ztf_packet(7))
    (alert,) = sx.match("alert.avro").detections.to_pylist()
    (row,) = sx.match({"ra": [alert["ra"]], "dec": [alert["dec"]], "sigma": 0.1}, "alert.avro").joined.to_pylist()
    assert (row["n_catalogs"], row["ztf_detection_id"], row["ztf_survey_object_id"]) == (
        2,
        7,
        alert["survey_object_id"],
    )


@pytest.mark.parametrize("wrong", [{"join": "outer"}, {"names": ["one"]}, {"names": ["", "b"]}])
def test_wrong_keywords_are_refused(wrong):
    with pytest.raises(sx.XMatchError, match="must be"):
        sx.match(stars(), stars(), **wrong)


def test_an_id_is_never_rounded_to_fit_another_pieces_floats():
    pieces = [pa.table({"ra": [10.0 + i], "dec": [0.0], "key": [key]}) for i, key in enumerate((BIG, 0.5))]
    assert sx.match(pieces, sigma=0.1).joined["catalog1_key"].to_pylist() == [str(BIG), "0.5"]


@pytest.mark.parametrize("suffix", ["parquet", "csv", "ecsv", "fits", "vot"])
def test_any_kind_of_column_can_be_written(shell, suffix):
    odd = {
        "curve": [[1.5, 2.5]], "record": [{"a": 1}], "stamp": [b"\xff\x00"], "when": [datetime(2025, 1, 2)],
        "huge": pa.array([2**64 - 1], pa.uint64()), "price": [Decimal("-1.50")], "nothing": [None], "µ": [1],
        "byte": pa.array([255], pa.uint8()), "class": pa.array(["star"]).dictionary_encode(), "separation_arcsec": [7],
    }  # fmt: skip
    pq.write_table(pa.table({"ra": [10.0], "dec": [0.0], "sigma": [0.1], **odd}), "a.parquet")
    Path("b.csv").write_text("ra,dec,sigma\n10,0,0.1\n10.01,0,0.1\n")
    shell.run(f"match a.parquet b.csv --joined j.{suffix}")
    if suffix == "parquet":
        row = pq.read_table("j.parquet").to_pylist()[0]
        assert (row["a_curve"], row["a_stamp"], row["a_huge"]) == ([1.5, 2.5], b"\xff\x00", 2**64 - 1)
    else:
        row = Table.read(f"j.{suffix}")[0]
        assert (row["a_curve"], row["a_stamp"], str(row["a_huge"])) == ("[1.5, 2.5]", "ff00", str(2**64 - 1))
    assert (row["a_byte"], row["a_class"], row["a_separation_arcsec_2"]) == (255, "star", 7)


def test_tables_in_memory_are_joined_as_they_were_when_matched():
    table = stars(3)
    table["mag"] = [1.0, 2.0, 3.0]
    table["mag"].unit = "mag"
    frame = stars(3, seed=1).to_pandas().assign(kind=["a", None, "c"])
    coords = SkyCoord(table["ra"], table["dec"], unit="deg").galactic
    result = sx.match(table, frame, coords, names=["ours", "theirs", "sky"], sigma=0.1)
    table["mag"][:] = 0
    joined = pickle.loads(pickle.dumps(result)).joined
    assert (joined["ours_mag"].to_pylist(), joined["theirs_kind"].to_pylist()) == ([1, 2, 3], ["a", None, "c"])
    assert joined["n_catalogs"].to_pylist() == [3, 3, 3]


def test_a_file_that_changed_after_the_match_is_not_joined(two):
    result = sx.match("a.csv", "b.fits")
    Path("a.csv").write_text("id,ra,dec,sigma\n2,11,1,0.1\n")
    with pytest.raises(sx.InputError, match="has changed"):
        _ = result.joined


def test_a_moving_star_is_compared_where_it_was_at_the_time():
    gaia = {
        "ra": [10.0],
        "dec": [0.0],
        "sigma": 0.001,
        "pmra [mas/yr]": 0.0,
        "pmdec [mas/yr]": 360.0,
        "ref_epoch": 2016,
    }
    old = {"ra": [10.0], "dec": [-0.0016], "sigma": 0.1, "mjd": 51544.5}
    (row,) = sx.match(gaia, old).joined.to_pylist()
    assert row["separation_arcsec"] < 0.01
    assert row["pmdec"] == pytest.approx(360, abs=1)


def test_the_summary_gives_the_share_the_separation_and_the_offset(shell):
    a, b = stars(2000), stars(2000, seed=1)[:1000]
    b["dec"] += 0.1 / 3600
    a.write("a.csv"), b.write("b.csv")
    result = shell.run("match a.csv b.csv --joined j.csv --plot p.png")
    _, rows, matched, share, found, predicted, east, north, chance = next(
        line for line in result.text.replace('"', "").replace(",", "").splitlines() if line.startswith("a ")
    ).split()
    assert (rows, int(matched), share) == ("2000", pytest.approx(1000, abs=3), f"({int(matched) / 2000:.1%})")
    assert float(predicted) == pytest.approx(0.1 * 2**0.5 * 1.1774, rel=0.02)
    assert 1.05 < float(found) / float(predicted) < 1.25
    assert (float(east), float(north)) == (pytest.approx(0, abs=0.02), pytest.approx(-0.1, abs=0.02))
    assert 0 < float(chance) < 10
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_the_chance_matches_expected_are_about_those_found(shell):
    """Half of each catalog is shared, and the errors are wide enough for chance to matter."""
    a, b = stars(3000, sigma=1.5, field_arcmin=20), stars(3000, seed=1, sigma=1.5, field_arcmin=20)
    a["true"] = b["true"] = np.arange(3000)
    a[:2000].write("a.csv"), b[1000:].write("b.csv")
    text = shell.run("match a.csv b.csv --joined j.parquet --join shared").text
    pairs = pq.read_table("j.parquet").to_pydict()
    wrong = sum(x != y for x, y in zip(pairs["a_true"], pairs["b_true"], strict=True))
    assert wrong > 20
    assert float(next(line for line in text.splitlines() if line.startswith("a ")).split()[-1]) == pytest.approx(
        wrong, rel=0.4
    )


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "give --joined FILE"),
        ("--joined a.csv", "both as an input and as an output"),
        ("--joined j.csv --output j.csv", "cannot both go"),
        ("--joined j.csv --plot p.jpg", ".png, .svg or .pdf"),
        ("--joined j.csv --plot absent/p.png", "does not exist"),
    ],
)
def test_outputs_that_cannot_be_written_are_refused_before_the_work(two, shell, flags, cause):
    assert cause in shell.run(f"match a.csv b.fits {flags}", 1 if flags else 2).text
    assert not Path("j.csv").exists()


def test_real_catalogs_keep_every_column(real_data, shell):
    path = real_data / "catalogs/2mass-m31-2412rows.tbl"
    original = Table.read(path, format="ipac")
    joined = sx.match(path, names=["m"]).joined
    for name in original.colnames:
        assert joined[f"m_{name}"].to_pylist() == original[name].tolist(), name


def test_a_list_of_whole_and_other_numbers_stays_numbers():
    catalog = {"ra": [10.5, 11], "dec": [0, 0.0], "sigma": 0.1, "r": [20, 20.5], "big": [2**60 + 1, 0.5]}
    joined = sx.match(catalog, {"ra": [10.5], "dec": [0.0], "sigma": 0.1}).joined.to_pydict()
    assert [joined[f"catalog1_{name}"] for name in ("ra", "dec", "r")] == [[10.5, 11], [0, 0], [20, 20.5]]
    assert joined["catalog1_big"] == [str(2**60 + 1), "0.5"]
