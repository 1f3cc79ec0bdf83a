"""Bands and fluxes, from every kind of input."""

import io
import json
import math

import astropy.units as u
import fastavro
import numpy as np
import pyarrow as pa
import pytest
from astropy.table import Table

from stream_xmatch._base.errors import InputError
from stream_xmatch._io.alerts.compact import encode_batch
from stream_xmatch._io.memory import read_table
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._store.tables import photometry_columns, table_of
from tests.inputs.reading import PLAIN, decode, load
from tests.support import packets

MAG_20 = (20 * u.ABmag).to_value(u.nJy)
PER_MAG = math.log(10) / 2.5


def measured(batch):
    assert not batch.rejects
    return [tuple(row.values()) for row in table_of(photometry_columns(batch.detections.photometry)).to_pylist()]


def near(*values):
    return tuple(pytest.approx(value, rel=1e-5) if isinstance(value, float) else value for value in values)


def plain(columns, *cells):
    return PLAIN.replace("\n", f",{columns}\n") + "".join(f"{n},{n},10,0,0.1,{row}\n" for n, row in enumerate(cells))


@pytest.mark.parametrize(("word", "sign"), [("t", 1), ("1", 1), ("f", -1), ("0", -1)])
@pytest.mark.parametrize(("fid", "band"), [(1, "g"), (2, "r"), (3, "i")])
def test_a_ztf_alert_has_the_sign_of_isdiffpos_as_a_packet_a_row_or_json(table, word, sign, fid, band):
    alert = packets.ztf_alert()
    alert["candidate"] |= {"magpsf": 20.0, "fid": fid, "isdiffpos": word}
    row = {
        name: alert["candidate"][name]
        for name in ("candid", "pid", "ra", "dec", "sigmapsf", "magpsf", "fid", "isdiffpos")
    }
    del alert["cutoutScience"]["stampData"]
    as_json = table(json.dumps(alert) + "\n", "alert.jsonl")
    alert["cutoutScience"] = None
    as_row = table(",".join(row) + "\n" + ",".join(map(str, row.values())) + "\n")
    for batch in (decode([packets.container(packets.ZTF_SCHEMA, [alert])]), as_row, as_json):
        assert measured(batch) == [near(band, sign * MAG_20, MAG_20 * 0.1 * PER_MAG)]


def test_ztf_codes_that_were_saved_as_floats_keep_their_meaning(table, caplog):
    cells = ("1.0,1.0", "2.0,-1.0", "3.0,0.0", "1,+1", ",")
    rows = "".join(f"{n},10000,{n},0,0.1,20,{row}\n" for n, row in enumerate(cells, 1))
    found = measured(table("candid,pid,ra,dec,sigmapsf,magpsf,fid,isdiffpos\n" + rows))
    expected = [("g", MAG_20), ("r", -MAG_20), ("i", -MAG_20), ("g", MAG_20), (None, None)]
    assert [row[:2] for row in found] == [near(*row) for row in expected]
    assert "no sign" not in caplog.text


def test_a_ztf_alert_of_unknown_sign_has_no_flux(caplog):
    alert = packets.ztf_alert()
    alert["candidate"]["isdiffpos"] = "?"
    assert measured(decode([packets.container(packets.ZTF_SCHEMA, [alert])])) == [("g", None, None)]
    assert "'?' is no sign" in caplog.text


def test_a_ztf_table_with_no_signs_says_so(table, caplog):
    batch = table("candid,pid,ra,dec,sigmapsf,magpsf,fid\n1,10000,10,0,0.1,20,2\n")
    assert measured(batch) == [near("r", MAG_20, MAG_20 * 0.1 * PER_MAG)]
    assert "no column isdiffpos, so every flux is taken as positive" in caplog.text


def test_real_alerts_have_the_fluxes_that_fastavro_reads(real_data):
    path = real_data / "rubin/fink_v10_container.avro"
    sources = [alert["diaSource"] for alert in fastavro.reader(io.BytesIO(path.read_bytes()))]
    assert measured(load(path)) == [(each["band"], each["psfFlux"], each["psfFluxErr"]) for each in sources]
    path = real_data / "ztf/fink_v4.02_container.avro"
    candidates = [alert["candidate"] for alert in fastavro.reader(io.BytesIO(path.read_bytes()))]
    fluxes = [(c["magpsf"] * u.ABmag).to_value(u.nJy) * (1 if c["isdiffpos"] in "t1" else -1) for c in candidates]
    assert [flux for _, flux, _ in measured(load(path))] == pytest.approx(fluxes, rel=1e-5)
    assert min(fluxes) < 0 < max(fluxes)
    nested = next((real_data / "rubin/fink_parquet").glob("*.parquet"))
    assert all(band and error for band, _, error in measured(load(nested, with_history=True)))


