"""Three brokers, each killed in turn in mid-stream. One of them is the transaction coordinator."""

from contextlib import ExitStack

import pytest
from confluent_kafka import ElectionType, TopicPartition

from stream_xmatch._base.control import Control
from stream_xmatch._run.kafka.cluster import Cluster
from tests.cluster.sharded import Sharded, fields
from tests.dashboard.test_topics import dashboard
from tests.support.clusters import Trio
from tests.support.process import Process
from tests.support.skies import CENTRES
from tests.support.streams import Pipeline, crowded_rows, invoke, totals


@pytest.fixture(scope="module")
def _trio(started):
    return started(Trio)


@pytest.fixture
def trio(_trio):
    _trio.mend()
    return _trio


def test_no_offset_is_taken_from_a_dead_leader(trio):
    topic, cluster = trio.create_topic(), Cluster(trio.bootstrap, {}, Control())
    keys = [(topic, number) for number in range(3)]
    assert set(cluster.patiently("offsets", lambda: cluster.end_offsets(keys)).values()) == {0}
    trio.nodes[0].kill()
    assert set(cluster.patiently("offsets", lambda: cluster.end_offsets(keys)).values()) == {0}


def test_offsets_are_right_just_after_each_leader_has_moved(trio):
    topic, cluster = trio.create_topic(), Cluster(trio.bootstrap, {}, Control())
    keys = [(topic, number) for number in range(3)]
    trio.send(topic, [b"message"] * 6)
    cluster.end_offsets(keys)
    trio.kill(trio.nodes[0])
    trio.mend()
    cluster.patiently("offsets", lambda: cluster.end_offsets(keys))
    trio.admin.elect_leaders(ElectionType.PREFERRED, [TopicPartition(*key) for key in keys]).result(60)
    for _ in range(50):
        assert set(cluster.patiently("offsets", lambda: cluster.held_offsets(keys)).values()) == {range(2)}


def test_every_event_arrives_once_while_each_broker_is_dead(trio, tmp_path):
    rows, batches = crowded_rows(30, 7, bad_every=13), fields(CENTRES[:2], exposures=7)
    with ExitStack() as stack:
        pipeline, sharded = Pipeline(trio, tmp_path), stack.enter_context(Sharded(trio, tmp_path, settings={}))
        process = stack.enter_context(Process(*pipeline.consume(stop_at_end=False, settings={})))
        reaches = stack.enter_context(dashboard(trio, pipeline.events_topic))
        sharded.start(sharded.route()), sharded.start(sharded.work())

        def send(number):
            pipeline.send(rows[30 * number : 30 * number + 30])
            sharded.send([batches[number]])

        def catch_up():
            process.wait_until(lambda: pipeline.has_published(pipeline.rows))
            sharded.drain()

        send(0)
        catch_up()
        for number, node in enumerate(trio.nodes):
            send(2 * number + 1)
            trio.kill(node)
            send(2 * number + 2)
            catch_up()
            verify = "verify", "--state", pipeline.state, "--events-topic", pipeline.events_topic
            assert "each once" in invoke(*verify, "--bootstrap", trio.bootstrap)
            trio.mend()
        reaches(events=totals(pipeline.state).events)
        process.stop()
        sharded.stop()
        assert "no longer holds" not in process.output
        pipeline.assert_exactly_once()
        sharded.assert_exactly_once()
