"""A sharded sky that a release left in mid-stream goes on as that release would have."""

import gzip
import json
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pytest

from stream_xmatch._core.settings import Settings
from stream_xmatch._engine.calibration import Calibration
from stream_xmatch._run.cluster.agreements import edition_of
from stream_xmatch._run.shard.shard import Shard
from stream_xmatch._store import keys
from stream_xmatch._store.check import check_store
from stream_xmatch._store.database import Writes
from stream_xmatch._store.store import FORMAT_VERSION, Store
from tests.promises.record_sky import TILING, groups, work
from tests.promises.test_releases import STORE_FORMATS

SKIES = sorted(Path(__file__).with_name("releases").glob("*-sky.json.gz"))


def rebuilt(path, changelog):
    store = Store.open(path, create=True)
    store.restore(changelog.items(), {})
    return store


def as_the_release_left_it(path, changelog, version):
    with rebuilt(path, changelog) as store:
        writes = Writes()
        writes.put(keys.FORMAT, json.dumps({"version": version, "id": store.id}).encode())
        store.db.write(writes, sync=True)
    return Store.open(path)


@pytest.mark.parametrize("keeps_disks", [False, True])
@pytest.mark.parametrize("path", SKIES, ids=lambda path: path.name)
def test_old_stores_changelogs_and_messages_go_on(path, keeps_disks, tmp_path):
    sky = json.loads(gzip.decompress(path.read_bytes()))
    queues = [[bytes.fromhex(message) for message in queue] for queue in sky["queues"]]
    changelogs = [
        {bytes.fromhex(key): None if value is None else bytes.fromhex(value) for key, value in log.items()}
        for log in sky["changelogs"]
    ]
    assert all(queues)
    layout = json.loads(path.with_name(path.name.replace("sky.json.gz", "layout.json")).read_text())
    calibration = Calibration(Settings(survey="ztf"), edition_of(layout["records"]))
    start = partial(as_the_release_left_it, version=STORE_FORMATS[path.name[:7]]) if keeps_disks else rebuilt
    with ExitStack() as stack:
        stores = [stack.enter_context(start(tmp_path / str(i), log)) for i, log in enumerate(changelogs)]
        shards = [Shard(store, TILING, i, calibration) for i, store in enumerate(stores)]
        work(shards, queues, changelogs, range(TILING.partitions))
        assert groups(stores) == sky["objects"]
        # A worker that dies now loses its disk, and the next rebuilds it from old and new entries together.
        again = [stack.enter_context(rebuilt(tmp_path / f"again-{i}", log)) for i, log in enumerate(changelogs)]
        assert groups(again) == sky["objects"]
        assert [problem for store in stores + again for problem in check_store(store)] == []
        assert {store.version for store in stores} == {FORMAT_VERSION}
