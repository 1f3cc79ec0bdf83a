"""A sharded sky gives what one store would."""

import numpy as np
import pyarrow as pa
import pytest

from stream_xmatch._core.detections import Detections
from stream_xmatch._store.stores import open_stores
from stream_xmatch._store.tables import detection_tables, object_tables
from stream_xmatch._tools.simulate.mocks import survey_mock
from stream_xmatch._tools.simulate.scoring import misassigned
from tests.cluster.chaos import hand_over_a_deep_object
from tests.cluster.sharded import QUICK, Sharded, by_exposure, fields
from tests.support.skies import CENTRES, sky
from tests.support.streams import invoke, write_csv

DEEP = survey_mock(0)
# Each store learns its own density, so objectives are the same only where it is given.
GIVEN = ("--object-density", 0)


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    """The deep mock on a corner of tiles, shallow fields on edges and both poles, and what one `replay` makes of it."""
    deep = sky(DEEP.xy, DEEP.exposure.tolist(), DEEP.sigma, centre=CENTRES[4])
    shallow = fields(CENTRES[:4], seed=1, first_id=len(DEEP) + 1, field_arcmin=1.5)
    batches, folder = by_exposure(Detections.concat([deep, *shallow])), tmp_path_factory.mktemp("replayed")
    d = Detections.concat(batches)
    columns = d.detection_id.numbers, d.exposure_id.numbers, d.ra, d.dec, d.ra_err, 60000 + d.exposure_id.numbers
    table = write_csv(folder / "sky.csv", zip(*(column.tolist() for column in columns), strict=True))
    invoke("replay", table, "--state", folder / "state", "--batch-size", 1000, *GIVEN)
    with open_stores([folder / "state"]) as stores:
        return batches, pa.concat_tables(detection_tables(*stores)), pa.concat_tables(object_tables(*stores))


def proved_weights(detections, objects):
    """ln W of each proved object, by its members."""
    groups = detections.group_by("object_id").aggregate([("detection_id", "list")]).to_pydict()
    members = dict(zip(groups["object_id"], map(frozenset, groups["detection_id_list"]), strict=True))
    return {members[row["object_id"]]: row["ln_weight"] for row in objects.to_pylist() if row["proved"]}


def wrong_in_deep_field(detections):
    return misassigned(DEEP.truth, detections.sort_by("detection_id")["object_id"].to_numpy()[: len(DEEP)])


@pytest.mark.parametrize("workers", [1, 4])
def test_any_number_of_workers_matches_as_well_as_one_replay(broker, tmp_path, replayed, workers):
    batches, one_detections, one_objects = replayed
    # One lane keeps the replay's order of exposures. Order alone moves the count of errors by some percent.
    patient = QUICK | {"session.timeout.ms": 30_000}  # a busy worker must not lose its share
    with Sharded(broker, tmp_path, partitions=8, settings=patient, lanes=1) as sharded:
        for disk in "abcd"[:workers]:
            sharded.start(sharded.work(disk, "--batch-size", 500, *GIVEN))
        sharded.start(sharded.route("--batch-size", 1000))
        sharded.wait_for_members(workers)
        sharded.send(batches, each=100)
        sharded.drain()
        sharded.stop()
        sharded.assert_exactly_once()
        detections, objects = sharded.tables()
        with open_stores([sharded.folder]) as stores:
            assert all(store.totals.detections for store in stores)
            assert stores[-1].totals.adopted > 0
            assert len({store.path.parent for store in stores}) == workers

    ours, theirs = proved_weights(detections, objects), proved_weights(one_detections, one_objects)
    both = set().union(*ours) & set().union(*theirs)
    ours, theirs = ({group: weight for group, weight in side.items() if group & both} for side in (ours, theirs))
    assert ours.keys() == theirs.keys()
    assert sum(ours.values()) == pytest.approx(sum(theirs.values()), abs=0.01)
    shallow = len(detections) - len(DEEP)
    assert np.count_nonzero(np.array([*both]) > len(DEEP)) > 0.99 * shallow
    wrong, one_wrong = wrong_in_deep_field(detections), wrong_in_deep_field(one_detections)
    print(f"{workers} workers: {len(ours):,} objects proved in both; {wrong} misassigned against {one_wrong}")
    # Where steps begin and end depends on the machine's speed, so allow two sigma of a count.
    assert wrong <= one_wrong + 2 * one_wrong**0.5


def test_an_object_larger_than_kafkas_default_message_changes_owner(broker, tmp_path):
    with Sharded(broker, tmp_path, partitions=9, order=5) as sharded:
        hand_over_a_deep_object(sharded, 40_000)


def test_workers_learn_the_errors_together_and_remove_a_bad_visits_offset(broker, tmp_path):
    mock = survey_mock(0, exposures=12, field_arcmin=4, density=20)
    xy = mock.xy + np.outer(mock.exposure == 7, [1.5, 0])
    with Sharded(broker, tmp_path, order=11, lanes=1) as sharded:
        sharded.run(*by_exposure(sky(xy, mock.exposure.tolist(), mock.sigma / 5)), more=("--batch-size", 100))
        sharded.assert_exactly_once()
        labels = sharded.tables()[0].sort_by("detection_id")["object_id"].to_numpy()
    assert misassigned(mock.truth, labels) <= 10
