"""A suspect result gets a warning, following it gives the right one, and a clean input gets none."""

from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import vstack

import stream_xmatch as sx
from tests.catalogs.support import CASES, stars


def follow(shell, line, word, flag="--", status=0):
    """The result after doing as the message with this word says."""
    first = shell.match(line, status)
    assert word in (first.text if status else " ".join(first.warnings)), first
    second = shell.match(f"{line} {first.advice(flag)}")
    assert second.warnings == []
    return second.counts


def misread(how, table):
    sky = SkyCoord(table["ra"], table["dec"], unit="deg")
    if how == "hours":
        return table["ra"] / 15, table["dec"]
    if how == "radians":
        return np.radians(table["ra"]), np.radians(table["dec"])
    if how == "exchanged":
        return table["dec"], table["ra"]
    other = sky.transform_to(how).spherical
    return other.lon.deg, other.lat.deg


@pytest.mark.parametrize("how", ["hours", "radians", "exchanged", "fk4", "galactic", "barycentricmeanecliptic"])
@pytest.mark.parametrize("order", ["a.csv 'my b.csv'", "'my b.csv' a.csv"])
def test_positions_that_were_misread_are_recognised(how, order, shell):
    stars(at=(50, -20)).write("a.csv")
    b = stars(seed=1, at=(50, -20))
    b["ra"], b["dec"] = misread(how, b)
    b.write("my b.csv")
    assert follow(shell, order, "overlap") == (40, 40)


def test_an_old_equinox_is_recognised_where_the_fields_still_overlap(shell):
    stars(200, field_arcmin=200).write("a.csv")
    b = stars(200, seed=1, field_arcmin=200)
    b["ra"], b["dec"] = misread("fk4", b)
    b.write("b.csv")
    assert follow(shell, "a.csv b.csv", "matches few") == (200, 200)


def test_advice_on_one_catalogs_columns_leaves_the_others_alone(shell):
    stars().write("a.csv")
    b = stars(seed=1)
    b.rename_columns(["ra", "dec"], ["RAJ2000", "DEJ2000"])
    b["RA_ICRS"], b["DE_ICRS"] = b["RAJ2000"] + 1, b["DEJ2000"] + 1
    b.write("my b.csv")
    assert follow(shell, "a.csv 'my b.csv'", "more than one column", "--column", status=1) == (40, 40)


def test_catalogs_of_different_skies_are_named(shell):
    stars().write("a.csv"), stars(at=(200, 40)).write("b.csv")
    (warning,) = shell.match("a.csv b.csv").warnings
    assert "'a.csv', 'b.csv' do not overlap" in warning
    assert shell.match("a.csv b.csv --name '*.csv:all'").warnings == []


@pytest.mark.parametrize(("scatter", "offset"), [(0.3, 0), (3, 0), (0.01, 1.5)])
def test_errors_that_are_too_small_get_a_floor_that_works(scatter, offset, shell):
    a, b = (stars(300, seed, sigma=0.01, scatter=scatter, field_arcmin=60) for seed in (0, 1))
    b["dec"] += offset / 3600
    a.write("a.csv"), b.write("b.csv")
    assert follow(shell, "a.csv b.csv --errors quoted", "chance does not explain", "--error-floor")[1] >= 295


def test_a_third_catalog_that_is_offset_is_noticed(shell):
    stars().write("a.csv"), stars(seed=1).write("b.csv")
    c = stars(seed=2)
    c["ra"] += 2 / 3600
    c.write("c.csv")
    assert follow(shell, "a.csv b.csv c.csv --errors quoted", "c.csv: 0 rows are matched", "--error-floor") == (40, 40)


@pytest.mark.parametrize("sigma", [0.1, 0.03])
def test_many_times_in_one_exposure_are_noticed(sigma, shell):
    visits = [stars(seed=seed, sigma=sigma) for seed in range(3)]
    for day, visit in enumerate(visits):
        visit["date_obs"] = f"2025-01-0{day + 1}T03:00:00"
    vstack(visits).write("a.csv")
    assert follow(shell, "a.csv", "many times") == (40, 40)


def test_repeats_from_overlapping_tiles_are_noticed(shell):
    vstack([stars(500), stars(500, seed=1)[:50]]).write("a.csv")
    objects, matched = follow(shell, "a.csv", "repeat one source")
    assert (objects, matched) == (pytest.approx(500, abs=3), pytest.approx(50, abs=3))
    assert shell.match("a.csv --duplicate-radius 0").warnings == []


def test_a_replay_warns_of_repeats_and_refine_mends_them(shell):
    result = shell.run(f"replay {CASES}/catalogs/reprocessed_copy.csv --state sky")
    assert "in 2 objects" in result.text
    shell.run(f"refine --state sky {result.advice('--duplicate-radius').removesuffix('`')}")
    with sx.Matcher("sky") as matcher:
        assert len(matcher.objects()) == 1


def test_ids_that_restart_in_each_file_of_a_replay_are_told_apart(shell):
    frames = f"{CASES}/catalogs/sextractor_frame1.cat {CASES}/catalogs/sextractor_frame2.cat --error-floor 0.1"
    assert "40 detections in 20 objects" in shell.run(f"replay {frames} --state sky").text


