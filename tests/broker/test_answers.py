"""An answer for each detection, with its object's names, in files, from Python and over HTTP."""

import json
import threading
import urllib.request

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import stream_xmatch as sx
from tests.dashboard.samples import fetch, served_store
from tests.dashboard.test_server import ask
from tests.support import packets
from tests.support.answers import assert_answers_equal, last_answers
from tests.support.streams import crowded_rows, file_events, invoke, write_csv

ZTF = {"survey": "ztf", "detection_id": [1], "exposure_id": 1, "survey_object_id": "ZTF20aaelulu"}
RUBIN = {"survey": "rubin", "detection_id": [1], "exposure_id": 1, "survey_object_id": 2**60 + 1}
PLACE = {"ra": 10.0, "dec": 5.0, "sigma": 0.1, "mjd": 60000.0}


def test_each_row_gets_one_answer_and_another_only_when_it_changes(tmp_path):
    rows = crowded_rows(60, bad_every=17)
    table = write_csv(tmp_path / "rows.csv", rows)
    for form in ("jsonl", "avro"):
        invoke("replay", table, "--state", tmp_path / form, "--matches", tmp_path / f"m.{form}", "--batch-size", 60)
    answers = file_events(tmp_path / "m.jsonl")
    assert answers == file_events(tmp_path / "m.avro")
    assert len(last_answers(answers)) == len(rows) < len(answers)
    with sx.StoreReader(tmp_path / "jsonl") as sky:
        assert_answers_equal(answers, sky.detections())
    said = {}
    for answer in answers:
        now = [answer[name] for name in ("status", "object_id", "probability", "runner_up", "runner_up_probability")]
        assert said.get(answer["detection_id"]) != now
        said[answer["detection_id"]] = now
    assert last_answers(answers)["table", "17"]["reason"] == "position: declination 91.0 is beyond 90 degrees"

    invoke(
        "replay",
        write_csv(tmp_path / "again.csv", rows),
        "--state",
        tmp_path / "jsonl",
        "--matches",
        tmp_path / "m.jsonl",
    )
    again = file_events(tmp_path / "m.jsonl")[len(answers) :]
    assert len(again) == len(rows)
    assert {own["detection_id"]: own["object_id"] for own in again} == {name: own[1] for name, own in said.items()}


def test_a_file_of_answers_gets_each_once_while_events_wait_for_theirs(tmp_path, caplog):
    state, rows = ("--state", tmp_path / "sky"), crowded_rows(2, 3)
    invoke("replay", write_csv(tmp_path / "a.csv", rows[:2]), *state, "--events", tmp_path / "events.jsonl")
    for _ in range(2):
        invoke("replay", write_csv(tmp_path / "b.csv", rows[2:4]), *state, "--matches", tmp_path / "m.jsonl")
    assert [own["detection_id"] for own in file_events(tmp_path / "m.jsonl")].count("3") == 1
    invoke("withdraw", *state, "--detection", 3)
    assert "falls behind" in caplog.text


def test_a_record_has_what_a_filter_needs(tmp_path):
    with sx.Matcher(tmp_path) as matcher:
        (first,) = matcher.add(ZTF | PLACE).matches
        own = {"rb": 0.75, "nbad": 3, "good": True, "note": 'a "b"\n'}
        update = matcher.add(RUBIN | PLACE | own | {"detection_id": [1, 1]}, carry=list(own))
        assert matcher.objects()["aliases"].to_pylist() == [f"ZTF20aaelulu,{2**60 + 1}"]
        matcher.withdraw(1, survey="ztf")
        assert matcher.objects()["aliases"].to_pylist() == [f"{2**60 + 1}"]
    assert (first["status"], first["aliases"], first["version"]) == ("new", ["ZTF20aaelulu"], 1)
    second, copy = (answer for answer in update.matches if answer["survey"] == "rubin")
    assert second == copy
    assert (second["status"], second["object_id"], second["version"], second["n_detections"]) == ("matched", "1", 2, 2)
    assert dict(zip(second["alias_surveys"], second["aliases"], strict=True)) == {
        "ztf": "ZTF20aaelulu",
        "rubin": str(2**60 + 1),
    }
    assert (second["carried"], second["sequence"]) == (own, 2)
    assert sx.match(ZTF | PLACE).objects["aliases"].to_pylist() == ["ZTF20aaelulu"]


def test_any_name_finds_its_object_in_any_letter_case(tmp_path):
    with sx.Matcher(tmp_path) as matcher:
        for table in (ZTF, RUBIN):
            matcher.add(table | PLACE)
        matcher.add(ZTF | PLACE | {"detection_id": [2], "survey_object_id": "ZTF20aaelul", "dec": 6.0})
    with sx.StoreReader(tmp_path) as sky:
        for name in ("ZTF20aaelulu", "ztf20AAELULU", 2**60 + 1):
            assert sky.object(name)["object_id"].to_pylist() == [1]
        with pytest.raises(sx.InputError):
            sky.object("ztf20aaelu")


