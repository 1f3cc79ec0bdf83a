import json
import re
import uuid
from contextlib import contextmanager

import pytest

from stream_xmatch._run.kafka import wire
from tests.dashboard.samples import event, fetch
from tests.support.broker_registry import Registry
from tests.support.process import Process, wait_until
from tests.support.streams import Pipeline, crowded_rows, invoke, totals


@contextmanager
def dashboard(broker, topic, *more):
    """A function that waits for a status with the given values."""
    with Process("dashboard", "--bootstrap", broker.bootstrap, "--events-topic", topic, "--port", 0, *more) as process:
        process.wait_for_output("The dashboard is at")
        url = re.search(r"http://127\.0\.0\.1:\d+/", process.output)[0]

        def reaches(condition=lambda _: True, **values):
            seen = {}

            def reached():
                seen.update(fetch(url + "api/status"))
                return values.items() <= seen.items() and condition(seen)

            wait_until(reached, what=f"a status with {values}")
            return {**seen, "url": url}

        yield reaches
        process.stop()
        assert "Traceback" not in process.output


def produce(producer, topic, events):
    for each in events:
        producer.produce(topic, json.dumps(each), each["object_id"], headers=wire.event_headers("store", "json"))
    assert producer.flush(60) == 0


@pytest.mark.parametrize("form", ["avro", "json", "confluent"])
def test_it_follows_what_consume_publishes_and_measures_its_latency(broker, tmp_path, form):
    pipeline = Pipeline(broker, tmp_path)
    pipeline.send(crowded_rows(), each=30)
    with Registry() as registry, dashboard(broker, pipeline.events_topic) as reaches:
        assert "does not exist" in reaches(state="waiting")["detail"]
        more = ["--events-registry", registry.url] if form == "confluent" else ["--events-format", form]
        invoke(*pipeline.consume("--batch-size", 30, *more))
        stored = totals(pipeline.state)
        status = reaches(state="current", events=stored.events)
        total = fetch(status["url"] + "api/activity")["series"]["total"]
    assert (status["objects"], status["detections"], status["unreadable"]) == (stored.objects, 150, 0)
    delays = [
        e["decided_at_ms"] - e["received_at_ms"] for e in map(wire.decode_message, broker.read(pipeline.events_topic))
    ]
    assert 0.98 * min(delays) < total["median_ms"] < 1.02 * max(delays)


def test_it_shows_only_committed_events_and_skips_foreign_messages(broker):
    topic = broker.create_topic()
    broker.send(topic, [b"not an event", None])
    producer = broker.producer(transactional_id=topic)
    producer.init_transactions(60)
    for names, end in ((range(10), producer.abort_transaction), (range(10, 13), producer.commit_transaction)):
        producer.begin_transaction()
        produce(producer, topic, map(event, names))
        end(60)
    with dashboard(broker, topic) as reaches:
        reaches(lambda status: status["events"] >= 3, state="current", unreadable=2)
        assert reaches()["events"] == 3


def test_it_survives_a_broker_restart_with_no_event_lost_or_repeated(broker):
    topic = broker.create_topic()
    produce(broker.producer(), topic, map(event, range(20)))
    with dashboard(broker, topic) as reaches:
        reaches(events=20)
        broker.kill()
        status = reaches(state="waiting")
        assert broker.bootstrap in status["detail"]
        assert fetch(status["url"] + "api/object?id=7")["summary"]["version"] == 1
        broker.start()
        produce(broker.producer(), topic, (event(n, 2) for n in range(20)))
        status = reaches(state="current", detections=40)
    assert (status["events"], status["repeated"], status["missing"], status["restarted"]) == (40, 0, 0, None)


def test_it_starts_over_on_a_topic_that_was_made_again(broker):
    topic = broker.create_topic(f"events-{uuid.uuid4().hex}", partitions=1)
    produce(broker.producer(), topic, map(event, range(3)))
    with dashboard(broker, topic) as reaches:
        reaches(events=3)
        broker.delete_topic(topic)
        broker.create_topic(topic, partitions=2)
        produce(broker.producer(), topic, map(event, range(100, 120)))
        status = reaches(lambda status: status["restarted"], state="current", events=20)
    assert (status["objects"], status["passed_over"]) == (20, 0)


def test_it_passes_over_what_it_could_not_hold_and_says_so(broker):
    topic = broker.create_topic()
    produce(broker.producer(), topic, map(event, range(6000)))
    with dashboard(broker, topic, "--history-mb", 1) as reaches:
        status = reaches(lambda status: status["events"] + status["passed_over"] == 6000, state="current")
        assert fetch(status["url"] + "api/object?id=5999")["summary"]["version"] == 1
    assert status["passed_over"] == pytest.approx(2000, abs=3)
    assert status["dropped_events"] > 0
