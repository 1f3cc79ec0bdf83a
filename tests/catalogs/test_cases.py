"""Situations from public reports and catalogs' manuals. Each gives the right result, or advice that leads to it."""

import csv
import shutil

import numpy as np
import pytest

from stream_xmatch._core.detections import TAI
from tests.catalogs.support import CASES
from tests.inputs.reading import load

EXPECTED = list(csv.DictReader((CASES / "catalogs/expected.csv").read_text().splitlines()))


@pytest.mark.parametrize("case", EXPECTED, ids=lambda case: case["match"])
def test_a_case_is_matched_rightly_or_after_following_its_warning(case, shell):
    shutil.copytree(CASES / "catalogs", ".", dirs_exist_ok=True)
    expected, result = (int(case["objects"]), int(case["matched"])), shell.match(case["match"])
    if result.counts != expected:
        assert case["or_a_warning_with"]
        assert any(case["or_a_warning_with"] in warning for warning in result.warnings)
        result = shell.match(f"{case['match']} {result.advice('--')}")
        assert result.warnings == []
    assert result.counts == expected


@pytest.mark.parametrize(
    ("name", "ra", "dec"),
    [
        ("coosys_J2000dot.vot", 10.684737, 41.269035),
        ("coosys_2000.vot", 150, 2),
        ("coosys_nosystem.vot", 150, 2),
        ("fits_primary_1950_columns_j2000.fits", 150, 2),
        ("rubin_dp1_columns.csv", 150, 2),
        ("array_of_null.avro", 150, 2),
        *(
            (name, 150.645123, 1.758129)
            for name in ("coosys_1950.vot", "fits_epoch_1950.fits", "fits_column_equinox.fits", "ipac_b1950.tbl")
        ),
    ],
)
def test_a_declared_frame_is_followed(name, ra, dec):
    d = load(CASES / "declared" / name, sigma=0.1).detections
    np.testing.assert_allclose([d.ra, d.dec], [[ra], [dec]], rtol=0, atol=1e-6 if ra % 1 and dec < 2 else 0)


@pytest.mark.parametrize(
    ("name", "mjd", "tai"),
    [
        ("fits_mjdref.fits", 60000, False),
        ("timesys_origin.vot", 60000, False),
        ("fits_timesys_column.fits", 60000 - 32.184 / 86400, True),
    ],
)
def test_a_declared_time_is_followed(name, mjd, tai):
    d = load(CASES / "declared" / name, sigma=0.1).detections
    assert (d.mjd[0], bool(d.flags[0] & TAI)) == (pytest.approx(mjd, abs=1e-9), tai)


def test_an_enum_can_name_the_survey():
    assert load(CASES / "declared/survey_enum.avro").detections.surveys == ("goto",)


def test_a_container_may_be_empty():
    batch = load(CASES / "declared/empty_container.avro")
    assert (len(batch.detections), batch.rejects) == (0, [])


@pytest.mark.parametrize(("name", "sigma"), [("xmm_radial_poserr.fits", 1.0), ("xray_95.csv", 0.5)])
def test_an_x_ray_catalogs_convention_is_known_by_its_names(name, sigma):
    d = load(CASES / "catalogs" / name).detections
    np.testing.assert_allclose([d.ra_err, d.dec_err], sigma, rtol=1e-3)
