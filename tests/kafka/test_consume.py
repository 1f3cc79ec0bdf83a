import csv
import io
import json
import shutil
import subprocess
import time
from collections import defaultdict

import avro.io
import avro.schema
import pytest
from confluent_kafka import ConsumerGroupTopicPartitions
from confluent_kafka.admin import NewPartitions

from stream_xmatch._io.alerts.messages import MessageDecoder
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._store.store import Store
from tests.support.broker_registry import Registry
from tests.support.process import Fault, Process, run, wait_until
from tests.support.streams import (
    SCHEMA_FILE,
    assert_exactly_once,
    crowded_rows,
    file_rejects,
    fold,
    good_ids,
    invoke,
    messages_of,
    partition,
    stored_ids,
    stored_objects,
    topic_events,
    topic_rejects,
    totals,
    write_csv,
)


def independent_decode(schema_text, values):
    """With Apache's own Avro library, which the product does not use."""
    reader = avro.io.DatumReader(avro.schema.parse(schema_text))
    return [reader.read(avro.io.BinaryDecoder(io.BytesIO(value))) for value in values]


def test_real_alerts_give_the_export_and_the_partition_of_a_replay(pipeline, broker, real_data, tmp_path):
    inputs = [real_data / "ztf", real_data / "rubin" / "wire", real_data / "rubin" / "fink_v10_container.avro"]
    invoke("publish", *inputs, "--bootstrap", broker.bootstrap, "--topic", pipeline.topic + "-real")
    assert {message.partition() for message in broker.read(pipeline.topic + "-real")} == {0, 1, 2}
    invoke(*pipeline.consume("--topic", pipeline.topic + "-real", "--batch-size", 100, topic=False))
    invoke("replay", *inputs, "--state", tmp_path / "replayed")
    invoke("export", "--state", pipeline.state, "--detections", tmp_path / "export.csv")

    exported = defaultdict(set)
    with open(tmp_path / "export.csv", newline="") as file:
        for row in csv.DictReader(file):
            exported[row["object_id"]].add((row["survey"], row["detection_id"]))
    messages = broker.read(pipeline.events_topic)
    events = independent_decode(SCHEMA_FILE.read_text(), [message.value() for message in messages])
    assert fold(events) == exported
    assert [message.key().decode() for message in messages] == [event["object_id"] for event in events]
    assert {survey for survey, _ in stored_ids(pipeline.state)} == {"ztf", "rubin"}
    assert len(stored_ids(pipeline.state)) > 498 + 47 + 74
    assert partition(pipeline.state) == partition(tmp_path / "replayed")


def test_a_crowded_stream_gives_the_partition_of_a_replay(pipeline, tmp_path):
    pipeline.send(crowded_rows(bad_every=17))
    invoke(*pipeline.consume("--batch-size", 11))
    invoke("replay", write_csv(tmp_path / "rows.csv", pipeline.rows), "--state", tmp_path / "replayed")
    pipeline.assert_exactly_once()
    assert any(event["removed"] for event in pipeline.events())
    assert partition(pipeline.state) == partition(tmp_path / "replayed")


def test_a_second_run_reads_only_what_is_new(pipeline, broker):
    rows = crowded_rows(bad_every=20)
    pipeline.send(rows[:70])
    invoke(*pipeline.consume())
    steps = totals(pipeline.state).steps
    invoke(*pipeline.consume())
    assert totals(pipeline.state).steps == steps
    pipeline.send(rows[70:])
    invoke(*pipeline.consume("-X", f"group.id={pipeline.topic}"))
    pipeline.assert_exactly_once()

    wait_until(lambda: group_offsets(broker, pipeline.topic) == len(rows))


def group_offsets(broker, group):
    futures = broker.admin.list_consumer_group_offsets([ConsumerGroupTopicPartitions(group)])
    return sum(each.offset for each in futures[group].result().topic_partitions)


def test_the_group_is_not_told_of_a_batch_that_is_read_but_not_yet_committed(pipeline, broker):
    pipeline.send(crowded_rows())
    arguments = pipeline.consume("--batch-size", 20, "-X", f"group.id={pipeline.topic}")
    with Process(*arguments, fault=Fault("read", 1, "pause")) as process:
        process.wait_for_fault()
        time.sleep(2)  # the next reading begins with a report
        assert group_offsets(broker, pipeline.topic) == 0
        process.resume()
        assert process.wait() == 0
    pipeline.assert_exactly_once()


def test_events_carry_their_store_schema_and_times(pipeline, broker):
    before = time.time() * 1000 - 1
    pipeline.send(crowded_rows(4, 2))
    sent = time.time() * 1000 + 1
    invoke(*pipeline.consume())
    with Store.open(pipeline.state, read_only=True) as store:
        store_id = store.id
    fingerprint = avro.schema.parse(SCHEMA_FILE.read_text()).fingerprint().hex()
    expected = {"stream-xmatch-store": store_id, "stream-xmatch-schema": fingerprint, "stream-xmatch-format": "avro"}
    headers = [{key: value.decode() for key, value in m.headers()} for m in broker.read(pipeline.events_topic)]
    assert headers
    assert all(each == expected for each in headers)
    assert all(before <= event["received_at_ms"] <= sent <= event["decided_at_ms"] for event in pipeline.events())


