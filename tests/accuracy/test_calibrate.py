import re
import shlex
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.coordinates import SkyCoord

from benchmarks import real_objects
from stream_xmatch._core.settings import Settings
from stream_xmatch._store.store import Store
from stream_xmatch._tools.calibrate import sample
from stream_xmatch._tools.simulate.mocks import clump_mock, paper_mock, survey_mock, with_motion
from stream_xmatch._tools.simulate.scoring import misassigned
from stream_xmatch._tools.simulate.tables import mock_table
from stream_xmatch._tools.simulate.trial import stored

SPARSE = survey_mock(0, density=20, field_arcmin=3, exposures=30)
CROWDED = survey_mock(0, field_arcmin=0.8, exposures=30, transients=0.02)


def observed(mock, floor=0.0, scale=1.0, freedom=None, ids=False):
    """A table that quotes the mock's errors, and scatters by others."""
    rng = np.random.default_rng(1)
    noise = rng.normal(size=mock.xy.shape)
    if freedom:
        noise /= np.sqrt(rng.chisquare(freedom, (len(mock), 1)))
        noise *= np.sqrt(2 * np.log(2)) / np.median(np.hypot(*noise.T))
    xy = mock.true_xy[mock.truth] + noise * np.hypot(floor, scale * mock.sigma)[:, None]
    table = mock_table(replace(mock, xy=xy), slice(None)).to_pandas()
    return table.assign(survey_object_id="star " + table.true_object.astype(str)) if ids else table


def calibrate(run, table, *flags, **expect):
    table.to_csv("input.csv", index=False)
    return run("calibrate", "input.csv", *flags, **expect)


def row(output, name):
    """Floor, scale, the three tails in percent, and the objects cut."""
    line = re.search(rf'^  {name} +(\S+" +[\d.e+-]+ .*%.*)$', output, re.MULTILINE)[1]
    return [float(cell.rstrip('"%').replace(",", "")) for cell in line.split()]


def advice(output):
    tables = re.findall(r"^  \[surveys\..*\n.*\n.*", output, re.MULTILINE)
    return tomllib.loads("\n".join(tables))["surveys"]


def errors_of(floor, scale):
    return pytest.approx(np.hypot(floor, scale * np.array([0.03, 0.06, 0.12])), rel=0.07)


def fitted(output):
    floor, scale = row(output, "Fit")[:2]
    return np.hypot(floor, scale * np.array([0.03, 0.06, 0.12]))


@pytest.mark.parametrize(("mock", "ids"), [(SPARSE, True), (SPARSE, False), (CROWDED, False)])
@pytest.mark.parametrize(("floor", "scale"), [(0, 1), (0.1, 1), (0.04, 2)])
def test_a_known_floor_and_scale_are_recovered(run, mock, ids, floor, scale):
    output = calibrate(run, observed(mock, floor, scale, ids=ids))
    assert ("object ids" in output) == ids
    assert fitted(output) == errors_of(floor, scale)
    assert row(output, "Fit")[:2] == [pytest.approx(floor, abs=0.012), pytest.approx(scale, abs=0.15)]


def test_gaussian_errors_are_not_widened(run):
    output = calibrate(run, observed(SPARSE, ids=True))
    assert "close to Gaussian" in output
    assert advice(output) == {"table": {"error_floor": 0, "error_scale": pytest.approx(1, abs=0.03)}}
    assert row(output, "Advised")[2] == pytest.approx(1.1, abs=0.5)


@pytest.mark.parametrize("factor", [1e-3, 100])
def test_errors_in_the_wrong_unit_are_found_without_ids(run, caplog, factor):
    table = observed(CROWDED)
    output = calibrate(run, table.assign(sigma=table.sigma * factor))
    assert row(output, "Fit")[1] * factor == pytest.approx(1, abs=0.06)


