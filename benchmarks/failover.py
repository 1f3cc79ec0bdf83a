"""How long matching is held up when one broker of three is killed.

python -m benchmarks.failover

A detection is sent every 0.2 s. Its latency is from then until a read_committed reader has its event.
"""

import json
import tempfile
import threading
import time
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
from confluent_kafka import Consumer, TopicPartition

from benchmarks.accuracy_report import print_table
from tests.cluster.sharded import Sharded
from tests.support import streams
from tests.support.broker import QUIET
from tests.support.clusters import Trio
from tests.support.process import Process, wait_until

CALM_SECONDS, DEAD_SECONDS = 8, 40


class Probe(threading.Thread):
    def __init__(self, trio, alerts, events):
        super().__init__(daemon=True)
        self._trio, self._alerts, self._events = trio, alerts, events
        self.sent, self.arrived, self.running = [], {}, True

    def run(self):
        quick = {"topic.metadata.refresh.interval.ms": 1000, "fetch.wait.max.ms": 20, "fetch.error.backoff.ms": 100}
        producer = self._trio.producer(topic_metadata_refresh_interval_ms=1000)
        settings = {"bootstrap.servers": self._trio.bootstrap, "group.id": "probe", "enable.auto.commit": False}
        with closing(Consumer(settings | quick | QUIET)) as consumer:
            consumer.assign([TopicPartition(self._events, number, 0) for number in range(3)])
            while self.running:
                number = len(self.sent)
                (message,) = streams.messages_of([(number, 1, number / 7 % 360, number % 50, 0.1, 60000.0)])
                producer.produce(self._alerts, message, partition=number % 3)
                self.sent.append(time.monotonic())
                while time.monotonic() < self.sent[-1] + 0.2:
                    if (event := consumer.poll(0.02)) and not event.error():
                        for added in json.loads(event.value())["added"]:
                            self.arrived.setdefault(int(added["detection_id"]), time.monotonic())

    def latencies(self, start, end):
        """When each detection of this time was sent, and its latency."""
        numbers = [number for number, at in enumerate(list(self.sent)) if start <= at < end]
        wait_until(lambda: all(number in self.arrived for number in numbers), what="the events")
        return np.array([(self.sent[number], self.arrived[number] - self.sent[number]) for number in numbers]).T


def main():
    rows = []
    with ExitStack() as stack:
        folder, trio = Path(stack.enter_context(tempfile.TemporaryDirectory())), stack.enter_context(Trio())
        pipeline, sky = streams.Pipeline(trio, folder), stack.enter_context(Sharded(trio, folder, settings={}))
        for topic in (pipeline.events_topic, sky.events_topic):
            trio.create_topic(topic)
        stack.enter_context(Process(*pipeline.consume("--events-format", "json", stop_at_end=False, settings={})))
        sky.start(sky.route()), sky.start(sky.work("a", "--events-format", "json"))
        probes = {
            "`consume`": Probe(trio, pipeline.topic, pipeline.events_topic),
            "Sharded sky": Probe(trio, sky.alerts, sky.events_topic),
        }
        for probe in probes.values():
            probe.start()
        for number, node in enumerate(trio.nodes, 1):
            time.sleep(2 * CALM_SECONDS)
            killed = time.monotonic()
            trio.kill(node)
            elected = time.monotonic()
            time.sleep(DEAD_SECONDS)
            for name, probe in probes.items():
                usual = np.median(probe.latencies(killed - CALM_SECONDS, killed)[1])
                sent, latency = probe.latencies(killed, elected + DEAD_SECONDS)
                held_up = (sent + latency)[latency > usual + 2]
                late = np.median(latency[sent > elected + 30]) / usual
                rows.append(
                    [
                        name,
                        number,
                        f"{elected - killed:.1f}",
                        f"{max([elected, *held_up]) - elected:.1f}",
                        f"{usual:.2f}",
                        f"{late:.2f}",
                    ]
                )
            trio.mend()
        for probe in probes.values():
            probe.running = False
            probe.join()
    header = ["", "Broker", "Election, s", "Caught up after it, s", "Usual latency, s", "From 30 s on, against that"]
    print_table("One broker of three killed", header, sorted(rows))


if __name__ == "__main__":
    main()
