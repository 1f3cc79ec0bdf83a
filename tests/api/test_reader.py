"""Asking a store from Python, and starting a Fold from a snapshot."""

import json

import astropy.units as u
import pytest

import stream_xmatch as sx
from tests.support.streams import crowded_rows, file_events, invoke, stored_objects, write_csv

ZTF = {"candid": [71, 72], "pid": [10_000, 20_000], "objectId": "ZTF26a", "ra": 150.0, "dec": 2.0, "sigmapsf": 0.1}
ZTF |= {"jd": [2461003.5, 2461001.5], "magpsf": 21.4, "fid": [1, 2], "isdiffpos": ["t", "f"]}
RUBIN = {"diaSourceId": [2**60 + 1, 1], "visit": 5, "midpointMjdTai": 61002.0, "ra": [150.0, 150.01], "dec": 2.0}
RUBIN |= {"raErr": 1e-5, "decErr": 1e-5, "band": "z", "psfFlux": 500.0, "psfFluxErr": 20.0}


@pytest.fixture
def matcher(tmp_path):
    with sx.Matcher(tmp_path / "sky") as matcher:
        matcher.add(ZTF)
        matcher.add(RUBIN)
        yield matcher


@pytest.fixture
def reader(matcher, tmp_path):
    with sx.StoreReader(tmp_path / "sky") as reader:
        yield reader


@pytest.mark.parametrize("name", [1, "1", "ZTF26a", 72, 2**60 + 1])
def test_any_id_gives_one_light_curve_across_surveys(reader, name):
    assert reader.object(name)["n_detections"].to_pylist() == [3]
    curve = reader.light_curve(name).to_pydict()
    assert list(zip(curve["survey"], curve["band"], strict=True)) == [("ztf", "r"), ("rubin", "z"), ("ztf", "g")]
    assert curve["flux_njy"] == pytest.approx([-1e4, 500, 1e4], rel=1e-5)


def test_an_id_with_two_meanings_is_an_objects_unless_told(reader, caplog):
    assert reader.object(1, kind="detection")["object_id"].to_pylist() == [2]
    assert not caplog.text
    assert reader.object(reader.cone(150, 2, 1)["object_id"][0])["object_id"].to_pylist() == [1]
    assert "1 is the id of a detection too" in caplog.text


def test_a_cone_is_nearest_first_and_takes_astropy_angles(reader):
    cone = reader.cone(150.009 * u.deg, 2, 1 * u.arcmin)
    assert cone["object_id"].to_pylist() == [2, 1]
    assert cone["separation_arcsec"].to_pylist() == pytest.approx([3.6, 32.4], rel=1e-3)
    assert reader.cone(0, 0, 5).schema == cone.schema


def test_it_keeps_its_moment_until_refreshed_and_changes_nothing(matcher, reader, tmp_path):
    matcher.add({**RUBIN, "diaSourceId": [8, 9], "visit": 6})
    assert len(reader.detections()) == 4
    files = {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*")}
    reader.refresh()
    assert reader.detections().equals(matcher.detections())
    assert reader.objects().equals(matcher.objects())
    assert files == {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*")}


def test_mistakes_are_named(reader, tmp_path):
    for call, cause in (
        (lambda: reader.light_curve("absent"), "no object, survey object or detection"),
        (lambda: reader.object(1.0), "not float"),
        (lambda: reader.object(1, kind="star"), "kind must be"),
        (lambda: reader.cone(0, 91, 1), "declination"),
        (lambda: reader.cone(0, 0, 1, epoch=61000), "a year"),
        (lambda: sx.StoreReader(tmp_path / "absent"), "no store"),
        (lambda: (reader.close(), reader.objects()), "closed"),
        (lambda: sx.Fold.from_snapshot(tmp_path), "no whole snapshot"),
    ):
        with pytest.raises(sx.XMatchError, match=cause):
            call()


def test_show_gives_the_photometry(reader, tmp_path):
    text = invoke("show", "ZTF26a", "--state", tmp_path / "sky", "--plot", tmp_path / "plot.svg")
    assert "flux_njy" in text
    assert "-10000.0" in text
    assert "flux (nJy)" in (tmp_path / "plot.svg").read_text()


def test_a_fold_goes_on_from_a_snapshot_wherever_the_log_begins(tmp_path):
    state, log, snapshot = tmp_path / "sky", tmp_path / "events.jsonl", tmp_path / "snapshot"
    merging = [(-1, 1, 10 - 0.6 / 3600, 0, 0.1, 6e4), (-2, 2, 10 + 0.6 / 3600, 0, 0.1, 6e4), (-3, 3, 10, 0, 0.1, 6e4)]
    rows = [*merging, *crowded_rows(40, 6)]
    replay = "--state", state, "--events", log, "--object-density", 0
    invoke("replay", write_csv(tmp_path / "a.csv", rows[:123]), *replay, "--batch-size", 1)
    before = file_events(log)
    assert f"after event {len(before)}." in invoke("export", "--state", state, "--snapshot", snapshot)
    assert list(json.loads((snapshot / "place.json").read_text())["sequences"].values()) == [len(before)]
    exported, ended = stored_objects(state), next(event for event in before if event["type"] == "merged")
    invoke("replay", write_csv(tmp_path / "b.csv", rows[123:]), *replay, "--batch-size", 40)
    events = file_events(log)
    for start in (0, 2, len(before) // 2, len(before)):
        fold = sx.Fold.from_snapshot(snapshot)
        for event in events[start:]:
            fold.apply(event)
            assert event["sequence"] > len(before) or fold.objects == exported
        assert fold.objects == stored_objects(state)
        assert fold.resolve(ended["object_id"]) == sx.Fold(events).resolve(ended["object_id"]) != ended["object_id"]
    with pytest.raises(sx.InputError, match="repeated"):
        fold.apply(events[-1])
    with pytest.raises(sx.InputError, match="missing"):
        sx.Fold.from_snapshot(snapshot).apply(events[-1])
    assert "holds other files" in invoke("export", "--state", state, "--snapshot", tmp_path, status=1)
