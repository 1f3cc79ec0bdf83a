import json
import subprocess
import sys
from subprocess import PIPE

import numpy as np
import pytest

from stream_xmatch._base.errors import StoreError
from stream_xmatch._core.detections import Batch, Reject
from stream_xmatch._core.events import EventBlock
from stream_xmatch._core.records import OBJECT, ROW
from stream_xmatch._store import keys
from stream_xmatch._store.check import check_store
from stream_xmatch._store.database import Writes
from stream_xmatch._store.packing import pack_groups, unpack
from stream_xmatch._store.store import FORMAT_VERSION, OutboxEntry, Store
from tests.support.skies import Run, sky


def overwrite(store, key, value):
    writes = Writes()
    writes.delete(key) if value is None else writes.put(key, value)
    store.db.write(writes, sync=False)


def test_state_position_and_events_commit_together_or_not_at_all(tmp_path, monkeypatch):
    batch = Batch(sky([[0, 0], [np.nan, 0]], ["first", "first"], ids=["a", "b"]))
    with Run(tmp_path) as run:
        before = list(run.store.db.entries())
        with monkeypatch.context() as patch:
            patch.setattr(run.store.db, "write", lambda *_, **__: 1 / 0)
            with pytest.raises(ZeroDivisionError):
                run.engine.step(batch, {"input": 2})
        assert (list(run.store.db.entries()), run.store.totals.steps) == (before, 0)
        syncs, write = [], run.store.db.write
        monkeypatch.setattr(run.store.db, "write", lambda writes, sync: syncs.append(sync) or write(writes, sync=sync))
        sent = run.engine.step(batch, {"input": 2}).entry
        assert syncs == [True]
        run.restart()
        (kept,) = run.store.outbox()
        assert (kept.events.bodies(), kept.rejects) == (sent.events.bodies(), sent.rejects)
        assert run.store.position("input") == 2
        run.store.acknowledge(kept.step, {"input": None})
        run.restart()
        assert (list(run.store.outbox()), run.store.outbox_bytes(), run.store.positions()) == ([], 0, {})


@pytest.mark.parametrize("seed", range(10))
def test_an_outbox_entry_survives_its_codec(seed):
    rng = np.random.default_rng(seed)
    bodies = [rng.bytes(rng.integers(300)) for _ in range(rng.integers(5))]
    events = EventBlock(7, rng.integers(1, 2**62, len(bodies)), np.cumsum([0, *map(len, bodies)]), b"".join(bodies), 40)
    texts = ["".join(map(chr, rng.integers(0, 0xE100, rng.integers(9)))) for _ in range(12)]
    rejects = [Reject(*texts[3 * i : 3 * i + 3], rng.bytes(rng.integers(99))) for i in range(rng.integers(5))]
    again = OutboxEntry.decode(3, OutboxEntry(3, events, rejects).encode())
    assert (again.events.bodies(), again.events.first_sequence, again.rejects) == (bodies, 7, rejects)
    assert again.events.fields == 40
    assert again.events.object_ids.tolist() == events.object_ids.tolist()


def test_a_newer_format_is_refused(tmp_path):
    with Store.open(tmp_path, create=True) as store:
        overwrite(store, keys.FORMAT, json.dumps({"version": FORMAT_VERSION + 1}).encode())
    for read_only in (True, False):
        with pytest.raises(StoreError, match=f"has format {FORMAT_VERSION + 1}.*upgrade"):
            Store.open(tmp_path, create=True, read_only=read_only)


def test_a_second_writer_and_a_missing_store_get_clear_messages(tmp_path):
    with pytest.raises(StoreError, match="there is no store at"):
        Store.open(tmp_path / "typo", read_only=True)
    assert not (tmp_path / "typo").exists()
    with Store.open(tmp_path, create=True), pytest.raises(StoreError, match="in use by another process"):
        Store.open(tmp_path)


@pytest.mark.parametrize("remains", [b"", b'{"raw_mo', None])
def test_a_store_opens_after_a_crash_cut_rocksdicts_own_file_short(tmp_path, remains):
    """rocksdict rewrites that file in place at every opening."""
    with Run(tmp_path) as run:
        run.feed(sky([0, 0], [1]))
    config = next(tmp_path.rglob("rocksdict-config.json"))
    config.unlink() if remains is None else config.write_bytes(remains)
    for read_only in (True, False):
        with Store.open(tmp_path, read_only=read_only) as store:
            assert (store.totals.detections, list(check_store(store))) == (1, [])


WRITER = """
import sys
from stream_xmatch._store.store import Store
from stream_xmatch._store.database import Writes
with Store.open(sys.argv[1], create=True) as store:
    print(flush=True)
    for step in range(1, 100_000):
        writes = Writes()
        writes.put(b"Z%09d" % step, bytes(2000))
        writes.put(b"Istep", b"%d" % step)
        store.db.write(writes, sync=True)
        if step % 50 == 0:
            store.db._db.flush()
        if step % 200 == 0:  # or on a busy machine no reader would ever keep up
            sys.stdin.readline()
"""


def test_readers_get_whole_snapshots_while_another_process_writes_and_compacts(tmp_path):
    with subprocess.Popen([sys.executable, "-c", WRITER, tmp_path], 0, stdin=PIPE, stdout=PIPE) as writer:
        try:
            writer.stdout.readline()
            seen = set()
            while len(seen) < 40:
                assert writer.poll() is None
                writer.stdin.write(b"\n")
                with Store.open(tmp_path, read_only=True) as store:
                    seen.add(step := store.position("step") or 0)
                    assert sum(1 for _ in store.db.scan(b"Z")) == step
        finally:
            writer.kill()
    with Store.open(tmp_path) as store:
        assert store.position("step") >= max(seen)


def edited(value, dtype, field, change, offset=0):
    records = unpack([value[offset:]], dtype)[0]
    records[field][0] = change(records[field])
    return value[:offset] + pack_groups(records, np.zeros(len(records), np.int64))[1][0]


@pytest.mark.parametrize(
    ("prefix", "damage", "finding"),
    [
        (keys.LOG, lambda _: None, "is missing"),
        (keys.LOG, lambda value: value[len(value) // 3 :], "another number of detections"),
        (keys.LOG, lambda value: value[8:], "ends inside a record"),
        (keys.LOG, lambda value: value + b"\xff", "unknown length"),
        (keys.LOG, lambda value: edited(value, ROW, "exposure", lambda c: c[1]), "exactly one matched detection"),
        (keys.LOG, lambda value: edited(value, ROW, "dec", lambda c: c[0] + 1e-4), "summary"),
        (keys.PAGE, lambda value: edited(value, OBJECT, "reach", lambda _: 0.1, 8), "reaches less far"),
        (keys.PAGE, lambda _: None, "pages hold 0 objects"),
        (keys.DETECTION, lambda _: None, "index of ids lacks"),
        (keys.ANCHOR, lambda _: None, "cannot be found by id"),
    ],
)
def test_the_check_finds_damage(tmp_path, prefix, damage, finding):
    with Run(tmp_path) as run:
        run.feed(sky([[0, 0], [0.1, 0], [0, 0.1]], [1, 2, 3], centre=(10.03, 10.03)))
        key, value = next(run.store.db.scan(prefix))
        overwrite(run.store, key, damage(value))
        assert finding in "\n".join(check_store(run.store))
