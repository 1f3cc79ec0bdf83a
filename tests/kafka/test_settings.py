import pytest

from tests.support.broker import SASL_PASSWORD, SASL_USER, Broker, free_port
from tests.support.process import run
from tests.support.streams import assert_exactly_once, crowded_rows, invoke, topic_events, write_csv

LOGIN = {"security.protocol": "SASL_PLAINTEXT", "sasl.mechanism": "SCRAM-SHA-512", "sasl.username": SASL_USER}


def login(password=SASL_PASSWORD):
    return [part for key, value in {**LOGIN, "sasl.password": password}.items() for part in ("-X", f"{key}={value}")]


def test_scram_works_from_a_file_a_variable_and_flags_together_and_logs_no_secret(pipeline, broker, tmp_path):
    pipeline.rows = crowded_rows(6, 2)
    table = write_csv(tmp_path / "rows.csv", pipeline.rows)
    invoke("publish", table, "--bootstrap", broker.sasl_bootstrap, "--topic", pipeline.topic, *login())
    config = tmp_path / "settings.toml"
    config.write_text("[kafka]\n" + "".join(f'{key} = "{value}"\n' for key, value in LOGIN.items()))
    arguments = pipeline.consume("--bootstrap", broker.sasl_bootstrap, "--config", config, "-X", "debug=all")
    output = run(*arguments, environment={"STREAM_XMATCH_KAFKA": f"client.id=me sasl.password={SASL_PASSWORD}"})
    assert "SCRAM-SHA-512" in output
    assert SASL_PASSWORD not in output
    pipeline.assert_exactly_once()


def test_a_wrong_password_is_a_clear_error_that_does_not_show_it(pipeline, broker):
    output = run(*pipeline.consume("--bootstrap", broker.sasl_bootstrap, *login("wr0ng guess")), status=1)
    assert "refused the login" in output
    assert "wr0ng" not in output


def test_alerts_may_come_from_one_cluster_and_events_go_to_another(pipeline, broker):
    pipeline.send(crowded_rows(6, 2))
    with Broker() as ours:
        where = "--bootstrap", broker.sasl_bootstrap, *login(), "--events-bootstrap", ours.bootstrap
        run(*pipeline.consume(*where))
        assert_exactly_once(pipeline.state, topic_events(ours, pipeline.events_topic), pipeline.rows)
        invoke("verify", "--state", pipeline.state, "--events-topic", pipeline.events_topic, *where)
    assert pipeline.events_topic not in broker.admin.list_topics(timeout=30).topics


def test_settings_that_would_break_the_guarantees_are_ignored_aloud(pipeline, caplog):
    pipeline.send(crowded_rows(6, 2))
    invoke(*pipeline.consume("-X", "auto.offset.reset=latest", "-X", "enable.auto.commit=true"))
    assert "ignoring the Kafka setting auto.offset.reset" in caplog.text
    pipeline.assert_exactly_once()


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["--topic", "a", "-X", "socket.connection.setup.timeout.ms=1000"], 1, "cannot reach Kafka at 127.0.0.1"),
        (["--topic", "a", "-X", "sasl.pasword=hunter2"], 1, 'No such configuration property: "sasl.pasword"'),
        (["--topic", "a", "-X", "hunter2"], 1, "--kafka takes KEY=VALUE"),
        (["--topic", "events"], 2, "must all differ"),
        (["--topic", "^ztf_.*"], 2, "is not a topic name"),
        (["--topic-pattern", "ztf_("], 2, "not a regular expression"),
        (["--topic", "a", "--events-format", "confluent"], 2, "--events-registry"),
        ([], 2, "give --topic or --topic-pattern"),
    ],
)
def test_a_wrong_setting_is_named(tmp_path, arguments, status, message):
    where = "--bootstrap", f"127.0.0.1:{free_port()}", "--events-topic", "events", "--state", tmp_path / "state"
    output = invoke("consume", *where, *arguments, status=status)
    assert message in output
    assert "hunter2" not in output


@pytest.mark.parametrize("setting", ["message.max.bytes=20000000", "receive.message.max.bytes=2000000"])
def test_our_defaults_give_way_to_a_users_setting(pipeline, setting):
    pipeline.send(crowded_rows(6, 1))
    invoke(*pipeline.consume("-X", setting))
    pipeline.assert_exactly_once()
