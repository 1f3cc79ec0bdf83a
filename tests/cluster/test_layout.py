"""What all the processes of a sky must agree on, and the topics that it cannot do without."""

import json
import shutil

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import NewPartitions, ResourceType

from stream_xmatch._base.control import Control
from stream_xmatch._base.errors import SettingsError
from stream_xmatch._core.settings import PRESET_DENSITY, Settings
from stream_xmatch._run.cluster import agreements
from stream_xmatch._run.cluster.layout import VERSION, Layout
from stream_xmatch._run.kafka.cluster import Cluster
from tests.cluster.sharded import Sharded, configure, fields
from tests.promises.record_layout import ztf_models
from tests.promises.test_releases import RELEASES, STORE_FORMATS
from tests.support.skies import CENTRES, sky
from tests.support.streams import invoke


def layout_of(sharded):
    return Layout(Cluster(sharded.broker.bootstrap, {}, Control()), sharded.name, sharded.partitions, 12)


def both_refuse(sharded, text, *more):
    for arguments in (sharded.route("--stop-at-end", *more), sharded.work("a", "--stop-at-end", *more)):
        assert text in invoke(*arguments, status=1)


def delete_records(sharded, topic, partition):
    [answer] = sharded.broker.admin.delete_records([TopicPartition(topic, partition, -1)]).values()
    return answer.result(60)


def test_another_partition_count_or_tiling_is_refused_and_none_need_be_given(sharded):
    layout_of(sharded)
    both_refuse(sharded, "has --partitions 4, not 5", "--partitions", 5)
    both_refuse(sharded, "has --tile-order 12, not 5", "--tile-order", 5)
    again = Layout(Cluster(sharded.broker.bootstrap, {}, Control()), sharded.name, None, None)
    assert (again.tiling.partitions, again.tiling.order) == (4, 12)


def test_the_first_record_of_a_key_wins(sharded):
    first, second = layout_of(sharded), layout_of(sharded)
    assert first.agree("answer", 1) == 1
    producer = sharded.broker.producer()
    producer.produce(f"{sharded.name}.layout", "2", "answer")
    producer.flush(60)
    assert second.agree("answer", 3) == 1
    assert first.id == second.id


def test_partitions_that_are_added_stop_routers_and_workers(sharded):
    processes = sharded.start(sharded.route()), sharded.start(sharded.work())
    sharded.wait_for_members(1)
    sharded.wait_for_members(1, "routers")
    sharded.broker.admin.create_partitions([NewPartitions(sharded.name, 6)])[sharded.name].result(60)
    for process in processes:
        assert process.wait() == 1
        assert "has 6 partitions, and the sky is laid out for 4" in process.output
    both_refuse(sharded, "has 6 partitions")


@pytest.mark.parametrize("suffix", ["", ".changelog"])
def test_a_topic_that_was_deleted_is_not_made_again(sharded, suffix):
    layout_of(sharded)
    sharded.broker.delete_topic(name := sharded.name + suffix)
    both_refuse(sharded, f"topic {name} was deleted.")
    sharded.broker.create_topic(name, 4)
    both_refuse(sharded, f"topic {name} was deleted and made again")


def test_a_running_worker_stops_when_its_changelog_is_deleted(sharded):
    worker = sharded.start(sharded.work())
    sharded.wait_until(lambda: len(sharded.committed("workers")) == 4, "the first steps")
    sharded.broker.delete_topic(sharded.changelog)
    assert worker.wait() == 1
    assert f"topic {sharded.changelog} was deleted" in worker.output


def test_a_topic_in_other_use_or_without_its_layout_is_left_alone(sharded):
    sharded.broker.send(sharded.broker.create_topic(sharded.name), [b"someone's"])
    both_refuse(sharded, "describes no sky")
    assert [message.value() for message in sharded.broker.read(sharded.name)] == [b"someone's"]


def test_a_changelog_that_would_expire_is_refused(sharded):
    sharded.broker.create_topic(sharded.changelog, 4, {"cleanup.policy": "compact,delete"})
    both_refuse(sharded, "set it to compact")


def test_a_newer_layout_is_refused(sharded):
    topic = sharded.broker.create_topic(f"{sharded.name}.layout", 1, {"retention.ms": "-1"})
    producer = sharded.broker.producer()
    producer.produce(topic, json.dumps({"version": VERSION + 1}), "sky")
    producer.flush(60)
    both_refuse(sharded, "upgrade stream-xmatch")


def test_lost_input_or_lost_changelog_entries_are_refused(sharded):
    first, second = fields(exposures=2)
    sharded.run(first)
    layout = layout_of(sharded)
    configure(sharded.broker, ResourceType.TOPIC, sharded.changelog, {"cleanup.policy": "delete"})
    sharded.wait_until(lambda: delete_records(sharded, sharded.changelog, 1), "the deletion")
    configure(sharded.broker, ResourceType.TOPIC, sharded.changelog, {"cleanup.policy": "compact"})
    name = sharded.changelog
    sharded.wait_until(lambda: layout.cluster.topic_config(name)["cleanup.policy"] == "compact", "the setting")
    assert "[1] has lost the entries before" in invoke(*sharded.work("empty", "--stop-at-end"), status=1)
    sharded.send([second])
    invoke(*sharded.route("--stop-at-end"))
    delete_records(sharded, sharded.name, 2)
    assert "[2] has lost messages" in invoke(*sharded.work("a", "--stop-at-end"), status=1)


