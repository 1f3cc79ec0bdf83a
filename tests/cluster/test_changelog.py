"""The changelog under Kafka's real compaction."""

import shutil

from confluent_kafka.admin import ResourceType

from tests.cluster.sharded import configure, fields
from tests.support.skies import CENTRES
from tests.support.streams import invoke

EAGER = {"segment.ms": "100", "min.cleanable.dirty.ratio": "0", "delete.retention.ms": "0"}


def size(entries):
    return sum(len(key) + len(value or b"") for key, value in entries)


def logged(sharded):
    return [(message.key(), message.value()) for message in sharded.broker.read(sharded.changelog)]


def test_a_compacted_changelog_is_the_size_of_the_state_and_serves_empty_and_old_disks(sharded):
    batches = fields(CENTRES[:3], exposures=60, field_arcmin=0.4)
    for part in (batches[:10], batches[10:]):
        shutil.rmtree(sharded.folder.parent / "old", ignore_errors=True)
        if sharded.sent:
            shutil.copytree(sharded.folder / "a", sharded.folder.parent / "old")
        sharded.send(part, each=10)
        invoke(*sharded.route("--stop-at-end", "--batch-size", 70))
        invoke(*sharded.work("a", "--stop-at-end", "--batch-size", 20))
    before, (detections, objects) = logged(sharded), sharded.tables("a")
    with sharded.opened("a") as stores:
        state = sum(size(store.db.entries()) for store in stores)
    assert size(before) > 2 * state
    assert any(value is None for _, value in before)

    configure(sharded.broker, ResourceType.BROKER, "1", {"log.cleaner.backoff.ms": "100"})
    configure(sharded.broker, ResourceType.TOPIC, sharded.changelog, EAGER)

    def compacted():
        sharded.run()  # its steps close the segments, which Kafka would not touch while they are open
        after = logged(sharded)
        return size(after) < 1.1 * state and all(value is not None for _, value in after)

    sharded.wait_until(compacted, "compaction")
    print(f"state {state:,} bytes; changelog {size(before):,} before compaction and {size(logged(sharded)):,} after")
    shutil.move(sharded.folder.parent / "old", sharded.folder / "old")
    for disk in ("old", "empty"):
        invoke(*sharded.work(disk, "--stop-at-end"))
        for ours, theirs in zip(sharded.tables(disk), (detections, objects), strict=True):
            assert ours.to_pandas().equals(theirs.to_pandas())
        assert "each once" in sharded.verify(state=disk)
    # The old disk never heard of some deletions. It must not matter to later steps.
    sharded.send(fields(CENTRES[:3], exposures=80, field_arcmin=0.4, first_id=10**6)[60:], each=10)
    invoke(*sharded.route("--stop-at-end", "--batch-size", 70))
    invoke(*sharded.work("old", "--stop-at-end", "--batch-size", 20))
    sharded.assert_exactly_once()


def test_a_crash_while_trimming_does_not_take_the_worker_down(sharded, tmp_path, monkeypatch, caplog):
    (crash := tmp_path / "crash.py").write_text("import os, signal; os.kill(os.getpid(), signal.SIGSEGV)")
    monkeypatch.setattr("stream_xmatch._run.kafka.trimming.__file__", str(crash))
    sharded.run(*fields(exposures=1))
    assert "keeps growing: the helper process ended with status -11" in caplog.text
    sharded.assert_exactly_once()
