"""A log that loses its tail and grows past the reader's offset, as after an unclean election or a restore."""

import os
import signal

from stream_xmatch._run.kafka.marks import thinned
from tests.cluster.sharded import Sharded, by_exposure
from tests.dashboard.samples import event
from tests.dashboard.test_topics import dashboard, produce
from tests.support.clusters import Old
from tests.support.process import Process, run
from tests.support.skies import sky
from tests.support.streams import Pipeline, crowded_rows, good_ids, invoke, stored_ids

ROWS = crowded_rows(30, 3)
EARLY, LOST, LATE = ROWS[:18], ROWS[18:30], ROWS[30:]


class Restore:
    """Notes how long some topics' logs are, and later cuts them back to that while the broker is down."""

    def __init__(self, broker, *topics):
        self._broker = broker
        logs = [log for topic in topics for log in broker.folder.glob(f"data/{topic}-[0-9]*/*.log")]
        self._sizes = {log: log.stat().st_size for log in logs}

    def __call__(self):
        self._broker.kill()
        for log, size in self._sizes.items():
            os.truncate(log, size)
        self._broker.start()


def test_consume_reads_again_from_where_the_log_differs(broker, tmp_path):
    stopped, shorter, frozen, untouched = pipelines = [Pipeline(broker, tmp_path / name) for name in "abcd"]
    for pipeline in pipelines:
        pipeline.send(EARLY)
    restore = Restore(broker, stopped.topic, shorter.topic, frozen.topic)
    for pipeline in (stopped, shorter, untouched):
        invoke(*pipeline.consume())
    for pipeline in pipelines:
        pipeline.send(LOST)
    for pipeline in (stopped, shorter, untouched):
        invoke(*pipeline.consume())
    with Process(*frozen.consume(stop_at_end=False)) as process:
        process.wait_until(lambda: frozen.has_published(frozen.rows))
        process.send(signal.SIGSTOP)
        restore()
        for pipeline in pipelines:
            pipeline.send(LATE[:3] if pipeline is shorter else LATE)
        process.send(signal.SIGCONT)
        process.wait_until(lambda: frozen.has_published(frozen.rows))
        process.stop()
    assert "no longer holds what was read" in process.output
    for pipeline in (stopped, shorter, untouched):
        assert ("no longer holds what was read" in run(*pipeline.consume())) == (pipeline is not untouched)
    for pipeline in pipelines:
        assert "WARNING" not in run(*pipeline.consume())
        pipeline.assert_exactly_once()


def stars(first, count):
    """Six stars, seen again and again."""
    numbers = range(first, first + count)
    return by_exposure(
        sky([[10 * (i % 6), 0] for i in numbers], [1 + i // 6 for i in numbers], ids=numbers, centre=(150.3, 2.3))
    )


def test_a_router_reads_again_a_worker_stops_and_the_dashboard_starts_over(broker, tmp_path):
    shown, producer = broker.create_topic(partitions=1), broker.producer()
    with (
        Sharded(broker, tmp_path / "a") as alerts,
        Sharded(broker, tmp_path / "b", order=5) as own,
        dashboard(broker, shown) as reaches,
    ):
        for each in (alerts, own):
            each.run(*stars(0, 6))
        used = set(alerts.sent)
        produce(producer, shown, [event(1)])
        restore = Restore(broker, alerts.alerts, own.name, shown)
        for each in (alerts, own):
            each.send(stars(6, 6), each=1)
            invoke(*each.route("--stop-at-end"))
        # Killed, so that it leaves the input that it has used.
        worker = own.start(own.work())
        own.wait_until(lambda: own.has_read("workers"), "the worker")
        worker.send(signal.SIGKILL)
        produce(producer, shown, [event(2), event(3)])
        reaches(objects=3)
        restore()
        produce(broker.producer(), shown, [event(number) for number in range(10, 15)])
        for each in (alerts, own):
            each.send(stars(12, 18), each=1)
        assert "no longer holds what was read" in run(*alerts.route("--stop-at-end"))
        assert set(alerts.routed()) >= alerts.sent - used  # a worker may have trimmed what it used
        invoke(*own.route("--stop-at-end", "--batch-size", 1))
        assert "Kafka has lost committed messages" in run(*own.work("a", "--stop-at-end"), status=1)
        reaches(objects=6)


def test_the_oldest_broker_works_and_neither_a_new_topic_nor_an_upgrade_misleads(started, tmp_path):
    broker = started(Old, "2.5.1")
    with Sharded(broker, tmp_path) as sharded:
        pipeline = Pipeline(broker, tmp_path)
        pipeline.send(EARLY)
        invoke(*pipeline.consume())
        sharded.run(*stars(0, 6))
        broker.delete_topic(pipeline.topic)
        broker.create_topic(pipeline.topic)
        pipeline.send(LOST + LATE[:30])
        assert "no longer holds what was read" in run(*pipeline.consume())
        assert stored_ids(pipeline.state) == good_ids(pipeline.rows)

        broker.upgrade("2.8.2")
        pipeline.send(LATE[30:])
        assert "WARNING" not in run(*pipeline.consume())
        pipeline.assert_exactly_once()
        sharded.run(*stars(6, 6))
        sharded.assert_exactly_once()
        broker.delete_topic(pipeline.topic)
        broker.create_topic(pipeline.topic)
        assert "deleted and made again" in run(*pipeline.consume(), status=1)


def test_a_few_marks_reach_back_through_a_long_log():
    marks = []
    for offset in range(0, 1_000_000, 50):
        marks = thinned([*marks, (offset, 0)])
    behind = [999_950 - offset for offset, _ in marks]
    assert (len(marks) <= 12, behind[0], behind[-2:]) == (True, 999_950, [50, 0])
    assert any(100 < distance < 20_000 for distance in behind)
