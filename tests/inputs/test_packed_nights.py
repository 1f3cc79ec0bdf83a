"""A tar of packets is far larger than its detections, so `match` must let the packets go as it reads."""

import tracemalloc

import stream_xmatch as sx
from stream_xmatch._io import batches, files
from stream_xmatch._run.match import run
from tests.inputs.test_files import tar
from tests.support.packets import ztf_packet

COUNT, BAD = 200, (1, 190)


def packet(number):
    return ztf_packet(number + 1, 1, 150 + number / 100, 95 if number in BAD else 2, cutout_bytes=400_000)


def test_match_holds_few_packets_at_once_and_its_rejects_keep_their_bytes(tmp_path, monkeypatch):
    for module, limit in ((batches, "_STEP_BYTES"), (files, "_GROUP_BYTES"), (run, "_TRACED_BYTES")):
        monkeypatch.setattr(module, limit, 1_000_000)
    packets = [packet(number) for number in range(COUNT)]
    (one := tmp_path / "one.tar").write_bytes(tar({"0.avro": packets[0]}))
    (night := tmp_path / "night.tar").write_bytes(tar({f"{number}.avro": data for number, data in enumerate(packets)}))
    sx.match(one)  # so that imports are not counted

    tracemalloc.start()
    try:
        result = sx.match(night)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()

    assert peak < night.stat().st_size / 3
    assert len(result.detections) == COUNT - len(BAD)
    assert [(own.origin, own.payload) for own in result.rejects] == [(f"{night}/{i}.avro", packets[i]) for i in BAD]
