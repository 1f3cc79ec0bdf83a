import numpy as np
import pyarrow as pa
import pytest

from stream_xmatch._base.errors import StoreError
from stream_xmatch._core.ids import Ids
from stream_xmatch._core.settings import Settings
from stream_xmatch._engine.calibration import Calibration
from stream_xmatch._engine.engine import Engine
from stream_xmatch._run.shard.shard import Shard
from stream_xmatch._run.shard.tiling import Tiling
from stream_xmatch._store import keys
from stream_xmatch._store.store import Store
from stream_xmatch._store.stores import open_stores
from stream_xmatch._store.tables import object_tables
from stream_xmatch._tools.inspect.report import meanings, report
from stream_xmatch._tools.simulate.mocks import survey_mock
from stream_xmatch._tools.simulate.scoring import misassigned
from tests.shard.queues import Cluster
from tests.support.skies import CENTRES, Run, random_batches, sky


@pytest.mark.parametrize("seed", range(10))
def test_any_order_of_delivery_gives_the_optimum_of_one_store(tmp_path, seed):
    rng = np.random.default_rng(seed)
    mock = survey_mock(seed, exposures=4, field_arcmin=1.5, density=120, sigma=(0.03, 0.1))
    # A few poor positions reach across several tiles.
    sigma = np.where(rng.uniform(size=len(mock)) < 0.002, 1.5, mock.sigma)
    names = [f"d{i}" if i % 3 else i for i in range(len(mock))]
    detections = sky(mock.xy, mock.exposure.tolist(), sigma, centre=CENTRES[seed % 5], ids=names)
    fixed = {"object_density": 0}
    with Cluster(tmp_path, Tiling(12, 5), seed, **fixed) as cluster, Run(tmp_path / "one", **fixed) as one:
        cluster.run([*random_batches(rng, detections, 12), detections[::7]])
        one.feed(detections)
        assert cluster.groups() == one.groups()
        assert cluster.objects["ln_weight"].to_numpy().sum() == pytest.approx(one.objective(), abs=1e-3)
        assert cluster.counters.rejected == 0
        assert 0 < cluster.stores[-1].totals.detections < 0.8 * len(detections)


def test_a_poor_position_pulls_an_object_out_of_the_middle_of_another_tile(tmp_path):
    tiling = Tiling(5, 9)
    star, poor = sky([[0, 200], [0.1, 200]], [1, 2], centre=(45, 0)), sky([0, -30], [3], 100, centre=(45, 0), ids=[3])
    assert tiling.home(star.ra, star.dec)[0] != tiling.home(poor.ra, poor.dec)[0]
    with Cluster(tmp_path, tiling) as cluster:
        cluster.run([star[:1]])
        cluster.run([star[1:]])
        (name,) = cluster.fold.objects
        assert cluster.stores[-1].totals.objects == 0
        cluster.run([poor])
        assert cluster.fold.objects == {name: {("table", "1"), ("table", "2"), ("table", "3")}}
        assert cluster.counters.handed_over == cluster.counters.adopted == cluster.stores[-1].totals.objects == 1
        with open_stores([tmp_path]) as stores:
            ((found, _),) = meanings(stores, "1", "detection").items()
            assert (str(found), report(stores, found, [])["n_detections"]) == (name, 3)


@pytest.mark.parametrize("seed", range(4))
def test_duplicates_on_both_sides_of_an_edge_are_those_of_one_store(tmp_path, seed):
    rng = np.random.default_rng(seed)
    stars = rng.uniform(-40, 40, (25, 2))
    xy, aliases = (
        np.repeat(stars, 8, axis=0) + rng.normal(0, 0.3, (200, 2)),
        Ids.from_values(f"s{i // 8}" for i in range(200)),
    )
    detections = sky(xy, rng.integers(0, 4, 200).tolist(), survey="ztf", survey_object_id=aliases, centre=CENTRES[seed])
    with Cluster(tmp_path, Tiling(13, 3), seed) as cluster, Run(tmp_path / "one") as one:
        cluster.run(random_batches(rng, detections, 30))
        one.feed(detections)
        assert cluster.groups() == one.groups()
        assert (
            cluster.detections.sort_by("detection_id")["duplicate"]
            == one.detections().sort_by("detection_id")["duplicate"]
        )


