"""The two promises: programs written against a release keep working, and what it stored opens whole."""

import tarfile
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from tests.promises.surface import surface
from tests.support.streams import assert_exactly_once, file_events, file_rejects, invoke

RELEASES = Path(__file__).with_name("releases")


@pytest.fixture(params=sorted(path.stem for path in RELEASES.glob("*.txt")))
def release(request, tmp_path, monkeypatch):
    with tarfile.open(RELEASES / f"{request.param}.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return set((RELEASES / f"{request.param}.txt").read_text().splitlines())


def as_in(old, new):
    """`new`, without the fields that `old` lacks, and with its numbers equal where only rounding differs."""
    if isinstance(old, dict):
        return {name: as_in(value, new[name]) for name, value in old.items()}
    if isinstance(old, list) and len(old) == len(new):
        return list(map(as_in, old, new))
    return old if isinstance(old, float) and new == pytest.approx(old, rel=1e-9, abs=1e-6) else new


def test_all_that_a_release_offered_is_still_there(release):
    assert {line for line in release - surface() if not line.startswith("required")} == set()


def test_nothing_that_a_release_had_demands_more(release):
    def subject(demand):
        return " ".join(demand.split("(")[0].split()[1:3])

    demands = {line for line in surface() - release if line.startswith("required")}
    had = {subject("offered " + line) for line in release}
    assert {demand for demand in demands if subject(demand) in had} == set()


@pytest.mark.parametrize("state", ["sky-avro", "backup"])
def test_reading_a_released_store_gives_what_the_release_gave_and_changes_nothing(release, state):
    files = {path: path.read_bytes() for path in Path(state).rglob("*") if path.is_file()}
    invoke("export", "--state", state, "--detections", "new-detections.parquet", "--objects", "new-objects.parquet")
    for name in ("detections", "objects"):
        old, new = (pq.read_table(f"{prefix}{name}.parquet").to_pylist() for prefix in ("", "new-"))
        assert as_in(old, new) == old
    assert "more wait in the outbox" in invoke("verify", "--state", state, "--events", "events.avro")
    assert "detection far" in invoke("show", "far", "--state", state)
    assert len(invoke("cone", 150, 2, 60, "--state", state, "--json").splitlines()) == len(old) - 1
    assert {path: path.read_bytes() for path in Path(state).rglob("*") if path.is_file()} == files


@pytest.mark.parametrize(("state", "log"), [("sky-avro", "avro"), ("sky-jsonl", "jsonl"), ("backup", "avro")])
def test_a_released_store_sends_its_queued_events_and_goes_on_as_the_release_would(release, state, log):
    log = Path(f"events.{log}")
    before = log.read_bytes()
    invoke("replay", "night-3.csv", "--state", state, "--batch-size", 30, "--events", log)
    assert log.read_bytes().startswith(before)
    expected, events = file_events(Path("expected.avro")), file_events(log)
    assert as_in(expected, events) == expected
    assert_exactly_once(Path(state), events)
    assert "each once." in invoke("verify", "--state", state, "--events", log)
    assert [reject["code"] for reject in file_rejects(Path("sky-avro/rejects.jsonl"))] == ["position"]


def test_a_released_store_knows_its_detections_and_its_settings(release):
    flags = "--state", "sky-avro", "--events", "events.avro"
    assert "detections: 0 stored" in invoke("replay", "night-1.csv", *flags, "--error-floor", 0.01)
    assert "error_floor of survey 'table' is 0.01" in invoke(
        "replay", "night-3.csv", *flags, "--error-floor", 1, status=1
    )
