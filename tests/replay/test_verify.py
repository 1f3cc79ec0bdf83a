import json
import shutil
from dataclasses import asdict

import pytest

from stream_xmatch._events import files
from stream_xmatch._store import keys
from stream_xmatch._store.database import Writes
from stream_xmatch._store.store import Store
from tests.support.streams import crowded_rows, file_events, invoke, write_csv


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("verify")
    table = write_csv(folder / "rows.csv", crowded_rows())
    invoke("replay", table, "--state", folder / "state", "--events", folder / "events.jsonl", "--batch-size", 13)
    return folder


def verify(replayed, folder, logs, *more, status):
    arguments = []
    for number, events in enumerate(logs):
        (folder / f"{number}.jsonl").write_text("".join(json.dumps(event) + "\n" for event in events))
        arguments += ["--events", folder / f"{number}.jsonl"]
    return invoke("verify", "--state", replayed / "state", *arguments, *more, status=status)


def test_a_true_log_passes_whole_or_in_several_files(replayed, tmp_path):
    events = file_events(replayed / "events.jsonl")
    for logs in ([events], [events[:40], events[40:]]):
        assert f"{len(events)} events, each once" in verify(replayed, tmp_path, logs, status=0)


def test_a_log_saved_by_a_windows_editor_passes(replayed, tmp_path):
    (tmp_path / "e.jsonl").write_text((replayed / "events.jsonl").read_text(), "utf-8-sig", newline="\r\n")
    assert "each once" in invoke("verify", "--state", replayed / "state", "--events", tmp_path / "e.jsonl")


def test_a_log_that_begins_late_passes_only_as_partial(replayed, tmp_path):
    events = file_events(replayed / "events.jsonl")
    assert "lacks events 1 to 40" in verify(replayed, tmp_path, [events[40:]], status=1)
    verify(replayed, tmp_path, [events[40:]], "--partial", status=0)
    assert "lacks events 61 to 61" in verify(replayed, tmp_path, [events[40:60], events[61:]], "--partial", status=1)


def swap_two_versions(events):
    first, second = [i for i, event in enumerate(events) if event["object_id"] == events[0]["object_id"]][:2]
    events[first], events[second] = events[second], events[first]


def rename_a_detection(events):
    next(event for event in reversed(events) if event["added"])["added"][0]["detection_id"] = "impostor"


def move_an_object(events):
    next(event for event in reversed(events) if event["type"] != "merged")["dec"] += 1e-6


@pytest.mark.parametrize(
    ("damage", "problem"),
    [
        (lambda events: events.pop(50), "lacks events 51 to 51"),
        (lambda events: events.pop(), "lacks events"),
        (lambda events: events.append(events[9]), "event 10 is in the log twice"),
        (lambda events: events.append({**events[-1], "sequence": 10**6}), "the store is older than the log"),
        (lambda events: events[0].update(object_id="424242"), "object 424242 is in the log and not in the store"),
        (lambda events: events[0].update(n_detections=9), "has 9 detections, not 1"),
        (lambda events: events[0].pop("added"), "missing or malformed field"),
        (lambda events: events[-1].update(ra="n/a"), "missing or malformed field"),
        (swap_two_versions, "goes from version 0 to 2"),
        (rename_a_detection, "has other detections in the log"),
        (move_an_object, "has another position"),
    ],
)
def test_a_damaged_log_fails_with_the_cause(replayed, tmp_path, damage, problem):
    events = file_events(replayed / "events.jsonl")
    damage(events)
    assert problem in verify(replayed, tmp_path, [events], status=1)


def test_a_damaged_store_fails(replayed, tmp_path):
    invoke("backup", "--state", replayed / "state", tmp_path / "copy")
    with Store.open(tmp_path / "copy") as store:
        writes = Writes()
        writes.put(keys.TOTALS, json.dumps({**asdict(store.totals), "detections": 7}).encode())
        store.db.write(writes, sync=True)
    assert "1 problem found" in invoke("verify", "--state", tmp_path / "copy", status=1)


def test_a_folder_that_is_no_store_fails(tmp_path):
    assert str(tmp_path) in invoke("verify", "--state", tmp_path, status=1)


def test_it_stops_at_its_snapshot_beside_a_live_writer(replayed, tmp_path, monkeypatch):
    state, events = shutil.copytree(replayed / "state", tmp_path / "state"), tmp_path / "events.jsonl"
    count, later = len(file_events(shutil.copy(replayed / "events.jsonl", events))), []

    def read_while_writing(path, read=files.read_events):
        invoke("replay", write_csv(tmp_path / "b.csv", crowded_rows(first_id=1000)), "--state", state, "--events", path)
        for event in read(path):
            later.append(event["sequence"] > count)
            yield event

    monkeypatch.setattr(files, "read_events", read_while_writing)
    assert f"{count} events, each once" in invoke("verify", "--state", state, "--events", events)
    assert sum(later) == 1
