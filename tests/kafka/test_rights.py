"""Every command over TLS, with exactly the rights that the manual lists, and with one too few."""

import re
from functools import partial

import pytest

from stream_xmatch._run.kafka.cluster import COMPACTED
from tests.cluster.sharded import Sharded, fields
from tests.dashboard.test_topics import dashboard
from tests.support.clusters import Guarded
from tests.support.process import ROOT, Fault, run
from tests.support.skies import CENTRES
from tests.support.streams import Pipeline, crowded_rows, good_ids, totals, write_csv

ROWS = crowded_rows(12, 4, bad_every=7)
WARNING = re.compile("WARNING: (?!set aside)")
KINDS = {"topic": "topic", "group": "group", "id": "transactional id"}


@pytest.fixture(scope="module")
def guarded(started):
    return started(Guarded)


def documented(command, **names):
    """The command's rights in the manual's table, as `Guarded.login` takes them."""
    page = (ROOT / "docs/operations.md").read_text().partition("### Rights")[2].partition("\n#")[0]
    rights = []
    for commands, operations, resources in re.findall(r"(?m)^\| (`.*?) \| (.*?) \| (.*?) \|$", page):
        if f"`{command}`" in commands:
            kind = next((kind for kind, words in KINDS.items() if resources.lower().startswith(words)))
            for name in re.findall("`(.*?)`", resources):
                name = re.sub("[A-Z_]{3,}", lambda word: names[word[0]], name)
                rights += [f"{operation} {kind} {name}" for operation in operations.split(", ")]
    assert rights
    return rights


def flags(broker, rights, **changes):
    settings = {key: value for key, value in (broker.login(*rights) | changes).items() if value}
    return [
        "--bootstrap",
        broker.secure,
        *(word for item in settings.items() for word in ("-X", "{}={}".format(*item))),
    ]


def prepared(broker, folder):
    pipeline = Pipeline(broker, folder)
    broker.create_topic(pipeline.events_topic), broker.create_topic(pipeline.dead_topic)
    names = {"ALERTS": pipeline.topic, "EVENTS": pipeline.events_topic, "REJECTS": pipeline.dead_topic, "STORE_ID": "*"}
    names["OBJECTS"] = broker.create_topic(f"objects-{pipeline.topic}", config=COMPACTED)
    names |= {name: broker.create_topic(f"{name.lower()}-{pipeline.topic}") for name in ("MATCHES", "CONTROL")}
    return pipeline, names


def optional_topics(names, *which):
    return [word for name in which for word in (f"--{name.lower()}-topic", names[name])]


def test_publish_consume_verify_and_the_dashboard_need_no_more(guarded, tmp_path):
    pipeline, names = prepared(guarded, tmp_path)
    pipeline.send(ROWS[:24])
    published = [row for row in ROWS[24:] if good_ids([row])]
    pipeline.rows, table = pipeline.rows + published, write_csv(tmp_path / "rows.csv", published)
    more = "--batch-size", 10, "--duplicate-radius", 0, *optional_topics(names, "OBJECTS", "MATCHES", "CONTROL")
    consume = pipeline.consume(*more, *flags(guarded, documented("consume", **names)))
    reader = flags(guarded, documented("verify", **names))
    nothing = "--survey", "table", "--detection", "absent"
    outputs = [
        run("publish", table, "--topic", pipeline.topic, *flags(guarded, documented("publish", **names))),
        run("withdraw", *optional_topics(names, "CONTROL"), *nothing, *flags(guarded, documented("withdraw", **names))),
        run(*consume, fault=Fault("delivered"), status=-9),
        run(*consume),
        run(*consume),
        run("verify", "--state", pipeline.state, "--events-topic", pipeline.events_topic, *reader),
    ]
    assert not WARNING.search("".join(outputs))
    pipeline.assert_exactly_once()
    with dashboard(guarded, pipeline.events_topic, *flags(guarded, documented("dashboard", **names))) as reaches:
        reaches(events=totals(pipeline.state).events, state="current")


def test_a_surveys_read_only_account_is_enough_for_its_alerts(guarded, tmp_path):
    pipeline = Pipeline(guarded, tmp_path)
    theirs = flags(guarded, ["Read topic alerts-*"])
    consume = pipeline.consume(
        *theirs, "--events-bootstrap", guarded.bootstrap, "--topic-pattern", f"{pipeline.topic}.*", topic=False
    )
    for rows in (ROWS[:20], ROWS[20:]):
        pipeline.send(rows)
        assert not WARNING.search(run(*consume))
    pipeline.assert_exactly_once()


