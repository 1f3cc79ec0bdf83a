"""Writes the sample of the present format: python -m tests.store.formats.make. A released sample never changes."""

import json
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from stream_xmatch._core.detections import POINT, SOLAR_SYSTEM, Batch, withdrawals
from stream_xmatch._core.ids import Ids
from stream_xmatch._core.photometry import photometry_of
from stream_xmatch._core.settings import Settings
from stream_xmatch._engine.calibration import Calibration
from stream_xmatch._events.formats import container_block, container_header
from stream_xmatch._io.alerts.compact import encode_batch
from stream_xmatch._run.shard.shard import Shard
from stream_xmatch._run.shard.tiling import Tiling
from stream_xmatch._store.store import FORMAT_VERSION, Store
from tests.support.skies import Run, sky

EDGE = (45.0, 0.0)  # a corner of tiles


def batches():
    """Merges, both kinds of log, a split page, a wide object, text ids, a duplicate, a comet, motion, points, notes."""
    rng = np.random.default_rng(0)
    yield sky([[-0.6, 0], [0.6, 0]], [1, 2])
    yield sky([[0, 0], [900, 0]], [3, 3], [0.1, 20.0], ids=[3, 4], mjd=61000.5)
    for exposure in range(4, 34):
        yield sky(rng.normal(0, 0.1, 2), [exposure], ids=[2**62 + exposure])
    yield sky(rng.uniform(10, 100, (140, 2)), ["crowd"] * 140, 0.02, ids=[f"c{i}" for i in range(140)])
    more = {"survey": "ztf", "survey_object_id": Ids.from_values(["Z1", "Z1", None]), "flags": [0, 0, SOLAR_SYSTEM]}
    more["photometry"] = photometry_of([-5.0, np.nan, 2.0], 0.5, [b"g", b"r", b""], 3)
    yield sky([[-30, 0], [-30.2, 0], [-60, 0]], [1, 1, 1], corr=0.3, **more)
    yield sky([-90, 0], [1], 0.001, survey="gaia", mjd=57388.5, motion=[30, -20, 0.1, 0.1])
    forced = {"flags": [POINT], "mjd": 61001.5, "photometry": photometry_of([7.0], 0.5, [b"r"], 1)}
    yield sky([-30, 0], [39], ids=[39], survey="ztf", survey_object_id=Ids.from_values(["Z1"]), **forced)
    yield withdrawals("table", ["c139", "never seen"], ["no exposure"])
    yield sky([[0, 0], [np.nan, 0]], [40, 40], ids=[40, 41])


def write_store(folder):
    with Run(folder / "sky", errors="quoted") as run:
        log = container_header(run.store.id)
        for batch in batches():
            for step in run.engine.mend():
                log += container_block(step.entry.events, run.store.id)
            run.store.acknowledge(run.store.totals.steps)  # so the last outbox entry stays in the outbox
            log += container_block(run.engine.step(Batch(batch), {"note": "kept"}).entry.events, run.store.id)
        (folder / "events.avro").write_bytes(log)
        tables = {"detections": run.detections().to_pylist(), "objects": run.objects().to_pylist()}
        (folder / "tables.json").write_text(json.dumps(tables))


def write_tile(folder):
    """A tile that has ceded a region, and the shard messages that it sent."""
    tiling, star = Tiling(5, 9), sky([0, 200], [1], centre=EDGE)
    with Store.open(folder / "tile", create=True) as store:
        shard = Shard(store, tiling, int(tiling.home(star.ra, star.dec)[0]), Calibration(Settings()))
        for batch in (star, sky([0, 150], [2], 100.0, centre=EDGE, ids=[2])):
            prepared = shard.prepare([encode_batch(batch)], str)
            shard.apply(prepared, {})
    (folder / "letters.json").write_text(json.dumps([(to, shard_message.hex()) for to, shard_message in prepared.mail]))


if __name__ == "__main__":
    target = Path(__file__).with_name(f"v{FORMAT_VERSION}.tar.gz")
    with tempfile.TemporaryDirectory() as name, tarfile.open(target, "x:gz") as archive:
        write_store(Path(name))
        write_tile(Path(name))
        for file in sorted(Path(name).rglob("*")):
            if file.is_file() and not file.name.startswith("LOG"):  # RocksDB's diagnostics name the machine
                archive.add(file, file.relative_to(name))
