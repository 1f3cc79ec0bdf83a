import random
import shutil
import signal

import pytest

from tests.support.disk import run_on_a_bad_disk
from tests.support.process import Fault, Process, kill_at_random, run
from tests.support.streams import (
    assert_exactly_once,
    crowded_rows,
    file_events,
    file_rejects,
    invoke,
    totals,
    write_csv,
)

KILLED = -signal.SIGKILL


class Job:
    def __init__(self, folder, suffix, rows):
        self.rows, self.state, self.events = rows, folder / "state", folder / f"events{suffix}"
        half = len(rows) // 2
        self.inputs = [write_csv(folder / "a.csv", rows[:half]), write_csv(folder / "b.csv", rows[half:])]
        self.arguments = ["replay", *self.inputs, "--state", self.state, "--events", self.events, "--batch-size", 20]

    def finish(self):
        run(*self.arguments)
        self.check()

    def check(self):
        assert_exactly_once(self.state, file_events(self.events), self.rows, file_rejects(self.state / "rejects.jsonl"))


@pytest.fixture(params=[".jsonl", ".avro"])
def job(request, tmp_path):
    return Job(tmp_path, request.param, crowded_rows(bad_every=7))


@pytest.mark.parametrize("point", ["read", "committed", "half written", "delivered", "acknowledged"])
def test_a_kill_between_any_two_steps_loses_and_repeats_nothing(job, point):
    written = b""
    for nth in (1, 4, 1, 2):
        run(*job.arguments, fault=Fault(point, nth), status=KILLED)
        # Nothing is ever taken back, so a reader that follows the file sees each event once too.
        assert job.events.read_bytes().startswith(written)
        written = job.events.read_bytes()
    invoke("verify", "--state", job.state, "--events", job.events)
    job.finish()
    assert job.events.read_bytes().startswith(written)


def test_kills_at_random_moments_lose_and_repeat_nothing(job, tmp_path):
    job = Job(tmp_path, job.events.suffix, crowded_rows(100, 6, bad_every=9))
    assert kill_at_random([*job.arguments, "--batch-size", 5], random.Random(2), 6) >= 3
    job.check()


def test_zeros_that_a_power_cut_left_in_the_file_are_written_over(job):
    run(*job.arguments, fault=Fault("delivered", 2), status=KILLED)
    job.events.write_bytes(job.events.read_bytes()[:-100] + bytes(100))
    job.finish()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_lets_the_step_finish(job, number):
    assert "Run the same command" in run(*job.arguments, fault=Fault("read", 2, number), status=128 + number)
    assert totals(job.state).steps == 2
    assert_exactly_once(job.state, file_events(job.events))
    job.finish()


def test_a_second_process_gets_neither_the_store_nor_the_events_file(job, tmp_path):
    with Process(*job.arguments, fault=Fault("read", 2, "pause")) as first:
        first.wait_for_fault()
        assert "another process" in run(*job.arguments, status=1)
        assert "another process is writing to" in run(*job.arguments, "--state", tmp_path / "other", status=1)
        invoke("verify", "--state", job.state, "--events", job.events)
        first.resume()
        assert first.wait() == 0
    job.check()


def test_an_events_file_that_cannot_grow_stops_the_run_clearly(job, tmp_path):
    job = Job(tmp_path, job.events.suffix, crowded_rows(300, 3))
    run(*job.arguments, fault=Fault("acknowledged", 35), status=KILLED)
    output = run(*job.arguments, file_size_limit=job.events.stat().st_size + 1000, status=1)
    assert f"cannot write {job.events}" in output
    job.finish()


def test_a_restored_backup_goes_on_in_a_new_events_file(job, tmp_path):
    with Process(*job.arguments, fault=Fault("committed", 3, "pause")) as process:
        process.wait_for_fault()
        assert "as of step 3" in invoke("backup", "--state", job.state, tmp_path / "backups" / "monday")
        process.resume()
        assert process.wait() == 0
    shutil.rmtree(job.state)
    shutil.copytree(tmp_path / "backups" / "monday", job.state)
    assert "the store is older than the log" in invoke("verify", "--state", job.state, "--events", job.events, status=1)
    assert "the store is older than the file" in run(*job.arguments, status=1)

    old_events, new_file = file_events(job.events), job.events.with_stem("after-restore")
    run(*job.arguments, "--events", new_file)
    new_events = file_events(new_file)
    kept = [event for event in old_events if event["sequence"] < new_events[0]["sequence"]]
    assert_exactly_once(job.state, kept + new_events, job.rows)


def test_a_backup_never_overwrites_a_store(job, tmp_path):
    invoke("replay", job.inputs[0], "--state", tmp_path / "taken")
    before = totals(tmp_path / "taken")
    invoke(*job.arguments)
    assert "already holds a store" in invoke("backup", "--state", job.state, tmp_path / "taken", status=1)
    assert totals(tmp_path / "taken") == before


def test_a_full_and_then_a_read_only_disk_stop_the_run_and_it_goes_on_afterwards(tmp_path):
    job = Job(tmp_path, ".avro", crowded_rows(3000, 4, bad_every=501))
    run_on_a_bad_disk(tmp_path, *job.arguments, "--batch-size", 1500)
    job.check()