def test_trial_matches_do_not_send_the_user_to_calibrate(run, caplog):
    two_kinds = survey_mock(0, density=20, exposures=15, sigma=(0.002, 0.5))
    assert row(calibrate(run, observed(two_kinds)), "Fit")[1] == pytest.approx(1, abs=0.1)
    assert "too small" not in caplog.text


def test_heavy_tails_are_advised_with_narrow_errors_and_leave_the_fit_alone(run):
    output = calibrate(run, observed(SPARSE, 0.1, 1.5, freedom=3, ids=True))
    assert fitted(output) == errors_of(0.1, 1.5)
    assert float(re.search(r"([\d.]+) degrees of freedom", output)[1]) == pytest.approx(3, abs=0.8)
    assert row(output, "Fit")[3] > 1.5
    flags = re.search(r"--error-floor (\S+) --error-scale (\S+) --tails (\S+)\n", output)
    floor, scale, tails = map(float, flags.groups())
    assert np.hypot(floor, scale * 0.06) == pytest.approx(np.hypot(0.1, 1.5 * 0.06), rel=0.35)
    assert tails > 0


def test_a_few_wild_positions_do_not_move_the_fit(run):
    table = observed(SPARSE, 0.05, 1, ids=True)
    table.loc[::40, "dec"] += 30 / 3600
    output = calibrate(run, table)
    assert fitted(output) == errors_of(0.05, 1)
    assert "Does one id cover several" in output


def test_objects_among_a_majority_of_one_off_sources_are_found(run):
    mock = survey_mock(0, exposures=30, density=1, field_arcmin=8, transients=5)
    assert fitted(calibrate(run, observed(mock, 0.05, 1.5))) == errors_of(0.05, 1.5)


