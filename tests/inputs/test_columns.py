import logging
import math

import click
import numpy as np
import pytest
from click.testing import CliRunner

from stream_xmatch._base.errors import InputError, SettingsError
from stream_xmatch._cli.input_options import file_options
from stream_xmatch._core.detections import SOLAR_SYSTEM, TAI
from stream_xmatch._io.options import ReadOptions
from tests.inputs.reading import PLAIN, codes, ids, rows


@pytest.mark.parametrize(
    "header",
    [
        "ID,VISIT,RAJ2000,DEJ2000,SIGMA",
        "det_id,expid,ra_deg,dec_deg,pos_err_arcsec",
        "source_id,EXPNUM,RA (deg),Dec [deg],posErr (arcsec)",
        "detectionId,exposureId,RA (J2000),Declination,sigma_arcsec",
    ],
)
def test_usual_names_are_recognised(table, header):
    assert rows(table(header + "\n5,6,1.5,2.5,0.25\n"))[0][1:8] == (5, 6, None, 1.5, 2.5, 0.25, 0.25)


def test_the_mapping_is_logged_once(table, caplog):
    caplog.set_level(logging.INFO, "stream_xmatch")
    for name in ("a.csv", "b.csv"):
        table("RAJ2000,DEJ2000,sigma_mas\n1,2,3\n", name)
    (message,) = caplog.messages
    assert "ra=RAJ2000, dec=DEJ2000, sigma=sigma_mas [mas]" in message
    assert "exposure_id=(the whole table)" in message


def test_other_columns_do_a_plain_table_no_harm(table, caplog):
    batch = table(PLAIN.strip() + ",RAJ2000,id,ra_err,dec_err,time,corr,visit\n5,6,1,2,0.5,9,9,9,9,noon,9,9\n")
    assert rows(batch) == [("table", 5, 6, None, 1, 2, 0.5, 0.5, 0, None, 0)]
    assert "--column ra=" in caplog.text


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        ("ra_deg,RAJ2000,dec,sigma\n9,1,2,1", "'ra_deg', 'RAJ2000'.*--column ra=", {"columns": {"ra": "raj2000"}}),
        ("ra,ra,dec,sigma\n9,1,2,1", "--column ra=1", {"columns": {"ra": "2"}}),
        ("x,y,sigma\n1,2,1", "among 'x', 'y', 'sigma'.*--column ra=", {"columns": {"ra": "x", "dec": "y"}}),
        ("ra,dec\n1,2", "--sigma", {"sigma": 1.0}),
        ("ra,dec,raErr,decErr\n1,2,1000,1000", "unknown unit.*ra_err=raErr:UNIT", {"columns": {"ra_err": "raErr:mas"}}),
        ("ra,dec,ra_error,dec_error\n1,2,9,9", "unknown unit.*--sigma", {"sigma": 1.0}),
        ("ra,dec,sigma (pix)\n1,2,1", "'pix'", {"columns": {"sigma": "sigma (pix):arcsec"}}),
        ("ra,dec,ra_err_mas\n1,2,1000", "no dec_err", {"columns": {"sigma": "ra_err_mas"}}),
        ("ra_deg,dec,sigma\n01:00:00,2,1", "looks like hours", {"columns": {"ra": "ra_deg:deg"}}),
        ("date,ra,dec,sigma\n01/02/2025,1,2,1", "--column exposure_id=date", {"columns": {"exposure_id": "date"}}),
        ("date,ra,dec,sigma\n45983.25,1,2,1", "--column mjd=date:mjd", {"columns": {"mjd": "date:mjd"}}),
    ],
)
def test_a_doubt_names_the_flag_that_settles_it(table, content, message, options):
    with pytest.raises(InputError, match=message):
        table(content)
    assert rows(table(content, **options))[0][4:8] == (1, 2, 1, 1)


def test_a_column_flag_may_offer_a_name_for_each_input(table):
    columns = {"ra": ["east", "ra"]}
    assert table("east,dec,sigma\n1,2,1", columns=columns).detections.ra.tolist() == [1]
    assert table("ra,dec,sigma\n3,2,1", columns=columns).detections.ra.tolist() == [3]
    with pytest.raises(InputError, match="--column ra=east names none"):
        table("alpha,dec,sigma\n3,2,1", columns=columns)


def test_sigma_does_not_replace_errors_that_a_table_has(table):
    assert table(PLAIN + "1,1,1,2,0.5\n", sigma=9.0).detections.ra_err.tolist() == [0.5]


