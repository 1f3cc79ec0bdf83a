"""Records a release's sharded sky in mid-stream, for test_released_skies.py. Run it with that release installed:

python -P tests/promises/record_sky.py COMMIT
"""

import gzip
import json
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from stream_xmatch._core.settings import Settings
from stream_xmatch._engine.calibration import Calibration
from stream_xmatch._io.alerts.compact import encode_batch
from stream_xmatch._run.shard.shard import Shard
from stream_xmatch._run.shard.shard_messages import NOTHING
from stream_xmatch._run.shard.tiling import Tiling
from stream_xmatch._store.store import Store
from stream_xmatch._store.tables import detection_tables
from stream_xmatch._tools.simulate.mocks import survey_mock

TILING = Tiling(13, 4)


def work(shards, queues, changelogs, partitions):
    while busy := [partition for partition in partitions if queues[partition]]:
        prepared = shards[busy[0]].prepare(queues[busy[0]][:1], str)
        del queues[busy[0]][:1]
        changelogs[busy[0]].update(prepared.changes({}))
        shards[busy[0]].apply(prepared, {})
        for target, shard_message in prepared.mail:
            queues[target].append(shard_message)


def groups(stores):
    found = {}
    for row in (row for table in detection_tables(*stores) for row in table.to_pylist()):
        found.setdefault(row["object_id"], []).append(row["detection_id"])
    return {str(name): sorted(members) for name, members in found.items()}


def record(folder):
    """The last exposure but two has been through the tiles only, and the last two have just been routed."""
    mock = replace(survey_mock(0, exposures=8, field_arcmin=1, density=40), centre=(45.0, 0.0))
    partitions = range(TILING.partitions)
    stores = [Store.open(folder / str(partition), create=True) for partition in partitions]
    shards = [Shard(store, TILING, number, Calibration(Settings(survey="ztf"))) for number, store in enumerate(stores)]
    queues, changelogs = [[NOTHING] for _ in partitions], [{} for _ in partitions]
    for number, rows in enumerate(mock.exposures()):
        detections = replace(mock.detections()[rows], surveys=("ztf",))
        home = TILING.home(detections.ra, detections.dec)
        for partition in np.unique(home):
            queues[partition].append(encode_batch(detections[home == partition]))
        work(shards, queues, changelogs, partitions if number < 5 else partitions[:-1] if number == 5 else [])
    result = {
        "changelogs": [{key.hex(): value and value.hex() for key, value in log.items()} for log in changelogs],
        "queues": [[message.hex() for message in queue] for queue in queues],
    }
    work(shards, queues, changelogs, partitions)
    return result | {"objects": groups(stores)}


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as name,
        gzip.open(Path(__file__).with_name("releases") / f"{sys.argv[1]}-sky.json.gz", "xt") as file,
    ):
        json.dump(record(Path(name)), file)
