"""A producer that its successor has fenced."""

import time

import pytest
from confluent_kafka import KafkaException

from stream_xmatch._control import Control
from stream_xmatch._kafka.cluster import Cluster
from stream_xmatch._kafka.transactions import Transactor
from stream_xmatch._kafka.wire import Messages


def test_being_fenced_is_a_kafka_error_though_a_delivery_report_follows_it(broker):
    topic, cluster = broker.create_topic(partitions=1), Cluster(broker.bootstrap, {}, Control())
    old, new = (Transactor(cluster, topic, 60, lambda: None) for _ in range(2))
    assert old.take_over(60)
    assert new.take_over(60)
    with pytest.raises(KafkaException) as caught, old.transaction():  # noqa: PT012
        old.send(Messages(topic, [b"key"], [b"value"], [0]))
        time.sleep(2)  # so that the error and the report wait together
    assert caught.value.args[0].fatal()
    assert not broker.read(topic)
