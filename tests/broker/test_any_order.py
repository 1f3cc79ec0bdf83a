"""Adding, withdrawing and correcting in any order ends in what the survivors give alone.

STREAM_XMATCH_TEST_SESSIONS=500 runs more cases.
"""

import os
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

import stream_xmatch as sx
from stream_xmatch._core.detections import REPLACES, SOLAR_SYSTEM, Batch, Detections, withdrawals
from stream_xmatch._engine.engine import Engine
from stream_xmatch._events.answers import decode_answers
from stream_xmatch._events.decode import decode_events
from stream_xmatch._run.shard.tiling import Tiling
from stream_xmatch._store.check import check_store
from stream_xmatch._store.store import scratch_store
from stream_xmatch._store.tables import detection_tables, object_tables
from tests.shard.queues import Cluster
from tests.support.answers import assert_answers_equal
from tests.support.skies import CENTRES, sky

CASES, STARS, EXPOSURES = 2 * int(os.environ.get("STREAM_XMATCH_TEST_SESSIONS", 10)), 14, 5
RACES = [seed for seed in (26, 132, 164) if seed >= CASES]  # a correction meets a hand-over, or a slower partition


def settings_of(seed):
    fixed = {"object_density": 1e4, "errors": "quoted", "register": False, "motion": False}
    return fixed | {"duplicate_radius": 0.1 * (seed % 2)}


def story(seed):
    """Batches of operations, and the detections that stand after them all."""
    rng = np.random.default_rng(seed)
    stars = np.repeat(rng.uniform(-6, 6, (STARS // 2, 2)), 2, axis=0) + rng.normal(0, 0.25, (STARS, 2))
    standing, withdrawn, barred, operations = {}, set(), set(), []

    def observed(number, flags=0):
        star, exposure = rng.integers(STARS), 1 + number % EXPOSURES
        flags |= SOLAR_SYSTEM * (rng.random() < 0.05)
        name, place = number if number % 3 else f"d{number}", stars[star] + rng.normal(0, 0.1, 2)
        row = sky(place, [exposure], ids=[name], centre=CENTRES[seed % len(CENTRES)], flags=flags)
        return name, exposure, row

    for number in rng.integers(1, 50, 90).tolist():
        kind = rng.choice(["add", "correct", "withdraw", "exposure"], p=[0.65, 0.2, 0.13, 0.02])
        name, exposure, row = observed(number, REPLACES * (kind == "correct"))
        if kind == "withdraw":
            withdrawn.add(name)
            standing.pop(name, None)
            row = withdrawals("table", [name])
        elif kind == "exposure":
            barred.add(exposure)
            standing = {name: own for name, own in standing.items() if own.exposure_id.numbers[0] != exposure}
            row = withdrawals("table", exposures=[exposure])
        elif kind == "add" and name in standing:
            row = standing[name]
            row.flags[:] &= SOLAR_SYSTEM
        elif name not in withdrawn and (kind == "correct" or exposure not in barred):
            standing[name] = row
        operations.append(row[np.arange(1)])
    cuts = np.sort(rng.integers(0, len(operations), rng.integers(1, 40))).tolist()
    batches = [operations[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True)]
    return [Detections.concat(batch) for batch in batches if batch], Detections.concat(list(standing.values()))


def in_one_store(batches, settings):
    fold, answers = sx.Fold(), []
    with scratch_store() as store:
        engine = Engine(store, sx.Settings(**settings), keep_answers=True)
        for batch in batches:
            entry = engine.step(Batch(batch)).entry
            answers += decode_answers(entry.answers)
            for event in decode_events(entry.events):
                fold.apply(event)
        assert list(check_store(store)) == []
        detections, objects = pa.concat_tables(detection_tables(store)), pa.concat_tables(object_tables(store))
    assert sorted(map(sorted, fold.objects.values())) == sorted(
        sorted(("table", name) for name in group) for group in groups(detections).values()
    )
    assert_answers_equal(answers, detections)
    return detections, objects


def groups(detections):
    found = {}
    for row in detections.to_pylist():
        found.setdefault(row["object_id"], set()).add(str(row["detection_id"]))
    return found


def assert_alike(ours, survivors, settings):
    theirs = in_one_store([survivors], settings)
    places = (
        {str(row["detection_id"]): (row["ra"], row["dec"]) for row in own.to_pylist()} for own, _ in (ours, theirs)
    )
    assert next(places) == next(places)
    first, second = (
        {frozenset(groups(detections)[row["object_id"]]) for row in objects.to_pylist() if row["proof"] == "global"}
        for detections, objects in (ours, theirs)
    )
    both = set().union(*first) & set().union(*second)
    assert len(both) >= len(survivors) / 2
    assert {group for group in first if group & both} == {group for group in second if group & both}


@pytest.mark.parametrize("seed", range(CASES))
def test_one_store(seed):
    batches, survivors = story(seed)
    assert_alike(in_one_store(batches, settings_of(seed)), survivors, settings_of(seed))


@pytest.mark.parametrize("seed", [*range(CASES), *RACES])
def test_a_sharded_sky(seed, tmp_path):
    batches, survivors = story(seed)
    with Cluster(tmp_path, Tiling(14, 4), seed, **settings_of(seed)) as cluster:
        cluster.run(batches)
    assert_alike((cluster.detections, cluster.objects), survivors, settings_of(seed))


@pytest.mark.parametrize("seed", range(CASES // 4))
def test_with_tails_motion_and_offsets_the_store_stays_sound_and_holds_the_survivors(seed, tmp_path):
    (batches, survivors), settings = story(seed), {"tails": 4, "motion": True, "duplicate_radius": 0.1}
    batches = [replace(batch, mjd=60000.0 + 200 * batch.exposure_id.numbers) for batch in batches]
    with Cluster(tmp_path, Tiling(14, 4), seed, **settings) as cluster:
        cluster.run(batches)
    for detections in (in_one_store(batches, settings)[0], cluster.detections):
        assert set().union(*groups(detections).values()) == set(map(str, survivors.detection_id.values()))
