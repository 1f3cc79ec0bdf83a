import json
import random
import shutil
import signal
import time

import pytest
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource

from stream_xmatch._base.schemas import load_schema
from tests.support.broker_registry import Registry
from tests.support.disk import run_on_a_bad_disk
from tests.support.process import Fault, Process, kill_at_random, run, wait_until
from tests.support.streams import (
    assert_exactly_once,
    crowded_rows,
    framed,
    good_ids,
    invoke,
    stored_ids,
    topic_rejects,
    totals,
    write_csv,
)

KILLED = -signal.SIGKILL
ROWS = crowded_rows(bad_every=7)


@pytest.mark.parametrize("point", ["read", "committed", "in transaction", "delivered", "acknowledged"])
def test_a_kill_between_any_two_steps_loses_and_repeats_nothing(pipeline, point):
    pipeline.send(ROWS)
    arguments = pipeline.consume("--batch-size", 25)
    run(*arguments, fault=Fault(point, 2), status=KILLED)
    assert totals(pipeline.state).steps == (1 if point == "read" else 2)
    run(*arguments, fault=Fault(point, 1), status=KILLED)  # for most points, during recovery
    run(*arguments)
    pipeline.assert_exactly_once()


@pytest.mark.parametrize("point", ["half written", "delivered"])
def test_json_events_and_a_rejects_file_survive_a_kill_too(pipeline, point):
    pipeline.send(ROWS)
    arguments = pipeline.consume("--batch-size", 50, "--events-format", "json", dead_letters=False)
    run(*arguments, fault=Fault(point, 2), status=KILLED)
    run(*arguments)
    pipeline.assert_exactly_once(dead_letters=False)


@pytest.mark.parametrize("point", ["in transaction", "delivered"])
def test_a_step_of_only_rejects_reaches_the_dead_letter_topic_once(pipeline, point):
    pipeline.send(crowded_rows(6, 1, bad_every=1))
    run(*pipeline.consume(), fault=Fault(point), status=KILLED)
    pipeline.send(crowded_rows(6, 1, first_id=100))
    run(*pipeline.consume())
    pipeline.assert_exactly_once()


def test_recovery_sees_past_a_long_aborted_transaction(pipeline):
    pipeline.send(crowded_rows(10, 1))
    run(*pipeline.consume())
    pipeline.send(crowded_rows(600, 1, seed=1, first_id=100), each=600)
    run(*pipeline.consume(), fault=Fault("in transaction"), status=KILLED)
    run(*pipeline.consume())
    pipeline.assert_exactly_once()
    assert len(pipeline.broker.read(pipeline.events_topic, "read_uncommitted")) == len(pipeline.events()) + 600


def test_kills_at_random_moments_lose_and_repeat_nothing(pipeline):
    pipeline.send(crowded_rows(60, 6, bad_every=9))
    assert kill_at_random(pipeline.consume("--batch-size", 8), random.Random(1), 6) >= 3
    pipeline.assert_exactly_once()


def test_the_broker_may_be_killed_in_the_middle_of_a_transaction(pipeline, broker):
    pipeline.send(ROWS)
    arguments = pipeline.consume("--batch-size", 20, stop_at_end=False)
    with Process(*arguments, fault=Fault("in transaction", 3, "pause")) as process:
        process.wait_for_fault()
        broker.kill()
        process.resume()
        process.wait_for_output("waiting for Kafka at")
        broker.start()
        pipeline.send(crowded_rows(6, 2, seed=5, first_id=1000))
        process.wait_until(lambda: pipeline.has_published(pipeline.rows))
        process.stop()
    pipeline.assert_exactly_once()


def test_a_stop_while_the_broker_is_down_keeps_the_events_for_the_next_start(pipeline, broker):
    pipeline.send(ROWS)
    arguments = pipeline.consume("--batch-size", 50, stop_at_end=False)
    with Process(*arguments, fault=Fault("committed", 2, "pause")) as process:
        process.wait_for_fault()
        broker.kill()
        process.send(signal.SIGTERM)
        process.resume()
        assert process.wait() == 0
    assert "goes out on the next start" in process.output
    broker.start()
    run(*pipeline.consume())
    pipeline.assert_exactly_once()


def test_a_transaction_that_times_out_is_sent_again(pipeline, broker):
    pipeline.send(ROWS)
    arguments = pipeline.consume("--batch-size", 50, "-X", "transaction.timeout.ms=2000")
    with Process(*arguments, fault=Fault("in transaction", 2, "pause")) as process:
        process.wait_for_fault()
        time.sleep(3.5)
        process.resume()
        assert process.wait() == 0, process.output
    assert "the transaction timed out" in process.output
    assert len(broker.read(pipeline.events_topic, "read_uncommitted")) > len(pipeline.events())
    pipeline.assert_exactly_once()


