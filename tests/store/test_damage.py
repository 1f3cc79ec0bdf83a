"""Stores as a kill leaves them, with all their commits still in the write-ahead log."""

import shutil

import numpy as np
import pytest

import stream_xmatch as sx
from stream_xmatch._store.database import Writes
from stream_xmatch._store.store import Store
from tests.support.streams import invoke, totals

STEPS, STARS = 12, 20


def visit(number):
    ids = number * 1000 + np.arange(STARS)
    return {"detection_id": ids, "exposure_id": number, "ra": np.arange(STARS), "dec": 0.0, "sigma": 0.1}


@pytest.fixture(scope="module")
def moments(tmp_path_factory):
    """Copies from before and after the last step."""
    folder = tmp_path_factory.mktemp("killed")
    with sx.Matcher(folder / "live") as matcher:
        for number in range(STEPS - 1):
            matcher.add(visit(number))
        shutil.copytree(folder / "live", folder / "before")
        matcher.add(visit(STEPS - 1))
        shutil.copytree(folder / "live", folder / "after")
    return folder / "before", folder / "after"


def log_of(state):
    return max(state.rglob("*.log"), key=lambda path: path.stat().st_size)


def flipped(data, at, bit=1):
    return data[:at] + bytes([data[at] ^ bit]) + data[at + 1 :]


@pytest.mark.parametrize(
    "damage",
    [
        lambda data, _: flipped(data, len(data) // 5),
        lambda data, last: flipped(data, last + 100),
        lambda data, last: flipped(data, last + 5, 128),
        lambda data, _: data[: len(data) // 2],
        lambda data, last: data[:last].ljust(len(data), b"\0"),
        lambda data, _: b"",
    ],
    ids=["early bit", "bit of the last commit", "length of the last commit", "cut short", "zeros", "emptied"],
)
def test_a_log_that_has_lost_commits_is_refused_and_can_be_salvaged(moments, tmp_path, damage):
    log = log_of(state := shutil.copytree(moments[1], tmp_path / "sky"))
    log.write_bytes(damaged := damage(log.read_bytes(), log_of(moments[0]).stat().st_size))
    for kind in (sx.StoreReader, sx.Matcher, sx.Matcher):
        with pytest.raises(sx.StoreError, match=r"is damaged.*backup --salvage"):
            kind(state)
    if damaged:
        assert log.read_bytes() == damaged
        invoke("backup", "--salvage", "--state", state, tmp_path / "rest")
        assert 0 < totals(tmp_path / "rest").detections == STARS * totals(tmp_path / "rest").steps < STARS * STEPS
        assert "is sound" in invoke("verify", "--state", tmp_path / "rest")


@pytest.mark.parametrize("ending", [b"", bytes(5000), b"\xa5" * 5000], ids=["kill", "power cut", "stale blocks"])
def test_a_last_write_that_was_torn_is_dropped(moments, tmp_path, ending):
    log = log_of(state := shutil.copytree(moments[0], tmp_path / "sky"))
    log.write_bytes(log_of(moments[1]).read_bytes()[: log.stat().st_size + 1000] + ending)
    with sx.Matcher(state) as matcher:
        assert matcher.add(visit(STEPS - 1)).counts["stored"] == STARS
    assert totals(state).detections == STARS * STEPS


def test_a_store_from_a_release_that_kept_no_count_opens_torn_but_not_damaged(moments, tmp_path):
    log = log_of(state := shutil.copytree(moments[1], tmp_path / "sky", ignore=shutil.ignore_patterns("SYNCED")))
    data = log.read_bytes()
    log.write_bytes(flipped(data, len(data) // 5))
    with pytest.raises(sx.StoreError, match="is damaged"):
        sx.Matcher(state)
    log.write_bytes(data[: log_of(moments[0]).stat().st_size + 1000])
    with sx.Matcher(state) as matcher:
        assert len(matcher.detections()) == STARS * (STEPS - 1)


def test_a_bug_in_a_call_to_the_store_is_not_blamed_on_the_store(tmp_path):
    writes = Writes()
    writes.put_all([b"Ione", b"Itwo"], [b"one value"])
    with Store.open(tmp_path, create=True) as store, pytest.raises(ValueError, match="shorter"):
        store.db.write(writes, sync=False)
