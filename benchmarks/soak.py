"""Kills `consume` and `replay` at random moments, and checks that nothing is lost and nothing comes twice.

Run from the checkout: python -m benchmarks.soak [--kills N] [--seed N]
"""

import argparse
import itertools
import random
import tempfile
import threading
import time
from collections import Counter, defaultdict
from pathlib import Path

from tests.support import streams
from tests.support.broker import Broker
from tests.support.clusters import Trio
from tests.support.process import kill_at_random

KILLS_IN_A_ROUND = 14


def consume_round(broker, folder, rows, chance, form):
    dead_letters = form == "avro"  # the JSON rounds use the rejects file
    pipeline = streams.Pipeline(broker, folder)
    pipeline.send(rows)
    arguments = pipeline.consume("--batch-size", 20, "--events-format", form, dead_letters=dead_letters)
    kills = kill_at_random(arguments, chance, KILLS_IN_A_ROUND)
    pipeline.assert_exactly_once(dead_letters)
    everything = broker.read(pipeline.events_topic, "read_uncommitted")
    return Counter(kills=kills, aborted=len(everything) - streams.totals(pipeline.state).events)


def replay_round(_, folder, rows, chance, form):
    state, events = folder / "state", folder / f"events.{form}"
    table = streams.write_csv(folder / "rows.csv", rows)
    arguments = "replay", table, "--state", state, "--events", events, "--batch-size", 10
    kills = kill_at_random(arguments, chance, KILLS_IN_A_ROUND)
    streams.assert_exactly_once(state, streams.file_events(events), rows, streams.file_rejects(state / "rejects.jsonl"))
    return Counter(kills=kills)


def replicated_round(trio, folder, rows, chance, form):
    """A broker dies at some moment of the stream too, and stays dead."""
    striking = threading.Timer(chance.uniform(0, 6), trio.kill, [chance.choice(trio.nodes)])
    trio.mend()
    pipeline = streams.Pipeline(trio, folder)
    pipeline.send(rows)
    striking.start()
    kills = kill_at_random(pipeline.consume("--batch-size", 20, settings={}), chance, KILLS_IN_A_ROUND)
    striking.join()
    pipeline.assert_exactly_once()
    aborted = len(trio.read(pipeline.events_topic, "read_uncommitted")) - streams.totals(pipeline.state).events
    return Counter(kills=kills, aborted=aborted)


REPLICATED = {"`consume` on three brokers, of which one is killed in each stream": (replicated_round, "avro")}
ROUNDS = {
    "`consume`, Avro, dead-letter topic": (consume_round, "avro"),
    "`consume`, JSON, rejects file": (consume_round, "json"),
    "`replay`, .avro": (replay_round, "avro"),
    "`replay`, .jsonl": (replay_round, "jsonl"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=1000, help="least number of kills")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    chance, began, results = random.Random(options.seed), time.monotonic(), defaultdict(Counter)
    for cluster, rounds, share in ((Trio, REPLICATED, 0.1), (Broker, ROUNDS, 1)):
        with cluster() as broker:
            for name, (play, form) in itertools.cycle(rounds.items()):
                if (kills := sum(result["kills"] for result in results.values())) >= share * options.kills:
                    break
                print(f"{kills} kills so far; next: {name}", flush=True)
                rows = streams.crowded_rows(200, 6, seed=chance.randrange(2**32), bad_every=23)
                with tempfile.TemporaryDirectory() as folder:
                    result = play(broker, Path(folder), rows, chance, form)  # raises if anything is lost or repeated
                    result["events"] = streams.totals(Path(folder, "state")).events
                results[name].update(result, rounds=1, rejects=len(rows) - len(streams.good_ids(rows)))
    print("\n| Run | Streams | Kills | Events | Rejects | Events in aborted transactions |\n" + "|---" * 6 + "|")
    for name, result in results.items():
        print(f"| {name} |", *(f"{result[key]:,} |" for key in ("rounds", "kills", "events", "rejects", "aborted")))
    print(f"\n{kills} kills in {time.monotonic() - began:.0f} s. Every event and reject arrived exactly once.")


if __name__ == "__main__":
    main()
