import math

import numpy as np
import pytest

from stream_xmatch._core.ids import Ids, canonical
from tests.support.skies import ARCSEC, CENTRES, Run, basis, ln_weight, random_errors, sky


@pytest.mark.parametrize("centre", CENTRES)
@pytest.mark.parametrize("sigma", [0.001, 0.1, 20.0])
def test_ln_bayes_is_the_papers_double_sum(tmp_path, centre, sigma):
    rng = np.random.default_rng(1)
    errors = sigma * rng.uniform(0.5, 2, 6)
    xy = rng.normal(size=(6, 2)) * errors[:, None]
    kappa = (errors * ARCSEC) ** -2
    psi2 = ((xy[:, None] - xy) ** 2).sum(axis=2) * ARCSEC**2
    expected = 5 * math.log(2) + np.log(kappa).sum() - math.log(kappa.sum()) - kappa @ psi2 @ kappa / (4 * kappa.sum())
    with Run(tmp_path, prior="flat") as run:
        (event,) = run.feed(sky(xy, range(6), errors, centre=centre))
    assert event["ln_bayes"] == pytest.approx(expected, abs=1e-5)
    assert event["ln_weight"] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("centre", CENTRES)
def test_ellipses_and_priors_follow_their_definition(tmp_path, centre):
    rng = np.random.default_rng(2)
    covariance, xy = random_errors(rng, 5, 0.1, ellipses=True), rng.normal(0, 0.05, (5, 2))
    with Run(tmp_path, object_density=1500) as run:
        (event,) = run.feed(sky(xy, range(5), covariance=covariance, centre=centre))
    assert event["ln_weight"] == pytest.approx(ln_weight(xy, covariance, density=1500), abs=1e-6)
    inverse = np.linalg.inv(covariance)
    error = np.linalg.inv(inverse.sum(axis=0))
    mean = sky(error @ np.einsum("nab,nb->a", inverse, xy), [0], covariance=error[None], centre=centre)
    assert np.linalg.norm(basis(event["ra"], event["dec"])[0] - basis(mean.ra[0], mean.dec[0])[0]) < 1e-6 * ARCSEC
    found = event["ra_err_arcsec"], event["dec_err_arcsec"], event["ra_dec_corr"]
    assert found == pytest.approx((mean.ra_err[0], mean.dec_err[0], mean.corr[0]), abs=1e-5)


def test_floor_and_scale_add_in_quadrature(tmp_path):
    with Run(tmp_path, error_floor=0.3, error_scale=2) as run:
        (event,) = run.feed(sky([0, 0], [1], 0.2))
        assert run.detections()["ra_err_arcsec"].to_pylist() == [0.2]
    assert event["added"][0]["ra_err_arcsec"] == pytest.approx(0.5)


def test_a_precise_position_keeps_its_digits_among_poor_ones(tmp_path):
    xy, sigma = np.array([[90.0, -40], [0, 0], [0.001, 0], [-30, 70]]), np.array([100, 0.001, 0.001, 100])
    with Run(tmp_path) as run:
        run.feed(*(sky(xy, range(4), sigma)[i : i + 1] for i in range(4)))
        assert run.objective() == pytest.approx(ln_weight(xy, sigma[:, None, None] ** 2 * np.eye(2)), abs=1e-5)


def test_ids_come_back_as_given():
    given = [2**63 - 1, -(2**63), "170587115523932323", "007", "+1", "-0", "1e3", " 1", 2**63, "é"]
    assert [str(value) for value in Ids.from_values(given).values()] == [str(value) for value in given]
    assert canonical("12") == canonical(np.int32(12)) == 12
    with pytest.raises(TypeError, match="not float"):
        canonical(1.0)
