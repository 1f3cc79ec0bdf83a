"""Answers, read with none of the product's code, and what must hold of them."""

import io
import json

import fastavro
import pytest

from tests.support.process import ROOT

SCHEMA = fastavro.parse_schema(json.loads((ROOT / "schemas" / "match_answer.avsc").read_text()))


def topic_answers(broker, topic):
    answers = []
    for message in broker.read(topic):
        value = message.value()
        answer = json.loads(value) if value[:1] == b"{" else fastavro.schemaless_reader(io.BytesIO(value), SCHEMA)
        assert message.key().decode() == f"{answer['survey']}:{answer['detection_id']}"
        answers.append(answer)
    return answers


def last_answers(answers):
    return {(answer["survey"], answer["detection_id"]): answer for answer in answers}


def assert_answers_equal(answers, detections):
    """The last answer for each detection says what the store's table does, and no other is in an object."""
    last = last_answers(answers)
    for row in detections.to_pylist():
        answer = last.pop((row["survey"], str(row["detection_id"])))
        assert answer["object_id"] == str(row["object_id"]), (answer, row)
        assert answer["runner_up"] == (row["runner_up"] and str(row["runner_up"]))
        assert answer["probability"] == pytest.approx(row["probability"], abs=1e-6)
        assert (answer["status"] == "duplicate") == row["duplicate"]
        assert (answer["ra"], answer["dec"]) == (row["ra"], row["dec"])
    assert {answer["status"] for answer in last.values()} <= {"set_aside", "withdrawn"}