def test_history_is_answered_once(tmp_path):
    history = [packets.ztf_candidate(1, 1, mjd=59999.0)]
    for number in (2, 3):
        (tmp_path / f"{number}.avro").write_bytes(
            packets.ztf_packet(number, number, history=history, mjd=60000 + number)
        )
    with sx.Matcher(tmp_path / "sky") as matcher:
        first, second = (matcher.add(tmp_path / f"{number}.avro", with_history=True).matches for number in (2, 3))
    assert [[own["detection_id"] for own in answers] for answers in (first, second)] == [["1", "2"], ["3"]]


@pytest.mark.parametrize("distance", [0.0, 2.0])
def test_an_asteroid_is_answered_with_its_name_until_a_star_claims_the_point(tmp_path, distance):
    row = {"candid": [1], "pid": [10015], "jd": 2460000.5, "ra": 10.0, "dec": 5.0, "sigmapsf": 0.1}
    with sx.Matcher(tmp_path) as matcher:
        (answer,) = matcher.add(row | {"ssdistnr": distance, "ssnamenr": "2014 AB"}).matches
        assert answer["solar_system_name"] == "2014 AB"
        assert matcher.objects()["solar_system"].to_pylist() == [True]
        update = matcher.add(row | {"candid": [2], "pid": [20015], "ssdistnr": -999.0, "ssnamenr": "null"})
        assert [own["solar_system_name"] for own in update.matches] == [None] * (2 if distance else 1)
        assert matcher.detections()["solar_system"].to_pylist() == [not distance, False]


def test_real_asteroids_are_answered_with_their_names(real_data, tmp_path):
    with sx.Matcher(tmp_path) as matcher:
        answers = matcher.add(real_data / "ztf/v3.2_20181129_498alerts.tar.gz", carry="ssdistnr").matches
    near = [own for own in answers if 0 <= own["carried"]["ssdistnr"] <= 2]
    assert near
    assert [own for own in answers if own["solar_system_name"]] == near


def test_many_are_looked_up_at_once_and_a_fresh_one_is_never_missed(tmp_path):
    with sx.Matcher(tmp_path) as matcher:
        matcher.add(ZTF | PLACE)
        with served_store(tmp_path) as url:
            for number in range(2, 12):
                (answer,) = matcher.add(ZTF | PLACE | {"detection_id": [number], "dec": number + 10.0}).matches
                assert fetch(f"{url}v1/object?id={number}&kind=detection")["rows"]
                assert fetch(f"{url}v1/matches?id=ztf:{number}")["rows"] == [answer]
            matcher.withdraw(2)
            rows = fetch(f"{url}v1/matches?survey=ztf&id=1,nothing,2")["rows"]
            assert [row and row["status"] for row in rows] == ["new", None, "withdrawn"]
            body = "\n".join(f"ztf:{number}" for number in range(5000)).encode()
            assert sum(map(bool, fetch(urllib.request.Request(f"{url}v1/matches", body))["rows"])) == 11
            assert ask(url, "/v1/matches?id=1")[0] == 400

            later = rows[0]["sequence"] + 1
            status, _, body = ask(url, f"/v1/status?sequence={later}&wait=0")
            assert (status, "sequence" in json.loads(body)["error"]) == (503, True)
            (timer := threading.Timer(0.2, matcher.add, [RUBIN | PLACE])).start()
            assert fetch(f"{url}v1/matches?id=rubin:1&sequence={later}&wait=25")["rows"][0]["object_id"] == "1"
            timer.join()


def test_ids_are_spelt_exactly(tmp_path):
    ids = [0, -7, 10, 2**63 - 1, -(2**63)]
    with sx.Matcher(tmp_path) as matcher:
        answers = matcher.add(PLACE | {"detection_id": ids, "exposure_id": ids}).matches
    assert sorted((own["detection_id"], own["exposure_id"]) for own in answers) == sorted((str(n), str(n)) for n in ids)


@pytest.mark.parametrize("form", ["parquet", "jsonl"])
def test_whole_alerts_in_a_table_name_their_asteroids_and_may_replace(tmp_path, form):
    orbits = [{"designation": "2025 MN45"}, None]
    alerts = [{"diaSource": packets.rubin_source(n, ra=n, body=2**60 + n), "mpc_orbits": orbits[n - 1]} for n in (1, 2)]
    with sx.Matcher(tmp_path / "sky") as matcher:
        for dec in (2.0, 3.0):
            alerts[0]["diaSource"]["dec"] = dec
            pq.write_table(pa.Table.from_pylist(alerts), tmp_path / "alerts.parquet")
            (tmp_path / "alerts.jsonl").write_text("\n".join(map(json.dumps, alerts)))
            last = last_answers(matcher.add(tmp_path / f"alerts.{form}", replace=True).matches)
            assert [last["rubin", name]["solar_system_name"] for name in "12"] == ["2025 MN45", str(2**60 + 2)]
            assert last["rubin", "1"]["dec"] == dec


def test_rubins_real_asteroids_are_named(real_data, tmp_path):
    with (path := real_data / "rubin/fink_v10_container.avro").open("rb") as file:
        bodies = [alert for alert in fastavro.reader(file) if alert["diaSource"]["ssObjectId"]]
    with sx.Matcher(tmp_path) as matcher:
        names = {own["detection_id"]: own["solar_system_name"] for own in matcher.add(path).matches}
    assert bodies
    assert {key: name for key, name in names.items() if name} == {
        str(alert["diaSourceId"]): alert["mpc_orbits"]["designation"] for alert in bodies
    }