@pytest.mark.parametrize("dead_letters", [True, False], ids=["topic", "default file"])
def test_bad_messages_are_set_aside_with_origin_bytes_and_reason(pipeline, broker, dead_letters):
    rows = crowded_rows(4, 2)
    good = messages_of(rows)
    changed, polar, no_place, no_error = (
        messages_of([row])[0]
        for row in [
            (1, 1, 10.0, 10.0, 0.1, 6e4),
            (101, 1, 10.0, 90.5, 0.1, 6e4),
            (102, 1, float("nan"), 0.0, 0.1, 6e4),
            (103, 1, 10.0, 0.0, -1.0, 6e4),
        ]
    )
    bad = [good[0][:-20], b"", b'{"not": "avro"}', changed, polar, no_place, no_error]
    pipeline.send(rows)
    invoke(*pipeline.consume(dead_letters=dead_letters))
    broker.send(pipeline.topic, [*bad, None, *messages_of(crowded_rows(2, 1, seed=1, first_id=200))])
    invoke(*pipeline.consume(dead_letters=dead_letters))

    default = pipeline.state / "rejects.jsonl"
    rejects = topic_rejects(broker, pipeline.dead_topic) if dead_letters else file_rejects(default)
    sent = {f"{m.topic()}[{m.partition()}]@{m.offset()}": m.value() or b"" for m in broker.read(pipeline.topic)}
    assert sorted(reject["payload"] for reject in rejects) == sorted([*bad, b""])
    assert all(sent[reject["origin"]] == reject["payload"] and reject["reason"] for reject in rejects)
    assert len({reject["code"] for reject in rejects}) >= 5
    assert len(stored_ids(pipeline.state)) == len(rows) + 2
    assert default.exists() != dead_letters


def test_a_topic_with_nothing_usable_is_an_error(pipeline, broker):
    broker.send(pipeline.topic, [b"junk", b"more junk"])
    assert "nothing that was read is usable" in invoke(*pipeline.consume(), status=1)
    assert len(topic_rejects(broker, pipeline.dead_topic)) == 2


def test_stop_at_end_passes_transaction_markers_and_aborted_alerts(pipeline, broker):
    pipeline.rows = crowded_rows(6, 2)
    producer = broker.producer(transactional_id=pipeline.topic)
    producer.init_transactions(60)
    aborted = crowded_rows(6, 1, first_id=500)
    for rows, end in [(pipeline.rows, producer.commit_transaction), (aborted, producer.abort_transaction)]:
        producer.begin_transaction()
        for number, message in enumerate(messages_of(rows)):
            producer.produce(pipeline.topic, message, partition=number % 3)
        producer.flush(60)
        end(60)
    run(*pipeline.consume())
    run(*pipeline.consume())
    pipeline.assert_exactly_once()


def test_a_pattern_takes_up_new_topics_and_partitions_and_lets_old_topics_expire(pipeline, broker):
    first, second, third, fourth = (crowded_rows(6, 1, seed=n, first_id=100 * n + 1) for n in range(4))
    pipeline.send(first)
    # The pattern matches the events and dead-letter topics too, which must not be read.
    arguments = pipeline.consume("--topic-pattern", f".*{pipeline.topic}.*", topic=False, stop_at_end=False)
    with Process(*arguments) as process:
        process.wait_until(lambda: pipeline.has_published(first))
        last_night, pipeline.topic = pipeline.topic, broker.create_topic(f"{pipeline.topic}-tonight", partitions=1)
        pipeline.send(second)
        process.wait_until(lambda: pipeline.has_published(second))
        broker.admin.create_partitions([NewPartitions(pipeline.topic, 2)])[pipeline.topic].result()
        process.wait_for_output("tonight, 2 partitions")
        broker.delete_topic(last_night)
        process.wait_for_output("was read to its end")
        pipeline.send(third)
        process.wait_until(lambda: pipeline.has_published(third))
        process.stop()
    pipeline.send(fourth)
    run(*arguments, "--stop-at-end")
    pipeline.assert_exactly_once()


def test_from_latest_skips_old_alerts_only_the_first_time(pipeline):
    pipeline.send(crowded_rows(6, 1))
    invoke(*pipeline.consume("--from-latest", "-X", f"group.id={pipeline.topic}"))
    wait_until(lambda: group_offsets(pipeline.broker, pipeline.topic) == len(pipeline.rows))
    pipeline.send(later := crowded_rows(6, 1, first_id=100))
    invoke(*pipeline.consume("--from-latest"))
    assert stored_ids(pipeline.state) == good_ids(later)


