"""Threads, interrupts, a full disk and forks."""

import itertools
import resource
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import stream_xmatch as sx
from tests.support.interrupts import interrupted, lines_of
from tests.support.process import ROOT
from tests.support.streams import assert_exactly_once, file_events, fold, stored_objects

# A step changes nothing outside itself before its commit, so the lines that matter are here.
KEEPERS = ("/_api/", "/_store/store.py", "/_store/database.py", "/_store/witness.py", "/_events/", "/_engine/engine.py")


def visit(number, stars=3):
    ra, dec = np.random.default_rng(1).uniform(0, 1, (2, stars))
    ids = number * 10**6 + np.arange(stars)
    return {"detection_id": ids, "exposure_id": number, "ra": 150 + ra, "dec": dec, "sigma": 0.1}


def python(script, *arguments):
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], cwd=ROOT, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_calls_from_several_threads_take_turns(tmp_path):
    with sx.Matcher(tmp_path, events=tmp_path / "e.jsonl") as matcher, ThreadPoolExecutor(3) as pool:
        updates = list(pool.map(lambda number: matcher.add(visit(number, 500)), range(12)))
        assert len(matcher.detections()) == 6000
    assert [len(update.events) for update in updates] == [500] * 12
    assert_exactly_once(tmp_path, file_events(tmp_path / "e.jsonl"))


@pytest.mark.parametrize("kind", [sx.Matcher, sx.StoreReader])
def test_closing_waits_for_the_calls_of_other_threads(tmp_path, kind):
    with sx.Matcher(tmp_path) as matcher:
        matcher.add(visit(0, 2000))

    def ask(number):
        try:
            if number == 20:
                opened.close()
            elif number % 3 == 0 and number < 15 and kind is sx.StoreReader:
                opened.refresh()
            return len(opened.detections())
        except sx.StoreError as error:
            return str(error)

    with kind(tmp_path) as opened, ThreadPoolExecutor(3) as pool:
        assert set(pool.map(ask, range(30))) == {2000, f"this {kind.__name__} is closed"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["e.jsonl", "e.avro"])
def test_a_call_may_be_interrupted_at_any_line_and_repeated(tmp_path, name):
    numbers, kept = itertools.count(), []
    with sx.Matcher(tmp_path, events=tmp_path / name) as matcher:
        matcher.add(visit(next(numbers)))
        lines = [line for line in lines_of(lambda: matcher.add(visit(next(numbers)))) if line[0].startswith(KEEPERS)]
        for line in lines:
            table = visit(next(numbers))
            kept.append(interrupted(lambda: matcher.add(table), lambda *at: at == line))  # noqa: B023
            matcher.add(table)
        assert len(matcher.detections()) == 3 * next(numbers)
    assert sum(map(bool, kept)) > 100
    assert_exactly_once(tmp_path, file_events(tmp_path / name))


def at_delivery(file, _):
    return file == "/_events/delivery.py"


@pytest.mark.slow
def test_the_recovery_may_be_interrupted_at_any_line_too(tmp_path):
    numbers, kept = itertools.count(), []
    with sx.Matcher(tmp_path, events=tmp_path / "e.jsonl") as matcher:

        def leave_in_doubt():
            assert interrupted(lambda: matcher.add(visit(next(numbers))), at_delivery)

        leave_in_doubt()
        for line in [line for line in lines_of(matcher.objects) if line[0].startswith(KEEPERS)]:
            leave_in_doubt()
            kept.append(interrupted(matcher.objects, lambda *at: at == line))  # noqa: B023
            assert len(matcher.objects()) == 3
    assert sum(map(bool, kept)) > 100
    assert_exactly_once(tmp_path, file_events(tmp_path / "e.jsonl"))


def test_the_next_call_returns_the_events_of_one_that_was_interrupted_after_its_commit(tmp_path):
    with sx.Matcher(tmp_path) as matcher:
        events = matcher.add(visit(0)).events
        assert interrupted(lambda: matcher.add(visit(1)), at_delivery)
        events += matcher.add(visit(1)).events + matcher.add(visit(2)).events
    assert fold(events) == stored_objects(tmp_path)


def test_closing_after_an_interrupt_brings_the_file_up_to_date(tmp_path):
    with sx.Matcher(tmp_path, events=tmp_path / "e.jsonl") as matcher:
        assert interrupted(lambda: matcher.add(visit(0)), at_delivery)
    assert_exactly_once(tmp_path, file_events(tmp_path / "e.jsonl"))


@pytest.mark.parametrize("room", [0, 1000, 10**5], ids=["for nothing", "for part of an event", "for some events"])
@pytest.mark.parametrize("earlier", [0, 5], ids=["the store fails", "the file fails"])
def test_a_call_that_met_a_full_disk_may_be_repeated(tmp_path, room, earlier):
    events, limits = tmp_path / "e.jsonl", resource.getrlimit(resource.RLIMIT_FSIZE)
    with sx.Matcher(tmp_path, events=events) as matcher:
        for number in range(earlier):
            matcher.add(visit(number, 300))
    with sx.Matcher(tmp_path, events=events) as matcher:
        resource.setrlimit(resource.RLIMIT_FSIZE, (events.stat().st_size + room, limits[1]))
        try:
            for _ in ("the call", "a retry that comes too soon"):
                with pytest.raises(sx.StoreError, match="too large"):
                    matcher.add(visit(earlier, 300))
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert len(matcher.add(visit(earlier, 300)).events + matcher.add(visit(9, 300)).events) == 600
    assert len(file_events(events)) == 300 * (earlier + 2)
    assert_exactly_once(tmp_path, file_events(events))


FORK = """
import os, sys, stream_xmatch as sx
row = {"detection_id": [1], "exposure_id": 1, "ra": 1.0, "dec": 0.0, "sigma": 0.1}
with sx.Matcher(sys.argv[1] + "/parent") as matcher:
    matcher.add(row)
    if not os.fork():
        for call in (lambda: sx.Matcher(sys.argv[1] + "/child"), lambda: matcher.add(row)):
            try:
                call()
            except sx.StoreError as error:
                print(error, flush=True)
        matcher.close()
        with sx.StoreReader(sys.argv[1] + "/parent") as reader:
            print("read", len(reader.objects()), flush=True)
        os._exit(0)
    os.wait()
    print("stored", matcher.add(row | {"detection_id": [2]}).counts["stored"])
"""


def test_a_forked_child_may_read_but_is_told_to_spawn_if_it_writes(tmp_path):
    opening, adding, *rest = python(FORK, tmp_path).splitlines()
    assert '"spawn"' in opening == adding
    assert rest == ["read 1", "stored 1"]


LIMIT = """
import resource, sys, stream_xmatch as sx
resource.setrlimit(resource.RLIMIT_NOFILE, (400, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
with sx.Matcher(sys.argv[1]), sx.StoreReader(sys.argv[1]):
    print(resource.getrlimit(resource.RLIMIT_NOFILE)[0])
"""


def test_the_host_programs_limit_on_open_files_is_left_alone(tmp_path):
    assert python(LIMIT, tmp_path) == "400\n"
