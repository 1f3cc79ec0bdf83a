"""Records what a release's own worker writes to a sky's layout topic, and the model that it then uses.

python -m tests.promises.record_layout COMMIT ITS_COMMAND
"""

import json
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

from tests.cluster.sharded import Sharded
from tests.support.broker import Broker
from tests.support.process import run
from tests.support.skies import sky


def ztf_models(sharded):
    with sharded.opened("a") as stores:
        return [
            {**asdict(model.surveys["ztf"]), "learns": model.learns, "density": model.object_density}
            for model in (store.model for store in stores)
            if "ztf" in model.surveys
        ]


def record(sharded, command):
    sharded.send([sky([0, 0], [1], survey="ztf", mjd=60000.0)])
    for arguments in (sharded.route("--stop-at-end"), sharded.work("a", "--stop-at-end")):
        run(*arguments, executable=command)
    records = {each.key().decode(): json.loads(each.value()) for each in sharded.broker.read(f"{sharded.name}.layout")}
    # The others name topics of this broker.
    kept = {key: value for key, value in records.items() if not key.startswith(("sky", "events", "input"))}
    return {"records": kept, "ztf": ztf_models(sharded)[0]}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, Broker() as broker, Sharded(broker, Path(name)) as sharded:
        result = record(sharded, sys.argv[2])
    with (Path(__file__).with_name("releases") / f"{sys.argv[1]}-layout.json").open("x") as file:
        json.dump(result, file, indent=2)
