"""The compiled Avro reader and the detection batch, against independent implementations."""

import io
import math
import random

import avro.datafile
import avro.io
import fastavro
import numpy as np
import pytest

from stream_xmatch._base.schemas import load_schema
from stream_xmatch._core.detections import Detections
from stream_xmatch._core.ids import Ids
from stream_xmatch._io.alerts.avro.container import encode_long, read_long
from stream_xmatch._io.alerts.compact import encode_batch
from tests.inputs.reading import codes, decode, ids, rows
from tests.support import packets as p

EDGES = [0, -1, 1, 63, 64, -64, -65, 2**53 + 1, 2**63 - 1, -(2**63)]


def random_type(rng, depth, names):
    """A schema, and a function that makes a value of it."""
    simple = {
        "null": lambda: None, "boolean": lambda: rng.random() < 0.5, "int": lambda: rng.randint(-(2**31), 2**31 - 1),
        "long": lambda: rng.choice(EDGES), "float": rng.random, "double": rng.random,
        "string": lambda: "é" * rng.randrange(90), "bytes": lambda: rng.randbytes(rng.randrange(200)),
    }  # fmt: skip
    kind = rng.choice([*simple, *["union", "array", "map", "record", "enum", "fixed", "named"] * (2 * (depth < 4))])
    name = f"n{rng.getrandbits(40)}"
    if kind == "named" and names:
        return rng.choice(names)
    if kind == "union":
        branches = rng.sample(sorted(simple), rng.randint(1, 3))
        return branches, lambda: simple[rng.choice(branches)]()
    if kind in ("array", "map"):
        inner, make = random_record(rng, depth + 1, names, {"x": ("int", lambda: 1)})
        if kind == "array":
            return {"type": "array", "items": inner}, lambda: [make() for _ in range(rng.randrange(4))]
        return {"type": "map", "values": inner}, lambda: {str(i): make() for i in range(rng.randrange(4))}
    if kind == "enum":
        return {"type": "enum", "name": name, "symbols": ["a", "b"]}, lambda: rng.choice("ab")
    if kind == "fixed":
        names.append((name, lambda: rng.randbytes(5)))
        return {"type": "fixed", "name": name, "size": 5}, names[-1][1]
    if kind in simple:
        return kind, simple[kind]
    return random_record(rng, depth + 1, names, {})


def random_record(rng, depth, names, given):
    keys = [*given, *(f"f{i}" for i in range(rng.randrange(5)))]
    rng.shuffle(keys)
    fields = {}
    for key in keys:
        fields[key] = given[key]() if callable(given.get(key)) else given.get(key) or random_type(rng, depth, names)
    schema = {"type": "record", "name": f"r{rng.getrandbits(40)}", "fields": []}
    schema["fields"] = [{"name": key, "type": kind} for key, (kind, _) in fields.items()]
    return schema, lambda: {key: make() for key, (_, make) in fields.items()}


def random_alerts(rng):
    def optional(kind, make):
        return rng.choice([kind, [kind, "null"], ["null", kind]]), make

    wanted = {key: optional("long", lambda: rng.choice(EDGES)) for key in ("diaSourceId", "visit")}
    wanted |= {key: optional("double", rng.random) for key in ("ra", "dec", "midpointMjdTai")}
    names = []
    schema, make = random_record(rng, 0, names, {"diaSource": lambda: random_record(rng, 1, names, wanted)})
    return schema, [make() for _ in range(rng.randint(1, 5))]


def test_wanted_fields_are_found_among_any_others():
    for seed in range(150):
        schema, alerts = random_alerts(random.Random(seed))
        expected = [[a["diaSource"][key] for key in ("diaSourceId", "visit", "ra", "dec")] for a in alerts]
        batch = decode([p.container(schema, alerts)])
        assert [[row[1], row[2], row[4], row[5]] for row in rows(batch)] == expected, seed


def test_integers_are_encoded_as_avro_does():
    rng = random.Random(0)
    for value in [*EDGES, *(rng.randint(-(2**bits), 2**bits) for bits in range(63))]:
        buffer = io.BytesIO()
        fastavro.schemaless_writer(buffer, "long", value)
        assert encode_long(value) == buffer.getvalue()
        assert read_long(b"x" + buffer.getvalue() + b"y", 1) == (value, 1 + buffer.tell())


