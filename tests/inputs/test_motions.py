import shlex
from pathlib import Path

import numpy as np
import pytest

import stream_xmatch as sx
from stream_xmatch._io.alerts.compact import encode_batch
from stream_xmatch._io.tables.motions import mas_a_year_in
from tests.inputs.reading import decode, load
from tests.support.streams import invoke

GAIA = "source_id,ref_epoch,ra,dec,ra_error[mas],dec_error[mas],pmra,pmdec,pmra_error,pmdec_error\n"
VIZIER = "Source,RA_ICRS,DE_ICRS,sigma,pmRA (mas/yr),pmDE (mas/yr)\n7,10,0,0.001,0,500\n"


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, **options):
    Path("t.csv").write_text(text)
    return load(Path("t.csv"), **options).detections


@pytest.mark.parametrize(
    ("unit", "size"),
    [
        *((unit, 1) for unit in ("mas/yr", "mas / yr", "mas.yr**-1", "mas yr-1", "mas.yr-1", "mas/a", "mas yr^-1")),
        *[("arcsec/yr", 1000), ('"/yr', 1000), ("deg/yr", 3.6e6), ("arcsec/cy", 10), ("0.1mas/yr", 0.1)],
        *((unit, None) for unit in ("", "mas", "km/s", "s/yr", "mas yr", "mas/d", "mas/yr2", "mas/yr**2")),
    ],
)
def test_units_of_motion(unit, size):
    assert mas_a_year_in(unit) == (size and pytest.approx(size))


def test_gaias_columns_give_a_motion_and_an_epoch_and_survive_a_batch_and_an_export():
    d = read(GAIA + "1,2016.0,10,0,0.1,0.1,5.5,-3,0.25,0.5\n2,2016.0,11,0,3,3,,,,\n")
    expected = [[5.5, -3, 0.25, 0.5], [np.nan] * 4]
    assert d.mjd.tolist() == [57388.5] * 2
    np.testing.assert_array_equal(d.motion, expected)
    np.testing.assert_array_equal(decode([encode_batch(d)]).detections.motion, expected)
    for name in ("out.csv", "out.fits"):
        invoke("match", "t.csv", "--output", name)
        np.testing.assert_array_equal(load(Path(name)).detections.motion, expected)


def test_a_motion_with_no_epoch_is_not_used_and_the_advice_works(caplog):
    Path("gaia.csv").write_text(VIZIER)
    Path("old.csv").write_text(f"ra,dec,sigma,mjd\n10,{-8 / 3600},0.1,51544.5\n")
    assert "objects: 2" in invoke("match", "gaia.csv", "old.csv", "--output", "out.csv")
    advice = next(text for text in caplog.messages if "no epoch" in text).partition("give ")[2]
    flags = shlex.split(advice.replace("YEAR", "J2016"))
    assert "objects: 1" in invoke("match", "gaia.csv", "old.csv", "--output", "out.csv", *flags)
    assert len(sx.match("gaia.csv", "old.csv", epoch=2016).objects) == 1


def test_a_motion_of_unknown_unit_is_not_guessed(caplog):
    text = "ra,dec,sigma,mjd,pmra,pmdec\n10,0,0.1,60000,0.5,0.25\n"
    assert np.isnan(read(text).motion).all()
    assert "--column pmra=pmra:UNIT" in caplog.text
    assert read(text, columns={"pmra": "pmra:arcsec/yr"}).motion[0, :2].tolist() == [500, 250]
    with pytest.raises(sx.InputError, match="not understood"):
        read(text, columns={"pmra": "pmra:km/s"})
