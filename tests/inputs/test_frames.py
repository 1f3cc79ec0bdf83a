"""Frames, wherever they are declared. Astropy gives the right values."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import QTable, Table

from stream_xmatch import InputError, SettingsError
from stream_xmatch._io.memory import read_table
from stream_xmatch._io.options import ReadOptions
from tests.inputs.reading import load

FK4, FK5_1975 = {"frame": "fk4"}, {"frame": "fk5", "equinox": "J1975"}
ICRS, GALACTIC, ECLIPTIC = ({"frame": name} for name in ("icrs", "galactic", "barycentricmeanecliptic"))


def assert_read_as(batch, frame):
    d, expected = batch.detections, SkyCoord(150, 2, unit="deg", **frame).icrs
    assert SkyCoord(d.ra, d.dec, unit="deg").separation(expected).arcsec < 1e-4


@pytest.mark.parametrize(
    ("names", "frame"),
    [
        ("GLON,GLAT", GALACTIC), ("l,b", GALACTIC), ("gal_l,gal_b", GALACTIC), ("ecl_lon,ecl_lat", ECLIPTIC),
        ("SGL,SGB", {"frame": "supergalactic"}), ("RAB1950,DEB1950", FK4),
        ("RA1900,DE1900", {"frame": "fk4", "equinox": "B1900"}),
    ],
)  # fmt: skip
def test_a_columns_name_gives_its_frame(table, names, frame):
    assert_read_as(table(f"{names},sigma\n150,2,0.1\n"), frame)


def test_equatorial_columns_are_preferred_unless_the_user_chooses(table):
    text = "l,b,RA1950,DE1950,RAJ2000,DEJ2000,sigma\n1,1,1,1,150,2,0.1\n"
    assert_read_as(table(text), ICRS)
    text = "l,b,ra,dec,sigma\n150,2,1,1,0.1\n"
    assert_read_as(table(text, columns={"ra": "l", "dec": "b"}), GALACTIC)
    assert_read_as(table(text, frame={"t.csv": "galactic"}), GALACTIC)


@pytest.mark.parametrize(
    ("names", "given", "frame"),
    [
        ("ra,dec", "B1950", FK4), ("ra,dec", "1950", FK4), ("ra,dec", "FK4", FK4), ("ra,dec", "fk5 1975", FK5_1975),
        ("ra,dec", "J2000.", ICRS), ("ra,dec", "galactic", ICRS), ("RAJ2000,DEJ2000", "B1950", ICRS),
        ("RAJ2000,DEJ2000", {"t.csv": "B1950"}, FK4), ("lon,lat", "ecliptic", ECLIPTIC),
        ("ra,dec", {"t.csv": "galactic"}, GALACTIC), ("RA1950,DE1950", {"t.csv": "icrs"}, ICRS),
    ],
)  # fmt: skip
def test_a_flag_for_all_yields_to_a_table_and_one_for_the_file_does_not(table, names, given, frame):
    assert_read_as(table(f"{names},sigma\n150,2,0.1\n", frame=given), frame)


def test_a_longitude_needs_a_frame_and_a_frame_must_be_known(table):
    with pytest.raises(InputError, match="--frame galactic"):
        table("lon,lat,sigma\n150,2,0.1\n")
    for frame in ("altaz", "fk4 99", ""):
        with pytest.raises(SettingsError, match="--frame takes"):
            ReadOptions(frame=frame)


def test_a_galactic_longitude_is_never_in_hours(table):
    assert_read_as(table("GLON,GLAT,sigma\n150:00:00,02:00:00,0.1\n"), GALACTIC)


@pytest.mark.parametrize("lat", [-60, 2, 89.9])
def test_errors_turn_with_a_galactic_frame(table, lat):
    d = table(f"l,b,dl,db\n150,{lat},0.1,2\n", columns={"ra_err": "dl:arcsec", "dec_err": "db"}).detections
    here, north = SkyCoord(150, [lat, lat + 1e-5], unit="deg", frame="galactic").icrs
    cross = (d.ra_err * d.dec_err * d.corr)[0]
    variances, axes = np.linalg.eigh([[d.ra_err[0] ** 2, cross], [cross, d.dec_err[0] ** 2]])
    np.testing.assert_allclose(np.sqrt(variances), [0.1, 2])
    assert np.sin(np.arctan2(*axes[:, 1]) - here.position_angle(north).rad) == pytest.approx(0, abs=1e-4)


def fits_file(tmp_path, own, primary=(), names=("RA", "DEC")):
    hdu = fits.BinTableHDU(Table([[150.0], [2.0]], names=names))
    hdu.header.update(own)
    first = fits.PrimaryHDU()
    first.header.update(dict(primary))
    fits.HDUList([first, hdu]).writeto(tmp_path / "t.fits")
    return tmp_path / "t.fits"


@pytest.mark.parametrize(
    ("own", "primary", "frame"),
    [
        ({"RADECSYS": "FK4"}, {}, FK4), ({"EQUINOX": "B1950"}, {}, FK4), ({"EQUINOX": "1950.0"}, {}, FK4),
        ({"EQUINOX": "J2000"}, {}, ICRS), ({"EQUINOX": 2000}, {"EQUINOX": 1950}, ICRS), ({}, {"EPOCH": 1950}, FK4),
        ({"EQUINOX": 1950}, {"RADESYS": "ICRS"}, FK4), ({"EQUINOX": 1975}, {"RADESYS": "FK5"}, FK5_1975),
        ({"EPOCH": 2015.5}, {}, ICRS), ({"EPOCH": 1950, "EQUINOX": 2000}, {}, ICRS), ({"EQUINOX": 0}, {}, ICRS),
        ({"RADESYS": "FK4-NO-E"}, {}, {"frame": "fk4noeterms"}), ({"EQUINOX": None}, {}, ICRS),
        ({"RADE1": "ICRS", "EQUINOX": 1950}, {}, ICRS), ({"EQUI1": 1950}, {"RADESYS": "ICRS"}, FK4),
    ],
)  # fmt: skip
def test_fits_keywords_give_the_frame(tmp_path, own, primary, frame):
    assert_read_as(load(fits_file(tmp_path, own, primary), sigma=0.1), frame)


def test_a_files_equinox_leaves_its_galactic_columns_alone(tmp_path):
    assert_read_as(load(fits_file(tmp_path, {"EQUINOX": 1950}, names=("GLON", "GLAT")), sigma=0.1), GALACTIC)


def test_an_axis_type_gives_a_chosen_column_its_frame(tmp_path):
    path = fits_file(tmp_path, {"TCTYP1": "GLON-CAR"}, names=("X", "Y"))
    assert_read_as(load(path, sigma=0.1, columns={"ra": "X", "dec": "Y"}), GALACTIC)


def test_a_table_that_astropy_read_keeps_its_keywords(tmp_path):
    table = Table.read(fits_file(tmp_path, {"EQUINOX": 1950}))
    assert_read_as(read_table(table, ReadOptions(sigma=0.1)), FK4)
    table.write(tmp_path / "t.ecsv")
    assert_read_as(load(tmp_path / "t.ecsv", sigma=0.1), FK4)


def test_a_frame_that_cannot_be_converted_is_refused_with_a_way_out(tmp_path):
    path = fits_file(tmp_path, {"RADESYS": "GAPPT"})
    with pytest.raises(InputError, match=r"'gappt J2000'.*--frame .*t.fits:icrs"):
        load(path, sigma=0.1)
    assert_read_as(load(path, sigma=0.1, frame={"t.fits": "icrs"}), ICRS)


def votable(systems, ref="", group=""):
    fields = "".join(f'<FIELD ID="{name}" name="{name}" datatype="double" {ref}/>' for name in ("ra", "dec"))
    return (
        f'<VOTABLE version="1.4"><RESOURCE>{systems}<TABLE>{group}{fields}'
        "<DATA><TABLEDATA><TR><TD>150</TD><TD>2</TD></TR></TABLEDATA></DATA></TABLE></RESOURCE></VOTABLE>"
    )


OLD, NEW = '<COOSYS ID="old" system="eq_FK4" equinox="B1950."/>', '<COOSYS ID="new" system="ICRS"/>'


@pytest.mark.parametrize(
    ("text", "frame"),
    [
        (votable(OLD), FK4),
        (votable('<COOSYS ID="s" system="FK5" equinox="1975"/>'), FK5_1975),
        (votable('<COOSYS ID="s" system="galactic"/>'), ICRS),
        (votable(OLD + NEW, 'ref="new"'), ICRS),
        (votable("").replace("<RESOURCE>", f"<RESOURCE>{OLD}</RESOURCE><RESOURCE>"), ICRS),
        (votable("").replace("<RESOURCE>", f"{OLD}<RESOURCE>"), FK4),
        (votable(OLD + NEW, group='<GROUP ref="old"><FIELDref ref="ra"/><FIELDref ref="dec"/></GROUP>'), FK4),
    ],
)
def test_a_votable_gives_the_frame(table, text, frame):
    assert_read_as(table(text, "t.vot", sigma=0.1), frame)


def test_several_systems_that_nothing_refers_to_get_a_warning(table, caplog):
    assert_read_as(table(votable(OLD + NEW).replace('"ra"', '"RAJ2000"'), "t.vot", sigma=0.1), ICRS)
    assert "WARNING" not in caplog.text
    assert_read_as(table(votable(OLD + NEW), "t.vot", sigma=0.1), ICRS)
    assert "--frame" in caplog.text


@pytest.mark.parametrize("keyword", ['EQUINOX = "1950"', "equinox=B1950 / old", "COORD_SYSTEM = 'Equatorial B1950'"])
def test_ipac_keywords_give_the_frame(table, keyword):
    assert_read_as(table(f"\\{keyword}\n|  ra|  dec|\n  150    2\n", "t.tbl", sigma=0.1), FK4)


@pytest.mark.parametrize("suffix", ["fits", "ecsv", "parquet"])
@pytest.mark.parametrize("frame", [ICRS, FK4, FK5_1975, GALACTIC, ECLIPTIC, {"frame": "fk4", "obstime": "J1980"}])
def test_a_skycoord_column_keeps_its_frame(tmp_path, suffix, frame):
    QTable({"where": SkyCoord([150], [2], unit="deg", **frame)}).write(tmp_path / f"t.{suffix}")
    assert_read_as(load(tmp_path / f"t.{suffix}", sigma=0.1), frame)


def test_a_skycoord_brings_its_motion_and_epoch(tmp_path):
    motion = {"pm_ra_cosdec": [3] * u.mas / u.yr, "pm_dec": [4] * u.mas / u.yr}
    QTable({"sky": SkyCoord([150] * u.deg, [2] * u.deg, obstime="J2016", **motion)}).write(tmp_path / "t.ecsv")
    d = load(tmp_path / "t.ecsv", sigma=0.1).detections
    assert (d.motion[0, :2].tolist(), d.mjd[0]) == ([3, 4], pytest.approx(57388.5))
