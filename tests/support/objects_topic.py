"""A reader of the objects topic, with none of the product's code."""

import io
import json

import fastavro
import pytest

import stream_xmatch as sx
from tests.support.streams import SCHEMA_FILE

SCHEMA = fastavro.parse_schema(json.loads(SCHEMA_FILE.read_text()))
LISTS = ("added", "removed", "rescored", "photometry")


def decoded(value):
    if value[:1] == b"{":
        return json.loads(value)
    # A record starts with its type and the length of its id, which is never zero.
    return fastavro.schemaless_reader(io.BytesIO(value[5:] if value[:2] == b"\0\0" else value), SCHEMA)


def snapshot(broker, topic):
    latest = {message.key().decode(): message.value() for message in broker.read(topic)}
    return {key: decoded(value) for key, value in latest.items() if value is not None}


def assert_mirrors(broker, topic, state):
    with sx.StoreReader(state) as reader:
        stored = {str(row.pop("object_id")): row for row in reader.objects().to_pylist()}
    found = snapshot(broker, topic)
    assert found.keys() == stored.keys()
    for name, row in stored.items():
        assert found[name]["object_id"] == name
        assert not any(found[name][key] for key in LISTS)
        for key in ("version", "n_detections", "proved", "ra", "dec"):
            assert found[name][key] == pytest.approx(row[key], rel=0, abs=1e-9)
