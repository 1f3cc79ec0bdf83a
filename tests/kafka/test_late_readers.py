"""Readers that join long after the stream began."""

from collections import defaultdict

import pytest
from confluent_kafka.admin import ResourceType

import stream_xmatch as sx
from tests.cluster.sharded import configure
from tests.cluster.test_changelog import EAGER
from tests.dashboard.test_topics import dashboard
from tests.support.broker_registry import Registry
from tests.support.objects_topic import assert_mirrors, decoded
from tests.support.process import Fault, run, wait_until
from tests.support.streams import Pipeline, crowded_rows, invoke, stored_objects

# Two objects, until the third detection shows them to be one.
MERGING = [(9001, 1, 10 - 0.6 / 3600, 0, 0.1, 6e4), (9002, 2, 10 + 0.6 / 3600, 0, 0.1, 6e4), (9003, 3, 10, 0, 0.1, 6e4)]
ROWS = crowded_rows(20, 6)


def consume(pipeline, *more, objects=True):
    named = ["--objects-topic", f"objects-{pipeline.topic}"] * objects
    return pipeline.consume("--batch-size", 20, "--object-density", 0, *named, *more)


def mirrored(pipeline):
    assert_mirrors(pipeline.broker, f"objects-{pipeline.topic}", pipeline.state)
    return pipeline.broker.read(f"objects-{pipeline.topic}")


@pytest.mark.parametrize("form", ["avro", "json", "confluent"])
def test_it_is_filled_when_first_named_and_a_merge_leaves_a_tombstone(pipeline, form):
    with Registry() as registry:
        more = ["--events-registry", registry.url] if form == "confluent" else ["--events-format", form]
        pipeline.send(ROWS[:60] + MERGING[:2])
        invoke(*consume(pipeline, *more, objects=False))
        invoke(*consume(pipeline, *more))
        assert len(mirrored(pipeline)) == len(before := stored_objects(pipeline.state))
        pipeline.send(ROWS[60:] + MERGING[2:])
        invoke(*consume(pipeline, *more))
    ended = {message.key().decode() for message in mirrored(pipeline) if message.value() is None}
    assert ended >= before.keys() - stored_objects(pipeline.state).keys() != set()


def test_it_is_written_with_the_events_exactly_once_through_kills(pipeline):
    pipeline.send(ROWS + MERGING)
    for point in ("in transaction", "delivered", "committed", "in transaction"):
        run(*consume(pipeline), fault=Fault(point), status=-9)
    run(*consume(pipeline))
    pipeline.assert_exactly_once()
    written, last_of_step = defaultdict(list), defaultdict(dict)
    for message in mirrored(pipeline):
        written[message.key().decode()].append(message.value() and decoded(message.value())["version"])
    for event in pipeline.events():
        last_of_step[event["object_id"]][event["step"]] = None if event["type"] == "merged" else event["version"]
    assert written == {name: list(steps.values()) for name, steps in last_of_step.items()}


def test_it_catches_up_after_a_run_without_it_or_its_deletion(pipeline):
    pipeline.send(ROWS[:40] + MERGING[:2])
    invoke(*consume(pipeline))
    pipeline.send(ROWS[40:] + MERGING[2:])
    assert "falls behind" in run(*consume(pipeline, objects=False))
    invoke(*consume(pipeline))
    mirrored(pipeline)
    pipeline.broker.delete_topic(f"objects-{pipeline.topic}")
    invoke(*consume(pipeline))
    count = len(mirrored(pipeline))
    invoke(*consume(pipeline))
    assert len(mirrored(pipeline)) == count


def test_a_topic_that_would_mislead_its_readers_is_refused(pipeline, broker, tmp_path):
    pipeline.send(ROWS[:40])
    invoke(*consume(pipeline))
    invoke("backup", "--state", pipeline.state, tmp_path / "backup")
    pipeline.send(ROWS[40:])
    invoke(*consume(pipeline))
    restored = consume(pipeline, "--state", tmp_path / "backup", "--events-topic", f"new-{pipeline.topic}")
    assert "the store is older than topic objects-" in invoke(*restored, status=1)
    other = Pipeline(broker, tmp_path / "other")
    assert "did not publish" in invoke(*consume(other, "--objects-topic", f"objects-{pipeline.topic}"), status=1)
    assert "cleanup.policy=delete" in invoke(*consume(other, "--objects-topic", broker.create_topic()), status=1)
    for taken in (other.topic, other.events_topic, other.dead_topic):
        assert "differ" in invoke(*consume(other, "--objects-topic", taken), status=2)


def test_a_reader_joins_after_the_early_events_are_gone_and_after_compaction(pipeline, broker, tmp_path):
    objects = f"objects-{pipeline.topic}"
    pipeline.send(ROWS[:60] + MERGING[:2])
    invoke(*consume(pipeline))
    broker.expire(pipeline.events_topic)
    pipeline.send(ROWS[60:80] + MERGING[2:])
    invoke(*consume(pipeline))
    invoke("export", "--state", pipeline.state, "--snapshot", tmp_path / "snapshot")
    pipeline.send(ROWS[80:])
    invoke(*consume(pipeline))

    fold, events = sx.Fold.from_snapshot(tmp_path / "snapshot"), pipeline.events()
    assert min(event["sequence"] for event in events) > 1
    for event in events:
        fold.apply(event)
    assert fold.objects == stored_objects(pipeline.state)
    with dashboard(broker, pipeline.events_topic) as reaches:
        reaches(state="current", objects_may_be_missing=True)

    assert any(message.value() is None for message in mirrored(pipeline))
    configure(broker, ResourceType.BROKER, "1", {"log.cleaner.backoff.ms": "100"})
    configure(broker, ResourceType.TOPIC, objects, EAGER)
    old, new = stored_objects(pipeline.state).keys(), iter(range(1, 100))

    def compacted():
        # Kafka leaves the segment that it is writing alone, so new objects must close it.
        visit = next(new)
        pipeline.send([(10_000 * visit + n, 100 + visit, 20 + n, visit / 10, 0.1, 6e4) for n in range(12)])
        invoke(*consume(pipeline))
        messages = mirrored(pipeline)
        keys = [message.key().decode() for message in messages]
        return all(message.value() for message in messages) and all(keys.count(name) == 1 for name in old)

    wait_until(compacted, what="compaction")
