"""A producer that its successor has fenced."""

import gc
import time
import weakref

import pytest
from confluent_kafka import KafkaException

from stream_xmatch._base.control import Control
from stream_xmatch._run.kafka.cluster import Cluster
from stream_xmatch._run.kafka.transactions import Transactor
from stream_xmatch._run.kafka.wire import Messages


def test_being_fenced_is_a_kafka_error_though_a_delivery_report_follows_it(broker):
    topic, cluster = broker.create_topic(partitions=1), Cluster(broker.bootstrap, {}, Control())
    old, new = (Transactor(cluster, topic, 60) for _ in range(2))
    assert old.take_over(60)
    assert new.take_over(60)
    with pytest.raises(KafkaException) as caught, old.transaction():  # noqa: PT012
        old.send(Messages(topic, [b"key"], [b"value"], [0]))
        time.sleep(2)  # so that the error and the report wait together
    assert caught.value.args[0].fatal()
    assert not broker.read(topic)


def test_a_cluster_that_is_dropped_frees_its_clients(broker):
    topic, cluster = broker.create_topic(partitions=1), Cluster(broker.bootstrap, {}, Control())
    assert cluster.first_offsets([(topic, 0)]) == {(topic, 0): 0}
    alive = weakref.ref(cluster)
    del cluster
    gc.collect()
    assert alive() is None
