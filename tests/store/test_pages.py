import hpgeom
import numpy as np
import pytest

from stream_xmatch._core.sky import separation_arcsec, unit_vectors
from stream_xmatch._store import cells, filing, keys
from stream_xmatch._store.pages import Pages, walk
from stream_xmatch._store.queries import Cone, holders_of_detection, object_by_id, objects_in_cone
from tests.support.skies import CENTRES, Run, random_batches, sky


@pytest.mark.parametrize("order", [0, 1, 3, 6, 9, 13, 17])
def test_a_disc_as_wide_as_the_narrowest_cell_stays_among_the_neighbours(order):
    rng, nside, radius = np.random.default_rng(order), 2**order, cells.NARROWEST / 2**order / 3600
    # Cells are most distorted along the seams of the polar caps.
    ra = np.concatenate([rng.uniform(0, 360, 1000), rng.normal(0, 2 * radius, 3000) % 360])
    dec = np.concatenate([np.degrees(np.arcsin(rng.uniform(-1, 1, 3000))), 90 - rng.uniform(0, 2 * radius, 1000)])
    centre = hpgeom.angle_to_pixel(nside, ra, dec)
    allowed = np.column_stack([centre, hpgeom.neighbors(nside, centre)])
    up, east, north = unit_vectors(ra, dec), unit_vectors(ra + 90, 0 * dec), unit_vectors(ra, dec + 90)
    for turn in np.linspace(0, 2 * np.pi, 48):
        rim = up * np.cos(np.radians(radius)) + (east * np.cos(turn) + north * np.sin(turn)) * np.sin(
            np.radians(radius)
        )
        assert (allowed == hpgeom.vector_to_pixel(nside, *rim)[:, None]).any(axis=1).all()


@pytest.mark.parametrize("centre", CENTRES)
def test_every_object_is_found_through_splits_tiers_and_sealed_logs(tmp_path, monkeypatch, centre):
    monkeypatch.setattr(filing, "PAGE_OBJECTS", 5)
    monkeypatch.setattr(filing, "SEAL_SPREAD", 3)
    monkeypatch.setattr(filing, "SEAL_FROM", 2)
    rng = np.random.default_rng(0)
    stars = rng.normal(size=(80, 2)) * 10 ** rng.uniform(0, 3.5, (80, 1))
    sigma = np.where(rng.uniform(size=800) < 0.03, 10 ** rng.uniform(0, 2.7, 800), 0.1)
    xy = np.tile(stars, (10, 1)) + rng.normal(size=(800, 2)) * sigma[:, None]
    with Run(tmp_path) as run:
        for batch in random_batches(rng, sky(xy, (np.arange(800) // 80).tolist(), sigma, centre=centre), 60):
            run.feed(batch)
        run.check()
        pages = [page for page, _ in walk(run.store.db)]
        assert len({page >> 56 for page in pages}) == cells.TIERS
        assert max(page & 31 for page in pages) > 11
        objects = run.objects()
        ids, means = objects["object_id"].to_numpy(), unit_vectors(objects["ra"].to_numpy(), objects["dec"].to_numpy())
        for radius in (0.5, 7, 90, 2000, 648_000):
            cone = Cone(*centre, radius)
            expected = ids[separation_arcsec(means, cone.vector) <= radius]
            assert sorted(objects_in_cone(run.store, cone)[0]["id"]) == sorted(expected)
        for object_id, members in list(run.fold.objects.items())[::5]:
            assert {str(name) for name in object_by_id(run.store, int(object_id))[1]["id"]} == {n for _, n in members}
            assert holders_of_detection(run.store, min(members)[1]) == {"table": int(object_id)}
        # No log entry outlives its page's count of them.
        headers = Pages(run.store.db, [])
        headers.load(np.array(pages))
        assert sum(headers.logs.values()) == len(list(run.store.db.scan(keys.LOG)))


def test_an_object_that_leaves_its_page_takes_its_history_and_seals_nothing_else(tmp_path):
    stars = np.array([[100.0, 100.0], [130.0, 100.0], [100.0, 130.0], [70.0, 100.0]])
    with Run(tmp_path) as run:
        run.feed(sky(stars, [1] * 4, 0.05, ids=list("abcd")))
        logs = dict(run.store.db.scan(keys.LOG))
        run.feed(sky(stars[0], [2], 2.0, ids=["poor"]))
        run.check()
        assert len({page >> 56 for page, _ in walk(run.store.db)}) == 2
        assert len(list(run.store.db.scan(keys.CHUNK))) == 1
        assert logs.items() < dict(run.store.db.scan(keys.LOG)).items()
        assert sorted(len(object_by_id(run.store, n)[1]) for n in range(1, 5)) == [1, 1, 1, 2]


def test_a_step_reads_only_the_pages_near_it(tmp_path, monkeypatch):
    with Run(tmp_path) as run:
        run.feed(sky(np.random.default_rng(0).uniform(-300, 300, (20_000, 2)), [1] * 20_000, 0.02))
        sizes, get_all = [], run.store.db.get_all
        monkeypatch.setattr(run.store.db, "get_all", lambda names: sizes.extend(got := get_all(names)) or got)
        run.feed(sky([100, 100], [2], 0.02, ids=["new"]))
        assert 0 < sum(len(value) for value in sizes if value) < 60_000