def test_ids_that_restart_within_a_streamed_table_are_derived(shell):
    Path("a.csv").write_text("id,visit,ra,dec,sigma\n1,1,10,0,0.1\n2,1,11,0,0.1\n1,2,11,0,0.1\n2,2,10,0,0.1\n")
    result = shell.run("replay a.csv --state sky")
    assert "4 detections in 2 objects" in result.text
    assert "2 rejected" in shell.run(f"replay a.csv --state other {result.advice('--column')}").text


@pytest.mark.parametrize(
    "flag",
    [
        "--sigma 0.5", "--epoch 2016.0", "--frame galactic", "--table 2", "--with-history", "--column corr=size",
        "--survey ztf",
    ],
)  # fmt: skip
@pytest.mark.parametrize("command", ["match a.csv --output o.csv", "replay a.csv --state sky"])
def test_a_flag_with_no_effect_is_named(flag, command, shell):
    Path("a.csv").write_text("id,visit,survey,mjd,ra,dec,sigma,size\n1,1,ours,60000,10,0,0.1,0.5\n")
    (warning,) = shell.run(f"{command} {flag}").warnings
    assert warning.startswith(f"{flag} had no effect")


def test_other_flags_with_no_effect_are_named(shell):
    stars().write("a.fits")
    assert "--encoding cp1251 had no effect" in shell.match("a.fits --encoding cp1251").warnings[0]
    assert "--motion had no effect" in shell.match("a.fits --motion").warnings[0]
    assert shell.match("a.fits --motion --epoch a.fits:2016").warnings == []
    assert "--joined" in shell.match("a.fits --join first").warnings[0]


@pytest.mark.parametrize("command", ["match a.csv --output o.csv", "replay a.csv --state sky"])
def test_a_table_of_settings_for_an_absent_survey_is_named(command, shell):
    stars().write("a.csv")
    Path("s.toml").write_text("sigma = 0.3\n[surveys.gaia]\nerror_floor = 0.1\n")
    (warning,) = shell.run(f"{command} --config s.toml").warnings
    assert warning.startswith("[surveys.gaia] had no effect")


@pytest.mark.parametrize("command", ["match a.csv --output o.csv", "replay a.csv --state sky"])
def test_when_nothing_is_usable_the_commonest_reason_is_given(command, shell):
    Path("a.csv").write_text("ra,dec,sigma\n10,0,\n10,91,0.1\n10,92,0.1\n")
    assert "for 2 of 3, is that of a.csv:3: declination 91.0 is beyond 90" in shell.run(command, 1).text
    with pytest.raises(sx.InputError, match="for 2 of 3"):
        sx.match("a.csv")


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("count", "sigma", "field"), [(3, 0.1, 1), (40, 1, 10), (400, 0.04, 1), (3000, 0.3, 10)])
def test_clean_catalogs_get_no_warning(seed, count, sigma, field, caplog):
    """They share nothing, a little or everything, and each source may have a time of its own."""
    a, b = (stars(count + seed, own, sigma, field_arcmin=field) for own in (seed, seed + 100))
    a["mjd"] = 60000 + np.arange(len(a))
    shared = (0, 0.1, 1)[seed % 3]
    sx.match(a[: int(len(a) * (1 + shared) / 2)], b[int(len(a) * (1 - shared) / 2) :])
    assert [record.getMessage() for record in caplog.records if record.levelname == "WARNING"] == []


def test_unrelated_catalogs_get_no_warning(shell):
    result = shell.match(f"{CASES}/catalogs/xray_unrelated.csv {CASES}/catalogs/deep_optical_unrelated.csv")
    assert (result.warnings, result.counts) == ([], (440, 0))


def test_a_column_of_surveys_that_is_not_used_is_named(shell):
    both = vstack([stars(), stars(seed=1)])
    both["survey"] = ["sdss"] * 40 + ["ps1"] * 40
    both.write("both.csv")
    first = shell.match("both.csv")
    assert "To tell surveys apart" in first.warnings[0]
    second = shell.match(f"both.csv {first.advice('--column')}")
    assert (second.counts, second.warnings) == ((40, 40), [])


@pytest.mark.parametrize(("speed", "speed_err"), [(30, 0.1), (3, 1), (300, 0.02)])
def test_motions_that_a_catalog_quotes_are_no_scatter(speed, speed_err, caplog):
    rng, now, then = np.random.default_rng(0), stars(1000, 0, 1e-4, field_arcmin=60), stars(1000, 1, field_arcmin=60)
    for axis in ("ra", "dec"):
        motion = rng.normal(0, speed, 1000)
        now[f"pm{axis}[mas/yr]"], now[f"pm{axis}_error[mas/yr]"] = motion + rng.normal(0, speed_err, 1000), speed_err
        then[axis] -= 16 * motion / 3.6e6
    now["ref_epoch"], then["mjd"] = 2016.0, 51544.5
    objects = sx.match(now, then).objects
    assert len(objects) < 1005
    assert np.mean(objects["chi2"].to_numpy()) == pytest.approx(2, abs=0.25)
    assert not [record for record in caplog.records if record.levelname == "WARNING"]