def random_detections(seed):
    rng = random.Random(seed)

    def some_ids(size):
        pool = rng.choice([EDGES, [*EDGES, None, "012", "星 ⭐", "x" * 200, str(2**63), " a,\n"]])
        return Ids.from_values(rng.choices(pool, k=size))

    def numbers(size):
        return rng.choices([rng.uniform(-400, 400), 5e-324, math.nan, math.inf, 0.1], k=size)

    parts = []
    for survey in rng.sample(["table", "ztf", "Å survey"], rng.randint(1, 3)):
        n = rng.choice([1, 2, 70, 300])
        parts.append(
            Detections.build(
                some_ids(n), some_ids(n), *(numbers(n) for _ in range(4)), corr=numbers(n), mjd=numbers(n),
                flags=rng.choices(range(4), k=n), survey=survey, survey_object_id=some_ids(n),
            )
        )  # fmt: skip
    return Detections.concat(parts)


def test_a_batch_carries_every_column_exactly():
    originals = [random_detections(seed) for seed in range(40)]
    batch = decode([encode_batch(detections) for detections in originals])
    assert batch.rejects == []
    assert rows(batch) == rows(Detections.concat(originals))


def test_another_client_reads_a_batch_with_the_published_schema():
    detections = random_detections(3)
    schema = avro.schema.make_avsc_object(load_schema("detection_batch"))
    reader = avro.datafile.DataFileReader(io.BytesIO(encode_batch(detections)), avro.io.DatumReader(None, schema))
    ((records,),) = [record.values() for record in reader]
    assert [record["detection_id"] for record in records] == detections.detection_id.values()
    np.testing.assert_array_equal([record["dec"] for record in records], detections.dec)
    assert [record["solar_system"] + 2 * record["tai"] for record in records] == detections.flags.tolist()


def test_a_batch_from_another_client_is_read():
    record = {"detection_id": "12", "exposure_id": "e", "ra": 1.0, "dec": 2.0, "ra_err_arcsec": 3, "dec_err_arcsec": 4}
    message = p.container(load_schema("detection_batch"), [{"detections": [record]}])
    assert rows(decode([message], survey="mine")) == [("mine", 12, "e", None, 1, 2, 3, 4, 0, None, 0)]


def batch_schema(**fields):
    record = {"type": "record", "name": "D", "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}
    return {
        "type": "record",
        "name": "B",
        "fields": [{"name": "detections", "type": {"type": "array", "items": record}}],
    }


def test_a_batch_may_add_drop_and_reorder_fields():
    schema = batch_schema(flux="float", dec="float", ra="double", exposure_id="int", detection_id="string")
    message = p.container(
        schema, [{"detections": [{"flux": 9, "dec": 2, "ra": 1, "exposure_id": 5, "detection_id": "a"}]}]
    )
    assert rows(decode([message])) == [("table", "a", 5, None, 1, 2, None, None, 0, None, 0)]


def test_array_blocks_that_state_their_size_are_read():
    item = encode_long(7) + encode_long(1) + bytes(16)
    body = encode_long(-2) + encode_long(2 * len(item)) + item * 2 + encode_long(1) + item + b"\0"
    schema = batch_schema(detection_id="long", exposure_id="long", ra="double", dec="double")
    assert ids(decode([p.raw_container(schema, body)])) == [7, 7, 7]


@pytest.mark.parametrize(("kind", "value", "cause"), [("double", 1.7e17, "rounded"), ("bytes", b"\xff", "UTF-8")])
def test_an_id_that_cannot_be_exact_is_refused(kind, value, cause):
    schema = batch_schema(detection_id=kind, exposure_id="long", ra="double", dec="double")
    message = p.container(schema, [{"detections": [{"detection_id": value, "exposure_id": 1, "ra": 1, "dec": 1}]}])
    batch = decode([message, p.ztf_packet(4)])
    assert (ids(batch), codes(batch)) == ([4], ["corrupt"])
    assert cause in batch.rejects[0].reason


def test_the_trace_of_a_batch_holds_only_the_row_at_fault():
    detections = random_detections(5)
    _, payload = decode([encode_batch(detections)]).trace(len(detections) - 1)
    assert rows(decode([payload])) == rows(detections)[-1:]
