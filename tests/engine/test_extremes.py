import tracemalloc

import numpy as np
import pytest

from stream_xmatch._base.limits import MAX_RIVALS
from stream_xmatch._core.detections import Detections
from stream_xmatch._core.ids import Ids
from stream_xmatch._engine import held
from tests.support.skies import Run, sky


def peak_megabytes(function, *arguments):
    tracemalloc.start()
    try:
        function(*arguments)
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("sigma", "span", "step"), [(600, 100, 1.5), (120, 200, 0.33), (60, 40, 0.17)])
def test_a_chain_across_the_sky_is_neither_folded_nor_called_proved(tmp_path, sigma, span, step):
    ra = np.arange(0, span, step)
    ids = np.arange(len(ra))
    with Run(tmp_path) as run:
        run.feed(Detections.build(Ids.from_integers(ids), Ids.from_integers(ids % 2), ra, 0.0, sigma))
        run.refine()
        assert run.objects()["ln_weight"].to_numpy().min() >= 0
        assert not run.objects()["proved"].to_numpy().any()
        run.check()


def test_many_sources_on_the_very_same_position_each_keep_one_object(tmp_path):
    with Run(tmp_path) as run:
        run.feed(sky(np.zeros((1000, 2)), (np.arange(1000) // 100).tolist()))
        assert run.objects()["n_detections"].to_pylist() == [10] * 100


def test_a_pile_of_duplicates_takes_little_memory_and_is_refused_in_the_end(tmp_path):
    size = MAX_RIVALS * 3 // 5
    piles = [sky(np.zeros((size, 2)), [1] * size, ids=range(i * size, (i + 1) * size)) for i in range(3)]
    with Run(tmp_path, duplicate_radius=1.0) as run:
        run.feed(piles[0])
        assert peak_megabytes(run.feed, piles[1]) < 50
        run.feed(piles[2])
        assert (run.counters.stored, [reject.code for reject in run.rejects]) == (2 * size, ["crowded"] * size)
        run.check()


def test_a_late_poor_position_does_not_hold_a_whole_field_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(held, "_PART_DETECTIONS", 1000)
    stars = np.random.default_rng(0).uniform(-300, 300, (500, 2))
    with Run(tmp_path) as run:
        run.feed(
            sky(np.tile(stars, (70, 1)), (np.arange(35_000) // 500).tolist()), sky([0, 9000], [0], 100.0, ids=["x"])
        )
        assert peak_megabytes(run.feed, sky([0, 0], [0], 100.0, ids=["late"])) < 3
        assert run.store.totals.objects == 502  # every star already has that exposure


def test_an_object_keeps_its_id_when_a_duplicate_takes_over_from_its_only_detection(tmp_path):
    with Run(tmp_path, duplicate_radius=1.0) as run:
        events = run.feed(sky([0, 0], [1], ids=[1]), sky([0.1, 0], [1], ids=[2]))
        assert [(event["type"], event["object_id"]) for event in events] == [("created", "1"), ("updated", "1")]
        run.check()


def test_a_follower_goes_with_its_new_leader_when_the_duplicate_radius_shrinks(tmp_path):
    with Run(tmp_path, duplicate_radius=1.0) as run:
        run.feed(sky([[0, 0], [0.05, 0], [0.9, 0]], [1, 1, 1], 0.01))
        run.refine(duplicate_radius=0.1)
        assert run.groups() == [["1", "2"], ["3"]]
        run.check()