def test_ids_that_cover_several_stars_can_be_ignored(run):
    table = observed(SPARSE, 0.05, 1).assign(survey_object_id=lambda table: table.true_object // 2 + 1)
    assert "--regroup ignores the ids" in calibrate(run, table)
    assert fitted(calibrate(run, table, "--regroup")) == errors_of(0.05, 1)


def test_error_ellipses_are_followed_around_the_pole(run):
    table = observed(replace(SPARSE, centre=(0.0, 90.0), true_xy=SPARSE.true_xy / 4), ids=True)
    east, north = np.random.default_rng(2).multivariate_normal([0, 0], [[9, 2.7], [2.7, 1]], len(table)).T
    truth = SkyCoord(table.true_ra, table.true_dec, unit="deg")
    seen = truth.spherical_offsets_by(*(axis * table.sigma.to_numpy() / 5 * units.arcsec for axis in (east, north)))
    errors = {"ra_err_arcsec": 0.3 * table.sigma, "dec_err_arcsec": 0.1 * table.sigma, "ra_dec_corr": 0.9}
    output = calibrate(run, table.assign(ra=seen.ra.deg, dec=seen.dec.deg, **errors).drop(columns="sigma"))
    assert row(output, "Fit")[1] == pytest.approx(2, rel=0.04)
    assert row(output, "Fit")[2] < 2


def test_equal_quoted_errors_get_a_scale_and_no_floor(run):
    output = calibrate(run, observed(paper_mock(0, field_arcmin=1), scale=2), "--min-exposures", 3)
    assert "too much alike" in output
    assert advice(output)["table"] == {"error_floor": 0, "error_scale": pytest.approx(2, rel=0.07)}


def test_each_survey_gets_its_own_settings_whatever_its_name(run):
    odd = 'my "wide" survey\'s 2.0'
    parts = [observed(SPARSE, 0, 3, ids=True).assign(survey=odd), observed(SPARSE, 0.1, 1).assign(survey="narrow")]
    table = pd.concat([*parts, parts[0].head(5).assign(survey="tiny")])
    output = calibrate(run, table)
    assert advice(output) == {
        odd: {"error_floor": 0, "error_scale": pytest.approx(3, rel=0.05)},
        "narrow": {"error_floor": pytest.approx(0.1, rel=0.05), "error_scale": pytest.approx(1, rel=0.15)},
    }
    assert odd in [shlex.split(line)[1] for line in output.splitlines() if line.startswith("  --survey")]


def test_a_large_input_is_sampled_by_whole_objects(run, monkeypatch):
    monkeypatch.setattr(sample, "CAPACITY", 1500)
    output = calibrate(run, observed(SPARSE, 0.05, 1))
    assert f"a sample of 1,500 of {len(SPARSE):,}" in output
    assert int(re.search(r"([\d,]+) belong", output)[1].replace(",", "")) > 1200
    assert fitted(output) == errors_of(0.05, 1)


@pytest.mark.parametrize("paste", ["flags", "file"])
def test_the_warning_leads_to_settings_that_repair_the_store(run, caplog, paste):
    mock = survey_mock(0, density=20, exposures=20)
    table = observed(mock, 0.02, 1)
    table.assign(sigma=table.sigma / 10).to_csv("input.csv", index=False)

    def wrong():
        with Store.open("my sky", read_only=True) as store:
            return misassigned(mock.truth, stored(store))

    run("replay", "input.csv", "--state", "my sky", "--batch-size", 100, "--errors", "quoted")
    assert "stream-xmatch calibrate" in caplog.text
    assert wrong() > len(mock) / 3
    output = run("calibrate", "--state", "my sky")
    if paste == "flags":
        run(*shlex.split(output.splitlines()[-1])[1:])
    else:
        Path("errors.toml").write_text("\n".join(output.splitlines()[-5:-2]))
        run("refine", "--state", "my sky", "--config", "errors.toml")
    assert wrong() <= 2


@pytest.mark.parametrize("scale", [2, 100, 1000])
def test_a_run_with_errors_that_are_too_small_warns_once(run, caplog, scale):
    table = observed(survey_mock(0, density=20, exposures=10))
    table.assign(sigma=table.sigma / scale).to_csv("input.csv", index=False)
    run("replay", "input.csv", "--state", "sky", "--batch-size", 100, "--errors", "quoted")
    assert caplog.text.count("stream-xmatch calibrate") == 1


@pytest.mark.parametrize("mock", [SPARSE, CROWDED, clump_mock(0)])
def test_a_run_with_right_errors_does_not_warn(run, caplog, mock):
    observed(mock).to_csv("input.csv", index=False)
    assert f"{len(mock):,} stored" in run("replay", "input.csv", "--state", "sky", "--batch-size", 500)
    assert "calibrate" not in caplog.text


def test_bad_rows_are_counted_and_the_rest_is_used(run, caplog):
    table = observed(SPARSE, ids=True)
    table.loc[:2, "dec"], table.loc[3:4, "sigma"] = 95.0, -1.0
    assert fitted(calibrate(run, table)) == errors_of(0, 1)
    assert "5 records cannot be used" in caplog.text


def test_inputs_that_say_nothing_about_errors_are_refused_with_the_cause(run):
    noise = survey_mock(0, exposures=20, density=1, field_arcmin=1, transients=100)
    assert "--min-exposures" in calibrate(run, observed(noise), fails=True)
    assert "--min-exposures" in calibrate(run, observed(SPARSE).head(300), fails=True)
    for ids in (True, False):
        assert "no scatter" in calibrate(run, observed(SPARSE, scale=0, ids=ids), fails=True)
    assert "no detections" in calibrate(run, observed(SPARSE).head(0), fails=True)
    assert "beyond 90 degrees" in calibrate(run, observed(SPARSE).assign(dec=95.0), fails=True)
    assert "either INPUT or --state" in run("calibrate", fails=True)
    assert "no store" in run("calibrate", "--state", "nowhere", fails=True)


def test_rubins_errors_are_fitted_alike_with_and_without_its_ids(real_data, run):
    path = real_data / real_objects.TABLES["rubin"]
    output = run("calibrate", path)
    # An independent fit of nearly the same detections gave 0.064 +- 0.006 and 1.54 +- 0.19.
    assert row(output, "Fit")[:2] == [pytest.approx(0.064, abs=0.012), pytest.approx(1.54, abs=0.38)]
    assert fitted(run("calibrate", path, "--regroup")) == pytest.approx(fitted(output), rel=0.05)


@pytest.mark.parametrize("survey", ["rubin", "ztf"])
def test_the_advice_keeps_real_objects_whole(real_data, run, survey):
    path = real_data / real_objects.TABLES[survey]
    matched = real_objects.match(path, Settings(survey=survey, surveys=advice(run("calibrate", path))))
    objects = real_objects.survey_objects(matched)
    assert len(real_objects.broken(matched, objects)) <= 0.03 * len(objects)  # as under the presets


def test_motion_is_seen_and_does_not_pass_for_error(run):
    table = mock_table(with_motion(replace(SPARSE, cadence_days=60), 0, 0.5, (0.05, 0.5)), slice(None)).to_pandas()
    output = calibrate(run, table)
    assert fitted(output) == errors_of(0, 1)
    movers = table.true_object[table.true_pmra != 0].nunique()
    assert int(re.search(r"(\d+) of them move", output)[1]) == pytest.approx(movers, rel=0.25)
    assert advice(output)
    assert "--motion" in output
    assert "--motion" not in calibrate(run, mock_table(replace(SPARSE, cadence_days=60), slice(None)).to_pandas())


def write_catalogs(errors, shared=0.7):
    """Each has its own sources too, and quotes errors that its floor and scale turn into the true ones."""
    rng = np.random.default_rng(0)
    common = rng.uniform(0, 1000, (int(3000 * shared), 2))
    for name, (floor, scale) in errors.items():
        xy = np.concatenate([common, rng.uniform(0, 1000, (3000 - len(common), 2))])
        quoted = np.exp(rng.uniform(np.log(0.01), np.log(0.3), 3000))
        ra, dec = (xy + rng.normal(size=xy.shape) * np.hypot(floor, scale * quoted)[:, None]).T / 3600
        np.savetxt(
            f"{name}.csv", np.column_stack([ra + 10, dec, quoted]), delimiter=",", header="ra,dec,sigma", comments=""
        )
    return [f"{name}.csv" for name in errors]


@pytest.mark.parametrize("source", ["files", "store"])
def test_three_catalogs_are_each_fitted(run, source):
    errors = {"a": (0.1, 1.0), "b": (0.2, 0.7), "c": (0.05, 2.0)}
    files = write_catalogs(errors)
    for file in files * (source == "store"):
        run("replay", file, "--survey", file[0], "--state", "sky")
    found = advice(run("calibrate", *(files if source == "files" else ["--state", "sky"])))
    for name, (floor, scale) in errors.items():
        assert found[name] == {
            "error_floor": pytest.approx(floor, abs=0.025),
            "error_scale": pytest.approx(scale, rel=0.15),
        }


def test_the_advice_for_two_catalogs_works_in_match(run, caplog):
    files = write_catalogs({"a": (0.3, 1.0), "b": (0.0, 1.0)})
    run("match", *files, "--output", "before.csv", "--errors", "quoted")
    assert "stream-xmatch calibrate" in caplog.text
    caplog.clear()
    Path("errors.toml").write_text(run("calibrate", *files).partition("--config file:")[2])
    objects = re.search(r"objects: ([\d,]+)", run("match", *files, "--config", "errors.toml", "--output", "after.csv"))
    assert int(objects[1].replace(",", "")) == pytest.approx(3900, abs=20)
    assert "scatter" not in caplog.text


def test_unrelated_catalogs_are_not_fitted(run):
    assert "share too few sources" in run(
        "calibrate", *write_catalogs({"a": (0, 1), "b": (0, 1)}, shared=0), fails=True
    )
