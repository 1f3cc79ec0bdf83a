import json
import signal

from stream_xmatch._io.alerts.compact import encode_batch
from stream_xmatch._run.shard.tiling import Tiling
from tests.cluster.sharded import fields
from tests.support.broker_registry import Registry
from tests.support.packets import RUBIN_SCHEMA, RUBIN_SCHEMA_ID, rubin_packet, ztf_packet
from tests.support.process import wait_until
from tests.support.skies import sky
from tests.support.streams import invoke


def test_each_detection_goes_to_the_partition_of_its_tile(sharded):
    sharded.send(fields(), each=33)
    assert f"Routed {len(sharded.sent):,} detections" in invoke(*sharded.route("--stop-at-end"))
    assert "Routed 0 detections" in invoke(*sharded.route("--stop-at-end"))
    assert sorted(sharded.routed()) == sorted(sharded.sent)
    batches = [*sharded.routed_batches()]
    assert {partition for partition, _ in batches} == {0, 1, 2}
    assert all((Tiling(12, 4).home(batch.ra, batch.dec) == partition).all() for partition, batch in batches)


def test_what_is_unusable_is_set_aside_once_with_its_bytes_and_the_rest_keeps_its_arrival_time(sharded):
    beyond_the_pole, no_error = ztf_packet(2, 1, 10.0, 95.0), sky([9, 9], [1], float("nan"), ids=["vague"])
    sharded.broker.send(sharded.alerts, [ztf_packet(1), b"junk", beyond_the_pole, encode_batch(no_error)])
    arrived = {message.timestamp()[1] for message in sharded.broker.read(sharded.alerts)}
    assert "Set 2 records aside" in invoke(*sharded.route("--stop-at-end"))
    sharded.broker.send(sharded.name, [b"SXH1 and no hand-over"])
    assert "2 rejected" in invoke(*sharded.work("a", "--stop-at-end"))
    rejects = {(reject["origin"].partition("[")[0], reject["code"]): reject["payload"] for reject in sharded.rejects()}
    assert len(sharded.rejects()) == 4
    assert rejects == {
        (sharded.alerts, "foreign"): b"junk",
        (sharded.alerts, "position"): beyond_the_pole,
        (sharded.name, "error"): encode_batch(no_error),
        (sharded.name, "foreign"): b"SXH1 and no hand-over",
    }
    [event] = sharded.events()
    assert event["received_at_ms"] in arrived
    assert event["decided_at_ms"] >= event["received_at_ms"]


def test_a_run_with_nothing_usable_fails(sharded):
    sharded.broker.send(sharded.alerts, [b"junk"])
    assert "nothing that was read is usable" in invoke(*sharded.route("--stop-at-end"), status=1)


def test_a_router_waits_for_a_schema_and_skips_nothing(sharded, tmp_path):
    sharded.broker.send(sharded.alerts, [rubin_packet(number, number) for number in range(1, 7)])
    with Registry() as registry:
        arguments = sharded.route("--schema-registry", registry.url, "--stop-at-end")
        router = sharded.start(arguments, environment={"XDG_CACHE_HOME": str(tmp_path)})
        router.wait_for_output("waiting for an alert schema")
        registry.schemas[RUBIN_SCHEMA_ID] = json.dumps(RUBIN_SCHEMA)
        assert router.wait() == 0
    assert sorted(sharded.routed()) == [("rubin", str(number)) for number in range(1, 7)]


def test_a_pattern_takes_up_new_topics_and_never_the_skys_own(sharded):
    sharded.run(sky([0, 0], [1], ids=[1]))
    router = sharded.start(sharded.route("--topic-pattern", f".*{sharded.name}.*", topic=False))
    router.wait_for_output("reading topic")
    sharded.broker.send(sharded.broker.create_topic(f"later-{sharded.name}"), [ztf_packet(7)])
    sharded.wait_until(lambda: ("ztf", "7") in sharded.routed(), "the new topic")
    sharded.stop()
    assert router.output.count("reading topic") == 2
    assert sharded.rejects() == []


