"""The two promises: programs written against a release keep working, and what it stored opens whole."""

import runpy
import signal
import tarfile
from pathlib import Path

import fastavro
import orjson
import pyarrow.parquet as pq
import pytest

from stream_xmatch import Matcher
from stream_xmatch._store.store import FORMAT_VERSION, Store
from tests.promises.surface import surface
from tests.support.process import Fault, run
from tests.support.streams import assert_exactly_once, file_events, file_rejects, fold, invoke, totals

RELEASES = Path(__file__).with_name("releases")
STORE_FORMATS = {"b1f0729": 1, "8f1c101": 2}
FIT = ("ra", "dec", "ra_err_arcsec", "ln_bayes", "ln_weight", "chi2")


@pytest.fixture(params=STORE_FORMATS)
def commit(request):
    return request.param


@pytest.fixture
def release(commit, tmp_path, monkeypatch):
    with tarfile.open(RELEASES / f"{commit}.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return set((RELEASES / f"{commit}.txt").read_text().splitlines())


def as_in(old, new):
    """`new`, without the fields that `old` lacks, and with its numbers equal where only rounding differs."""
    if isinstance(old, dict):
        return {name: as_in(value, new[name]) for name, value in old.items()}
    if isinstance(old, list) and len(old) == len(new):
        return list(map(as_in, old, new))
    return old if isinstance(old, float) and new == pytest.approx(old, rel=1e-9, abs=1e-6) else new


def test_a_program_prints_what_it_printed_with_its_release(commit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(RELEASES / f"{commit}-program.py")
    assert capsys.readouterr().out == (RELEASES / f"{commit}-program.out").read_text()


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
    before, queued = log.read_bytes(), totals(state).events
    invoke("replay", "night-3.csv", "--state", state, "--batch-size", 30, "--events", log)
    assert log.read_bytes().startswith(before)
    expected, events = file_events(Path("expected.avro")), file_events(log)
    assert as_in(expected[:queued], events[:queued]) == expected[:queued]
    assert fold(events) == fold(expected)
    old, new = (
        {event["object_id"]: {name: event[name] for name in FIT} for event in each} for each in (expected, events)
    )
    assert as_in(old, new) == old
    assert_exactly_once(Path(state), events)
    assert "each once." in invoke("verify", "--state", state, "--events", log)
    assert [reject["code"] for reject in file_rejects(Path("sky-avro/rejects.jsonl"))] == ["position"]


def test_a_released_store_knows_its_detections_and_its_settings(release):
    flags = "--state", "sky-avro", "--events", "events.avro"
    assert "detections: 0 stored" in invoke("replay", "night-1.csv", *flags, "--error-floor", 0.01)
    assert "error_floor of survey 'table' is 0.01" in invoke(
        "replay", "night-3.csv", *flags, "--error-floor", 1, status=1
    )


@pytest.mark.parametrize("point", ["migrating", "migrated", "half written"])
def test_an_upgrade_survives_a_kill(release, commit, point):
    arguments = "replay", "night-3.csv", "--state", "sky-jsonl", "--batch-size", 30, "--events", "events.jsonl"
    run(*arguments, fault=Fault(point), status=-signal.SIGKILL)
    with Store.open("sky-jsonl", read_only=True) as store:
        assert store.version == (STORE_FORMATS[commit] if point == "migrating" else FORMAT_VERSION)
    run(*arguments)
    events = file_events(Path("events.jsonl"))
    assert_exactly_once(Path("sky-jsonl"), events)
    assert fold(events) == fold(file_events(Path("expected.avro")))


def test_events_that_the_release_had_half_written_are_finished_with_the_same_bytes(release):
    log = Path("events.jsonl")
    following = file_events(Path("expected.avro"))[len(file_events(log))]
    log.write_bytes(log.read_bytes() + orjson.dumps(following) + b'\n{"type":')
    invoke("replay", "night-3.csv", "--state", "sky-jsonl", "--events", log)
    assert_exactly_once(Path("sky-jsonl"), file_events(log))


def test_queued_events_go_into_a_new_file_in_todays_schema(release):
    invoke("replay", "night-3.csv", "--state", "sky-avro", "--events", "new.avro")
    events = file_events(Path("new.avro"))
    assert (events[0]["proof"], events[-1]["proof"] in ("none", "global")) == (None, True)
    assert events[-1]["object_density"] == pytest.approx(1 / 41_252.96)
    assert "each once." in invoke("verify", "--state", "sky-avro", "--events", "events.avro", "--events", "new.avro")


@pytest.mark.parametrize("commit", ["b1f0729"])
def test_a_released_store_keeps_its_presets_until_refine_gives_it_others(release):
    table = {"detection_id": [1], "exposure_id": 1, "ra": 9.0, "dec": 9.0, "sigma": 0.1, "mjd": 6e4, "survey": "ztf"}
    with Matcher("sky-avro", events="events.avro") as matcher:
        (event,) = matcher.add(table).events
    assert event["added"][0]["ra_err_arcsec"] == pytest.approx((0.3**2 + 0.11**2) ** 0.5)
    new = "--object-density", "auto", "--tails", 4, "--motion"
    assert "not auto" in invoke("replay", "night-3.csv", "--state", "sky-avro", *new, status=1)
    invoke("refine", "--state", "sky-avro", "--events", "events.avro", *new)
    invoke("replay", "night-3.csv", "--state", "sky-avro", "--events", "events.avro", *new)
    assert_exactly_once(Path("sky-avro"), file_events(Path("events.avro")))


def test_an_avro_file_goes_on_in_the_schema_that_it_began_with(release):
    fields = list(file_events(Path("events.avro"))[0])
    invoke("replay", "night-3.csv", "--state", "sky-avro", "--events", "events.avro")
    with Path("events.avro").open("rb") as file:
        events = list(fastavro.reader(file))
    assert "proof" not in events[-1]
    assert len(events) == totals("sky-avro").events
    assert list(events[-1]) == fields[: len(events[-1])]
