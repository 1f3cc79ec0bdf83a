"""A name is checked against a column's unit and values, and ordinary spellings of positions and times are read."""

import gzip
import math

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.time import Time

from stream_xmatch import InputError, SettingsError
from stream_xmatch._core.detections import TAI
from stream_xmatch._io.options import ReadOptions
from tests.inputs.reading import codes, ids, load


def exposures(batch):
    return len(set(batch.detections.exposure_id.values()))


@pytest.mark.parametrize(
    ("header", "values", "expected", "warns"),
    [
        ("exposure", (1, 2, 3), 3, False),
        ("exposure", (2024110800001, 2024110800009, 2024110800500), 3, False),
        ("exposure", (60000.25, 60001.25, 60002.25), 3, False),
        ("exposure [s]", (1, 2, 3), 1, False),
        ("exposure (ks)", (1, 2, 3), 1, False),
        ("exposure", (412.5, 415.1, 80.7), 1, True),
        ("exposure", (412, 9415, 80), 3, True),
        ("exposure", (30, 30, 300), 2, True),
    ],
)
def test_a_column_named_exposure_may_be_a_duration(table, caplog, header, values, expected, warns):
    text = f"ra,dec,sigma,{header}\n" + "".join(f"{10 + i},0,0.1,{value}\n" for i, value in enumerate(values))
    assert (exposures(table(text, catalog=True)), "in seconds" in caplog.text) == (expected, warns)
    assert exposures(table(text, catalog=True, columns={"exposure_id": header})) == len(set(values))


def test_times_show_whether_it_is_one(table, caplog):
    text = "ra,dec,sigma,exposure,mjd\n10,0,0.1,30,60000\n11,0,0.1,30,{}\n"
    assert (table(text.format(60000)).detections.exposure_id.values(), caplog.text.count("WARNING")) == ([30, 30], 0)
    assert exposures(table(text.format(60001))) == 2


@pytest.mark.parametrize("header", ["sigma [km/s],z", "sigma (km s-1),z", "sigma [mJy],z", "sigma,e_sigma"])
def test_a_sigma_that_measures_something_else_is_no_error(table, caplog, header):
    text = f"ra,dec,{header}\n10,0,5,1\n"
    assert (table(text, sigma=0.2).detections.ra_err[0], "WARNING" in caplog.text) == (0.2, False)
    with pytest.raises(InputError, match="--sigma ARCSEC"):
        table(text)


def test_a_wide_sigma_with_no_unit_is_doubted(table, caplog):
    text = "ra,dec,sigma\n10,0,155\n"
    assert table(text, sigma=0.2).detections.ra_err[0] == 0.2
    assert table(text).detections.ra_err[0] == 155
    assert caplog.text.count("sigma=sigma:arcsec") == 2
    caplog.clear()
    assert table(text, columns={"sigma": "sigma:arcsec"}).detections.ra_err[0] == 155
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize(
    ("kind", "circle", "interval"),
    [
        ("sigma", 1, 1),
        ("radial", math.sqrt(2), math.sqrt(2)),
        ("90%", 2.146, 1.645),
        ("95 %", 2.448, 1.96),
        ("3sigma", 3, 3),
    ],
)
def test_an_error_kind_gives_one_sigma(table, kind, circle, interval):
    assert table("ra,dec,sigma\n10,0,1\n", error_kind=kind).detections.dec_err[0] == pytest.approx(1 / circle, rel=1e-3)
    d = table("ra,dec,ra_err_arcsec,dec_err_arcsec\n10,0,1,2\n", error_kind=kind).detections
    assert (d.ra_err[0], d.dec_err[0]) == pytest.approx((1 / interval, 2 / interval), rel=1e-3)


@pytest.mark.parametrize("kind", ["90", "100%", "0.9%", "wide", ""])
def test_an_unknown_error_kind_is_refused(kind):
    with pytest.raises(SettingsError, match="--error-kind takes"):
        ReadOptions(error_kind=kind)


