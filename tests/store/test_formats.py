"""What any release stored must open, whole, and go on working."""

import io
import json
import tarfile
from pathlib import Path

import fastavro
import pytest

from stream_xmatch import Fold, Matcher, Settings, read_events
from stream_xmatch._engine.calibration import Calibration
from stream_xmatch._events.decode import decode_events, event_schema
from stream_xmatch._io.alerts.compact import encode_batch
from stream_xmatch._run.shard.shard import Shard
from stream_xmatch._run.shard.tiling import Tiling
from stream_xmatch._store.check import check_store
from stream_xmatch._store.store import FORMAT_VERSION, Store, scratch_store
from stream_xmatch._tools.inspect.report import meanings
from tests.store.formats.make import EDGE
from tests.support.skies import sky


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def sample(request, tmp_path):
    with tarfile.open(Path(__file__).parent / "formats" / f"v{request.param}.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def test_an_old_store_opens_whole(sample):
    events = list(read_events(sample / "events.avro"))
    with Store.open(sample / "sky") as store:
        assert list(check_store(store)) == []
        (entry,) = store.outbox()
        (queued,) = decode_events(entry.events)
        assert {name: queued[name] for name in events[-1]} == events[-1]
        assert (entry.rejects[0].code, store.position("note")) == ("position", "kept")
        assert [list(meanings([store], name, kind)) for name, kind in (("2", "object"), ("Z1", None))] == [[1], [144]]
    with Matcher(sample / "sky") as matcher:
        for name, old in json.loads((sample / "tables.json").read_text()).items():
            rows = getattr(matcher, name)().select(list(old[0])).to_pylist()
            assert rows == [pytest.approx(row) for row in old]


def test_an_old_store_goes_on_where_it_stopped(sample):
    fold = Fold(read_events(sample / "events.avro"))
    old = json.loads((sample / "tables.json").read_text())["detections"]
    with Matcher(sample / "sky") as matcher:
        assert matcher.add({name: [row[name] for row in old] for name in old[0]}).counts["known"] == len(old)
        (event,) = matcher.add({"detection_id": [50], "exposure_id": 50, "ra": 150.0, "dec": 2.0, "sigma": 0.1}).events
    fold.apply(event)
    size = 1 + sum(row["object_id"] == 1 for row in old)
    assert (event["object_id"], event["n_detections"], len(fold.objects["1"])) == ("1", size, size)


def test_an_old_store_answers_with_its_aliases_and_takes_withdrawals(sample):
    old = [row for row in json.loads((sample / "tables.json").read_text())["detections"] if row["survey"] == "ztf"]
    with Matcher(sample / "sky") as matcher:
        answers = matcher.add({name: [row[name] for row in old] for name in old[0]}).matches
        assert sorted(answer["aliases"] for answer in answers) == [[], ["Z1"], ["Z1"]]
        assert matcher.withdraw(2, survey="ztf").counts["withdrawn"] == 1
        assert matcher.withdraw(exposures=1, survey="ztf").counts["withdrawn"] == 2
    with Store.open(sample / "sky") as store:
        assert list(check_store(store)) == []


def test_old_and_new_events_are_readable_with_each_others_schema(sample):
    with (sample / "events.avro").open("rb") as file:
        reader = fastavro.reader(file, reader_schema=event_schema())
        events, old_schema = list(reader), reader.writer_schema
    for event in events:
        fastavro.schemaless_writer(body := io.BytesIO(), event_schema(), event)
        seen = fastavro.schemaless_reader(io.BytesIO(body.getvalue()), old_schema)
        assert seen == {name: event[name] for name in seen}
    assert {event["type"] for event in events} == {"created", "updated", "merged"}


def test_an_old_tile_keeps_its_ceded_region_and_its_messages_are_understood(sample):
    tiling = Tiling(5, 9)
    with Store.open(sample / "tile") as store:
        tile = Shard(store, tiling, store.totals.partition, Calibration(Settings()))
        assert tile.prepare([encode_batch(sky([0, 200], [3], centre=EDGE, ids=[3]))], str).step.counters.forwarded == 1
    shard_messages = [
        bytes.fromhex(text) for to, text in json.loads((sample / "letters.json").read_text()) if to == tiling.seam
    ]
    with scratch_store() as store:
        seam = Shard(store, tiling, tiling.seam, Calibration(Settings()))
        for shard_message in shard_messages:
            seam.apply(prepared := seam.prepare([shard_message], str), {})
    (event,) = decode_events(prepared.step.entry.events)
    assert (event["version"], event["n_detections"]) == (2, 2)