def test_a_deep_crowded_sky_loses_no_accuracy_and_its_changelogs_rebuild_it(tmp_path):
    mock = survey_mock(0, field_arcmin=1.2)
    batches = [sky(mock.xy, mock.exposure.tolist(), mock.sigma, centre=CENTRES[4])[rows] for rows in mock.exposures()]
    with Cluster(tmp_path, Tiling(5, 6)) as cluster, Run(tmp_path / "one") as one:
        cluster.run(batches)
        one.feed(*batches)
        labels = cluster.detections.sort_by("detection_id")["object_id"].to_numpy()
        assert misassigned(mock.truth, labels) <= 1.1 * misassigned(mock.truth, one.labels())
        assert cluster.counters.handed_over > 0
        ceded = sum(len(value) // 32 for store in cluster.stores for _, value in store.db.scan(keys.CEDED))
        assert ceded < 15 * cluster.stores[-1].totals.objects  # it follows the objects, not their detections
        for partition, (store, changelog) in enumerate(zip(cluster.stores, cluster.changelogs, strict=True)):
            with Store.open(tmp_path / f"copy{partition}", create=True) as copy:
                copy.restore(changelog.items(), {})
                assert {**dict(copy.db.entries()), keys.FORMAT: 0} == {**dict(store.db.entries()), keys.FORMAT: 0}
                assert copy.totals == store.totals


def test_a_partition_is_not_mistaken_for_a_whole_store(tmp_path):
    with Cluster(tmp_path, Tiling(5, 3)) as cluster:
        cluster.run([sky([0, 0], [1])])
        with pytest.raises(StoreError, match="only `worker` may change"):
            Engine(cluster.stores[0], Settings())
        with pytest.raises(StoreError, match="not partition 0 of 4"):
            Shard(cluster.stores[0], Tiling(5, 4), 0, Calibration(Settings()))
        with pytest.raises(StoreError, match="partition 1, 2"), open_stores([tmp_path / "partition-0"]):
            pass


def test_tiles_keep_their_partitions():
    """Stored partitions depend on this mapping."""
    assert Tiling(5, 17).home(np.arange(8) * 40.0 + 1, np.arange(8) * 20.0 - 70).tolist() == [
        13,
        3,
        10,
        11,
        8,
        15,
        14,
        8,
    ]


def test_the_seam_takes_the_density_that_its_tiles_have_learnt(tmp_path):
    """Its own strips would give a far lower one."""
    mock = survey_mock(0, exposures=8, field_arcmin=14, density=1, transients=2, sigma=(0.02, 0.03))
    detections = mock.detections()
    with Cluster(tmp_path, Tiling(9, 5)) as cluster:
        cluster.run([detections[rows] for rows in mock.exposures()])
        tiles, seam = (
            pa.concat_tables(object_tables(*stores)) for stores in (cluster.stores[:-1], cluster.stores[-1:])
        )
    true_density = 3600 * 2 * 8
    for objects in (tiles, seam):
        latest = objects["last_mjd"].to_numpy() >= detections.mjd.max() - 2
        assert latest.sum() >= 5
        assert true_density / 2.5 < np.median(objects["object_density"].to_numpy()[latest]) < 1.5 * true_density


def test_a_reference_star_keeps_its_motion_through_the_seam(tmp_path):
    gaia = sky([0, -2], [1], 0.001, centre=(45, 0), mjd=57388.5, survey="gaia", motion=[0, 400, 0.1, 0.1])
    alert = sky([0, 2], [1], 0.1, centre=(45, 0), mjd=57388.5 + 3652.5, ids=[2])
    with Cluster(tmp_path, Tiling(5, 9)) as cluster:
        cluster.run([gaia, alert])
        assert cluster.objects["pmdec"].to_pylist() == [pytest.approx(400, abs=0.1)]