def test_only_the_first_router_can_skip_old_alerts(sharded):
    sharded.send([sky([0, 0], [1], ids=[1])])
    invoke(*sharded.route("--stop-at-end", "--from-latest"))
    sharded.send([sky([0, 0], [2], ids=[2], survey="plates")])
    sharded.send([sky([0, 0], [3], ids=[3])])
    invoke(*sharded.route("--stop-at-end", "--from-latest", "--survey", "named"))
    assert sorted(sharded.routed()) == [("named", "3"), ("plates", "2")]


def test_alerts_that_expired_unread_or_a_topic_made_again_need_accept_gap(sharded):
    arguments = sharded.route("--stop-at-end")
    invoke(*arguments)
    for number in (1, 2):
        sharded.send([sky([0, 0], [number], ids=[number])])
    sharded.broker.expire(sharded.alerts, 1, partitions=[0])
    assert "unread alerts expired" in invoke(*arguments, status=1)
    invoke(*arguments, "--accept-gap")
    invoke(*arguments)

    sharded.broker.delete_topic(sharded.alerts)
    assert "has no topic" in invoke(*arguments, status=1)
    sharded.broker.create_topic(sharded.alerts)
    sharded.send([sky([0, 0], [3], ids=[3])])
    assert "deleted and made again" in invoke(*arguments, status=1)
    invoke(*arguments, "--accept-gap")
    invoke(*arguments)
    assert sorted(sharded.routed()) == [("table", "2"), ("table", "3")]


def test_accept_gap_covers_only_what_was_missing_at_the_start(sharded):
    invoke(*sharded.route("--stop-at-end"))
    router = sharded.start(sharded.route("--accept-gap"))
    sharded.send([sky([0, 0], [1], ids=[1])])
    sharded.wait_until(lambda: sharded.has_read("routers"), "the first alert")
    router.send(signal.SIGSTOP)
    group = sharded.group("routers")
    wait_until(lambda: not sharded.broker.admin.describe_consumer_groups([group])[group].result(30).members)
    sharded.send([sky([0, 0], [2], ids=[2])])
    sharded.broker.expire(sharded.alerts)
    router.send(signal.SIGCONT)
    assert router.wait() == 1
    assert "--accept-gap to go on" in router.output


def test_accept_gap_does_not_cover_a_topic_that_is_deleted_later(sharded):
    router = sharded.start(sharded.route("--accept-gap"))
    sharded.wait_for_members(1, "routers")
    sharded.broker.delete_topic(sharded.alerts)
    assert router.wait() == 1
    assert f"topic {sharded.alerts} was deleted" in router.output


def test_a_topic_that_appeared_and_began_to_expire_while_no_router_ran_is_a_gap(sharded):
    arguments = sharded.route("--topic-pattern", f"{sharded.alerts}.*", "--stop-at-end", topic=False)
    invoke(*arguments)
    tonight = sharded.broker.create_topic(f"{sharded.alerts}-tonight", partitions=1)
    sharded.broker.send(tonight, [ztf_packet(1), ztf_packet(2)])
    sharded.broker.expire(tonight, 1)
    assert "unread alerts expired" in invoke(*arguments, status=1)
    invoke(*arguments, "--accept-gap")
    invoke(*arguments)
    assert sharded.routed() == [("ztf", "2")]


def test_one_file_of_settings_serves_routers_and_workers(sharded):
    settings = "socket.timeout.ms=90000", "message.timeout.ms=300000", "message.max.bytes=300000000"
    flags = [word for setting in (*settings, "reconnect.backoff.ms=2000") for word in ("-X", setting)]
    sharded.send([sky([0, 0], [1], ids=[1])])
    invoke(*sharded.route("--stop-at-end", *flags))
    invoke(*sharded.work("a", "--stop-at-end", *flags))
    sharded.assert_exactly_once()
