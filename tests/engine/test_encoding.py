import io
import json
from pathlib import Path

import avro.io
import avro.schema
import fastavro
import numpy as np
import orjson
import pytest

from stream_xmatch import Fold, InputError
from stream_xmatch._core.detections import TAI, Batch
from stream_xmatch._core.ids import Ids
from stream_xmatch._events.formats import json_bodies
from tests.support.skies import Run, random_batches, sky

SCHEMA = (Path(__file__).parents[2] / "schemas" / "association_event.avsc").read_text()


def random_id(rng):
    kind = rng.integers(4)
    if kind == 0:
        return int(rng.integers(-(2**63), 2**63 - 1) >> rng.integers(40))
    return (
        "".join(rng.choice(list('ab0=<"\\\n é星🔭'), rng.integers(8, 64)))
        if kind == 1
        else int(rng.integers(2**53, 2**62))
    )


@pytest.mark.parametrize("seed", range(6))
def test_events_are_the_bytes_that_avro_libraries_write_and_carry_what_was_given(tmp_path, seed):
    rng, size = np.random.default_rng(seed), 60
    names = [0, -(2**63), 2**63 - 1, 2**64 - 1, *(random_id(rng) for _ in range(size - 4))]
    exposures = rng.choice(np.array([random_id(rng) for _ in range(8)], object), size).tolist()
    aliases = [random_id(rng) if i % 3 else None for i in range(size)]
    mjd, flags = np.where(rng.uniform(size=size) < 0.3, np.nan, rng.uniform(5e4, 7e4, size)), rng.choice([0, TAI], size)
    more = {"ids": names, "survey": "sürvey", "survey_object_id": Ids.from_values(aliases), "mjd": mjd, "flags": flags}
    detections = sky(rng.uniform(0, 4, (size, 2)), exposures, corr=rng.uniform(-0.5, 0.5, size), **more)
    reader, schema = avro.io.DatumReader(avro.schema.parse(SCHEMA)), fastavro.parse_schema(json.loads(SCHEMA))
    added, sequences = {}, []
    with Run(tmp_path, errors="quoted") as run:
        for batch in random_batches(rng, detections, 20):
            step = run.engine.step(Batch(batch), received_at_ms=1_700_000_000_000 if seed % 2 else None)
            for body, text in zip(step.entry.events.bodies(), json_bodies(step.entry.events), strict=True):
                event, again = reader.read(avro.io.BinaryDecoder(io.BytesIO(body))), io.BytesIO()
                fastavro.schemaless_writer(again, schema, event)
                assert again.getvalue() == body
                assert text == orjson.dumps(event)
                assert (event["received_at_ms"] is None) == (event["decided_at_ms"] is None) == (seed % 2 == 0)
                added |= {entry["detection_id"]: entry for entry in event["added"]}
                sequences.append(event["sequence"])
            run.follow(step)
        run.check()
    assert sequences == list(range(1, len(sequences) + 1))
    for i, name in enumerate(names):
        entry = added[str(name)]
        assert (entry["exposure_id"], entry["survey_object_id"]) == (str(exposures[i]), aliases[i] and str(aliases[i]))
        assert (entry["ra"], entry["dec"], entry["survey"]) == (detections.ra[i], detections.dec[i], "sürvey")
        assert (entry["mjd"], entry["time_scale"]) == (
            None if np.isnan(mjd[i]) else mjd[i],
            "tai" if flags[i] else "utc",
        )
        assert entry["ra_dec_corr"] == pytest.approx(detections.corr[i], abs=1e-6)


def test_the_fold_refuses_a_gap_and_a_repeat(tmp_path):
    with Run(tmp_path) as run:
        first, second, third = run.feed(*(sky([0, 0], [i], ids=[i]) for i in range(3)))
    with pytest.raises(InputError, match="missing: object 1 got version 3, not 2"):
        Fold([first, third])
    with pytest.raises(InputError, match="repeated"):
        Fold([first, second, second])
