"""Tables that astropy, pandas and Arrow write or hold."""

import gzip
import random

import astropy.units as u
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time

from stream_xmatch._base.errors import InputError
from stream_xmatch._core.detections import TAI
from stream_xmatch._io.memory import read_table
from stream_xmatch._io.options import ReadOptions
from tests.inputs.reading import ids, load, rows

BIG = 2**62 + 1
EXPECTED = [
    ("table", BIG, "night a", None, 10.5, -2.25, 0.25, 0.25, 0, None, 0),
    ("table", None, "b", None, 11.5, 3.0, None, None, 0, None, 0),
]
COLUMNS = {"id": [BIG, None], "visit": ["night a", "b"], "ra": [10.5, 11.5], "dec": [-2.25, 3], "sigma": [0.25, None]}


def stars():
    columns = {**COLUMNS, "id": MaskedColumn([BIG, 5], mask=[0, 1]), "sigma": MaskedColumn([250.0, 1], mask=[0, 1])}
    return Table(columns, units={"ra": "deg", "dec": "deg", "sigma": "mas"})


def in_memory(table, **options):
    return read_table(table, ReadOptions(**options), "stars")


@pytest.mark.parametrize(
    "options",
    [
        {"format": "fits"},
        {"format": "votable"},
        {"format": "votable", "tabledata_format": "binary2"},
        {"format": "ascii.ecsv"},
        {"format": "ascii.ecsv", "delimiter": ","},
        {"format": "ascii.ipac"},
    ],
    ids=lambda options: "-".join(options.values()),
)
def test_astropys_formats_keep_ids_units_and_nulls(tmp_path, table, options):
    stars().write(tmp_path / "t", **options)
    assert rows(load(tmp_path / "t")) == EXPECTED
    assert rows(table(gzip.compress((tmp_path / "t").read_bytes()), "t.gz")) == EXPECTED


@pytest.mark.parametrize("kind", ["fits", "votable", "ascii.ecsv", "ascii.ipac", "parquet"])
def test_a_damaged_table_is_read_or_refused_but_never_crashes(tmp_path, table, kind):
    stars().filled().write(tmp_path / "t", format=kind)
    data, rng, refused = (tmp_path / "t").read_bytes(), random.Random(kind), 0
    places = [at for at in range(len(data)) if data[at : at + 4] not in (b"    ", bytes(4))]
    for _ in range(100):
        damaged, at = bytearray(data), rng.choice(places)
        damaged[at : at + 1] = rng.choice([rng.randbytes(1), b"9", b" ", b"-", b"\n", b""])
        try:
            batch = table(bytes(damaged), "damaged")
            assert all(batch.trace(row)[1] for row in range(len(batch.detections)))
        except InputError:
            refused += 1
    assert refused > 0


def test_units_are_found_in_astropys_parquet(tmp_path):
    stars()[:1].filled().write(tmp_path / "t.parquet")
    assert rows(load(tmp_path / "t.parquet")) == EXPECTED[:1]


@pytest.mark.parametrize(
    "make",
    [
        lambda: COLUMNS,
        stars,
        lambda: QTable(stars()),
        lambda: pa.table(COLUMNS),
        lambda: pa.concat_tables([pa.table(COLUMNS)[:1], pa.table(COLUMNS)[1:]]),
        lambda: pa.record_batch(COLUMNS),
        lambda: pd.DataFrame({**COLUMNS, "id": pd.array([BIG, None], "Int64")}).astype({"visit": "category"}),
        lambda: pd.DataFrame({**COLUMNS, "id": pd.array([BIG, None], object)}).set_index("id"),
    ],
)
def test_tables_in_memory_keep_ids_units_and_nulls(make):
    assert rows(in_memory(make())) == EXPECTED


def test_a_structured_array_and_single_values_are_taken():
    array = np.array([(2**64 - 1, 1.0, 2.0)], [("id", ">u8"), ("ra", ">f8"), ("dec", "f4")])
    assert ids(in_memory(array, sigma=1.0)) == [str(2**64 - 1)]
    batch = in_memory({"id": [BIG, "a", 3.0], "visit": "v", "ra": [1, 2, 3], "dec": 0, "sigma": 500 * u.mas})
    assert [(*row[1:3], row[6]) for row in rows(batch)] == [(BIG, "v", 0.5), ("a", "v", 0.5), (3, "v", 0.5)]
    assert rows(in_memory({"ra": [], "dec": [], "sigma": []})) == []


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"id": np.array([BIG, 1.0])}, "rounded"),
        ({"id": np.array([2**24, 1], np.float32)}, "rounded"),
        ({"id": [1.5, 2.5]}, "fractions"),
        ({"id": np.array([b"\xff", b"a"])}, "UTF-8"),
        ({"ra": [1.0]}, "has 1"),
        ({"ra": np.ones((2, 2))}, "arrays"),
        ({"ra": [True, False]}, "not numbers"),
        ({"ra": [1, 2] * u.kg}, "'kg'"),
    ],
)
def test_a_column_that_cannot_be_used_is_named(change, cause):
    with pytest.raises(InputError, match=cause):
        in_memory(COLUMNS | change)


def test_small_whole_floats_are_exact_ids():
    assert ids(in_memory(COLUMNS | {"id": np.array([12.0, np.nan])})) == [12, None]


def test_what_is_no_table_is_refused():
    with pytest.raises(InputError, match="not list"):
        in_memory([1, 2])


