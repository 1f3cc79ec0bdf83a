import csv
import random

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits, votable
from astropy.table import Table

from stream_xmatch._base.errors import SettingsError, XMatchError
from stream_xmatch._io.writers.tables import write_tables
from tests.inputs.reading import ids, load, rows

SUFFIXES = [".csv", ".tsv", ".ecsv", ".parquet", ".fits", ".vot", ".csv.gz", ".FITS.gz"]
FORMULAS = ["=1+1", "+SUM(A1)", "-2+3", "@cmd", "\t=1", "\r=1", "'=1", "''-x"]


def detections(names, **more):
    size = len(names)
    columns = {"detection_id": names, "exposure_id": [1] * size, "ra": [1.5] * size, "dec": [-2.0] * size}
    table = pa.table(columns | {"sigma": [250.0] * size} | more)
    units = {"ra": "deg", "dec": "deg", "sigma": "mas"}
    return table.cast(pa.schema(f.with_metadata({"unit": units.get(f.name, "")}) for f in table.schema))


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("seed", range(3))
def test_what_is_written_reads_back_with_the_same_ids(tmp_path, suffix, seed):
    rng = random.Random(seed)
    words = ["".join(rng.choices("a1 ,;\t\n\"'#=-<&é星⭐\\|", k=rng.randrange(9))) + "x" for _ in range(60)]
    texts = [*FORMULAS, "007", "NA", "#1", *words, None]
    numbers = [-(2**63), 2**63 - 1, *(rng.getrandbits(63) for _ in texts[3:]), None]
    ra = [rng.uniform(0, 360) for _ in texts]
    table = detections(texts, exposure_id=numbers, ra=ra, mjd=[None, *ra[1:]])
    write_tables([table[:5], table[:0], table[5:]], tmp_path / f"t{suffix}")
    batch = load(tmp_path / f"t{suffix}")
    assert batch.rejects == []
    assert [(*row[1:3], row[4], row[9]) for row in rows(batch)] == list(
        zip(texts, numbers, ra, [None, *ra[1:]], strict=True)
    )


@pytest.mark.parametrize("suffix", [".ecsv", ".fits", ".vot"])
def test_astropy_reads_values_units_and_nulls(tmp_path, suffix):
    more = {
        "count": pa.array([None, -(2**31)], pa.int32()),
        "proved": [True, False],
        "p": pa.array([0.5, None], "float32"),
    }
    write_tables([detections(["a b", "=c"], exposure_id=[2**62 + 1, None], **more)], path := tmp_path / f"t{suffix}")
    if suffix == ".fits":
        with fits.open(path) as hdus:
            hdus.verify("exception")
    if suffix == ".vot":
        votable.parse(path, verify="exception")
    table = Table.read(path, format={".vot": "votable", ".fits": "fits", ".ecsv": "ascii.ecsv"}[suffix])
    assert (table["ra"].unit, table["sigma"].unit) == ("deg", "mas")
    assert list(table["detection_id"]) == ["a b", "=c"]
    assert [np.ma.asarray(table[name]).tolist() for name in ("exposure_id", *more)] == [
        [2**62 + 1, None], [None, -(2**31)], [True, False], [0.5, None],
    ]  # fmt: skip


def test_parquet_keeps_types_and_units(tmp_path):
    table = detections(["a", None])
    write_tables([table], tmp_path / "t.parquet")
    assert pq.read_table(tmp_path / "t.parquet").equals(table)
    assert load(tmp_path / "t.parquet").detections.ra_err.tolist() == [0.25, 0.25]
    assert Table.read(tmp_path / "t.parquet")["sigma"].unit == "mas"


def test_no_cell_of_a_csv_file_is_a_formula(tmp_path):
    write_tables([detections([*FORMULAS, "-12"], **{"=name": [-1.5] * 9})], tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(newline="") as file:
        header, *lines = csv.reader(file)
    assert [line[0] for line in lines] == [*("'" + formula for formula in FORMULAS), "-12"]
    assert (header[-1], lines[0][-1]) == ("'=name", "-1.5")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_empty_table_keeps_its_columns(tmp_path, suffix):
    write_tables([detections(["a"])[:0]], tmp_path / f"t{suffix}")
    assert ids(load(tmp_path / f"t{suffix}")) == []


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".fits", ".vot"])
def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path, suffix):
    def tables():
        yield detections(["a"])
        raise OSError(28, "No space left on device")

    (path := tmp_path / f"t{suffix}").write_text("old")
    with pytest.raises(XMatchError, match="No space left"):
        write_tables(tables(), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_fits_refuses_an_id_that_it_would_change(tmp_path):
    with pytest.raises(XMatchError, match=r"'a ' exactly.*\.parquet"):
        write_tables([detections(["a "])], tmp_path / "t.fits")


@pytest.mark.parametrize(("name", "cause"), [("t.xlsx", "must end in"), ("none/t.csv", "does not exist")])
def test_a_bad_name_is_refused(tmp_path, name, cause):
    with pytest.raises(SettingsError, match=cause):
        write_tables([detections(["a"])], tmp_path / name)


@pytest.mark.parametrize("suffix", [".ecsv", ".vot", ".parquet"])
@pytest.mark.parametrize("odd", ["\n#", "\n\n", " \n ", "\r", "\u2028", "\x85", "\x0b", "\x1c", "\x1b"], ids=ascii)
def test_astropy_reads_text_and_names_with_line_breaks_and_control_characters(tmp_path, suffix, odd):
    names = [f'a{odd}"é', "12", "plain"]
    write_tables([detections(names, **{f"my{odd}survey_ra": [f"x{odd}y", None, "z"]})], path := tmp_path / f"t{suffix}")
    table = Table.read(path)
    assert list(table["detection_id"]) == names
    assert table.colnames[-1].endswith("survey_ra")
    assert list(table.columns[-1][::2]) == [f"x{odd}y", "z"]
    assert ids(load(path)) == [names[0], 12, "plain"]