@pytest.mark.parametrize(
    ("ra", "dec", "expected"),
    [
        ("10:30:36", "-00:30:36", (157.65, -0.51)),
        ("10 30 36.0", "+02 30", (157.65, 2.5)),
        ("10h30m36s", "-2d30m36s", (157.65, -2.51)),
        ("157d39m00s", "\u22122°30\u203236\u2033", (157.65, -2.51)),
        ("-10.5", "2.5°", (-10.5, 2.5)),
    ],
)
def test_angles_may_be_sexagesimal_or_negative(table, ra, dec, expected):
    assert rows(table(f"ra,dec,sigma\n{ra},{dec},1\n"))[0][4:6] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("ra", ["25:00:00", "10:61:00", "10:00:75"])
def test_an_impossible_ra_is_set_aside(table, ra):
    assert len(table(f"ra,dec,sigma\n{ra},2,1\n").rejects) == 1


def test_positions_honour_their_unit(table):
    assert rows(table(f"ra_hours,dec [rad],sigma\n2,{math.pi / 4},1\n"))[0][4:6] == pytest.approx((30, 45))


def test_b1950_positions_are_precessed(table):
    # The north galactic pole, as it is defined in B1950 and as it is quoted in J2000.
    assert rows(table("RAB1950,DEB1950,sigma\n192.25,27.4,1\n"))[0][4:6] == pytest.approx((192.8595, 27.1283), abs=1e-4)


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("ra_err_arcsec,dec_err_arcsec,ra_dec_corr", "0.2,0.1,-0.5"),
        ("ra_err_mas,dec_err_mas,ra_dec_cov", "200,100,-10000"),
        ("ra_err_mas,dec_err_arcsec,ra_dec_cov [arcsec**2]", "200,0.1,-0.01"),
        ("e_RA [s],e_DE [100mas],RADEcor", f"{0.2 / 15 * 2},1,-0.5"),
    ],
)
def test_errors_by_axis_come_with_a_correlation_or_a_covariance(table, names, cells):
    assert rows(table(f"ra,dec,{names}\n1,60,{cells}\n"))[0][6:9] == pytest.approx((0.2, 0.1, -0.5))


def test_an_ellipse_keeps_its_axes_and_its_angle_east_of_north(table):
    angles = [0, 30, 90, 135]
    header = "ra,dec,err_maj [arcsec],err_min [mas],err_ang\n"
    batch = table(header + "".join(f"1,2,0.5,100,{angle}\n" for angle in angles) + "1,2,0.5,-100,0\n")
    for angle, (*_, east, north, corr, _, _) in zip(angles, rows(batch), strict=True):
        variances, axes = np.linalg.eigh([[east**2, corr * east * north], [corr * east * north, north**2]])
        assert np.sqrt(variances) == pytest.approx([0.1, 0.5])
        assert abs(axes[:, 1] @ [math.sin(math.radians(angle)), math.cos(math.radians(angle))]) == pytest.approx(1)
    assert codes(batch) == ["error"]


@pytest.mark.parametrize(
    ("name", "cell", "flags"),
    [
        ("mjd", "61001.25", 0),
        ("JD", "2461001.75", 0),
        ("time", "2461001.75", 0),
        ("mjd_tai", "61001.25", TAI),
        ("mjd (TT)", repr(61001.25 + 32.184 / 86400), TAI),
        ("DATE-OBS", "2025-11-22T06:00:00.000", 0),
        ("timestamp", "2025-11-22 07:00:00+01:00", 0),
        ("time_tai", "2025/11/22 6:00", TAI),
        ("date", "22 Nov 2025 06:00 UTC", 0),
        ("date", "22.11.2025 06:00:00Z", 0),
    ],
)
def test_times_become_mjd_on_their_own_scale(table, name, cell, flags):
    assert rows(table(f"ra,dec,sigma,{name}\n1,2,1,{cell}\n"))[0][9:] == pytest.approx((61001.25, flags), abs=1e-10)


def test_a_leap_second_is_a_time_and_a_reduced_jd_is_not(table):
    assert table("ra,dec,sigma,date\n1,2,1,2016-12-31T23:59:60\n").detections.mjd.tolist() == [57754]
    assert codes(table("ra,dec,sigma,jd\n1,2,1,61001.75\n")) == ["unreadable"]


def test_rows_may_name_their_survey_scale_and_object(table):
    header = PLAIN.strip() + ",survey,object_id,survey_object_id,mjd,time_scale,solar_system\n"
    batch = table(header + "1,1,1,2,1,ztf,8,Z1,60000,utc,False\n1,1,1,2,1,,9,,60000,TAI,true\n", survey="mine")
    assert [(row[0], row[3], row[10]) for row in rows(batch)] == [("ztf", "Z1", 0), ("mine", None, TAI | SOLAR_SYSTEM)]


def test_a_survey_flag_gives_columns_that_surveys_meaning(table):
    content = "id,visit,ra,dec,raErr,decErr\n1,2,3,4,0.0001,0.0001\n"
    assert rows(table(content, survey="rubin"))[0][6] == pytest.approx(0.36)
    assert rows(table(PLAIN + "1,20000,3,4,0.1\n", survey="ztf"))[0][:7] == ("ztf", 1, 20000, None, 3, 4, 0.1)