@pytest.mark.parametrize(
    ("columns", "flags", "njy"),
    [
        ("flux_njy,flux_err_njy", {}, 1.0),
        ("flux [uJy],flux_err", {}, 1e3),
        ("FLUX_mJy,FLUXERR_mJy", {}, 1e6),
        ("flux_MJy,flux_err_MJy", {}, 1e15),
        ("flux (Jy),e_flux (Jy)", {}, 1e9),
        ("flux [nanomaggy],flux_error", {}, 3630.78),
        ("flux [erg/(s cm2 Hz)],flux_error", {}, 1e32),
        ("F,dF", {"flux": "F:uJy", "flux_err": "dF"}, 1e3),
    ],
)
def test_a_flux_is_converted_from_its_unit(table, columns, flags, njy):
    batch = table(plain(f"filter,{columns}", "Ks,-3,0.5"), columns=flags)
    assert measured(batch) == [near("Ks", -3 * njy, 0.5 * njy)]


@pytest.mark.parametrize(
    ("columns", "flags"),
    [
        ("mag_ab,mag_err", {}),
        ("ABmag,e_mag", {}),
        ("mag [ABmag],magerr", {}),
        ("m,dm", {"mag": "m:AB", "mag_err": "dm"}),
    ],
)
def test_an_ab_magnitude_becomes_a_flux(table, columns, flags):
    batch = table(plain(columns, "20,0.1", "99,99", "20,"), columns=flags)
    assert measured(batch) == [near(None, MAG_20, MAG_20 * 0.1 * PER_MAG), (None, None, None), near(None, MAG_20, None)]


@pytest.mark.parametrize(
    ("column", "advice"),
    [
        ("flux", "--column flux=flux:UNIT"),
        ("flux [erg/s/cm2]", "is not understood"),
        ("mag", "--column mag=mag:AB"),
        ("mag [Vega]", "not known to hold AB"),
    ],
)
def test_no_unit_or_system_is_guessed(table, caplog, column, advice):
    assert measured(table(plain(column, 20))) == [(None, None, None)]
    assert advice in caplog.text
    with pytest.raises(InputError, match="column"):
        table(plain(column, 20), columns={column.split()[0]: column})


def test_counts_with_no_zero_point_are_no_flux(table, caplog):
    assert measured(table(plain("flux [counts]", 20))) == [(None, None, None)]
    assert "--zero-point" in caplog.text


def test_astropy_units_are_declarations():
    base = {"ra": [10.0], "dec": [0.0], "sigma": [0.1]}
    for name, values in (("mag", [20] * u.ABmag), ("flux", [MAG_20 / 1000] * u.uJy)):
        assert measured(read_table(Table({**base, name: values}), ReadOptions())) == [near(None, MAG_20, None)]


@pytest.mark.parametrize(
    ("description", "flux"),
    [
        ("AB magnitude for the first band", MAG_20),
        ("PSF magnitude in the AB system", MAG_20),
        ("W1 Vega magnitude (add 2.699 for AB)", None),
        ("Magnitude, not on the AB system", None),
        ("Add 0.9 to convert to AB", None),
        ("ST magnitude; AB is in the next column", None),
    ],
)
def test_a_description_counts_only_if_it_plainly_says_ab(description, flux):
    catalog = Table({"ra": [10.0], "dec": [0.0], "sigma": [0.1], "mag": [20.0]}, descriptions={"mag": description})
    assert measured(read_table(catalog, ReadOptions())) == [near(None, flux, None)]


def test_a_placeholder_is_no_flux(table):
    batch = table(plain("flux_ujy,flux_err_ujy", "-999,-999", "-999,30", "30,30"))
    assert measured(batch) == [(None, None, None), (None, -999e3, 30e3), (None, 30e3, 30e3)]


def test_a_fault_in_the_photometry_costs_no_detection(table, caplog):
    batch = table(plain("band,flux_njy,flux_err_njy", "g,faint,1", "a band with a very long name,0,-1", "g,inf,1"))
    assert measured(batch) == [("g", None, None), (None, 0.0, None), ("g", None, None)]
    assert "are no numbers" in caplog.text
    assert "at most 16 bytes" in caplog.text
    odd = {"ra": [10.0], "dec": [0.0], "sigma": [0.1], "flux_njy": [[1.0, 2.0]], "band": [b"\xff"]}
    for each in (pa.table(odd), {**odd, "flux_njy": np.ones((1, 2))}):
        assert measured(read_table(each, ReadOptions())) == [(None, None, None)]


def test_a_detection_batch_carries_it(table):
    batch = table(plain("band,flux_njy,flux_err_njy", "é,-1.5,2", ",0,1", "g,,", ",,", "sixteen letters!,3,"))
    assert measured(decode([encode_batch(batch.detections)])) == measured(batch)
    first = next(fastavro.reader(io.BytesIO(encode_batch(batch.detections))))["detections"][0]
    assert (first["band"], first["flux_njy"], first["flux_err_njy"]) == ("é", -1.5, 2.0)