def sky_names(sharded):
    return {
        "ALERTS": sharded.alerts,
        "EVENTS": sharded.events_topic,
        "SKY": sharded.name,
        "OBJECTS": f"{sharded.name}-objects",
        "MATCHES": f"{sharded.name}-matches",
        "CONTROL": f"{sharded.name}-control",
    }


def test_routers_and_workers_need_no_more(guarded, tmp_path):
    with Sharded(guarded, tmp_path) as sharded:
        create = [f"Create topic {sharded.name}*", f"Create topic {sharded.events_topic}"]
        route, work = (
            flags(guarded, documented(command, **sky_names(sharded)) + create) for command in ("route", "worker")
        )
        route += optional_topics(sky_names(sharded), "MATCHES", "CONTROL")
        work += optional_topics(sky_names(sharded), "OBJECTS", "MATCHES")
        for disk, batch in zip("aab", fields(CENTRES[:2], exposures=3), strict=True):
            sharded.send([batch])
            assert "WARNING" not in run(*sharded.route("--stop-at-end", *route)) + run(
                *sharded.work(disk, "--stop-at-end", *work)
            )
        sharded.assert_exactly_once()


def assert_each_right_is_named_when_it_is_missing(broker, rights, command, optional=()):
    for right in rights:
        operation, kind, name = right.split()
        if right not in optional:
            output = run(*command(flags(broker, set(rights) - {right})), status=1)
            assert re.search(rf"needs [\w ]*{operation}[\w ]* on {KINDS[kind]} {name.rstrip('*')}", output), (
                right,
                output,
            )


def test_consume_names_a_missing_right_at_its_first_start(guarded, tmp_path):
    pipeline, names = prepared(guarded, tmp_path)
    rights = documented("consume", **names)
    optional = [right for right in rights if " group " in right]
    consume = partial(pipeline.consume, *optional_topics(names, "OBJECTS", "MATCHES", "CONTROL"))
    assert_each_right_is_named_when_it_is_missing(guarded, rights, lambda login: consume(*login), optional)
    absent = pipeline.consume("--events-topic", "absent", *flags(guarded, [*rights, "Read topic absent"]))
    assert "needs Create on topic absent" in run(*absent, "--state", tmp_path / "other", status=1)
    hidden = pipeline.consume("--topic-pattern", "alerts-.*", *flags(guarded, rights[1:]), topic=False)
    assert "none on which the login has Read" in run(*hidden, status=1)


@pytest.mark.parametrize("command", ["route", "worker"])
def test_the_sky_names_a_missing_right(guarded, tmp_path, command):
    with Sharded(guarded, tmp_path) as sharded:
        objects = optional_topics(sky_names(sharded), "OBJECTS", "MATCHES")
        route = partial(sharded.route, *optional_topics(sky_names(sharded), "MATCHES", "CONTROL"))
        sharded.run(*fields(CENTRES[:1], exposures=1), more=objects)
        sharded.send(fields(CENTRES[:1], exposures=1, first_id=5000))
        guarded.create_topic(sky_names(sharded)["CONTROL"])
        rights = documented(command, **sky_names(sharded))
        start = route if command == "route" else partial(sharded.work, "a", *objects)
        optional = [right for right in rights if right.startswith("Delete")]
        assert_each_right_is_named_when_it_is_missing(
            guarded, rights, lambda login: start("--stop-at-end", *login), optional
        )


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({"security.protocol": None}, "set -X security.protocol"),
        ({"security.protocol": "SASL_PLAINTEXT"}, "listener speaks SASL_PLAINTEXT"),
        ({"ssl.ca.location": None}, "-X ssl.ca.location=FILE"),
        ({"ssl.ca.location": "absent.pem"}, "ssl.ca.location is absent.pem, which does not exist"),
        ({"sasl.mechanism": None}, "GSSAPI is the default"),
    ],
)
def test_a_wrong_way_to_connect_is_explained(guarded, tmp_path, changes, advice):
    login = flags(guarded, [], **changes, **{"socket.connection.setup.timeout.ms": 1000})
    assert advice in run(*Pipeline(guarded, tmp_path).consume(*login), status=1)
