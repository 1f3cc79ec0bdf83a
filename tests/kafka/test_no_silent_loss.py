"""Ways in which a topic could come to lack something, or to hold it twice."""

import shutil
import signal
import time

import pytest
from confluent_kafka.admin import NewPartitions

import stream_xmatch as sx
from stream_xmatch._events import delivery
from tests.support.objects_topic import assert_mirrors
from tests.support.process import Fault, Process, run, wait_until
from tests.support.streams import (
    assert_exactly_once,
    crowded_rows,
    file_events,
    invoke,
    messages_of,
    stored_ids,
    totals,
    write_csv,
)

ROWS = crowded_rows(12, 5)
KILLED = -signal.SIGKILL


def add_partitions(broker, topic, count):
    broker.admin.create_partitions([NewPartitions(topic, count)])[topic].result(60)
    wait_until(lambda: len(broker.admin.list_topics(topic, timeout=30).topics[topic].partitions) == count)


def test_events_that_go_to_a_file_reach_the_stores_topic_too(pipeline, tmp_path):
    pipeline.send(ROWS[:12])
    invoke(*pipeline.consume())
    before, file = totals(pipeline.state).events, tmp_path / "e.jsonl"
    replay = "replay", "--state", pipeline.state, "--events", file
    assert f"for topic {pipeline.events_topic}" in invoke(*replay, write_csv(tmp_path / "a.csv", ROWS[12:24]))
    run(*replay, write_csv(tmp_path / "b.csv", ROWS[24:36]), fault=Fault("half written"), status=KILLED)
    with sx.Matcher(pipeline.state, events=file) as matcher:
        matcher.add(write_csv(tmp_path / "c.csv", ROWS[36:48]))
    invoke("refine", "--state", pipeline.state, "--events", file, "--error-floor", 0.05)
    assert [event["sequence"] for event in file_events(file)] == [*range(before + 1, totals(pipeline.state).events + 1)]
    pipeline.send(ROWS[12:])
    invoke(*pipeline.consume())
    pipeline.assert_exactly_once()


def test_a_store_can_leave_its_topic(pipeline, tmp_path, monkeypatch):
    pipeline.send(ROWS[:12])
    invoke(*pipeline.consume())
    monkeypatch.setattr(delivery, "MAX_OUTBOX_BYTES", 100)
    replay = "replay", write_csv(tmp_path / "a.csv", ROWS), "--state", pipeline.state, "--events", tmp_path / "e.avro"
    assert "--leave-topic" in invoke(*replay, "--batch-size", 20, status=1)
    assert "wait" not in invoke(*replay, "--leave-topic")
    assert_exactly_once(pipeline.state, pipeline.events() + file_events(tmp_path / "e.avro"), ROWS)


@pytest.mark.parametrize("had_a_topic", [True, False])
def test_a_topic_that_appeared_and_began_to_expire_while_stopped_is_a_gap(pipeline, broker, had_a_topic):
    pattern = pipeline.topic + (".*" if had_a_topic else "-.*")
    arguments = pipeline.consume("--topic-pattern", pattern, "--from-latest", topic=False, stop_at_end=False)
    with Process(*arguments, fault=Fault("started", action=signal.SIGTERM)) as process:
        assert process.wait() == 0
    tonight = broker.create_topic(f"{pipeline.topic}-tonight", partitions=1)
    broker.send(tonight, messages_of(ROWS))
    broker.expire(tonight, 10)
    assert "unread alerts expired" in invoke(*arguments, "--stop-at-end", status=1)
    invoke(*arguments, "--stop-at-end", "--accept-gap")
    assert len(stored_ids(pipeline.state)) == len(ROWS) - 10


def test_a_new_partition_must_be_read_whole_and_an_old_topic_that_is_newly_named_need_not(pipeline, broker):
    old = broker.create_topic(partitions=1)
    broker.send(old, messages_of(ROWS[:12]))
    broker.expire(old, 10)
    invoke(*pipeline.consume())
    invoke(*pipeline.consume("--topic", old))
    add_partitions(broker, pipeline.topic, 4)
    pipeline.send(ROWS[12:])
    broker.expire(pipeline.topic, 1, partitions=[3])
    assert f"{pipeline.topic}[3], which now starts at 1" in invoke(*pipeline.consume(), status=1)


def test_added_partitions_move_no_object_and_are_used_for_events(pipeline, broker):
    objects = f"objects-{pipeline.topic}"
    pipeline.send(ROWS[:24])
    with Process(*pipeline.consume("--objects-topic", objects, stop_at_end=False)) as process:
        process.wait_until(lambda: pipeline.has_published(pipeline.rows))
        for topic in (objects, pipeline.events_topic):
            add_partitions(broker, topic, 7)
        for row in ROWS[24:36]:  # some before it has noticed, and some after
            pipeline.send([row])
            process.wait_until(lambda: pipeline.has_published(pipeline.rows))
            time.sleep(0.2)
        process.wait_for_output("only its first 3 are used")
        process.stop()
    pipeline.send(ROWS[36:])
    invoke(*pipeline.consume("--objects-topic", objects))
    places = {(message.key(), message.partition()) for message in broker.read(objects)}
    assert len(places) == len(dict(places))
    assert_mirrors(broker, objects, pipeline.state)
    assert max(message.partition() for message in broker.read(pipeline.events_topic)) > 2
    assert_exactly_once(pipeline.state, sorted(pipeline.events(), key=lambda event: event["sequence"]), ROWS)