def test_a_full_and_then_a_read_only_disk_lose_nothing(pipeline, tmp_path):
    pipeline.send(crowded_rows(3000, 4, bad_every=501), each=100)
    run_on_a_bad_disk(tmp_path, *pipeline.consume("--batch-size", 1500))
    pipeline.assert_exactly_once()


def test_a_solve_may_outlast_the_poll_interval(pipeline):
    pipeline.send(ROWS)
    limits = "-X", "max.poll.interval.ms=1000", "-X", "session.timeout.ms=1000"
    with Process(*pipeline.consume("--batch-size", 50, *limits), fault=Fault("read", 2, "pause")) as process:
        process.wait_for_fault()
        time.sleep(2.5)
        process.resume()
        assert process.wait() == 0, process.output
    pipeline.assert_exactly_once()


@pytest.mark.parametrize("point", ["read", "in transaction"])
def test_a_stale_instance_is_fenced_and_cannot_come_back(pipeline, tmp_path, point):
    pipeline.send(ROWS)
    stale_arguments = pipeline.consume("--batch-size", 30)
    with Process(*stale_arguments, fault=Fault(point, 2, "pause")) as stale:
        stale.wait_for_fault()
        invoke("backup", "--state", pipeline.state, tmp_path / "successor")
        pipeline.state = tmp_path / "successor"
        with Process(*pipeline.consume(stop_at_end=False)) as successor:
            successor.wait_until(lambda: pipeline.has_published(ROWS))
            stale.resume()
            assert stale.wait() == 1
            assert "fenced: another process has taken over" in stale.output
            # Restarted by its supervisor, it is refused before it can fence its successor.
            assert "the store is older than topic" in run(*stale_arguments, status=1)
            pipeline.send(more := crowded_rows(4, 1, seed=5, first_id=1000))
            successor.wait_until(lambda: pipeline.has_published(more))
            successor.stop()
    pipeline.assert_exactly_once()


def test_a_second_process_on_the_same_folder_is_told_so_and_does_no_harm(pipeline):
    pipeline.send(ROWS)
    with Process(*pipeline.consume("--batch-size", 50), fault=Fault("read", 2, "pause")) as first:
        first.wait_for_fault()
        assert "another process" in run(*pipeline.consume(), status=1)
        first.resume()
        assert first.wait() == 0, first.output
    pipeline.assert_exactly_once()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_lets_the_step_finish(pipeline, number):
    pipeline.send(ROWS)
    run(*pipeline.consume("--batch-size", 20, stop_at_end=False), fault=Fault("read", 2, number))
    assert totals(pipeline.state).steps == 2
    assert_exactly_once(pipeline.state, pipeline.events())
    run(*pipeline.consume())
    pipeline.assert_exactly_once()


@pytest.mark.parametrize("status", [503, 404], ids=["registry down", "unknown id"])
def test_alerts_wait_for_their_schema(pipeline, broker, tmp_path, status):
    pipeline.rows = crowded_rows(6, 2)
    broker.send(pipeline.topic, framed(pipeline.rows, 77))
    with Registry() as registry:
        registry.status, registry.schemas[77] = status, json.dumps(load_schema("detection_batch"))
        arguments = pipeline.consume("--schema-registry", registry.url)
        options = {"environment": {"XDG_CACHE_HOME": str(tmp_path)}}
        with Process(*arguments, **options) as stopped:
            stopped.wait_for_output("waiting for an alert schema")
            stopped.send(signal.SIGTERM)
            assert stopped.wait() == 128 + signal.SIGTERM
        with Process(*arguments, **options) as process:
            process.wait_for_output("waiting for an alert schema")
            registry.status = 200
            assert process.wait() == 0, process.output
    pipeline.assert_exactly_once()


def test_a_bogus_schema_id_can_be_set_aside(pipeline, broker):
    pipeline.send(crowded_rows(6, 1))
    broker.send(pipeline.topic, bogus := framed(crowded_rows(1, 1, first_id=50), 99_999))
    run(*pipeline.consume("--reject-schema-id", 99_999))
    assert [reject["payload"] for reject in topic_rejects(broker, pipeline.dead_topic)] == bogus
    assert stored_ids(pipeline.state) == good_ids(pipeline.rows)


def test_offsets_that_expired_stop_the_service_until_the_gap_is_accepted(pipeline, broker, tmp_path):
    rows = crowded_rows(12, 3)
    pipeline.send(rows[:12])
    invoke(*pipeline.consume())
    pipeline.send(rows[12:])
    broker.expire(pipeline.topic, 7, partitions=[1])
    output = invoke(*pipeline.consume(), status=1)
    assert f"offset 4 of {pipeline.topic}[1], which now starts at 7" in output
    assert "--accept-gap" in output
    invoke(*pipeline.consume("--accept-gap"))
    assert len(stored_ids(pipeline.state)) == len(rows) - 3
    invoke("replay", write_csv(tmp_path / "archive.csv", rows), "--state", pipeline.state)
    invoke(*pipeline.consume())
    pipeline.assert_exactly_once()


