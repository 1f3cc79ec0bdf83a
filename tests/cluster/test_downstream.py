"""Photometry, the objects topic and snapshots of a sharded sky."""

import stream_xmatch as sx
from tests.cluster.sharded import fields
from tests.engine.test_photometry import lit
from tests.support import streams
from tests.support.objects_topic import assert_mirrors
from tests.support.process import Fault, run
from tests.support.skies import CENTRES


def test_objects_keep_their_fluxes_and_their_place_in_the_objects_topic_as_they_change_owner(sharded, tmp_path):
    batches, objects = fields(CENTRES[:3], exposures=8), ("--objects-topic", f"objects-{sharded.name}")
    sharded.run(batches[0], *map(lit, batches[1:2]))
    # Named while a hand-over is on its way.
    sharded.send(list(map(lit, batches[2:5])))
    streams.invoke(*sharded.route("--stop-at-end"))
    run(*sharded.work("a", "--stop-at-end"), fault=Fault("handed over"), status=-9)
    sharded.run(more=objects)
    assert_mirrors(sharded.broker, objects[1], sharded.folder)
    streams.invoke("export", "--state", sharded.folder, "--snapshot", tmp_path / "snapshot")
    sharded.run(lit(batches[5]))
    sharded.wipe("a")
    sharded.run(*map(lit, [*batches[6:], batches[0]]), more=objects)
    assert_mirrors(sharded.broker, objects[1], sharded.folder)

    fold = sx.Fold.from_snapshot(tmp_path / "snapshot")
    for event in (events := sharded.assert_exactly_once()):
        fold.apply(event)
    assert fold.objects == streams.fold(events)
    with sx.StoreReader(sharded.folder) as reader:
        detections = reader.detections()
        assert detections["flux_njy"].to_pylist() == detections["detection_id"].to_pylist()
        last = detections["object_id"][-1]
        assert len(reader.light_curve(last, kind="object")) == len(fold.objects[str(last)])
