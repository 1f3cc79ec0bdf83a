"""`consume` on Apache Kafka, with real packets that are given distinct ids and positions."""

import io
import itertools
import os
import struct
import subprocess
import tarfile
import time
import uuid

import fastavro
import numpy as np
import pyarrow.parquet
from confluent_kafka import Consumer, TopicPartition

from benchmarks.speed_tools import COMMAND, STARS, medians, survey_stream, timed, verdict
from stream_xmatch._io.alerts.avro.container import encode_long
from stream_xmatch._io.alerts.registry import Schemas
from tests.support.broker import Broker

RUBIN_SCHEMA, PARTITIONS = 1000, 8


class Template:
    """A real packet whose own id, exposure and position can be replaced in place, without encoding it again."""

    def __init__(self, packet, identity, exposure, ra, dec):
        self.packet, self.identity, self.exposure = packet, identity, exposure
        self._position = [packet.index(struct.pack("<d", value)) for value in (ra, dec)]
        head = packet[: max(self._position)]
        # The id of an alert comes twice. A third like it is that of an object that it founded, which must stay.
        self._identity = self._places(head, encode_long(identity))[:2]
        self._exposure = self._places(head, encode_long(exposure))

    @staticmethod
    def _places(head, text):
        return [at for at in range(len(head)) if head.startswith(text, at)]

    def fill(self, identity, exposure, ra, dec):
        """The new numbers must take as many bytes as the old, as ids of one survey do."""
        packet = bytearray(self.packet)
        edits = [(at, encode_long(identity)) for at in self._identity] + [(self._exposure[-1], encode_long(exposure))]
        for at, text in edits + [(at, struct.pack("<d", x)) for at, x in zip(self._position, (ra, dec), strict=True)]:
            packet[at : at + len(text)] = text
        return bytes(packet)


def ztf_templates(data):
    with tarfile.open(data / "ztf" / "v3.2_20181129_498alerts.tar.gz") as archive:
        packets = [archive.extractfile(member).read() for member in archive if member.isfile()]
    candidates = [(packet, next(fastavro.reader(io.BytesIO(packet)))["candidate"]) for packet in packets]
    return [Template(p, c["candid"], c["pid"], c["ra"], c["dec"]) for p, c in candidates if c["ssdistnr"] < 0][:100]


def rubin_templates(data, slim=False):
    """On-sky alerts that a broker has re-packed, put back into the survey's own framing."""
    schema = fastavro.parse_schema(Schemas(None, None).find(RUBIN_SCHEMA))
    with (data / "rubin" / "fink_v10_container.avro").open("rb") as file:
        alerts = list(fastavro.reader(file)) + pyarrow.parquet.read_table(data / "rubin" / "fink_parquet").to_pylist()
    templates = []
    for alert in alerts:
        source, body = alert["diaSource"], io.BytesIO()
        # Parquet gives an absent record as one of nulls.
        alert = {k: None if isinstance(v, dict) and not any(v.values()) else v for k, v in alert.items()}
        if slim:
            alert = {"diaSourceId": alert["diaSourceId"], "diaSource": source}
        if not source["ssObjectId"]:
            fastavro.schemaless_writer(body, schema, alert)
            packet = struct.pack(">bI", 0, RUBIN_SCHEMA) + body.getvalue()
            templates.append(Template(packet, source["diaSourceId"], source["visit"], source["ra"], source["dec"]))
    return templates


def visits(templates, count, stars):
    """Each visit's packets. A star keeps its template, and so the survey's id of its object."""
    mock = survey_stream(count, stars)
    d, first = mock.detections(), templates[0]
    for number, rows in enumerate(mock.exposures()):
        chosen = [templates[star % len(templates)] for star in mock.truth[rows].tolist()]
        own = zip(itertools.count(first.identity + rows.start), d.ra[rows], d.dec[rows], chosen)
        yield (t.fill(name, first.exposure + 10_000 * number, ra, dec) for name, ra, dec, t in own)


def send(producer, topic, packets):
    for number, packet in enumerate(packets):
        while len(producer) > 1000:
            producer.poll(0.001)
        producer.produce(topic, packet, partition=number % PARTITIONS)
    assert not producer.flush(120)


def reader(broker, topic, partitions, **settings):
    settings |= {"bootstrap.servers": broker.bootstrap, "group.id": uuid.uuid4().hex, "fetch.queue.backoff.ms": 10}
    consumer = Consumer({**settings, "enable.auto.commit": False})
    consumer.assign([TopicPartition(topic, partition, 0) for partition in range(partitions)])
    return consumer


