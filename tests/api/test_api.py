import inspect

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy import units
from astropy.table import Table

import stream_xmatch as sx
from stream_xmatch._tools.simulate.mocks import survey_mock

A = {"ra": [10.0, 10.0001, 50.0], "dec": [0.0, 0.0, 5.0], "sigma": [0.1, 0.1, 0.1]}
B = {"ra": [10.00011, 70.0, 10.00001], "dec": [0.0, 5.0, 0.0], "sigma": [0.1, 0.1, 0.1]}


def visit(number, ids, ra):
    return {"detection_id": ids, "exposure_id": number, "ra": ra, "dec": 0.0, "sigma": 0.1}


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pa.table, Table])
def test_match_takes_any_kind_of_table_and_answers_in_its_order(kind):
    result = sx.match(kind(A), kind(B))
    rows = result.detections.to_pydict()
    assert rows["object_id"] == [1, 2, 3, 2, 4, 1]
    assert (rows["survey"], rows["detection_id"]) == (["catalog1"] * 3 + ["catalog2"] * 3, [1, 2, 3] * 2)
    assert result.objects["n_detections"].to_pylist() == [2, 2, 1, 1]
    assert result.proved
    ln_b = np.log(1 / np.radians(0.1 / 3600) ** 2) - 0.036**2 / 0.04
    assert result.objective == pytest.approx(2 * ln_b)


def test_match_honours_units_columns_and_settings():
    other = Table({"alpha": np.radians([10.0003]) * units.rad, "dec": [0.0] * units.deg})
    together = sx.match(other, other[::-1], columns={"ra": "alpha"}, sigma=0.1, settings=sx.Settings(error_floor=1))
    assert together.objects["ra"].to_pylist() == [pytest.approx(10.0003)]
    assert together.objects["ra_err_arcsec"].to_pylist() == [pytest.approx(np.sqrt(1.01 / 2))]


def test_match_reports_bad_rows_and_refuses_a_catalog_of_nothing_else(caplog):
    result = sx.match({**A, "dec": [0.0, 91.0, 5.0]}, B)
    assert (len(result.detections), result.counts["rejected"]) == (5, 1)
    assert "beyond 90" in result.rejects[0].reason
    assert "1 record was set aside" in caplog.text
    with pytest.raises(sx.InputError, match="nothing is usable"):
        sx.match({**A, "sigma": 0.0})


def test_a_matcher_continues_across_openings_and_its_events_fold_to_its_tables(tmp_path):
    big, events = 2**62 + 1, []
    for table in (visit(1, [big, big + 1], [10.0, 20.0]), visit(2, ["x"], [10.0]), visit(2, ["x"], [10.0])):
        with sx.Matcher(tmp_path / "sky", events=tmp_path / "events.avro") as matcher:
            update = matcher.add(table)
            events += update.events
            stored = matcher.detections().to_pydict()
    assert (update.events, update.counts["known"]) == ([], 1)
    assert list(sx.read_events(tmp_path / "events.avro")) == events
    assert sx.Fold(events).objects == {"1": {("table", str(big)), ("table", "x")}, "2": {("table", str(big + 1))}}
    assert sorted(zip(stored["object_id"], stored["detection_id"], strict=True)) == [
        (1, str(big)),
        (1, "x"),
        (2, str(big + 1)),
    ]
    with pytest.raises(sx.StoreError, match="closed"):
        matcher.objects()


def test_events_that_a_file_would_miss_wait_for_it(tmp_path):
    for number, file in enumerate([tmp_path / "events.jsonl", None, tmp_path / "events.jsonl"]):
        with sx.Matcher(tmp_path / "sky", events=file) as matcher:
            assert len(matcher.add(visit(number, [number], [10.0])).events) == 1
    assert [event["version"] for event in sx.read_events(tmp_path / "events.jsonl")] == [1, 2, 3]


def test_refused_settings_leave_the_store_free(tmp_path):
    with sx.Matcher(tmp_path) as matcher:
        matcher.add(visit(1, [1], [10.0]))
    with pytest.raises(sx.SettingsError, match="prior is size in the store, not flat"):
        sx.Matcher(tmp_path, sx.Settings(prior="flat"))
    with sx.Matcher(tmp_path) as matcher:
        assert matcher.refine().events == []


@pytest.mark.parametrize(
    "settings",
    [
        {"survey": "ZTF"},
        {"prior": "x"},
        {"error_floor": -1},
        {"error_scale": float("nan")},
        {"surveys": {"a": {"floor": 1}}},
    ],
)
def test_invalid_settings_are_named(settings):
    with pytest.raises(sx.SettingsError, match=next(iter(settings))):
        sx.Settings(**settings)


def test_released_names_and_arguments_are_still_there():
    """Programs depend on these. Add to the list, and never take from it."""
    released = {
        sx.match: "catalogs settings columns sigma",
        sx.Matcher: "state settings events",
        sx.Matcher.add: "self detections columns sigma",
        sx.Settings: "survey prior object_density error_floor error_scale duplicate_radius missing_error surveys",
        sx.Match: "detections objects rejects counts",
        sx.Update: "events rejects counts",
        sx.Reject: "origin code reason payload",
        sx.Fold: "events",
        sx.read_events: "path",
    }
    for function, names in released.items():
        assert list(inspect.signature(function).parameters)[: len(names.split())] == names.split()
    assert all(getattr(sx, name) for name in sx.__all__)


def crowded_table():
    """Too deep and too blended for one step to prove."""
    mock = survey_mock(0, exposures=20, field_arcmin=0.5)
    d = mock.detections()
    return {"exposure_id": mock.exposure, "ra": d.ra, "dec": d.dec, "sigma": d.ra_err}


def test_match_refines_what_its_first_pass_left_unproved():
    table = crowded_table()
    result = sx.match(table)
    assert result.counts["proved"] < result.counts["components"]
    assert len(result.detections) == len(table["ra"])


def test_refine_knows_the_surveys_that_were_added_since_the_store_was_opened(tmp_path):
    table = crowded_table()
    with sx.Matcher(tmp_path) as matcher:
        matcher.add({**table, "detection_id": np.arange(len(table["ra"]))})
        before = matcher.objects()["proved"].to_numpy().sum()
        matcher.refine()
        assert matcher.objects()["proved"].to_numpy().sum() > before
