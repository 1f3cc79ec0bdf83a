"""A small crowded stream with bad records in it, and the checks that its delivery must pass."""

import base64
import csv
import io
import json
import uuid
from collections import defaultdict
from pathlib import Path

import fastavro
import numpy as np
from click.testing import CliRunner

from stream_xmatch._base.schemas import load_schema
from stream_xmatch._cli.main import cli
from stream_xmatch._core.detections import Detections
from stream_xmatch._core.ids import Ids
from stream_xmatch._io.alerts.compact import encode_batch
from stream_xmatch._store.check import check_store
from stream_xmatch._store.store import Store
from stream_xmatch._store.tables import detection_tables

SCHEMA_FILE = Path(__file__).resolve().parents[2] / "schemas" / "association_event.avsc"
QUICK = {"topic.metadata.refresh.interval.ms": 300}
COLUMNS = ("detection_id", "exposure_id", "ra", "dec", "sigma", "mjd")


def crowded_rows(stars=30, exposures=5, seed=0, bad_every=0, first_id=1):
    """Stars in close pairs, so that later exposures overturn earlier matches. Bad rows lie beyond the pole."""
    random = np.random.default_rng(seed)
    centres = np.repeat(random.uniform(0, 400, ((stars + 1) // 2, 2)), 2, axis=0)[:stars]
    places = centres + random.normal(0, 0.15, (stars, 2))
    rows = []
    for exposure in range(exposures):
        for x, y in (places + random.normal(0, 0.1, (stars, 2))).tolist():
            number = first_id + len(rows)
            dec = 91.0 if bad_every and number % bad_every == 0 else y / 3600
            rows.append((number, exposure + 1, 150 + x / 3600, dec, 0.1, 60000 + exposure / 1440))
    return rows


def good_ids(rows):
    return {("table", str(row[0])) for row in rows if abs(row[3]) <= 90}


def write_csv(path, rows, mode="w"):
    with open(path, mode, newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([COLUMNS, *rows] if mode == "w" else rows)
    return path


def messages_of(rows, each=1):
    messages = []
    for start in range(0, len(rows), each):
        number, exposure, ra, dec, sigma, mjd = zip(*rows[start : start + each], strict=True)
        batch = Detections.build(Ids.from_values(number), Ids.from_values(exposure), ra, dec, sigma, mjd=mjd)
        messages.append(encode_batch(batch))
    return messages


def framed(rows, schema_id):
    """A message for each row, with a Confluent schema id in place of the schema."""
    records = [record for message in messages_of(rows) for record in fastavro.reader(io.BytesIO(message))]
    bodies = [io.BytesIO() for _ in records]
    for body, record in zip(bodies, records, strict=True):
        fastavro.schemaless_writer(body, load_schema("detection_batch"), record)
    return [b"\0" + schema_id.to_bytes(4) + body.getvalue() for body in bodies]


def invoke(*arguments, status=0):
    """Runs the command in this process, and returns its output."""
    result = CliRunner().invoke(cli, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def file_events(path):
    """Read with none of the product's code."""
    with open(path, "rb") as file:
        return list(fastavro.reader(file)) if path.suffix == ".avro" else [json.loads(line) for line in file]


def topic_events(broker, topic):
    schema = fastavro.parse_schema(json.loads(SCHEMA_FILE.read_text()))
    values = [message.value() for message in broker.read(topic)]
    return [json.loads(v) if v[:1] == b"{" else fastavro.schemaless_reader(io.BytesIO(v), schema) for v in values]


def file_rejects(path):
    records = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    return [{**record, "payload": base64.b64decode(record["payload_base64"])} for record in records]


def topic_rejects(broker, topic):
    messages = broker.read(topic)
    return [{**{key: value.decode() for key, value in m.headers()}, "payload": m.value()} for m in messages]


def stored_objects(state):
    objects = defaultdict(set)
    with Store.open(state, read_only=True) as store:
        for table in detection_tables(store):
            for row in table.select(["object_id", "survey", "detection_id"]).to_pylist():
                objects[str(row["object_id"])].add((row["survey"], str(row["detection_id"])))
    return dict(objects)


def stored_ids(state):
    return set().union(*stored_objects(state).values())


def partition(state):
    return {frozenset(members) for members in stored_objects(state).values()}


def totals(state):
    with Store.open(state, read_only=True) as store:
        return store.totals


def fold(events):
    """Applies events in the order given, which must be each object's order of versions."""
    objects, versions = defaultdict(set), defaultdict(int)
    for event in events:
        name = event["object_id"]
        versions[name] += 1
        assert event["version"] == versions[name], f"object {name} skips or repeats a version"
        objects[name] -= {(item["survey"], item["detection_id"]) for item in event["removed"]}
        objects[name] |= {(item["survey"], item["detection_id"]) for item in event["added"]}
    return {name: members for name, members in objects.items() if members}


def assert_exactly_once(state, events, rows=None, rejects=None):
    """Every event is there once and folds to the store. Every row is stored, or else set aside once."""
    with Store.open(state, read_only=True) as store:
        assert list(check_store(store)) == []
        assert list(store.outbox()) == []
        assert sorted(event["sequence"] for event in events) == list(range(1, store.totals.events + 1))
    assert events
    assert fold(events) == stored_objects(state)
    if rows is not None:
        assert stored_ids(state) == good_ids(rows)
    if rejects is not None:
        assert len({reject["origin"] for reject in rejects}) == len(rejects) == len(rows) - len(good_ids(rows))


class Pipeline:
    """An input topic, an events topic, a dead-letter topic and a store."""

    def __init__(self, broker, folder):
        self.broker, self.state, self.rows = broker, folder / "state", []
        self.topic = broker.create_topic(f"alerts-{uuid.uuid4().hex[:10]}")
        self.events_topic, self.dead_topic = f"events-{self.topic}", f"dead-{self.topic}"

    def send(self, rows, each=1):
        self.rows += rows
        self.broker.send(self.topic, messages_of(rows, each))

    def consume(self, *more, topic=True, dead_letters=True, stop_at_end=True, settings=QUICK):
        """The command's arguments. A flag in `more` wins over the same one here."""
        arguments = ["consume", "--bootstrap", self.broker.bootstrap, "--state", self.state]
        arguments += ["--events-topic", self.events_topic]
        arguments += [word for item in settings.items() for word in ("-X", "{}={}".format(*item))]
        arguments += ["--topic", self.topic] * topic + ["--dead-letter-topic", self.dead_topic] * dead_letters
        return [*arguments, *["--stop-at-end"] * stop_at_end, *more]

    def events(self):
        return topic_events(self.broker, self.events_topic)

    def has_published(self, rows):
        if self.events_topic not in self.broker.admin.list_topics(timeout=30).topics:
            return False
        return good_ids(rows) <= {(a["survey"], a["detection_id"]) for e in self.events() for a in e["added"]}

    def assert_exactly_once(self, dead_letters=True):
        default = self.state / "rejects.jsonl"
        rejects = topic_rejects(self.broker, self.dead_topic) if dead_letters else file_rejects(default)
        assert_exactly_once(self.state, self.events(), self.rows, rejects)
