import contextlib
import gzip
import json
import os
import pty
import subprocess
import sys

import pytest

from stream_xmatch._base.errors import InputError
from stream_xmatch._base.schemas import load_schema
from stream_xmatch._events import delivery
from stream_xmatch._events.files import UnfinishedFile, read_events
from tests.support.broker_registry import Registry
from tests.support.process import Process
from tests.support.streams import (
    assert_exactly_once,
    crowded_rows,
    file_events,
    file_rejects,
    framed,
    good_ids,
    invoke,
    messages_of,
    partition,
    stored_ids,
    stored_objects,
    totals,
    write_csv,
)

ROWS = crowded_rows(bad_every=13)
both_encodings = pytest.mark.parametrize("suffix", [".jsonl", ".avro"])


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state"


@pytest.fixture
def table(tmp_path):
    return write_csv(tmp_path / "rows.csv", ROWS)


def assert_complete(state, events, rows=ROWS):
    assert_exactly_once(state, file_events(events), rows, file_rejects(state / "rejects.jsonl"))


@pytest.mark.parametrize("survey", ["ztf", "rubin"])
def test_every_real_file_replays(real_data, state, tmp_path, survey):
    files = [path for path in (real_data / survey).rglob("*") if path.is_file()]
    output = invoke("replay", real_data / survey, "--state", state, "--events", tmp_path / "events.avro")
    assert f"Files: {len(files)} read." in output
    assert_exactly_once(state, file_events(tmp_path / "events.avro"))
    # Those files all give one detection id, with positions and errors that mean nothing.
    assert [r["origin"] for r in file_rejects(state / "rejects.jsonl") if "wire_fake_values" not in r["origin"]] == []


def test_the_archive_of_498_packets_gives_498_detections(real_data, state):
    invoke("replay", real_data / "ztf" / "v3.2_20181129_498alerts.tar.gz", "--state", state)
    assert totals(state).detections == 498


def test_the_packets_of_one_supernova_give_one_object_in_one_step(real_data, state):
    invoke("replay", real_data / "ztf" / "ZTF20aaelulu", "--state", state)
    assert [len(members) for members in stored_objects(state).values()] == [47]
    assert totals(state).steps == 1


def test_asking_for_history_later_reads_the_packets_again(real_data, state):
    packet = min((real_data / "ztf" / "v4.02").iterdir())
    invoke("replay", packet, "--state", state)
    assert totals(state).detections == 1
    invoke("replay", packet, "--state", state, "--with-history")
    assert totals(state).detections > 1


def test_both_encodings_hold_the_same_events_with_ids_as_text(tmp_path):
    table = write_csv(tmp_path / "rows.csv", rows := crowded_rows(first_id=2**62 + 1))
    for name in ("e.jsonl", "e.avro"):
        invoke("replay", table, "--state", tmp_path / name[2:], "--events", tmp_path / name, "--batch-size", 20)
    events = file_events(tmp_path / "e.jsonl")
    assert events == file_events(tmp_path / "e.avro") == list(read_events(tmp_path / "e.avro"))
    assert events == list(read_events(tmp_path / "e.jsonl"))
    assert_exactly_once(tmp_path / "jsonl", events, rows)


def test_batch_size_changes_the_steps_and_not_the_partition(table, tmp_path):
    for size in (7, 10_000):
        invoke("replay", table, "--state", tmp_path / str(size), "--batch-size", size)
    assert (totals(tmp_path / "7").steps, totals(tmp_path / "10000").steps) == (22, 1)
    assert partition(tmp_path / "7") == partition(tmp_path / "10000")


@both_encodings
def test_a_second_run_skips_what_was_read_and_appends_the_rest(state, tmp_path, suffix):
    events, folder = tmp_path / f"events{suffix}", tmp_path / "night"
    folder.mkdir()
    write_csv(folder / "b.csv", ROWS[:80])
    invoke("replay", folder, "--state", state, "--events", events)
    before = events.read_bytes()
    os.utime(folder / "b.csv", (1, 1))
    assert "0 read, and 1 that were read before" in invoke("replay", folder, "--state", state, "--events", events)
    assert events.read_bytes() == before
    write_csv(folder / "a.csv", ROWS[80:])
    invoke("replay", folder, "--state", state, "--events", events)
    assert events.read_bytes().startswith(before)
    assert_complete(state, events)


