"""What answers and context cost `consume`, and the bytes that a live store holds for each detection."""

import itertools
import uuid
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from benchmarks.speed_kafka import PARTITIONS, consume, rubin_templates, send, visits, ztf_templates
from benchmarks.speed_tools import STARS, medians, survey_stream, timed, verdict
from stream_xmatch._store.store import Store
from tests.support.broker import Broker

CATALOG_ROWS = 1_000_000


def write_context(folder):
    """Like Gaia's, over the same field. Half of the stream's stars are in it."""
    rng, d = np.random.default_rng(0), survey_stream(1).detections()
    place = {
        name: np.append(own[::2], rng.uniform(own.min(), own.max(), CATALOG_ROWS))[:CATALOG_ROWS]
        for name, own in (("ra", d.ra), ("dec", d.dec))
    }
    motion = {name: rng.normal(0, 8, CATALOG_ROWS) for name in ("pmra", "pmdec", "parallax", "phot_g_mean_mag")}
    errors = {f"{name}_error": np.full(CATALOG_ROWS, 0.3) for name in ("ra", "dec", "pmra", "pmdec")}
    named = {"source_id": np.arange(CATALOG_ROWS), "ref_epoch": np.full(CATALOG_ROWS, 2016.0)}
    pyarrow.parquet.write_table(pa.table(named | place | motion | errors), folder / "stars.parquet")
    (settings := folder / "context.toml").write_text(
        '[context.stars]\npath = "stars.parquet"\ncolumns = ["parallax", "phot_g_mean_mag"]\n'
    )
    return settings


def print_bytes(state):
    with Store.open(state, read_only=True) as store:
        sizes, count = Counter(), store.totals.detections
        for key, value in store.db.entries():
            sizes[key[:1].decode()] += len(key) + len(value)
        files = Counter()
        for file in (state / "rocksdb").iterdir():
            files[file.suffix] += file.stat().st_size
    print(
        f"  bytes for each detection: {sum(sizes.values()) / count:.0f} of keys and values; on disk "
        f"{sum(files.values()) / count:.0f}, of which {files['.log'] / count:.0f} are the write-ahead log"
    )


def answers(folder, options):
    settings = write_context(folder)
    streams = [
        ("ZTF packets", ztf_templates(options.data), 6),
        ("Rubin packets without history or cutouts", rubin_templates(options.data, slim=True), 40),
    ]
    for name, templates, count in streams:
        with Broker(quick_start=False, heap_mb=1024) as broker:
            topic, states = broker.create_topic(partitions=PARTITIONS), []
            send(broker.producer(), topic, itertools.chain.from_iterable(visits(templates, count, STARS)))

            def rate(answered, *more, broker=broker, topic=topic, total=count * STARS, states=states):
                states.append(folder / uuid.uuid4().hex)
                flags = ("--matches-topic", broker.create_topic(), *more) if answered else ()
                run = timed(*consume(broker, topic, broker.create_topic(), states[-1]), "--stop-at-end", *flags)
                assert f"{total:,} stored" in run.output, run.output
                return total / run.seconds

            rates = medians(
                options.repeats,
                plain=lambda rate=rate: rate(False),
                answers=lambda rate=rate: rate(True),
                context=lambda rate=rate: rate(True, "--config", settings),
            )
        print(f"{name}: {count * STARS:,}; a second:", {key: round(value) for key, value in rates.items()})
        verdict(f"{name}, with answers against without", rates["answers"] / rates["plain"], at_least=0.85)
        verdict(f"{name}, with context against answers alone", rates["context"] / rates["answers"], at_least=0.75)
        print_bytes(states[-1])