def test_a_column_can_state_its_own_kind_and_a_files_flag_overrules_it(table, tmp_path):
    assert table("ra,dec,Err90 [arcsec]\n10,0,2.146\n").detections.ra_err[0] == pytest.approx(1, rel=1e-3)
    assert table("ra,dec,RADEC_ERR [arcsec]\n10,0,2\n", error_kind="95%").detections.ra_err[0] == pytest.approx(2**0.5)
    assert table("ra,dec,RADEC_ERR [arcsec]\n10,0,2\n", error_kind={"t.csv": "sigma"}).detections.ra_err[0] == 2
    described = Table({"ra": [10.0], "dec": [0.0], "ePos": [2.448]}, units={"ePos": "arcsec"})
    described["ePos"].description = "Position error at 95% confidence"
    described.write(tmp_path / "t.vot", format="votable")
    assert load(tmp_path / "t.vot").detections.ra_err[0] == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "no", "yes"), [("forced", "False", "True"), ("is_forced", "0", "1"), ("phot_type", "1", "Forced PSF")]
)
def test_forced_photometry_measures_no_position(table, name, no, yes):
    text = f"id,ra,dec,sigma,{name}\n1,10,0,0.1,{no}\n2,10,0,0.1,{yes}\n3,10,0,0.1,\n"
    text = text.replace("sigma,", "sigma,mjd,").replace("0.1,", "0.1,60000,")
    assert table(text).detections.are_points.tolist() == [False, True, False]
    assert table(text, columns={"forced": ""}).detections.are_points.tolist() == [False] * 3


def test_a_table_of_forced_sources_is_known_by_its_columns(table):
    text = "diaForcedSourceId,visit,mjd,coord_ra,coord_dec\n1,1,60000,10,0\n"
    assert table(text, sigma=0.1).detections.are_points.tolist() == [True]
    assert table(text, sigma=0.1, columns={"forced": ""}).detections.are_points.tolist() == [False]


@pytest.mark.parametrize(
    "text",
    [
        "RAh,RAm,RAs,DE-,DEd,DEm,DEs\n10,30,36.0,-,0,30,36\n",
        "RAh,RAm,RAds,DE-,DEd,DEdm\n10,30,360,\u2212,0,306\n",
        "Rah,Ram,Ras,De,Ded,Dem,Des\n10,30,36.0,-,0,30,36\n",
        "ra_h ra_m ra_s dec_d dec_m dec_s\n10 30 36 -00 30 36\n",
        "ra_hr,ra_min,ra_sec,dec_deg,dec_min,dec_sec\n10,30,36,0,-30,36\n",
        "RAh;RAm;RAs;dec_sign;DEd;DEm;DEs\n10;30;36,0;-1;0;30;36,0\n",
        "RAh,RAm,RAs,DEd,DEm,DEs,RAdeg,DEdeg\n1,1,1,1,1,1,157.65,-0.51\n",
        "ra,dec,ra_min,dec_min\n157.65,-0.51,157,-1\n",
    ],
)
def test_a_position_may_be_split_over_columns(table, text):
    d = table(text, sigma=0.1).detections
    assert (d.ra[0], d.dec[0]) == pytest.approx((157.65, -0.51))


def test_parts_that_are_out_of_range_or_missing_give_no_position(table):
    batch = table(
        "RAh,RAm,RAs,DE-,DEd,DEm,DEs\n10,61,0,+,0,0,0\n10.5,1,0,+,0,0,0\n10,1,0,?,0,0,0\n10,,0,+,0,0,0\n10,1,,+,0,0,0\n",
        sigma=1,
    )
    assert (codes(batch), np.isnan(batch.detections.ra).tolist()) == (["unreadable"] * 3, [True] * 2)


RULE = "-" * 80
DESCRIPTION = f"""Byte-by-byte Description of file: table1.dat
{RULE}
   Bytes Format Units   Label     Explanations
{RULE}
   1-  6  A6    ---     Name      Its name
   7-  8  I2    h       RAh       Right ascension ({{}})
   9- 10  I2    min     RAm       Right ascension
  11- 14  F4.1  s       RAs       Right ascension
  15- 17  I3    deg     DEd       Declination
  18- 19  I2    arcmin  DEm       Declination
  21- 24  F4.1  arcsec  ePos      ?=-9.9 Position error, which goes on
                                   in a second line
{RULE}
"""
ROWS = "NGC 1 100000.0-0030  0.5\nNGC 2 1000xx.0+0200  0.5\nNGC 3 100000.0+0200 -9.9\n"


