"""Made-up light curves in surveys' own conventions. expected.csv says what is right for each."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

with (Path(__file__).parents[1] / "cases/light_curves/expected.csv").open() as file:
    CASES = {row["name"]: row for row in csv.DictReader(file)}


def all_are(points, **values):
    for name, value in values.items():
        wanted = approx(value, rel=1e-3, nan_ok=True) if isinstance(value, float) else value
        assert all(cell == wanted for cell in points[name]), (name, points[name].tolist())
    return len(points)


def first(r, mjd=60401.25):
    return r.points.mjd.min() == approx(mjd, abs=1e-6)


RIGHT = {
    "atlas-negative-mag": lambda r: all_are(r.at(60403.3125), flux_njy=-250_000.0, forced=True),
    "alerce-corrected": lambda r: all_are(r.at(60403.3125), flux_njy=899_995.0, flux_err_njy=7460.0, flux_kind="total"),
    "asassn-limits": lambda r: (
        all_are(r.points.dropna(subset="limit_njy"), limit_njy=398_107.0, flux_njy=np.nan) == 6
        and all_are(r.points.dropna(subset="flux_njy"), flux_njy=1_584_893.0, band="g")
    ),
    "magsys-mixed": lambda r: all_are(r.points.dropna(subset="flux_njy"), band="sdssr") == 9 and "vega" in r.warnings,
    "ztf-total-and-difference": lambda r: (
        all_are(r.points[r.points.flux_kind == "total"], flux_njy=1_096_478.0)
        == all_are(r.points[r.points.flux_kind == "difference"], flux_njy=100_000.0)
        == 6
    ),
    "winter-bands": lambda r: set(r.points.band) == {"1", "2", "3"} and "fid" in r.warnings,
    "atlas-no-photometry": lambda r: all_are(r.at(60403.3125), flux_njy=-250e3, flux_err_njy=20e3, band="o"),
    "vast-flux-error": lambda r: all_are(r.points, flux_njy=4.5e6, flux_err_njy=250e3),
    "nsc-mag-error": lambda r: all_are(r.points.dropna(subset="flux_njy"), flux_njy=63_096.0, flux_err_njy=1162.0),
    "ps1-detections": lambda r: all_are(r.at(55901.25), band="g", time_scale="tai", mjd_tai=55901.25, flux_njy=12e4),
    "ztf-dr-lists": lambda r: all_are(r.points, flux_njy=1_096_478.0, band="g") == 18 and first(r),
    "hjd-only": lambda r: first(r) and r.points.exposure_id.nunique() == 6,
    "irsa-hjd-only": lambda r: first(r, 60401.2541),
    "elasticc-names": lambda r: (
        first(r) and all_are(r.points, time_scale="tai", duplicate=False, flux_kind="difference")
    ),
    "trap-export": lambda r: first(r) and r.points.forced.sum() == 12 and r.points.exposure_id.nunique() == 6,
    "dp1-source-time": lambda r: all_are(r.at(60401.25), time_scale="tai", flux_kind="total", flux_njy=9000.0),
    "header-time-motion": lambda r: sorted(set(r.points.mjd)) == [58000.3, 59100.3, 60200.3, 61000.3],
    "header-time-band": lambda r: all_are(r.at(60403.3125), band="q", flux_njy=-100e3, flux_err_njy=8e3),
    "mjd-float32": lambda r: "precision" in r.warnings and "--duplicate-radius" not in r.warnings,
    "neowise-mjdate": lambda r: first(r) and all_are(r.points, band="W1", flux_njy=3631e9 * 10 ** (-0.4 * 15.899)),
    "atlas-forced-splits": lambda r: r.points.forced.sum() == 100 and r.objects.n_detections.tolist() == [7],
    "atlas-same-mjd": lambda r: sorted(r.at(60406.28125).flux_njy) == [310e3, 460e3],
    "dp1-forced": lambda r: all_are(r.points, forced=True) == 18 and all_are(r.objects, n_detections=1),
    "skyportal-forced": lambda r: (
        all_are(r.objects, n_detections=4) and (r.points.forced.sum(), r.points.limit_njy.count()) == (6, 3)
    ),
    "fink-upper-limits": lambda r: (
        r.points[r.points.is_detection].exposure_id.astype(str).tolist()[0] == "264725000"
        and (r.points.is_detection.sum(), r.points.limit_njy.count(), r.points.flagged.sum()) == (6, 8, 2)
    ),
    "fink-json-array": lambda r: all_are(r.points, flux_njy=100e3) == 18,
    "fink-rubin-few-columns": lambda r: all_are(r.at(61003.3125), flux_njy=-4200.0, time_scale="tai"),
    "vast-multiline-cell": lambda r: len(r.points) == 18,
    "alerce-rounded-candid": lambda r: (len(r.points), r.points.detection_id.min()) == (18, 2647250001215010001),
    "parallax": lambda r: len(r.points) == 24,
}


@pytest.mark.parametrize("name", CASES)
def test_each_case_is_right(replay, name):
    result = replay(CASES[name]["command"])
    assert RIGHT[name](result)
    assert " 0 rejected" in result.output
    if name != "mjd-float32":
        assert (
            len(result.objects) == (result.points.groupby("object_id").size() > 1).sum() == int(CASES[name]["objects"])
        )


RESAVED = {
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "capitals": lambda text: re.sub(r"^.*", lambda header: header[0].upper(), text, count=1),
    "a title": lambda text: "Exported light curves\n\n" + text,
    "dates": lambda text: re.sub(r"2024-04-(\d\d) ", r"\1 Apr 2024 ", text),
}


@pytest.mark.parametrize("way", RESAVED)
@pytest.mark.parametrize(
    "name", ["asassn-limits", "trap-export", "skyportal-forced", "fink-upper-limits", "ps1-detections"]
)
def test_a_file_that_is_saved_another_way_gives_the_same(replay, name, way):
    command = CASES[name]["command"].partition(" --state")[0]
    before, path = replay(command), Path(command.split()[1])
    path.write_text(RESAVED[way](path.read_text()))
    assert replay(command).points.equals(before.points)


@pytest.mark.parametrize(
    "name", ["ps1_det.csv", "nsc.csv", "trap.csv", "ztf_dr.jsonl --sigma 0.1", "skyportal.csv --sigma 0.1"]
)
def test_a_known_table_needs_no_flag_for_its_photometry(replay, name):
    result = replay(name)
    assert result.points.flux_err_njy.count() >= 12
    assert result.warnings == ""


def test_photometry_that_is_left_is_named_with_the_flag_that_takes_it(replay):
    Path("a.csv").write_text("mjd,ra,dec,sigma,r_mag,e_r_mag\n60000,1,2,0.1,18.9,0.1\n")
    assert "--column mag=r_mag:AB" in replay("a.csv").warnings
    assert all_are(replay("a.csv --column mag=r_mag:AB").points, flux_njy=100e3, flux_err_njy=9210.0)


@pytest.mark.parametrize(("cell", "limit", "word"), [("-17.9", np.nan, "negative"), (">18.9", 100e3, "")])
def test_a_magnitude_that_is_no_flux_does_not_become_one(replay, cell, limit, word):
    Path("a.csv").write_text(f"mjd,ra,dec,sigma,mag_ab\n60000,1,2,0.1,{cell}\n")
    result = replay("a.csv")
    assert all_are(result.points, flux_njy=np.nan, limit_njy=limit) == 1
    assert word in result.warnings


def test_an_unread_time_is_named_and_duplicates_are_not_blamed(replay):
    Path("a.csv").write_text(Path("variables.csv").read_text().replace("HJD", "t_helio_jd"))
    warnings = replay("a.csv --sigma 0.3").warnings
    assert "--column mjd=t_helio_jd" in warnings
    assert "--duplicate-radius" not in warnings


def test_positions_that_repeat_are_warned_of_and_the_flag_mends_that(replay):
    Path("a.csv").write_text("mjd,ra,dec,sigma\n" + "".join(f"{60000 + day},1,2,0.1\n" for day in range(100)))
    assert "--forced" in replay("a.csv").warnings
    result = replay("a.csv --forced")
    assert (len(result.points), result.objects.ra_err_arcsec.tolist()) == (100, [approx(0.1)])


def test_a_rounded_id_with_no_exact_copy_is_refused_by_name(replay):
    Path("a.csv").write_text(re.sub(r"(?m)^[^,]*,", "", Path("alerce_web.csv").read_text()))
    with pytest.raises(AssertionError, match="'candid' has ids that were rounded"):
        replay("a.csv --survey ztf")