def test_a_missing_topic_is_an_error_at_the_end_and_a_wait_otherwise(pipeline, broker):
    pipeline.topic += "-late"
    assert f"has no topic {pipeline.topic}" in invoke(*pipeline.consume(), status=1)
    with Process(*pipeline.consume(stop_at_end=False)) as process:
        process.wait_for_output("waiting for an input topic")
        broker.create_topic(pipeline.topic)
        pipeline.send(crowded_rows(4, 1))
        process.wait_until(lambda: pipeline.has_published(pipeline.rows))


def test_json_events_can_be_read_with_kcat_and_jq(pipeline, broker):
    if not (shutil.which("kcat") and shutil.which("jq")):
        pytest.skip("kcat and jq are not installed")
    pipeline.send(crowded_rows(6, 3, first_id=2**62))
    invoke(*pipeline.consume("--events-format", "json", "--batch-size", 6))
    manual = (SCHEMA_FILE.parents[1] / "docs" / "operations.md").read_text()
    example = next(line for line in manual.splitlines() if line.startswith("kcat "))
    command = example.replace("localhost:9092", broker.bootstrap).replace("associations", pipeline.events_topic)
    output = subprocess.run(command, shell=True, capture_output=True, check=True, timeout=60).stdout
    events = [json.loads(line) for line in output.splitlines()]
    assert len(events) == totals(pipeline.state).events
    assert {("table", name) for event in events for name in event["added"]} == good_ids(pipeline.rows)
    pipeline.assert_exactly_once()


def test_confluent_framing_registers_the_schema_and_waits_for_the_registry(pipeline, broker):
    pipeline.send(crowded_rows(6, 2))
    with Registry() as registry:
        arguments = pipeline.consume("--events-registry", registry.url.replace("//", "//me:s3cr%40t@"))
        registry.status = 409
        refusal = invoke(*arguments, status=1)
        assert "refused our schema with status 409" in refusal
        registry.status = 503
        with Process(*arguments) as process:
            process.wait_for_output("waiting for the events' schema registry")
            registry.status = 200
            assert process.wait() == 0
    assert "s3cr" not in refusal + process.output
    assert registry.posts[-1] == (f"/subjects/{pipeline.events_topic}-value/versions", "Basic bWU6czNjckB0")
    values = [message.value() for message in broker.read(pipeline.events_topic)]
    assert {value[:5] for value in values} == {b"\0\0\0\0\x29"}
    assert fold(independent_decode(registry.schemas[41], [v[5:] for v in values])) == stored_objects(pipeline.state)
    invoke(
        "verify", "--state", pipeline.state, "--bootstrap", broker.bootstrap, "--events-topic", pipeline.events_topic
    )


def test_events_made_while_offline_go_out_on_the_next_consume(pipeline, broker, tmp_path):
    rows = crowded_rows(10, 4)
    pipeline.send(rows[:20])
    invoke(*pipeline.consume())
    assert "Events wait" in invoke("replay", write_csv(tmp_path / "a.csv", rows[20:]), "--state", pipeline.state)
    before = totals(pipeline.state).events
    invoke("refine", "--state", pipeline.state, "--error-scale", 5)
    assert totals(pipeline.state).events > before
    invoke(*pipeline.consume())
    assert_exactly_once(pipeline.state, topic_events(broker, pipeline.events_topic), rows)


def test_a_compacted_events_topic_draws_a_warning(pipeline, broker, caplog):
    broker.create_topic(pipeline.events_topic, config={"cleanup.policy": "compact"})
    invoke(*pipeline.consume())
    assert "is compacted" in caplog.text


def test_publish_sends_in_order_of_time_at_the_speed_asked_for(broker, tmp_path):
    topic = broker.create_topic(partitions=1)
    rows = crowded_rows(3, 3)  # exposures are a minute apart
    files = write_csv(tmp_path / "late.csv", rows[6:]), write_csv(tmp_path / "early.csv", rows[:6])
    assert "Sent 3 messages" in invoke(
        "publish", *files, "--bootstrap", broker.bootstrap, "--topic", topic, "--speed", 200
    )
    messages = broker.read(topic)
    batch = MessageDecoder(ReadOptions()).decode([message.value() for message in messages], str)
    assert batch.detections.detection_id.values() == list(range(1, 10))
    assert messages[2].timestamp()[1] - messages[0].timestamp()[1] > 400


def test_publish_says_which_rows_it_could_not_send(broker, tmp_path, caplog):
    (table := tmp_path / "t.csv").write_text("ra,dec,sigma\n10,0,0.1\n11,x,0.1\n")
    output = invoke("publish", table, "--bootstrap", broker.bootstrap, "--topic", topic := broker.create_topic())
    assert ("not sent: 1" in output, "t.csv:3" in caplog.text, len(broker.read(topic))) == (True, True, 1)


def test_publish_names_the_setting_when_a_message_is_too_large(broker, tmp_path):
    topic = broker.create_topic(config={"max.message.bytes": "2000"})
    table = write_csv(tmp_path / "rows.csv", crowded_rows(500, 1))
    assert "max.message.bytes" in invoke("publish", table, "--bootstrap", broker.bootstrap, "--topic", topic, status=1)