def test_coordinates_and_times_bring_their_frame_and_scale(tmp_path):
    sky = SkyCoord([10.0], [20.0], unit="deg").transform_to("fk4")
    table = QTable({"coord": sky, "sigma": [1.0], "time": Time(["2025-11-22T06:00:00"], scale="tai")})
    table.write(tmp_path / "t.ecsv")
    for batch in (in_memory(table), load(tmp_path / "t.ecsv")):
        (row,) = rows(batch)
        assert (*row[4:6], *row[9:]) == pytest.approx((10, 20, 61001.25, TAI), abs=1e-7)


def test_timestamps_are_times(tmp_path):
    frame = pd.DataFrame({"ra": [1.0], "dec": 2, "sigma": 1, "time": pd.Timestamp("2025-11-22 07:00", tz="Etc/GMT-1")})
    frame.to_parquet(tmp_path / "t.parquet")
    assert (
        in_memory(frame).detections.mjd.tolist() == load(tmp_path / "t.parquet").detections.mjd.tolist() == [61001.25]
    )


def test_a_row_of_a_binary_table_is_traced_by_number_and_values(tmp_path):
    pq.write_table(pa.table(COLUMNS), tmp_path / "t.parquet")
    origin, payload = load(tmp_path / "t.parquet").trace(0)
    assert origin.endswith("t.parquet row 1")
    assert f'"id": {BIG}'.encode() in payload


def test_one_of_several_fits_tables_must_be_chosen(tmp_path):
    hdus = [fits.BinTableHDU(Table({"id": [i], "ra": [1.0], "dec": [2.0]}), name=f"CCD{i}") for i in (7, 8)]
    fits.HDUList([fits.PrimaryHDU(np.zeros((2, 2))), *hdus]).writeto(path := tmp_path / "t.fits")
    with pytest.raises(InputError, match=r"--table.*CCD7"):
        load(path, sigma=1.0)
    with pytest.raises(InputError, match="no table 'CCD9'"):
        load(path, sigma=1.0, table="CCD9")
    assert ids(load(path, sigma=1.0, table="ccd8")) == ids(load(path, sigma=1.0, table="2")) == [8]


def test_fits_keywords_and_scaled_columns_are_honoured(tmp_path):
    hdu = fits.BinTableHDU(Table({"id": np.array([2**63 + 1], np.uint64), "x": [1.0], "y": [2.0], "mjd": [6e4]}))
    hdu.header.update(TUCD2="pos.eq.ra", TUCD3="pos.eq.dec", TIMESYS="TAI", EQUINOX=2000.0)
    hdu.writeto(tmp_path / "t.fits")
    (row,) = rows(load(tmp_path / "t.fits", sigma=1.0))
    assert (row[1], *row[4:6], row[10]) == (str(2**63 + 1), 1, 2, TAI)


def test_a_blank_in_an_ascii_fits_table_is_not_a_zero(tmp_path, table):
    columns = [fits.Column(name, "F8.3", array=[1.5, 77.125]) for name in ("ra", "dec")]
    fits.TableHDU.from_columns(columns).writeto(tmp_path / "t.fits")
    batch = table((tmp_path / "t.fits").read_bytes().replace(b"77.125", b" " * 6), sigma=1.0)
    assert [row[4] for row in rows(batch)] == [1.5, None]


def test_a_fits_file_that_is_cut_short_or_has_no_table_is_an_error(tmp_path, table):
    Table({"ra": np.ones(1000), "dec": np.ones(1000)}).write(tmp_path / "t.fits")
    data = (tmp_path / "t.fits").read_bytes()
    with pytest.raises(InputError, match="cut short"):
        table(data[:-5000], sigma=1.0)
    with pytest.raises(InputError, match="holds no table"):
        table(data[:2880])


VOTABLE = """<?xml version="1.0" encoding="{encoding}"?>
<VOTABLE version="1.4"><RESOURCE><TIMESYS ID="t" timeorigin="MJD-origin" timescale="TAI" refposition="TOPOCENTER"/>
<TABLE name="empty"><FIELD name="a" datatype="int"/></TABLE>
<TABLE name="stars">
<FIELD name="Star" ucd="meta.id;meta.main" datatype="unicodeChar" arraysize="*"/>
<FIELD name="_RAJ2000" ucd="pos.eq.ra" datatype="double" unit="deg"/>
<FIELD name="east" ucd="pos.eq.ra;meta.main" datatype="char" arraysize="*" unit='"h:m:s"'/>
<FIELD name="north" ucd="POS_EQ_DEC_MAIN" datatype="double" unit="deg"/>
<FIELD name="e" ucd="stat.error;pos.eq" datatype="double" unit="10mas"/>
<FIELD name="when" ucd="time.epoch" datatype="double" unit="d" ref="t"/>
<DATA><TABLEDATA><TR><TD>Étoile</TD><TD>9</TD><TD>02 00 00</TD><TD>5</TD><TD>50</TD><TD>60000.5</TD></TR>
</TABLEDATA></DATA>
</TABLE></RESOURCE></VOTABLE>"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "mac-roman"])
def test_a_votable_is_mapped_by_its_ucds(table, encoding):
    batch = table(VOTABLE.format(encoding=encoding).encode(encoding), "t.xml", catalog=True)
    assert rows(batch) == [("table", "Étoile", 1, None, 30, 5, 0.5, 0.5, 0, 60000.5, TAI)]


def test_a_damaged_votable_or_ecsv_header_is_an_error(table):
    with pytest.raises(InputError, match="cut short"):
        table(VOTABLE.format(encoding="utf-8")[:-40], "t.xml")
    with pytest.raises(InputError, match="damaged YAML header"):
        table("# %ECSV 1.0\n# ---\n# datatype: [{nam\nra dec\n", "t.ecsv")
