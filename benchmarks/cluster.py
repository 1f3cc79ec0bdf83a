"""CPU time of a sharded sky against that of `consume`, on the same stream in the same run.

python -m benchmarks.cluster [PART ...] [--data FOLDER]

It needs Linux and Java. `packets` needs real alerts in --data. Start-up is not counted, and neither is the sender.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from benchmarks import speed_kafka
from benchmarks.speed_tools import COMMAND, STARS, survey_stream, verdict
from stream_xmatch._base.limits import DEFAULT_PARTITIONS, DEFAULT_TILE_ORDER
from stream_xmatch._io.alerts.compact import encode_batch
from stream_xmatch._io.alerts.messages import MessageDecoder
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._store.stores import open_stores
from tests.cluster.sharded import Sharded
from tests.kafka.test_monitoring import get
from tests.support.broker import Broker, free_port
from tests.support.process import wait_until
from tests.support.streams import invoke, totals

RUBIN_RATE = 10**7 / 36_000  # alerts a second, over a night of ten hours
PATIENCE = 900


def cpu_seconds(process):
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def started(stack, command):
    port = free_port()
    words = [*map(str, command), "--metrics-port", str(port)]
    process = stack.enter_context(subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
    stack.callback(process.terminate)
    wait_until(lambda: time.sleep(0.2) or get(port, "/readyz")[0] == 200, PATIENCE)
    return process


def feed(sharded, visits, pause):
    """With no pause, one transaction makes the whole stream appear at once, as a backlog."""
    backlog = {} if pause else {"transactional_id": sharded.alerts, "transaction_timeout_ms": 600_000}
    producer, began = sharded.broker.producer(message_max_bytes=8 << 20, **backlog), time.monotonic()
    if backlog:
        producer.init_transactions(60)
        producer.begin_transaction()
    for number, messages in enumerate(visits):
        time.sleep(max(0, began + number * pause - time.monotonic()))
        for at, message in enumerate(messages):
            while len(producer) > 500:
                producer.poll(0.001)
            producer.produce(sharded.alerts, message, partition=at % 3)
        assert not producer.flush(PATIENCE)
    if backlog:
        producer.commit_transaction(PATIENCE)


def spent(sharded, commands, roles, visits, pause):
    """CPU seconds of each command and of the broker, and how long after the feed's end they finished."""
    with ExitStack() as stack:
        processes = [*(started(stack, command) for command in commands), sharded.broker.process]
        before = [*map(cpu_seconds, processes)]
        feed(sharded, visits, pause)
        fed = time.monotonic()
        wait_until(lambda: time.sleep(0.1) or all(map(sharded.has_read, roles)), PATIENCE)
        return [cpu_seconds(p) - first for p, first in zip(processes, before, strict=True)], time.monotonic() - fed


