"""A real Apache Kafka broker on loopback, for tests and benchmarks.

`python -m tests.support.broker` runs one until it is interrupted.
"""

import atexit
import base64
import fcntl
import hashlib
import os
import random
import shutil
import signal
import socket
import subprocess
import tempfile
import time
import uuid
from contextlib import contextmanager
from pathlib import Path

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

POM = Path(__file__).with_name("pom.xml")
CACHE = Path(__file__).resolve().parents[2] / ".cache"
SASL_USER, SASL_PASSWORD = "observer", "hush-7c1e-not-for-logs"
QUIET = {"log_level": 0, "error_cb": lambda _: None}


class BrokerUnavailable(Exception):
    """Java or Maven is not installed."""


def kafka_jars(version=None):
    """The folder of the broker's jars, which Maven fills on first use."""
    folder = CACHE / f"kafka-{hashlib.sha256(POM.read_bytes()).hexdigest()[:12]}-{(version or 'new').replace('.', '-')}"
    for tool in ["java"] if folder.is_dir() else ["java", "mvn"]:
        if not shutil.which(tool):
            raise BrokerUnavailable(f"`{tool}` is not installed; Apache Kafka needs Java 17 or later, and Maven")
    CACHE.mkdir(exist_ok=True)
    with open(CACHE / "kafka.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.is_dir():
            partial = folder.with_suffix(".partial")
            goal = ["dependency:copy-dependencies", f"-DoutputDirectory={partial}"]
            run_tool(["mvn", "-q", "-B", "-f", POM, *goal, *([f"-Dkafka.version={version}"] if version else [])])
            partial.rename(folder)
    return folder


def run_tool(command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stdout[-3000:]}{done.stderr[-3000:]}")


def free_port():
    """A port below the ephemeral range, so that no outgoing connection takes it while its server is down."""
    for port in random.SystemRandom().sample(range(15_000, 32_000), 100):
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
            return port
    raise RuntimeError("no free port")


def new_cluster_id():
    return "A" + base64.urlsafe_b64encode(os.urandom(16)).decode()[1:22]


class Topics:
    """What tests do with the cluster at `bootstrap`, through `admin`."""

    replicas = 1

    def create_topic(self, name=None, partitions=3, config=None):
        name = name or f"topic-{uuid.uuid4().hex[:12]}"
        self.admin.create_topics([NewTopic(name, partitions, self.replicas, config=config or {})])[name].result(60)
        self._wait_for(lambda topics: name in topics)
        return name

    def delete_topic(self, name):
        self.admin.delete_topics([name])[name].result(60)
        self._wait_for(lambda topics: name not in topics)

    def _wait_for(self, condition):
        deadline = time.monotonic() + 60
        while not condition(self.admin.list_topics(timeout=30).topics):
            assert time.monotonic() < deadline, "the broker's list of topics did not change"
            time.sleep(0.02)

    def producer(self, **settings):
        base = {"bootstrap.servers": self.bootstrap, "enable.idempotence": True, "retry.backoff.ms": 10, **QUIET}
        return Producer({**base, **{key.replace("_", "."): value for key, value in settings.items()}})

    def send(self, topic, payloads):
        """Deals the payloads over the topic's partitions."""
        producer, errors = self.producer(message_max_bytes=64 << 20), []
        partitions = len(producer.list_topics(topic, timeout=30).topics[topic].partitions)
        for number, payload in enumerate(payloads):
            producer.produce(topic, payload, partition=number % partitions, on_delivery=lambda e, _: errors.append(e))
        assert producer.flush(120) == 0
        assert not any(errors), errors

    def expire(self, topic, before=-1, partitions=None):
        """As retention does: by default, everything."""
        partitions = partitions or self.admin.list_topics(topic, timeout=30).topics[topic].partitions
        for answer in self.admin.delete_records(
            [TopicPartition(topic, number, before) for number in partitions]
        ).values():
            answer.result(60)

    def read(self, topic, isolation="read_committed"):
        """Every message that the topic holds now, in order within each partition."""
        settings = {"bootstrap.servers": self.bootstrap, "group.id": "test-reader", "enable.auto.commit": False}
        settings |= {"enable.partition.eof": True, "isolation.level": isolation, "fetch.wait.max.ms": 10}
        consumer = Consumer({**settings, "fetch.queue.backoff.ms": 10, "fetch.error.backoff.ms": 10, **QUIET})
        try:
            waiting = set(consumer.list_topics(topic, timeout=30).topics[topic].partitions)
            consumer.assign([TopicPartition(topic, partition, -2) for partition in waiting])
            messages = []
            while waiting:
                message = consumer.poll(60)
                assert message is not None, f"no end of {topic} within a minute"
                if message.error() is None:
                    messages.append(message)
                elif message.error().code() == KafkaError._PARTITION_EOF:
                    waiting.discard(message.partition())
                else:
                    raise KafkaException(message.error())
            return messages
        finally:
            consumer.close()


class Broker(Topics):
    """One KRaft node with its own ports and folder. As a context manager it starts, and then cleans up."""

    def __init__(
        self, sasl=False, heap_mb=512, settings=None, quick_start=True, *, controller=None, cluster=None, version=None
    ):
        """`quick_start` trades the JVM's top speed for its start-up time: turn it off in a benchmark."""
        self.java = ["java", f"-Xmx{heap_mb}m", "-Djava.net.preferIPv4Stack=true", "-cp", f"{kafka_jars(version)}/*"]
        self.java += ["-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]
        if quick_start:
            self.java += ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"]
        self.folder = Path(tempfile.mkdtemp(prefix="stream-xmatch-kafka-"))
        self.bootstrap = f"127.0.0.1:{free_port()}"
        self.sasl_bootstrap = f"127.0.0.1:{free_port()}" if sasl else None
        self.process = None
        atexit.register(self.close)
        settings = self.settings(controller or f"127.0.0.1:{free_port()}") | (settings or {})
        self._properties = self.folder / "server.properties"
        self._properties.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        self.format(cluster or new_cluster_id())

    def settings(self, controller):
        listeners = f"PLAINTEXT://{self.bootstrap}"
        if self.sasl_bootstrap:
            listeners += f",SASL://{self.sasl_bootstrap}"
        return {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{listeners},CONTROLLER://{controller}",
            "advertised.listeners": listeners,
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL:SASL_PLAINTEXT",
            "listener.name.sasl.sasl.enabled.mechanisms": "SCRAM-SHA-512",
            "listener.name.sasl.scram-sha-512.sasl.jaas.config": (
                "org.apache.kafka.common.security.scram.ScramLoginModule required;"
            ),
            "log.dirs": self.folder / "data",
            "auto.create.topics.enable": "false",
            "num.partitions": 3,
            "offsets.topic.num.partitions": 1,
            "offsets.topic.replication.factor": 1,
            "transaction.state.log.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.abort.timed.out.transaction.cleanup.interval.ms": 500,
            "group.initial.rebalance.delay.ms": 0,
            "group.min.session.timeout.ms": 1000,
            # After a kill, the node may register again only once its old session has run out.
            "broker.session.timeout.ms": 4000,
            "broker.heartbeat.interval.ms": 300,
            "log.cleaner.dedupe.buffer.size": 4 << 20,
        }

    def format(self, cluster):
        command = [*self.java, "kafka.tools.StorageTool", "format", "-t", cluster, "-c", self._properties]
        if self.sasl_bootstrap:
            command += ["--add-scram", f"SCRAM-SHA-512=[name={SASL_USER},password={SASL_PASSWORD}]"]
        run_tool(command)

    def launch(self):
        """Starts the broker, unless it runs. Returns whether it did."""
        if self.process and self.process.poll() is None:
            return False
        with open(self.folder / "broker.log", "ab") as output:
            self.process = subprocess.Popen(
                [*self.java, "kafka.Kafka", self._properties], stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )
        return True

    def start(self):
        """Also waits until it serves."""
        if not self.launch():
            return self
        self.admin = AdminClient({"bootstrap.servers": self.bootstrap, "reconnect.backoff.max.ms": 200, **QUIET})
        deadline = time.monotonic() + 180
        while self.process.poll() is None and time.monotonic() < deadline:
            try:
                if self.admin.list_topics(timeout=1).brokers:
                    return self
            except KafkaException:
                pass
            time.sleep(0.1)
        self.kill()
        raise RuntimeError(f"Kafka did not start:\n{(self.folder / 'broker.log').read_text()[-4000:]}")

    def kill(self):
        """SIGKILL. The data stays, and `start` brings the broker back on the same ports."""
        if self.process:
            self.process.kill()
            self.process.wait()

    @contextmanager
    def frozen(self):
        self.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def restart(self):
        self.kill()
        self.start()

    def close(self):
        self.kill()
        self.admin = None
        shutil.rmtree(self.folder, ignore_errors=True)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.close()


if __name__ == "__main__":
    with Broker() as running:
        print(running.bootstrap, flush=True)
        running.process.wait()
