"""How well blends are marked, and what alerts' histories cost.

python -m benchmarks.light_curves [blends] [history] [--data FOLDER] [--seeds N] [--first-seed N]
"""

import argparse
import logging
import os
import tempfile
import time
from pathlib import Path

import numpy as np

import stream_xmatch as sx
from benchmarks.accuracy_report import print_table
from stream_xmatch._engine.engine import Engine
from stream_xmatch._io.alerts.messages import MessageDecoder
from stream_xmatch._io.files import read_messages
from stream_xmatch._io.folders import list_inputs
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._store.store import scratch_store

ALERTS = {
    "ZTF, of 2018": "ztf/v3.2_20181129_498alerts.tar.gz",
    "ZTF, with forced photometry": "ztf/v4.02",
    "Rubin": "rubin/wire",
}


def blend_counts(seed, windowed=False, density=200):
    """Detections that are marked and true, marked, and true; and the objects that are made of blends."""
    from benchmarks.rendered import rendered

    mock, _, is_blend, counts = rendered(seed, density, windowed)
    d = mock.detections()
    table = {
        "detection_id": np.arange(len(d)),
        "exposure_id": mock.exposure,
        "ra": d.ra,
        "dec": d.dec,
        "sigma": d.ra_err,
    }
    with tempfile.TemporaryDirectory() as folder, sx.Matcher(folder) as matcher:
        matcher.add(table | {"flux": counts}, zero_point=25)
        marked = matcher.light_curves().sort_by("detection_id")["blended"].to_numpy()
        made_of_blends = len(matcher.objects()["blend_of"].drop_null())
    return np.array([(marked & is_blend).sum(), marked.sum(), is_blend.sum(), made_of_blends])


def blends(_, seeds):
    rows = []
    for name, windowed in {"Barycentres": False, "Windowed": True}.items():
        both, marked, true, objects = np.mean([blend_counts(seed, windowed) for seed in seeds], axis=0)
        rows.append([name, f"{true:,.0f}", f"{both / true:.0%}", f"{both / marked:.0%}", f"{objects:.0f}"])
    header = ["Positions", "Blends", "Recall", "Precision", "Objects with `blend_of`"]
    print_table(f"Blends in rendered images of 200 stars a square arcminute, over {len(seeds)} seeds", header, rows)


def _cost(payloads, with_history):
    decoder = MessageDecoder(ReadOptions(with_history=with_history))
    with scratch_store() as store:
        began, engine = time.process_time(), Engine(store, sx.Settings())
        step = engine.step(decoder.decode(payloads, str))
        seconds = time.process_time() - began
        store.acknowledge(step.entry.step)
        size = sum(len(key) + len(value) for first in b"LHQRDTtAXJP" for key, value in store.db.scan(bytes([first])))
        return np.array([1e3 * seconds, size, len(step.entry.events.data), step.counters.stored, step.counters.points])


def history(data, _):
    """Every alert's history is new to the store here, which is the most that it can cost."""
    rows = []
    for name, path in ALERTS.items():
        payloads = [each.payload for file in list_inputs([data / path]) for each in read_messages(file, ReadOptions())]
        for with_history in (False, True):
            ms, *rest = np.min([_cost(payloads, with_history) for _ in range(3)], axis=0) / len(payloads)
            rows.append(
                [
                    f"{name} ({len(payloads)})",
                    "With" if with_history else "Without",
                    f"{ms:.2f}",
                    *(f"{own:,.0f}" for own in rest),
                ]
            )
    header = ["Alerts", "History", "CPU ms", "Bytes stored", "Bytes of events", "Detections", "Points"]
    print_table("For each alert, in one step, before compression", header, rows)


def main():
    parts = {"blends": blends, "history": history}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--data", type=Path, default=os.environ.get("STREAM_XMATCH_TEST_DATA"))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    logging.disable()
    for name in options.parts:
        parts[name](options.data, range(options.first_seed, options.first_seed + options.seeds))


if __name__ == "__main__":
    main()
