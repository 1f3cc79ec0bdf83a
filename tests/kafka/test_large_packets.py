"""A batch's memory is bounded, however large its packets are, and what it sets aside still has its bytes."""

import pytest

from stream_xmatch._core.detections import Batch, Detections
from stream_xmatch._engine.engine import Engine
from stream_xmatch._io.alerts.messages import MessageDecoder
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._run.kafka import batching, recall, scan
from tests.support.broker import Broker
from tests.support.packets import ztf_packet
from tests.support.streams import Pipeline, crowded_rows, file_rejects, invoke, totals

BAD = (3, 40, 41, 58)


@pytest.fixture(autouse=True)
def _room_for_a_few_packets(monkeypatch):
    monkeypatch.setattr(batching, "BATCH_BYTES", 2_000_000)
    monkeypatch.setattr(batching, "_CHUNK_BYTES", 1_000_000)
    monkeypatch.setattr(batching, "_PAUSE_SECONDS", 5)
    monkeypatch.setattr(batching, "_GATHER_SECONDS", 60)


@pytest.fixture
def _after_clean_batches(monkeypatch):
    monkeypatch.setattr(recall, "_CLEAN_BATCHES", 0)


def send_packets(pipeline):
    """Sixty of 400 kB in one partition. The BAD ones decode, and only the engine finds their fault."""
    made = [ztf_packet(i + 1, 1, 150 + i / 100, 95 if i in BAD else 2, cutout_bytes=400_000) for i in range(60)]
    pipeline.topic = pipeline.broker.create_topic(partitions=1)
    pipeline.broker.send(pipeline.topic, made)
    return made


def consume(pipeline, **options):
    output = invoke(*pipeline.consume(dead_letters=False), **options)
    return file_rejects(pipeline.state / "rejects.jsonl"), output


def assert_detections_are_kept(pipeline, caplog):
    rejects, output = consume(pipeline)
    assert (caplog.text + output).count("does not give some packets a second time") == 1
    kept = MessageDecoder(ReadOptions()).decode([own["payload"] for own in rejects], str).detections
    assert (kept.detection_id.values(), kept.dec.tolist()) == ([i + 1 for i in BAD], [95] * 4)
    assert totals(pipeline.state).detections == 56


@pytest.mark.usefixtures("_after_clean_batches")
def test_large_junk_ends_a_batch_before_its_size_is_reached(pipeline, broker):
    pipeline.send(crowded_rows(1, 1))
    consume(pipeline)
    broker.send(pipeline.topic, [b"x" * 500_000] * 30)
    steps = [reject["step"] for reject in consume(pipeline, status=1)[0]]
    assert len(steps) == 30
    assert max(map(steps.count, steps)) <= 6


@pytest.mark.usefixtures("_after_clean_batches")
def test_one_batch_takes_them_all_and_fetches_its_rejects_again(pipeline):
    packets, rejects = send_packets(pipeline), consume(pipeline)[0]
    assert [(own["origin"], own["payload"]) for own in rejects] == [
        (f"{pipeline.topic}[0]@{i}", packets[i]) for i in BAD
    ]
    assert len({own["step"] for own in rejects}) == 1
    assert totals(pipeline.state).detections == 56


def test_a_stream_begins_with_batches_that_keep_their_packets(pipeline):
    packets, rejects = send_packets(pipeline), consume(pipeline)[0]
    assert [own["payload"] for own in rejects] == [packets[i] for i in BAD]
    assert rejects[0]["step"] < rejects[1]["step"]


@pytest.mark.usefixtures("_after_clean_batches")
def test_a_packet_that_expires_meanwhile_leaves_its_detection(pipeline, monkeypatch, caplog):
    send_packets(pipeline)
    step = Engine.step

    def step_after_expiry(*arguments, **options):
        pipeline.broker.expire(pipeline.topic)
        return step(*arguments, **options)

    monkeypatch.setattr(Engine, "step", step_after_expiry)
    assert_detections_are_kept(pipeline, caplog)


@pytest.mark.usefixtures("_after_clean_batches")
def test_a_step_waits_only_once_for_a_cluster_that_is_down(started, tmp_path, monkeypatch, caplog):
    pipeline, step = Pipeline(started(Broker), tmp_path), Engine.step
    send_packets(pipeline)

    def step_while_down(*arguments, **options):
        with pipeline.broker.frozen(), monkeypatch.context() as patch:
            patch.setattr(scan, "_SILENCE_SECONDS", 0.5)
            return step(*arguments, **options)

    monkeypatch.setattr(Engine, "step", step_while_down)
    assert_detections_are_kept(pipeline, caplog)


def test_a_reject_has_the_next_batches_keep_their_packets():
    watch, batch = recall.Recall(None), Batch(Detections.concat([]), trace=lambda _: ("here", b"bytes"))
    watched = [watch.watching(batch) for _ in range(3)]
    assert watch.pays_for(b"x" * 60_000)
    assert not watch.pays_for(b"x" * 2000)
    assert watched[0].trace(0) == ("here", b"bytes")
    watch.watching(batch)
    assert not watch.pays_for(b"x" * 60_000)