@pytest.mark.parametrize("layout", ["joined", "readme", "packed"])
def test_a_table_with_a_byte_by_byte_description_is_read(table, tmp_path, layout):
    text = DESCRIPTION.format("J2000, Ep=1950")
    if layout == "joined":
        batch = table(f"Title: Stars\n{'=' * 80}\n{text}Note (1): none\n{RULE}\n{ROWS}", "t.mrt", catalog=True)
    else:
        (tmp_path / "ReadMe").write_text(text.replace("table1", "other").replace("  RAh", "  XXh") + text)
        packed = layout == "packed"
        batch = table(gzip.compress(ROWS.encode()) if packed else ROWS, "table1.dat" + ".gz" * packed, catalog=True)
    d = batch.detections
    assert (ids(batch), codes(batch), d.ra.tolist(), d.dec.tolist()) == (
        ["NGC 1", "NGC 3"],
        ["unreadable"],
        [150] * 2,
        [-0.5, 2],
    )
    np.testing.assert_array_equal(d.ra_err, [0.5, np.nan])


def test_its_explanation_gives_the_equinox(table):
    assert table(DESCRIPTION.format("B1950") + ROWS, "t.mrt").detections.ra[1] == pytest.approx(150.645123, abs=1e-6)


@pytest.mark.parametrize(
    ("dates", "options", "days"),
    [
        (("02/01/2025", "25/01/2025"), {}, (1, 24)),
        (("1/2/2025 6:00 PM", "1/25/2025 12:00:00 AM"), {}, (1.75, 24)),
        (("01-01-2025", "02-02-2025"), {}, (0, 32)),
        (("02/01/2025", "03/01/2025"), {"columns": {"mjd": "date:dmy"}}, (1, 2)),
        (("02/01/2025", "03/01/2025"), {"columns": {"mjd": "date:mdy"}}, (31, 59)),
    ],
)
def test_dates_with_slashes_are_read_where_the_order_is_plain(table, dates, options, days):
    batch = table("ra,dec,sigma,date\n" + "".join(f"10,0,0.1,{date}\n" for date in dates), **options)
    assert (batch.detections.mjd - 60676).tolist() == list(days)


@pytest.mark.parametrize(
    "dates", [("02/01/2025", "03/01/2025"), ("25/01/2025", "01/25/2025"), ("01/01/2025", "01/01/2025", "01/02/2025")]
)
def test_where_it_is_not_none_is_guessed(table, dates):
    with pytest.raises(InputError, match="date:dmy"):
        table("ra,dec,sigma,date\n" + "".join(f"10,0,0.1,{date}\n" for date in dates))


@pytest.mark.parametrize(
    ("name", "unit", "value", "keywords", "mjd", "tai"),
    [
        ("TIME", "s", 86400, {"MJDREFI": 50814, "MJDREFF": 0.5, "TIMESYS": "TAI"}, 50815.5, True),
        ("TIME", "", 86400, {"MJDREF": 50814, "TIMEZERO": 43200}, 50815.5, False),
        ("TIME", "d", 1, {"JDREF": 2450000.5}, 50001, False),
        ("TIME", "d", 1, {"DATEREF": "2025-01-01T12:00:00"}, 60677.5, False),
        ("TIME", "d", 3000.5, {"BJDREFI": 2457000, "TIMESYS": "TDB"}, 60000 - 32.184 / 86400, True),
        ("TIME", "d", 2460000.5, {"MJDREF": 0}, 60000, False),
        ("MJD", "d", 60000, {"MJDREF": 50814}, 60000, False),
        ("MJD_UTC", "d", 60000, {"TIMESYS": "TT"}, 60000, False),
        ("MJD", "d", 60000, {"TIMESYS": "TCB"}, Time(60000, format="mjd", scale="tcb").tai.mjd, True),
    ],
)
def test_a_time_counts_from_its_origin_on_its_scale(tmp_path, name, unit, value, keywords, mjd, tai):
    hdu = fits.table_to_hdu(Table({"ra": [10.0], "dec": [0.0], name: [float(value)]}, units={name: unit or None}))
    hdu.header.update(keywords)
    hdu.writeto(tmp_path / "t.fits")
    d = load(tmp_path / "t.fits", sigma=0.1).detections
    assert (d.mjd[0], bool(d.flags[0] & TAI)) == (pytest.approx(mjd, abs=3e-8), tai)