def test_an_input_topic_made_again_is_noticed_even_if_the_offsets_fit(pipeline, broker):
    rows = crowded_rows(12, 3)
    pipeline.send(rows[:6])
    invoke(*pipeline.consume())
    broker.delete_topic(pipeline.topic)
    assert f"topic {pipeline.topic} was deleted" in invoke(*pipeline.consume(), status=1)
    broker.create_topic(pipeline.topic)
    pipeline.send(rows[6:])
    assert "was deleted and made again" in invoke(*pipeline.consume(), status=1)
    invoke(*pipeline.consume("--accept-gap", "--from-latest"))
    invoke(*pipeline.consume())
    pipeline.assert_exactly_once()


@pytest.mark.parametrize(("which", "remedy"), [("topic", "--accept-gap"), ("events_topic", "a new topic")])
def test_a_topic_made_again_under_a_running_service_stops_it(pipeline, broker, which, remedy):
    pipeline.send(crowded_rows(6, 1))
    with Process(*pipeline.consume(stop_at_end=False)) as process:
        process.wait_until(lambda: pipeline.has_published(pipeline.rows))
        broker.delete_topic(name := getattr(pipeline, which))
        broker.create_topic(name)
        assert process.wait() == 1
    for output in process.output, invoke(*pipeline.consume(), status=1):
        assert f"topic {name} was deleted" in output
        assert remedy in output


def test_a_nightly_topic_deleted_before_it_was_read_stops_the_service(pipeline, broker):
    pipeline.send(ROWS)
    arguments = pipeline.consume("--topic-pattern", f"{pipeline.topic}.*", "--batch-size", 20, topic=False)
    run(*arguments, fault=Fault("acknowledged"), status=KILLED)
    broker.delete_topic(pipeline.topic)
    broker.create_topic(f"{pipeline.topic}-tonight")
    assert "offsets unread" in invoke(*arguments, status=1)
    invoke(*arguments, "--accept-gap")
    invoke(*arguments)


def test_another_store_may_not_publish_to_the_topic(pipeline, tmp_path):
    pipeline.send(crowded_rows(6, 1))
    invoke(*pipeline.consume())
    assert "this store did not publish" in invoke(*pipeline.consume("--state", tmp_path / "other"), status=1)
    pipeline.assert_exactly_once()


def test_an_event_too_large_for_the_topic_waits_until_the_limit_is_raised(pipeline, broker):
    broker.create_topic(pipeline.events_topic, config={"max.message.bytes": "200"})
    pipeline.send(crowded_rows(8000, 1), each=8000)  # so many that the refusal comes while they are being sent
    assert "max.message.bytes" in run(*pipeline.consume("-X", "linger.ms=0"), status=1)
    entry = ConfigEntry("max.message.bytes", "1000000", incremental_operation=AlterConfigOpType.SET)
    resource = ConfigResource("topic", pipeline.events_topic, incremental_configs=[entry])
    broker.admin.incremental_alter_configs([resource])[resource].result()
    wait_until(lambda: broker.admin.describe_configs([resource])[resource].result()[entry.name].value == entry.value)
    run(*pipeline.consume())
    pipeline.assert_exactly_once()


def test_a_restored_backup_takes_over_in_a_new_topic(pipeline, broker, tmp_path):
    pipeline.send(ROWS)
    with Process(*pipeline.consume("--batch-size", 20), fault=Fault("committed", 3, "mark")) as process:
        process.wait_for_fault()
        invoke("backup", "--state", pipeline.state, tmp_path / "backup")
        assert process.wait() == 0
    pipeline.send(crowded_rows(4, 2, seed=5, first_id=1000))
    run(*pipeline.consume())
    old_events = pipeline.events()

    shutil.rmtree(pipeline.state)
    shutil.copytree(tmp_path / "backup", pipeline.state)
    invoke("verify", "--state", pipeline.state)
    assert "the store is older than topic" in run(*pipeline.consume(), status=1)
    pipeline.events_topic += "-2"
    output = run(*pipeline.consume())

    new_events = pipeline.events()
    takeover = min(event["sequence"] for event in new_events)
    assert f"does not have events 1 to {takeover - 1}," in output
    followed = [event for event in old_events if event["sequence"] < takeover] + new_events
    assert_exactly_once(pipeline.state, followed, pipeline.rows)
    verify = "verify", "--state", pipeline.state, "--bootstrap", broker.bootstrap, "--events-topic"
    assert "pass --partial" in invoke(*verify, pipeline.events_topic, status=1)
    invoke(*verify, pipeline.events_topic, "--partial")
