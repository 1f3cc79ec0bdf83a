"""One catalog in many files, folders or tables."""

import tarfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.table import Table

import stream_xmatch as sx
from stream_xmatch._run.match import reading
from tests.catalogs.support import CASES, stars
from tests.inputs.reading import load


@pytest.fixture(autouse=True)
def _reference(shell):
    stars(seed=1).write("ref.csv")


def halves():
    """With ids that start again."""
    parts = stars()[:20], stars()[20:]
    for part in parts:
        part["id"] = np.arange(20)
    return parts


def write_parquet(table, name):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table({key: np.asarray(table[key]) for key in table.colnames}), name)


def surveys():
    return set(pq.read_table("out.parquet")["survey"].to_pylist())


@pytest.mark.parametrize(
    "names",
    [
        ("cat/tile=1/a.parquet", "cat/tile=2/a.parquet"),
        ("cat/part-00000.parquet", "cat/part-00001.parquet"),
        ("cat/part.0.parquet", "cat/part.1.parquet"),
    ],
)
def test_a_partitioned_folder_is_one_catalog(names, shell):
    for part, name in zip(halves(), names, strict=True):
        write_parquet(part, name)
    if "00000" in names[0]:
        Path("cat/_SUCCESS").touch()
    result = shell.match("ref.csv cat --sigma cat:0.2")
    assert (result.counts, result.warnings, surveys()) == ((40, 40), [], {"ref", "cat"})


def test_other_parquet_files_in_a_folder_stay_catalogs_of_their_own(shell):
    write_parquet(stars(), "cat/gaia.parquet"), write_parquet(stars(seed=2), "cat/wise.parquet")
    assert (shell.match("ref.csv cat").counts, surveys()) == ((40, 40), {"ref", "gaia", "wise"})


def test_a_folders_name_is_a_column_and_can_tell_exposures_apart(shell):
    write_parquet(stars(), "cat/visit=7/band=g/p.parquet"), write_parquet(stars(seed=2), "cat/visit=8/band=r/p.parquet")
    rows = sx.match("ref.csv", "cat", with_columns=True).detections.slice(40).to_pydict()
    assert (rows["exposure_id"], rows["cat_band"]) == ([7] * 40 + [8] * 40, ["g"] * 40 + ["r"] * 40)
    assert len(set(rows["object_id"])) == 40


@pytest.mark.parametrize("given", ["collection", "collection/main", "."])
def test_a_hats_catalog_is_read_without_its_margin_and_maps(given, shell):
    for number, part in enumerate(halves()):
        part.rename_columns(["ra", "dec"], ["x", "y"])
        write_parquet(part, f"in/collection/main/dataset/Norder=0/Dir=0/Npix={number}.parquet")
        write_parquet(part, f"in/collection/margin/dataset/Norder=0/Dir=0/Npix={number}.parquet")
    write_parquet(halves()[0], "in/collection/main/dataset/data_thumbnail.parquet")
    Path("in/collection/main/hats.properties").write_text("#HATS\nhats_col_ra=x\nhats_col_dec = y\n")
    Path("in/collection/main/partition_info.csv").write_text("Norder,Npix\n0,0\n0,1\n")
    Path("in/collection/collection.properties").write_text("hats_primary_table_url=main\n")
    result = shell.match(f"ref.csv in/{given}")
    assert (result.counts, set(result.sizes.values()), result.warnings, len(surveys())) == ((40, 40), {2}, [], 2)
    assert "40 stored" in shell.run(f"replay in/{given} --state sky --column detection_id=").text


@pytest.mark.parametrize("flags", ["--name 't*.csv:tiles'", "--name t0.csv:tiles --name t1.csv:tiles"])
@pytest.mark.parametrize("held_rows", [5, 1000])
def test_files_with_one_name_are_one_catalog(flags, held_rows, shell, monkeypatch):
    monkeypatch.setattr(reading, "_HELD_ROWS", held_rows)
    for number, part in enumerate(halves()):
        part.write(f"t{number}.csv")
    result = shell.match(f"t0.csv ref.csv t1.csv {flags}")
    assert (result.counts, result.warnings, surveys()) == ((40, 40), [], {"ref", "tiles"})


def test_the_tables_of_an_archive_can_be_one_catalog(shell):
    with tarfile.open("tiles.tar", "w") as archive:
        for number, part in enumerate(halves()):
            part.write(f"t{number}.csv")
            archive.add(f"t{number}.csv")
    advice = shell.match("ref.csv tiles.tar", 1).advice("--name")
    assert shell.match(f"ref.csv tiles.tar {advice}").counts == (40, 40)


def test_ids_that_are_distinct_across_the_pieces_are_kept():
    first, second = halves()
    second["id"] += 100
    assert sx.match([first, second]).detections["detection_id"].to_pylist() == [*range(20), *range(100, 120)]


def write_fits(*names):
    hdus = [fits.BinTableHDU(part, name=name) for part, name in zip(halves(), names, strict=True)]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("cat.fits")


@pytest.mark.parametrize("flags", ["--table EAST --table WEST", "--table 1 --table 2", "--table all"])
def test_every_table_that_is_chosen_is_read(flags, shell):
    write_fits("EAST", "WEST")
    assert "--table all" in shell.match("ref.csv cat.fits", 1).text
    result = shell.match(f"ref.csv cat.fits {flags} --column cat.fits:detection_id=")
    assert (result.counts, result.warnings) == ((40, 40), [])


def test_tables_of_one_name_are_read_together(shell):
    write_fits("OBJECTS", "OBJECTS")
    assert shell.match("ref.csv cat.fits").counts == (40, 40)


def test_the_chips_of_a_mosaic_are_one_exposure_in_a_stream_too():
    d = load(CASES / "catalogs/ldac_two_chips.fits.gz").detections
    assert (len(set(d.detection_id.values())), len(set(d.exposure_id.values()))) == (20, 1)


def test_windowed_positions_go_with_their_own_errors():
    plain = {"ALPHA_J2000": 10, "DELTA_J2000": 5, "ERRA_WORLD": 1e-4, "ERRB_WORLD": 1e-4, "ERRTHETA_J2000": 0}
    windowed = {name.replace("_", "WIN_"): 2 * value for name, value in plain.items()}

    def read(*parts):
        table = Table([{name: float(value) for part in parts for name, value in part.items()}])
        for column in table.columns.values():
            column.unit = "deg"
        (row,) = sx.match(table).detections.to_pylist()
        return row["ra"], round(row["ra_err_arcsec"], 6)

    assert read(plain, windowed) == (20, 0.72)
    assert read(plain, {name: value for name, value in windowed.items() if "ERR" in name}) == (10, 0.36)


def test_a_name_can_choose_a_preset_but_not_take_one_away(shell):
    Path("curve.csv").write_text("mjd,expid,ra,dec,sigmapsf\n60000,1,150,2,0.1\n60001,2,150,2,0.1\n")
    assert "--name curve.csv:ztf" in shell.match("ref.csv curve.csv", 1).text
    shell.match("ref.csv curve.csv --name curve.csv:ztf")
    assert surveys() == {"ref", "ztf"}
    result = shell.match(f"{CASES}/catalogs/fink_api_prefixed.csv --name fink")
    assert (surveys(), result.warnings) == ({"ztf"}, ["--name fink had no effect: the input names its own survey"])
