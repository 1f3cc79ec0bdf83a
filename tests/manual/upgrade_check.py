"""Kills a real release in mid-stream, and lets the checkout go on with its stores, topics and files.

    python -m tests.manual.upgrade_check COMMIT

The release is installed from this repository's history, into an environment of its own.
"""

import io
import json
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import fastavro

from tests.cluster.sharded import Sharded, fields
from tests.dashboard.test_topics import dashboard
from tests.manual.install_check import SOURCE, Environment
from tests.support import streams
from tests.support.broker import Broker
from tests.support.process import ROOT, Process, run
from tests.support.skies import CENTRES

ROWS = streams.crowded_rows(60, 9, bad_every=23)


def assert_read_with(schema, broker, topic):
    """A reader that holds the release's schema gets the same from each event as one that holds today's."""
    messages, parsed = broker.read(topic), fastavro.parse_schema(schema)
    assert len({dict(message.headers())["stream-xmatch-schema"] for message in messages}) == 2
    events = [fastavro.schemaless_reader(io.BytesIO(message.value()), parsed) for message in messages]
    with dashboard(broker, topic) as reaches:
        reaches(events=len(events), objects=len(streams.fold(events)), unreadable=0)
    return events


def check_consume(old, schema, broker, folder, killed=False):
    pipeline = streams.Pipeline(broker, folder)
    pipeline.send(ROWS[:180])
    with Process(*pipeline.consume("--batch-size", 20, stop_at_end=False), executable=old) as process:
        process.wait_for_output("created topic " + pipeline.dead_topic)
        process.wait_until(lambda: len(broker.read(pipeline.events_topic)) >= 60)
        pipeline.send(ROWS[180:360])
        process.send(signal.SIGKILL if killed else signal.SIGTERM)
        process.wait()
    if not killed:  # with no topic named, these events stay in the outbox
        queued = [row for row in ROWS[360:420] if streams.good_ids([row])]
        pipeline.rows += queued
        table = streams.write_csv(folder / "more.csv", queued)
        assert "Events wait" in run("replay", table, "--state", pipeline.state, executable=old)
    pipeline.send(ROWS[420:])
    run(*pipeline.consume())
    events = assert_read_with(schema, broker, pipeline.events_topic)
    streams.assert_exactly_once(
        pipeline.state, events, pipeline.rows, streams.topic_rejects(broker, pipeline.dead_topic)
    )
    log = "--bootstrap", broker.bootstrap, "--events-topic", pipeline.events_topic
    return run("verify", "--state", pipeline.state, *log)


def check_killed_consume(*arguments):
    return check_consume(*arguments, killed=True)


def check_replay(old, schema, _, folder):
    log = folder / "events.avro"
    first, second, third = (streams.write_csv(folder / f"{at}.csv", ROWS[at : at + 180]) for at in (0, 180, 360))
    run("replay", first, "--state", folder / "state", "--events", log, executable=old)
    run("replay", second, "--state", folder / "state", executable=old)
    run("replay", first, second, third, "--state", folder / "state", "--events", log)
    with log.open("rb") as file:
        streams.assert_exactly_once(folder / "state", list(fastavro.reader(file, schema)), ROWS)
    return run("verify", "--state", folder / "state", "--events", log)


def check_sky(old, schema, broker, folder):
    batches = fields(CENTRES[:3], exposures=9)
    with Sharded(broker, folder) as sky:
        processes = [sky.start(command, executable=old) for command in (sky.route(), sky.work("a"))]
        sky.send(batches[:3])
        sky.drain()
        sky.send(batches[3:6])
        sky.wait_until(lambda: sky.has_read("routers"), "the router")
        for process in processes:
            process.send(signal.SIGKILL)
        sky.send(batches[6:])
        for command in (sky.route(), sky.work("a"), sky.work("empty")):
            sky.start(command)
        sky.wait_for_members(2)
        sky.drain()
        sky.stop()
        events = assert_read_with(schema, broker, sky.events_topic)
        assert set().union(*streams.fold(events).values()) == sky.sent
        return sky.verify()


def main(commit):
    schema = json.loads(subprocess.check_output(["git", "show", f"{commit}:schemas/association_event.avsc"], cwd=ROOT))
    with tempfile.TemporaryDirectory(prefix="stream-xmatch-upgrade-") as name, Broker() as broker:
        release = Environment(sys.executable, Path(name))
        release.run("pip", "install", "--quiet", f"{SOURCE}@{commit}")
        # The first release compiles in its first run, for longer than the checks would wait.
        release.xmatch(
            "replay", streams.write_csv(Path(name, "rows.csv"), ROWS), "--state", "warm", "--batch-size", "20"
        )
        for check in (check_consume, check_killed_consume, check_replay, check_sky):
            (folder := Path(name, check.__name__)).mkdir()
            print(check.__name__, check(str(Path(name, "env/bin/stream-xmatch")), schema, broker, folder), sep="\n")


if __name__ == "__main__":
    main(sys.argv[1])