def agree_on_settings(layout, settings):
    return agreements.agree_on_calibration(layout, settings).settings


def test_settings_are_compared_by_their_effect(sharded):
    first = Settings(survey="ztf", error_floor=0.4)
    assert agree_on_settings(layout_of(sharded), first) == first
    layout = layout_of(sharded)
    for same in (
        Settings(),
        Settings(prior="size"),
        Settings(object_density="auto"),
        Settings(surveys={"ztf": {"error_floor": 0.4, "error_scale": 0.7}}),
    ):
        assert agree_on_settings(layout, same) == first
    assert agree_on_settings(layout, Settings(column_budget=7)).column_budget == 7
    for other, text in [
        (Settings(prior="flat"), "prior is size there, not flat"),
        (Settings(error_floor=0.4), "error_floor of survey 'rubin' is 0.16 there"),
        (Settings(survey="plates", error_scale=2), "error_scale of survey 'plates' is learnt there, not 2.0"),
        (Settings(object_density=10), "object_density is auto there, not 10.0"),
    ]:
        with pytest.raises(SettingsError, match=text):
            agree_on_settings(layout, other)


@pytest.mark.parametrize("commit", STORE_FORMATS)
def test_a_sky_that_a_release_began_keeps_its_defaults_when_there_are_newer_ones(sharded, commit, monkeypatch):
    recorded = json.loads((RELEASES / f"{commit}-layout.json").read_text())
    for key, value in recorded["records"].items():
        layout_of(sharded).agree(key, value)
    monkeypatch.setattr(agreements, "EDITION", agreements.EDITION + 1)
    sharded.run(sky([0, 0], [1], survey="ztf", mjd=60000.0))
    assert ztf_models(sharded)[0].items() >= recorded["ztf"].items()


def test_a_new_sky_records_its_edition(sharded, monkeypatch):
    first = agreements.agree_on_calibration(layout_of(sharded), Settings()).edition
    monkeypatch.setattr(agreements, "EDITION", first + 1)
    assert agreements.agree_on_calibration(layout_of(sharded), Settings()).edition == first
    assert layout_of(sharded).records["edition"] == first


def test_later_workers_take_the_first_ones_settings_and_all_partitions_one_density(sharded):
    sharded.run(sky([0, 0], [1], survey="ztf"), more=["--prior", "flat"])
    sharded.run(*fields(CENTRES[:2], exposures=1))
    with sharded.opened("a") as stores:
        assert {(store.model.prior, store.model.object_density) for store in stores} == {("flat", PRESET_DENSITY)}
    assert "prior is flat there, not size" in invoke(*sharded.work("b", "--prior", "size"), status=1)


def test_a_sky_has_one_events_topic_until_that_is_deleted(sharded):
    sharded.run(sky([0, 0], [1]))
    old, other = sharded.events_topic, ("--stop-at-end", "--events-topic", f"other-{sharded.name}")
    assert f"publishes to topic {old}" in invoke(*sharded.work("a", *other), status=1)
    sharded.broker.delete_topic(old)
    assert "was deleted since" in invoke(*sharded.work("a", "--stop-at-end"), status=1)
    assert "did not publish" in invoke(*sharded.work("a", "--events-topic", sharded.alerts), status=1)
    sharded.events_topic = other[-1]
    sharded.run(sky([0, 0], [2], ids=[2]))
    assert [event["version"] for event in sharded.events()] == [2]
    assert "1 events, each once" in sharded.verify("--partial")


def test_a_folder_of_another_sky_or_of_one_store_is_refused(sharded, broker, tmp_path):
    sharded.run(sky([0, 0], [1]))
    with Sharded(broker, tmp_path) as other:
        assert "is not part of this sky" in invoke(*other.work("a"), status=1)
        assert "is itself a store" in invoke(*other.work("a/partition-0"), status=1)
    shutil.rmtree(sharded.folder / "a/partition-1")
    shutil.copytree(sharded.folder / "a/partition-0", sharded.folder / "a/partition-1")
    assert "is that of partition 0" in invoke(*sharded.work("a", "--stop-at-end"), status=1)


def test_the_skys_own_topics_are_no_input_or_output(sharded):
    assert "must differ" in invoke(*sharded.route("--topic", sharded.changelog), status=2)
    assert "must differ" in invoke(*sharded.work("a", "--events-topic", sharded.name), status=2)
    assert "sky's own topics" in invoke(*sharded.route("--dead-letter-topic", sharded.name), status=2)