def compare(broker, folder, visits, count, order=DEFAULT_TILE_ORDER, pause=0.0):
    """`visits` gives the messages of each visit, anew on each call."""
    one, sky = (Sharded(broker, folder, DEFAULT_PARTITIONS, order, {}) for _ in range(2))
    consume = speed_kafka.consume(broker, one.alerts, one.events_topic, folder / "one")
    consume += ["-X", f"group.id={one.group('routers')}"]
    (alone, its_broker), _ = spent(one, [consume], ["routers"], visits(), pause)
    broker.delete_topic(one.alerts)
    probe = [sys.executable, "-m", "benchmarks.cluster_probe", folder / "steps.json"]
    commands = [[*COMMAND, *sky.route()], [*probe, *sky.work()]]
    (router, worker, our_broker), behind = spent(sky, commands, ["routers", "workers"], visits(), pause)
    with open_stores([sky.folder]) as stores:
        assert sum(store.totals.detections for store in stores) == totals(folder / "one").detections == count
        in_seam, state = stores[-1].totals.detections, sum(len(k) + len(v) for s in stores for k, v in s.db.entries())
    tiles, seam = json.loads((folder / "steps.json").read_text())
    each = 1e6 / count
    print(
        f"{count:,} detections. Microseconds of CPU for each: consume {alone * each:.1f}, router {router * each:.1f},"
    )
    print(f"  tiles {(worker - seam['cpu']) * each:.1f}, seam {seam['cpu'] * each:.2f}", end="")
    print(f"; broker {its_broker * each:.1f} with consume and {our_broker * each:.1f} with the sky")
    print(f"tiles: {tiles['steps']:,} steps, at {1e3 * tiles['seconds'] / tiles['steps']:.0f} ms of wall time each")
    if in_seam:
        print(
            f"seam: {in_seam / count:.3%} of detections, at {1e6 * seam['cpu'] / in_seam:.1f} microseconds each,",
            end="",
        )
        print(f" in {seam['steps']:,} steps of {1e3 * seam['cpu'] / seam['steps']:.1f} ms of CPU")
    on_disk = sum(file.stat().st_size for file in broker.folder.glob(f"data/{sky.changelog}-*/*.log"))
    logged = tiles["bytes"] + seam["bytes"]
    print(f"bytes a detection: state {state // count}, changelog {logged // count} ({on_disk // count} compressed)")
    if pause:
        print(f"fed {STARS / pause:,.0f} a second; the sky finished {behind:.1f} s after the feed")
    verdict("router and worker against consume", (router + worker) / alone, at_most=2)
    return sky


def compact_visits(count):
    mock = survey_stream(count)
    detections = mock.detections()
    visits = [detections[rows] for rows in mock.exposures()]
    messages = [[encode_batch(visit[at : at + 500]) for at in range(0, len(visit), 500)] for visit in visits]
    return lambda: messages, len(detections)


def backlog(broker, folder, _):
    visits, count = compact_visits(100)
    sky = compare(broker, folder, visits, count)
    began, cpu = time.monotonic(), time.process_time()
    invoke(*sky.work("rebuilt", "--stop-at-end"))
    seconds, cpu = time.monotonic() - began, time.process_time() - cpu
    with open_stores([sky.folder / "rebuilt"]) as stores:
        assert sum(store.totals.detections for store in stores) == count
    print(f"rebuild from the uncompacted changelog: {count / cpu:,.0f} detections a CPU second, in {seconds:.1f} s")


def live(broker, folder, _):
    compare(broker, folder, *compact_visits(60), pause=STARS / (100 * RUBIN_RATE))


def small_tiles(broker, folder, _):
    compare(broker, folder, *compact_visits(40), order=13)


def packets(broker, folder, options):
    packet = min((options.data / "rubin" / "wire").iterdir()).read_bytes()
    own = MessageDecoder(ReadOptions()).decode([packet], str).detections
    templates = [speed_kafka.Template(packet, *own.detection_id.values(), *own.exposure_id.values(), *own.ra, *own.dec)]
    print(f"Copies of a Rubin packet of {len(packet) / 1000:.0f} kB")
    compare(broker, folder, lambda: speed_kafka.visits(templates, 5, STARS), 5 * STARS)


PARTS = {"backlog": backlog, "live": live, "small-tiles": small_tiles, "packets": packets}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--data", type=Path, default=os.environ.get("STREAM_XMATCH_TEST_DATA"))
    options = parser.parse_args()
    parts = options.parts or list(PARTS)
    if set(parts) - set(PARTS) or ("packets" in parts and not options.data):
        parser.error(f"the parts are {', '.join(PARTS)}, and packets needs --data")
    with Broker(quick_start=False, heap_mb=1024) as broker:
        for name in parts:
            print(f"\n== {name}", flush=True)
            with tempfile.TemporaryDirectory(prefix="stream-xmatch-cluster-") as folder:
                PARTS[name](broker, Path(folder), options)


if __name__ == "__main__":
    main()