def test_a_grown_table_is_read_from_where_it_ended(state, tmp_path):
    arguments = "replay", tmp_path / "rows.csv", "--state", state, "--events", tmp_path / "e.jsonl"
    for rows, mode in ((ROWS[:50], "w"), (ROWS[50:99], "a"), (ROWS[99:], "a")):
        write_csv(tmp_path / "rows.csv", rows, mode)
        invoke(*arguments)
    assert_complete(state, tmp_path / "e.jsonl")


def test_a_line_that_was_half_written_is_read_again_once_whole(state, table):
    whole = table.read_bytes()
    table.write_bytes(whole[: whole.index(b"\n41,") + 6])
    invoke("replay", table, "--state", state)
    table.write_bytes(whole)
    invoke("replay", table, "--state", state)
    assert stored_ids(state) == good_ids(ROWS)


def test_a_file_changed_in_place_is_read_again(state, table, caplog):
    invoke("replay", table, "--state", state)
    table.write_bytes(table.read_bytes().replace(b"\n111,", b"\n999,"))
    invoke("replay", table, "--state", state)
    assert "has changed since it was read" in caplog.text
    assert stored_ids(state) == good_ids(ROWS) | {("table", "999")}


def test_a_rejected_row_keeps_its_place_text_and_reason(state, tmp_path):
    table = write_csv(tmp_path / "rows.csv", [ROWS[0], (7, 1, 10.5, 95.25, 0.1, 6e4), ROWS[1]])
    output = invoke("replay", table, "--state", state, "--rejects", tmp_path / "out" / "bad.jsonl")
    (reject,) = file_rejects(tmp_path / "out" / "bad.jsonl")
    assert reject["origin"] == f"{table}:3"
    assert "95.25" in reject["text"] == reject["payload"].decode()
    assert "dec" in reject["reason"].lower()
    assert str(tmp_path / "out" / "bad.jsonl") in output
    assert totals(state).detections == 2


def test_one_bad_packet_among_files_is_set_aside_once(state, tmp_path):
    packets = messages_of(crowded_rows(4, 1))
    packets[2] = packets[2][:-30]
    for number, packet in enumerate(packets):
        (tmp_path / f"{number}.avro").write_bytes(packet)
    for _ in range(2):
        invoke("replay", *sorted(tmp_path.glob("*.avro")), "--state", state)
    assert [reject["payload"] for reject in file_rejects(state / "rejects.jsonl")] == [packets[2]]
    assert totals(state).detections == 3


def test_a_file_with_nothing_usable_is_an_error_every_time_and_the_rest_goes_on(state, table, tmp_path):
    useless = write_csv(tmp_path / "useless.csv", crowded_rows(3, 1, bad_every=1, first_id=900))
    for _ in range(2):
        assert f"nothing in {useless} is usable" in invoke("replay", useless, table, "--state", state, status=1)
    assert stored_ids(state) == good_ids(ROWS)
    assert len(file_rejects(state / "rejects.jsonl")) == len(ROWS) - len(good_ids(ROWS)) + 3


def test_an_input_with_no_rows_is_an_error(state, tmp_path):
    assert "empty.csv" in invoke("replay", write_csv(tmp_path / "empty.csv", []), "--state", state, status=1)


