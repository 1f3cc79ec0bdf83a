"""Speed and size, as ratios to peers that run on the same input in the same run.

python -m benchmarks.speed [PART ...] [--data FOLDER] [--repeats N]

Use an idle machine. `survey` wants Debian's `postgresql-15-q3c`, and `catalogs` its `stilts`. `packets` and `latency`
want Java, and real alerts in --data.
"""

import argparse
import compileall
import os
import tempfile
from pathlib import Path

import stream_xmatch
from benchmarks import (
    speed_archives,
    speed_brokers,
    speed_catalogs,
    speed_files,
    speed_growth,
    speed_kafka,
    speed_shapes,
)

PARTS = {
    "start": speed_files.start,
    "survey": speed_files.survey,
    "sparse": speed_shapes.sparse,
    "shuffled": speed_shapes.shuffled,
    "sweep": speed_shapes.sweep,
    "presets": speed_shapes.presets,
    "json": speed_shapes.json,
    "catalogs": speed_catalogs.catalogs,
    "archive": speed_archives.archive,
    "archive-workers": speed_archives.workers,
    "crowded": speed_files.crowded,
    "profile": speed_files.profile,
    "incremental": speed_growth.incremental,
    "depth": speed_growth.depth,
    "size": speed_growth.size,
    "packets": speed_kafka.packets,
    "latency": speed_kafka.latency,
    "answers": speed_brokers.answers,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--data", type=Path, default=os.environ.get("STREAM_XMATCH_TEST_DATA"))
    parser.add_argument("--repeats", type=int, default=3, help="timed runs of each command; the median counts")
    parser.add_argument("--release", metavar="PROGRAM", help="an earlier stream-xmatch, which `latency` also times")
    options = parser.parse_args()
    parts = options.parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    if not options.data and {"packets", "latency", "answers"} & set(parts):
        parser.error("packets, latency and answers need --data")
    # pip has done this for the peers. Where Python may not write bytecode, a checkout would be compiled at each start.
    compileall.compile_dir(stream_xmatch.__path__[0], quiet=1)
    for name in parts:
        print(f"\n== {name}", flush=True)
        with tempfile.TemporaryDirectory(prefix="stream-xmatch-speed-") as folder:
            PARTS[name](Path(folder), options)


if __name__ == "__main__":
    main()