def test_a_name_is_an_id_only_where_it_cannot_repeat(table):
    assert ids(table("name,ra,dec,sigma\nVega,1,2,1\n")) == ["Vega"]
    batch = table("name,visit,ra,dec,sigma\nVega,1,1,2,1\nVega,2,1,2,1\n")
    assert len(set(ids(batch))) == 2
    assert batch.detections.survey_object_id.values() == ["Vega", "Vega"]


@pytest.mark.parametrize("column", ["name", "source_id"])
def test_a_name_that_repeats_is_the_objects_and_not_the_detections(table, column):
    batch = table(f"{column},ra,dec,sigma\nA,1,2,1\nA,1.0001,2,1\n", catalog=True)
    assert [(row[1], row[3]) for row in rows(batch)] == [(1, "A"), (2, "A")]


@pytest.mark.parametrize(
    ("names", "first", "second"),
    [
        ("object_id", "1.7E+17", "2"),
        ("jd", "1.5", "2.5"),
        ("date,date", "2025-01-01,x", "2025-01-01,x"),
        ("ra_err_mas,dec_err_mas", ",", "1,1"),
    ],
)
def test_a_column_with_a_familiar_name_does_a_plain_table_no_harm(table, names, first, second):
    batch = table(f"{PLAIN.strip()},{names}\n1,1,1,2,0.5,{first}\n2,1,1,2,0.5,{second}\n")
    assert rows(batch) == [("table", i, 1, None, 1, 2, 0.5, 0.5, 0, None, 0) for i in (1, 2)]


def test_a_bad_date_costs_a_row_only_if_its_exposure_depends_on_it(table):
    cells = ["1,2,1,2025-11-22", "3,4,1,2025-11-22", "5,6,1,cloudy"]
    assert codes(table("\n".join(["ra,dec,sigma,date", *cells]))) == ["unreadable"]
    batch = table("\n1,".join(["visit,ra,dec,sigma,date", *cells]))
    assert [row[9] for row in rows(batch)] == [61001, 61001, None]


def test_derived_ids_never_change(table):
    assert rows(table("ra,dec,sigma\n1.5,2.5,1\n"))[0][1:3] == (3100661506671256845, "file:08b98a94e9f21604")
    assert rows(table("ra,dec,sigma,mjd\n1.5,2.5,1,60000.5\n"))[0][1:3] == (5383833460530964543, "mjd:60000.50000000")


def test_derived_ids_follow_the_row_and_not_the_file(table):
    first = ids(table("visit,ra,dec,sigma\n1,1,2,1\n1,2,1,1\n2,1,2,1\n"))
    assert len(set(first)) == 3
    assert ids(table("dec;ra;visit;sigma\n2,0;1,0;2;1\n2;1;1;1\n", "other.csv")) == [first[2], first[0]]


def test_a_table_with_no_exposure_or_time_is_one_exposure_known_by_its_content(table):
    def exposures(content, name="t.csv"):
        return set(table(content, name).detections.exposure_id.values())

    content = "ra,dec,sigma\n" + "".join(f"{i},2,1\n" for i in range(150))
    assert len(exposures(content)) == 1
    assert exposures(content) == exposures((content + "200,3,1\n").encode("utf-16"), "renamed.csv")
    assert exposures(content) != exposures(content.replace("\n7,", "\n7.00001,"))


def test_a_catalog_is_one_exposure_with_its_rows_numbered(table):
    batch = table("ra,dec,sigma,mjd,survey\n1,2,1,60000,x\nbad\n\n3,4,1,60001,x\n", catalog=True, survey="a")
    assert [row[:3] for row in rows(batch)] == [("a", 1, 1), ("a", 3, 1)]
    assert rows(table(PLAIN + "8,9,1,2,1\n", catalog=True))[0][1:3] == (8, 9)


@pytest.mark.parametrize(
    "options",
    [
        {"columns": {"colour": "f"}},
        {"sigma": 0.0},
        {"sigma": math.nan},
        {"encoding": "zip"},
        {"schema_registry": "host"},
    ],
)
def test_bad_options_are_refused_before_any_reading(options):
    with pytest.raises(SettingsError):
        ReadOptions(**options)


def test_flags_become_read_options():
    seen = []
    command = click.command()(file_options(lambda read: seen.append(read)))
    arguments = ["--column", "ra=a", "--column", "RA=b:rad", "--sigma", "2", "--table", "3", "--with-history"]
    CliRunner().invoke(command, arguments, catch_exceptions=False)
    assert seen == [ReadOptions(columns={"ra": ["a", "b:rad"]}, sigma=2, table=("3",), with_history=True)]
    assert "FIELD=NAME" in str(CliRunner().invoke(command, ["--column", "ra"]).exception)