@pytest.mark.parametrize("suffix", ["fits", "ecsv", "parquet"])
def test_a_time_that_astropy_saved_is_read(tmp_path, suffix):
    QTable({"ra": [10.0], "dec": [0.0], "time": Time([60000.25], format="mjd", scale="tai")}).write(
        tmp_path / f"t.{suffix}"
    )
    d = load(tmp_path / f"t.{suffix}", sigma=0.1).detections
    assert (d.mjd[0], d.flags[0] & TAI) == (pytest.approx(60000.25, abs=1e-8), TAI)


@pytest.mark.parametrize("scale", ["utc", "tai"])
@pytest.mark.parametrize("form", ["decimalyear", "byear", "jyear", "gps", "unix", "cxcsec", "plot_date", "yday", "iso"])
def test_a_time_is_read_in_whichever_format_astropy_saved_it(tmp_path, form, scale):
    time = Time([60000.25, 60001.5], format="mjd", scale=scale)
    time.format, time[1] = form, np.ma.masked
    QTable({"ra": [10.0, 11.0], "dec": [0.0, 0.0], "exposure_id": [1, 2], "time": time}).write(tmp_path / "t.ecsv")
    d = load(tmp_path / "t.ecsv", sigma=0.1).detections
    np.testing.assert_allclose(d.mjd, [60000.25, np.nan], rtol=0, atol=1e-8)
    assert bool(d.flags[0] & TAI) == (scale == "tai")


def test_a_column_can_give_each_rows_time_scale(table):
    batch = table("ra,dec,sigma,mjd,time_scale\n" + "".join(f"10,0,0.1,60000,{s}\n" for s in ("utc", "TDB", "local")))
    np.testing.assert_allclose(batch.detections.mjd, [60000, 60000 - 32.184 / 86400], rtol=0, atol=3e-8)
    assert ((batch.detections.flags & TAI).tolist(), codes(batch)) == ([0, TAI], ["unreadable"])


LIGHT_CURVE = "oid,expid,hjd,mjd,mag,magerr,catflags,filtercode,ra,dec\n"
LIGHT_CURVE += "686103400034440,44316126,2458197.6,58197.1,17,0.02,0,zg,10,0\n"


def test_a_ztf_light_curve_takes_ztfs_preset_unless_it_is_given_an_error(table, caplog):
    d = table(LIGHT_CURVE).detections
    assert (d.surveys, d.exposure_id.values(), d.mjd[0]) == (("ztf",), [44316126], 58197.1)
    assert (d.survey_object_id.values(), d.ra_err[0]) == ([686103400034440], pytest.approx(0.02))
    assert table(LIGHT_CURVE, sigma=0.3).detections.surveys == ("table",)
    assert "--survey ztf" in caplog.text


@pytest.mark.parametrize(
    ("text", "survey", "error"),
    [
        ("oid,mjd,ra,dec,sigmapsf\nZ1,60000,10,0,0.25\n", "ztf", 0.25),
        ("diaObjectId,ra,dec,raErr,decErr\n1,10,0,1e-4,1e-4\n", "rubin", 0.36),
    ],
)
def test_a_table_that_looks_like_a_surveys_suggests_the_flag(table, text, survey, error):
    with pytest.raises(InputError, match=f"--survey {survey}"):
        table(text)
    assert table(text, survey=survey).detections.ra_err[0] == pytest.approx(error)