@pytest.mark.parametrize("partitioner", ["murmur2_random", "consistent_random", "fnv1a"])
def test_a_key_goes_where_the_clients_partitioner_would_put_it(pipeline, broker, partitioner):
    pipeline.send(ROWS[:12])
    invoke(*pipeline.consume("-X", f"partitioner={partitioner}"))
    ours = {message.key(): message.partition() for message in broker.read(pipeline.events_topic)}
    other, producer = broker.create_topic(), broker.producer(partitioner=partitioner)
    for key in ours:
        producer.produce(other, b"", key)
    assert producer.flush(60) == 0
    assert {message.key(): message.partition() for message in broker.read(other)} == ours


@pytest.mark.parametrize("point", ["committed", "acknowledged"])
def test_an_old_backup_is_refused_after_the_later_events_have_expired(pipeline, broker, tmp_path, point):
    pipeline.send(ROWS[:12])
    run(*pipeline.consume(), fault=Fault(point), status=KILLED)
    invoke("backup", "--state", pipeline.state, tmp_path / "backup")
    invoke(*pipeline.consume())
    pipeline.send([(999, 9, 20.0, 0.0, 0.1, 6e4)])
    invoke(*pipeline.consume())
    broker.expire(pipeline.events_topic)
    for state in ("backup", "another"):
        assert "which have expired" in invoke(*pipeline.consume("--state", tmp_path / state), status=1)
    pipeline.send(ROWS[12:])
    invoke(*pipeline.consume())
    assert min(event["sequence"] for event in pipeline.events()) == 14


@pytest.mark.parametrize("point", ["in transaction", "delivered"])
def test_a_store_that_crashed_goes_on_after_its_last_attempts_have_expired(pipeline, broker, point):
    pipeline.send(ROWS[:12])
    run(*pipeline.consume(), fault=Fault("in transaction"), status=KILLED)
    run(*pipeline.consume(), fault=Fault(point), status=KILLED)
    broker.producer(transactional_id=f"stream-xmatch-{pipeline.events_topic}").init_transactions(60)
    broker.expire(pipeline.events_topic)
    invoke(*pipeline.consume())
    pipeline.assert_exactly_once()


def test_the_rest_of_a_step_is_sent_if_only_a_part_was_committed(pipeline):
    pipeline.send(ROWS[:12])
    invoke(*pipeline.consume())
    pipeline.send(ROWS[12:])
    run(*pipeline.consume(), fault=Fault("partly committed"), status=KILLED)
    wait_until(lambda: len(pipeline.events()) > 12)
    assert len(pipeline.events()) < totals(pipeline.state).events
    invoke(*pipeline.consume())
    pipeline.assert_exactly_once()


def test_a_commit_that_timed_out_is_followed_by_a_new_producer(pipeline, broker):
    pipeline.send(ROWS)
    arguments = pipeline.consume("--batch-size", 20, "-X", "socket.timeout.ms=1000", "-X", "debug=eos")
    with Process(*arguments, fault=Fault("in transaction", 1, "pause")) as process:
        process.wait_for_fault()
        with broker.frozen():
            process.resume()
            time.sleep(2.5)
        assert process.wait() == 0, process.output
    assert process.output.count("Acquired PID") >= 2
    pipeline.assert_exactly_once()


def test_a_step_is_bounded_whatever_came_before(pipeline, broker):
    pipeline.topic = broker.create_topic(partitions=1)
    pipeline.send(crowded_rows(100, 1))
    pipeline.send([(1000 + n, 2, n % 100, n // 100, 0.1, 6e4) for n in range(6000)] + [(9, 9, 0, 91, 1, 1)], each=300)
    arguments = pipeline.consume("--batch-size", 200)
    run(*arguments, fault=Fault("acknowledged", 4), status=KILLED)
    assert " 0 already known" in invoke(*arguments)
    pipeline.assert_exactly_once()
    steps = [event["step"] for event in pipeline.events()]
    assert max(map(steps.count, set(steps))) < 200 + 300


def copy_of(pipeline, tmp_path):
    return "--state", shutil.copytree(pipeline.state, tmp_path / "copy")


def test_of_two_copies_that_start_together_the_one_that_published_survives(pipeline, tmp_path):
    invoke(*pipeline.consume())
    arguments, copy = pipeline.consume(stop_at_end=False), copy_of(pipeline, tmp_path)
    # The copy has found the topic in order. The other publishes before the copy fences it.
    with Process(*arguments, *copy, fault=Fault("fencing", 1, "pause")) as late:
        late.wait_for_fault()
        with Process(*arguments) as early:
            pipeline.send(ROWS[:12])
            early.wait_until(lambda: pipeline.has_published(pipeline.rows))
            late.resume()
            assert late.wait() == 1
            pipeline.send(ROWS[12:])
            early.wait_until(lambda: pipeline.has_published(ROWS))
            early.stop()
    pipeline.assert_exactly_once()


def test_a_process_that_wakes_after_its_copy_took_over_does_not_fence_it(pipeline, tmp_path):
    pipeline.send(ROWS[:12])
    arguments = pipeline.consume("-X", "transaction.timeout.ms=1500", stop_at_end=False)
    with Process(*arguments, fault=Fault("in transaction", 1, "pause")) as frozen:
        frozen.wait_for_fault()
        invoke("backup", "--state", pipeline.state, tmp_path / "copy")
        pipeline.state = tmp_path / "copy"
        with Process(*pipeline.consume(stop_at_end=False)) as successor:
            successor.wait_until(lambda: pipeline.has_published(pipeline.rows))
            time.sleep(1.5)  # so that the frozen one may well think that it merely timed out
            frozen.resume()
            assert frozen.wait() == 1
            assert "another process has taken over" in frozen.output
            pipeline.send(ROWS[12:])
            successor.wait_until(lambda: pipeline.has_published(ROWS))
            successor.stop()
    assert "fenced" not in successor.output
    pipeline.assert_exactly_once()