def test_a_cut_off_file_is_an_error_and_is_finished_once_it_is_whole(state, tmp_path):
    rows = crowded_rows(4000, 1)
    whole = gzip.compress(write_csv(tmp_path / "rows.csv", rows).read_bytes())
    (archive := tmp_path / "rows.csv.gz").write_bytes(whole[: len(whole) // 2])
    assert "rows.csv.gz" in invoke("replay", archive, "--state", state, status=1)
    archive.write_bytes(whole)
    invoke("replay", archive, "--state", state)
    assert totals(state).detections == len(rows)


def test_outputs_inside_an_input_folder_are_not_read(table, tmp_path):
    for _ in range(2):
        invoke("replay", tmp_path, "--state", tmp_path / "state", "--events", tmp_path / "events.jsonl")
    assert_complete(tmp_path / "state", tmp_path / "events.jsonl")


@both_encodings
def test_a_store_and_its_events_may_move_together(tmp_path, table, suffix):
    old, new = tmp_path / "old", tmp_path / "new"
    invoke("replay", write_csv(tmp_path / "a.csv", ROWS[:70]), "--state", old / "s", "--events", old / f"e{suffix}")
    old.rename(new)
    invoke("replay", write_csv(tmp_path / "b.csv", ROWS[70:]), "--state", new / "s", "--events", new / f"e{suffix}")
    assert_complete(new / "s", new / f"e{suffix}")


@both_encodings
def test_an_events_file_of_another_store_is_left_alone(tmp_path, table, suffix):
    events = tmp_path / f"events{suffix}"
    invoke("replay", table, "--state", tmp_path / "one", "--events", events)
    before = events.read_bytes()
    assert "give --events a new file" in invoke(
        "replay", table, "--state", tmp_path / "two", "--events", events, status=1
    )
    assert events.read_bytes() == before


@pytest.mark.parametrize(("name", "message"), [("events.csv", ".jsonl or .avro"), ("rows.jsonl", "both as an input")])
def test_a_wrong_events_file_is_refused_before_a_store_is_made(state, tmp_path, name, message):
    (rows := tmp_path / "rows.jsonl").write_text("{}\n")
    assert message in invoke("replay", rows, "--state", state, "--events", tmp_path / name, status=1)
    assert not state.exists()


def test_a_run_without_an_events_file_leaves_no_gap_in_it(state, tmp_path):
    events = tmp_path / "events.jsonl"
    parts = [write_csv(tmp_path / f"{start}.csv", ROWS[start : start + 50]) for start in (0, 50, 100)]
    invoke("replay", parts[0], "--state", state, "--events", events)
    for part in parts[1:]:
        assert "Events wait in the store" in invoke("replay", part, "--state", state, "--batch-size", 20)
    assert "more wait in the outbox" in invoke("verify", "--state", state, "--events", events)
    invoke("replay", parts[0], "--state", state, "--events", events)
    assert_complete(state, events)


def test_the_outbox_is_bounded(state, table, tmp_path, monkeypatch):
    monkeypatch.setattr(delivery, "MAX_OUTBOX_BYTES", 5000)
    events = tmp_path / "events.avro"
    invoke("replay", write_csv(tmp_path / "first.csv", ROWS[:5]), "--state", state, "--events", events)
    held = []
    for _ in range(2):
        assert "outbox" in invoke("replay", table, "--state", state, "--batch-size", 10, status=1)
        held.append(totals(state).detections)
    assert held[0] == held[1] < 60
    invoke("replay", table, "--state", state, "--events", events)
    assert_complete(state, events)


def test_packets_wait_for_the_registry(state, tmp_path):
    (tmp_path / "packet.avro").write_bytes(framed(ROWS[:1], 77)[0])
    assert "--schema-registry" in invoke("replay", tmp_path / "packet.avro", "--state", state, status=1)
    with Registry() as registry:
        arguments = "replay", tmp_path / "packet.avro", "--state", state, "--schema-registry", registry.url
        with Process(*arguments, environment={"XDG_CACHE_HOME": str(tmp_path / "cache")}) as process:
            process.wait_for_output("waiting for an alert schema")
            registry.schemas[77] = json.dumps(load_schema("detection_batch"))
            assert process.wait() == 0, process.output
    assert stored_ids(state) == good_ids(ROWS[:1])


def test_a_terminal_shows_a_progress_bar_and_then_the_summary(state, table):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "stream_xmatch", "replay", table, "--state", state, "--batch-size", "20"]
    shown = bytearray()
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env={**os.environ, "TERM": "xterm"}) as process:
        os.close(theirs)
        with contextlib.suppress(OSError):  # how Linux reports the end of a terminal
            while block := os.read(ours, 4096):
                shown += block
    os.close(ours)
    assert process.returncode == 0
    assert shown.index(b"100%") < shown.index(f"The store holds {len(good_ids(ROWS))} detections".encode())


@both_encodings
def test_reading_a_cut_off_events_file_gives_its_whole_events_and_then_says_so(state, table, tmp_path, suffix):
    events = tmp_path / f"events{suffix}"
    invoke("replay", table, "--state", state, "--events", events, "--batch-size", 20)
    whole, data = file_events(events), events.read_bytes()
    for cut in (30, 200, 1001):
        events.write_bytes(data[:-cut])
        seen = []
        with pytest.raises(UnfinishedFile):
            seen.extend(read_events(events))
        assert 0 < len(seen) < len(whole)
        assert seen == whole[: len(seen)]


@pytest.mark.parametrize(
    ("name", "data"), [("a.jsonl", b"id,ra\n"), ("b.jsonl", b"[1]\n"), ("c.avro", b"id,ra\n"), ("d.avro", None)]
)
def test_a_file_of_something_else_is_not_read_as_events(tmp_path, name, data):
    (tmp_path / name).write_bytes(data or messages_of(ROWS[:1])[0])
    with pytest.raises(InputError, match=name):
        list(read_events(tmp_path / name))