def loop_rate(broker, topic, count, decode):
    """Packets a second, not counting start-up."""
    consumer = reader(broker, topic, PARTITIONS)
    assert consumer.consume(1, 60)
    began, done = time.perf_counter(), 1
    while done < count:
        messages = consumer.consume(min(100, count - done), 30)
        assert messages
        for message in messages:
            decode(message.value())
        done += len(messages)
    rate = (count - 1) / (time.perf_counter() - began)
    consumer.close()
    return rate


def consume(broker, topic, events, state):
    where = ["--bootstrap", broker.bootstrap, "--topic", topic, "--events-topic", events, "--state", str(state)]
    return [*COMMAND, "consume", *where]


def packets(folder, options):
    schema = fastavro.parse_schema(Schemas(None, None).find(RUBIN_SCHEMA))
    surveys = [
        ("ZTF", ztf_templates, 10, 3000, 6, lambda packet: list(fastavro.reader(io.BytesIO(packet)))),
        (
            "Rubin",
            rubin_templates,
            3,
            400,
            20,
            lambda packet: fastavro.schemaless_reader(io.BytesIO(packet[5:]), schema),
        ),
    ]
    for name, make_templates, count, decoded, target, decode in surveys:
        with Broker(quick_start=False, heap_mb=1024) as broker:
            templates, total = make_templates(options.data), count * STARS
            topic = broker.create_topic(partitions=PARTITIONS)
            send(broker.producer(), topic, itertools.chain.from_iterable(visits(templates, count, STARS)))
            os.sync()  # or the broker's gigabytes would reach the disk during the runs, and hold up their commits
            memory = []

            def ours(broker=broker, topic=topic, total=total, memory=memory):
                state = folder / uuid.uuid4().hex
                run = timed(*consume(broker, topic, broker.create_topic(), state), "--stop-at-end")
                assert f"{total:,} stored" in run.output, run.output
                memory.append(run.megabytes)
                return total / run.seconds

            rates = medians(
                options.repeats,
                limit=lambda a=(broker, topic, total, len): loop_rate(*a),
                full=lambda a=(broker, topic, decoded, decode): loop_rate(*a),
                ours=ours,
            )
        size = np.mean([len(template.packet) for template in templates]) / 1000
        print(f"{name}: {total:,} packets of {size:.0f} kB; a second:", {k: round(v) for k, v in rates.items()})
        verdict(f"{name}, whole process against full decoding", rates["ours"] / rates["full"], at_least=target)
        verdict(f"{name}, against a loop that decodes nothing", rates["ours"] / rates["limit"], at_least=0.6)
        verdict(f"{name}, peak resident memory", max(memory), at_most=1000, unit=" MB")


def latency(folder, options):
    """From the broker's acknowledgement of a visit's last alert until a read_committed reader has its last event."""
    slim, ztf = rubin_templates(options.data, slim=True), ztf_templates(options.data)
    cases = [("Rubin without history or cutouts", slim, 100, STARS), ("The same", slim, 20, 4 * STARS)]
    for name, templates, count, stars in [*cases, ("Whole ZTF packets", ztf, 12, STARS)]:
        print(f"{name}, {count} visits of {stars:,}")
        ours = _p99(folder, COMMAND, templates, count, stars)
        if options.release and stars > STARS:
            print(f"The same with {options.release}")
            theirs = _p99(folder, [options.release], templates, count, stars)
            verdict("p99 against the release's", ours / theirs, at_most=0.5)


def _p99(folder, command, templates, count, stars):
    with Broker(quick_start=False, heap_mb=1024) as broker:
        topic, events, delays = broker.create_topic(partitions=PARTITIONS), broker.create_topic(), []
        arguments = [*command, *consume(broker, topic, events, folder / uuid.uuid4().hex)[len(COMMAND) :]]
        with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as service:
            try:
                producer, follower = broker.producer(), reader(broker, events, 3, **{"fetch.wait.max.ms": 10})
                for visit in visits(templates, count + 1, stars):
                    send(producer, topic, list(visit))
                    sent = time.perf_counter()
                    delays.append(_last_arrival(follower, stars) - sent)
            finally:
                service.terminate()
        follower.close()
    p50, p99 = np.percentile(delays[1:], [50, 99])  # the first visit waits for the service to start
    print(f"  p50 {p50:.2f} s, p99 {p99:.2f} s", flush=True)
    if count <= 20:
        print("  each:", " ".join(f"{delay:.2f}" for delay in delays[1:]))
    return p99


def _last_arrival(follower, alerts):
    """Nearly every alert causes one event, so the visit is over when that many have come and a silence follows."""
    seen, last = 0, time.perf_counter()
    while time.perf_counter() - last < (0.7 if seen >= 0.98 * alerts else 120):
        if messages := follower.consume(10_000, 0.01):
            seen, last = seen + len(messages), time.perf_counter()
    assert seen >= 0.98 * alerts
    return last