def test_finks_prefixes_are_seen_through(table):
    d = table(
        "r:diaSourceId,r:visit,r:midpointMjdTai,r:ra,r:dec,r:raErr,r:decErr\n5,6,60000,10,0,1e-4,1e-4\n"
    ).detections
    assert (d.surveys, d.detection_id.values(), d.flags[0] & TAI) == (("rubin",), [5], TAI)


VIZIER = (
    "#Column\tRA_ICRS\t(F9.5)\tRight ascension (ICRS) at Ep=2016.0\t[ucd=pos.eq.ra;meta.main]\n"
    "#Column\tePos\t(F5.3)\t{}\t[ucd=stat.error]\n"
    "RA_ICRS\tDE_ICRS\tePos\tpmRA\tpmDE\ndeg\tdeg\tarcsec\tmas/yr\tmas/yr\n---\t---\t---\t---\t---\n10\t0\t2.448\t1\t2\n"
)


@pytest.mark.parametrize(
    ("words", "sigmas"),
    [
        ("Error radius (95% confidence)", 2.448),
        ("3-sigma uncertainty", 3),
        ("Error (2{sigma})", 2),
        ("1-sigma error; 95% of sources have less than 2 arcsec", 1),
        ("Error. 90% of sources have one", 1),
    ],
)
def test_a_description_gives_the_convention_and_the_epoch(table, words, sigmas):
    d = table(VIZIER.format(words), "t.tsv").detections
    assert (d.ra_err[0], d.mjd[0]) == (pytest.approx(2.448 / sigmas, rel=1e-3), 57388.5)


def test_the_epoch_of_the_positions_beats_the_mean_date_of_their_observations(table):
    names = ("ra", "deg", 'ref="s"'), ("dec", "deg", 'ref="s"'), ("pmRA", "mas/yr", ""), ("pmDE", "mas/yr", "")
    fields = "".join(
        f'<FIELD name="{name}" unit="{unit}" datatype="double" {more}/>'
        for name, unit, more in (*names, ("Epoch", "yr", 'ucd="time.epoch"'))
    )
    cells = "".join(f"<TD>{value}</TD>" for value in (10, 0, 1, 2, 1975.3))
    text = f'<VOTABLE><RESOURCE><COOSYS ID="s" system="ICRS" epoch="2000.000"/><TABLE>{fields}'
    text += f"<DATA><TABLEDATA><TR>{cells}</TR></TABLEDATA></DATA></TABLE></RESOURCE></VOTABLE>"
    assert table(text, "t.vot", sigma=0.1).detections.mjd[0] == 51544.5


@pytest.mark.parametrize(
    ("name", "value", "words", "mjd"),
    [
        ("MJD", -999, "", np.nan),
        ("ref_epoch", 0, "", np.nan),
        ("MJD", 9000.5, "MJD-50000", 59000.5),
        ("JD", 9001, "(JD - 2450000)", 59000.5),
    ],
)
def test_a_time_may_be_absent_or_shortened(tmp_path, name, value, words, mjd):
    Table({"ra": [10.0], "dec": [0.0], name: [float(value)]}, descriptions={name: words}).write(tmp_path / "t.ecsv")
    np.testing.assert_array_equal(load(tmp_path / "t.ecsv", sigma=0.1, catalog=True).detections.mjd, [mjd])


def test_degrees_that_may_have_lost_their_sign_get_a_warning(tmp_path, caplog):
    Table(rows=[(10, 0, 0.0, 0, 30, 0.0)], names=["RAh", "RAm", "RAs", "DEd", "DEm", "DEs"]).write(tmp_path / "t.fits")
    assert load(tmp_path / "t.fits", sigma=0.1).detections.dec[0] == 0.5
    assert "lost its sign" in caplog.text


def test_wises_co_sigma_is_the_signed_root_of_the_covariance(table):
    d = table("ra,dec,sigra,sigdec,sigradec\ndeg,deg,arcsec,arcsec,arcsec\n10,0,0.2,0.4,-0.2\n").detections
    assert d.corr[0] == pytest.approx(-0.5)
