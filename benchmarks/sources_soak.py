"""Feeds one sky from two clusters, kills `consume` at random, and stops one cluster for a minute.

Run from the checkout: python -m benchmarks.sources_soak [--kills N] [--seed N]
"""

import argparse
import random
import signal
import tempfile
import time
from pathlib import Path

import stream_xmatch as sx
from tests.support import streams
from tests.support.answers import assert_answers_equal, last_answers, topic_answers
from tests.support.broker import Broker
from tests.support.process import Fault, Process, run, wait_until

STARS, OUTAGE_SECONDS = 100, 60


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    chance, began = random.Random(options.seed), time.monotonic()
    rows = streams.crowded_rows(STARS, options.kills, seed=options.seed, bad_every=23)
    with Broker() as near, Broker() as far, tempfile.TemporaryDirectory() as folder:
        pipeline, settings = streams.Pipeline(near, Path(folder)), Path(folder, "sources.toml")
        far.create_topic(pipeline.topic)
        sources = {"near": near.bootstrap, "far": far.bootstrap}
        table = '[sources.{0}]\nbootstrap = "{1}"\ntopic = "{2}"\nsurvey = "{0}"\n'
        settings.write_text("".join(table.format(*each, pipeline.topic) for each in sources.items()))
        flags = "--config", settings, "--matches-topic", "matches", "--batch-size", 40
        sent, stopped_at, kills_while_down = 0, None, 0
        for kill in range(options.kills):
            if kill == options.kills // 3:
                far.kill()
                stopped_at = time.monotonic()
            if stopped_at and time.monotonic() - stopped_at > OUTAGE_SECONDS:
                far.start()
                stopped_at = None
            pipeline.send(rows[kill * STARS : (kill + 1) * STARS])
            if not stopped_at:
                far.send(pipeline.topic, streams.messages_of(rows[sent : (sent := (kill + 1) * STARS)]))
            kills_while_down += bool(stopped_at)
            command = pipeline.consume(*flags, topic=False, stop_at_end=False)
            with Process(*command, fault=Fault("read", chance.randint(1, 3), "mark")) as process:
                process.wait_for_fault()
                time.sleep(chance.uniform(0, 0.15))
                process.send(signal.SIGKILL)
                assert process.wait() == -signal.SIGKILL, process.output
        if stopped_at:
            time.sleep(max(0, stopped_at + OUTAGE_SECONDS - time.monotonic()))
        far.start().send(pipeline.topic, streams.messages_of(rows[sent:]))
        run(*pipeline.consume(*flags, topic=False))
        wait_until(lambda: len(last_answers(topic_answers(near, "matches"))) == 2 * len(rows), what="every answer")
        with sx.StoreReader(pipeline.state) as sky:
            assert_answers_equal(answers := topic_answers(near, "matches"), stored := sky.detections())
        assert len(stored) == 2 * len(streams.good_ids(rows))
        streams.assert_exactly_once(pipeline.state, events := pipeline.events())
    print(
        f"{options.kills} kills in {time.monotonic() - began:.0f} s, {kills_while_down} while a cluster was down. "
        f"{2 * len(rows):,} detections got {len(answers):,} answers, and the last of each equals the store. "
        f"Each of {len(events):,} events arrived once."
    )


if __name__ == "__main__":
    main()
