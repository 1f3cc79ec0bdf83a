import base64
import io
import json
import signal
import threading
import time
from contextlib import suppress
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import fastavro
import pytest

from stream_xmatch._base import http
from stream_xmatch._base.control import Control, Stopped
from stream_xmatch._base.schemas import load_schema
from stream_xmatch._io.alerts.messages import MessageDecoder, SchemaUnavailable
from stream_xmatch._io.options import ReadOptions
from tests.inputs.reading import codes, decode, ids
from tests.support.packets import RUBIN_SCHEMA, RUBIN_SCHEMA_ID, rubin_packet
from tests.support.streams import crowded_rows, framed

GOOD = 200, json.dumps({"schema": json.dumps(RUBIN_SCHEMA)})
NO_SCHEMAS = [
    "<html>Log in</html>",
    '{"ok": 1}',
    '{"type": "error"}',
    '{"type": "about:blank", "status": 502}',
    '"down"',
]
NO_SCHEMAS += [json.dumps({"schema": '{"type": "Unavailable"}'}), json.dumps({"schemaType": "error"})]


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append((self.path, self.headers["Authorization"]))
        status, body = self.server.answers.get(self.path, self.server.answer)
        if status == "drip":
            return self.drip(body)
        self.send_response(status)
        self.send_header("Retry-After", self.server.retry_after)
        self.end_headers()
        self.wfile.write(body.encode())

    def drip(self, beginning):
        with suppress(OSError):
            self.wfile.write(beginning)
            for _ in range(1000):
                self.wfile.write(b" ")
                time.sleep(0.02)
        self.server.hung_up.set()

    def log_message(self, *_):
        pass


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.answer, server.answers = [], GOOD, {}
        server.retry_after, server.hung_up = "0", threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}/base/"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_a_schema_is_fetched_once_and_then_kept_on_disk(registry):
    assert ids(decode([rubin_packet(1), rubin_packet(2)], schema_registry=registry.url)) == [1, 2]
    registry.answer = 503, ""
    assert ids(decode([rubin_packet(3)], schema_registry=registry.url)) == [3]
    assert registry.requests == [(f"/base/schemas/ids/{RUBIN_SCHEMA_ID}", None)]
    with pytest.raises(SchemaUnavailable):  # the cache is that registry's alone
        decode([rubin_packet(3)], schema_registry=registry.url + "other")


@pytest.mark.parametrize("answer", [(404, "{}"), (503, ""), *((200, body) for body in NO_SCHEMAS)])
def test_packets_wait_until_the_registry_answers(registry, answer):
    decoder = MessageDecoder(ReadOptions(schema_registry=registry.url))
    registry.answer = answer
    with pytest.raises(SchemaUnavailable, match=f"offset 0: the schema registry .* {RUBIN_SCHEMA_ID}"):
        decoder.decode([rubin_packet(1)], "offset {}".format)
    registry.answer = GOOD
    assert ids(decoder.decode([rubin_packet(1)], str)) == [1]


def test_a_registry_that_is_down_is_named(registry):
    registry.shutdown()
    registry.server_close()
    with pytest.raises(SchemaUnavailable, match=r"registry http://127\.0\.0\.1"):
        decode([rubin_packet()], schema_registry=registry.url)


def test_a_password_is_sent_but_never_shown(registry):
    registry.answer = 401, ""
    url = registry.url.replace("//", "//me:s%40cret@")
    with pytest.raises(SchemaUnavailable, match="401") as caught:
        decode([rubin_packet()], schema_registry=url)
    assert "cret" not in str(caught.value) + repr(ReadOptions(schema_registry=url))
    assert registry.requests[0][1] == "Basic " + base64.b64encode(b"me:s@cret").decode()


def test_a_damaged_or_unwritable_cache_does_no_harm(registry, tmp_path, monkeypatch, caplog):
    decode([rubin_packet()], schema_registry=registry.url)
    (cached,) = (tmp_path / "cache").rglob("*.avsc")
    cached.write_text('{"type": "rec')
    assert ids(decode([rubin_packet(2)], schema_registry=registry.url)) == [2]
    monkeypatch.setenv("XDG_CACHE_HOME", str(cached))
    assert ids(decode([rubin_packet(3)], schema_registry=registry.url)) == [3]
    assert "cannot be cached" in caplog.text


def test_a_known_schema_that_is_no_alert_makes_a_reject(registry):
    registry.answer = 200, json.dumps({"schema": '{"type": "record", "name": "Weather", "fields": []}'})
    assert codes(decode([rubin_packet()], schema_registry=registry.url)) == ["foreign"]


@pytest.mark.parametrize(
    "answer",
    [
        {"schema": '"string"'},
        {"schema": '["null", "long"]'},
        {"schemaType": "PROTOBUF", "schema": 'syntax = "proto3";'},
        {"schemaType": "JSON", "schema": '{"properties": {}}'},
    ],
)
def test_a_schema_that_is_no_avro_record_makes_a_reject_and_no_wait(registry, answer):
    registry.answer = 200, json.dumps(answer)
    assert codes(decode([rubin_packet()] * 20, schema_registry=registry.url)) == ["foreign"] * 20
    assert len(registry.requests) == 2  # it is confirmed once, and not for each message


@pytest.mark.parametrize("schema_id", [0, 2**20, 2**31 - 1])
def test_any_id_that_the_registry_knows_is_used_and_an_unlikely_one_that_it_lacks_is_junk(registry, schema_id):
    packet = b"\0" + schema_id.to_bytes(4) + rubin_packet(5)[5:]
    registry.answer = 404, "{}"
    assert codes(decode([packet], schema_registry=registry.url)) == ["foreign"]
    registry.answer = 503, ""
    with pytest.raises(SchemaUnavailable):
        decode([packet], schema_registry=registry.url)
    registry.answer = GOOD
    assert ids(decode([packet], schema_registry=registry.url)) == [5]


def test_references_are_followed_to_any_depth(registry):
    alert = json.loads(json.dumps(RUBIN_SCHEMA))
    source, alert["fields"][1]["type"] = (
        alert["fields"][1]["type"] | {"name": "diaSource", "namespace": "v1"},
        "v1.diaSource",
    )
    source["fields"].append({"name": "nothing", "type": "v1.Empty"})
    alert["fields"] = alert["fields"][:2]
    body = io.BytesIO()
    whole = fastavro.schemaless_reader(io.BytesIO(rubin_packet(9)[5:]), RUBIN_SCHEMA)
    fastavro.schemaless_writer(body, RUBIN_SCHEMA | {"fields": RUBIN_SCHEMA["fields"][:2]}, whole)
    packet = rubin_packet()[:5] + body.getvalue()

    def answer(schema, *subjects):
        references = [{"name": name, "subject": name, "version": 3} for name in subjects]
        return 200, json.dumps({"schema": json.dumps(schema), "references": references})

    registry.answer = 404, "{}"
    registry.answers[f"/base/schemas/ids/{RUBIN_SCHEMA_ID}"] = answer(alert, "dia/source")
    registry.answers["/base/subjects/dia%2Fsource/versions/3?deleted=true"] = answer(source, "empty", "dia/source")
    with pytest.raises(SchemaUnavailable, match="does not know subjects/empty/versions/3"):
        decode([packet], schema_registry=registry.url)
    registry.answers["/base/subjects/empty/versions/3?deleted=true"] = answer(
        {"type": "record", "name": "v1.Empty", "fields": []}
    )
    assert ids(decode([packet], schema_registry=registry.url)) == [9]
    registry.answers = {}
    assert ids(decode([packet], schema_registry=registry.url)) == [9]


def test_with_no_source_of_schemas_the_error_names_the_flags():
    with pytest.raises(SchemaUnavailable, match=r"--schema-registry.*--schema-dir"):
        decode([rubin_packet()])


def test_a_folder_may_hold_each_record_in_a_file_of_its_own(tmp_path):
    folder = tmp_path / "99" / "1"
    folder.mkdir(parents=True)
    alert = json.loads(json.dumps(RUBIN_SCHEMA)) | {"name": "alert", "namespace": "lsst.v99_1"}
    source, alert["fields"][1]["type"] = alert["fields"][1]["type"], "lsst.v99_1.diaSource"
    (folder / "lsst.v99_1.alert.avsc").write_text(json.dumps(alert))
    with pytest.raises(SchemaUnavailable, match="cannot read the schema"):
        decode([rubin_packet(8)], schema_dir=tmp_path)
    (folder / "lsst.v99_1.diaSource.avsc").write_text(json.dumps(source | {"namespace": "lsst.v99_1"}))
    assert ids(decode([rubin_packet(8)], schema_dir=tmp_path)) == [8]


def test_an_error_that_an_earlier_release_cached_is_fetched_again(registry, tmp_path):
    decode([rubin_packet()], schema_registry=registry.url)
    (cached,) = (tmp_path / "cache").rglob("*.avsc")
    cached.write_text('{"type": "about:blank", "status": 502}')
    assert ids(decode([rubin_packet(2)], schema_registry=registry.url)) == [2]


@pytest.mark.parametrize("restarted", [False, True])
def test_a_registry_that_was_rebuilt_is_asked_again(registry, restarted):
    decoder = MessageDecoder(ReadOptions(schema_registry=registry.url))
    assert ids(decoder.decode([rubin_packet(1)], str)) == [1]
    decoder = MessageDecoder(ReadOptions(schema_registry=registry.url)) if restarted else decoder
    messages = framed(crowded_rows(2, 1), RUBIN_SCHEMA_ID)
    registry.answer = 503, ""
    with pytest.raises(SchemaUnavailable):  # they may be good, so they are not set aside
        decoder.decode(messages, str)
    registry.answer = 200, json.dumps({"schema": json.dumps(load_schema("detection_batch"))})
    assert ids(decoder.decode(messages, str)) == [1, 2]
    registry.answer = 503, ""
    assert ids(decode(messages, schema_registry=registry.url)) == [1, 2]


@pytest.mark.parametrize("beginning", [b"HTTP/1.0 200 OK\r\nX:", b"HTTP/1.0 200 OK\r\n\r\n"], ids=["header", "body"])
def test_an_answer_that_drips_is_cut_off(registry, monkeypatch, beginning):
    monkeypatch.setattr(http, "REQUEST_SECONDS", 1.0)
    registry.answer = "drip", beginning
    with pytest.raises(SchemaUnavailable, match="took over 1 s"):
        decode([rubin_packet()], schema_registry=registry.url)
    assert registry.hung_up.wait(10)


def test_a_signal_ends_the_wait_for_an_answer(registry):
    registry.answer = "drip", b""
    with (control := Control()).catching_signals():
        threading.Timer(0.1, setattr, (control, "signal", signal.SIGTERM)).start()
        with pytest.raises(Stopped):
            decode([rubin_packet()], schema_registry=registry.url)


@pytest.mark.parametrize("pause", ["100", formatdate(time.time() + 86_400, usegmt=True)], ids=["seconds", "date"])
def test_a_busy_registry_is_left_alone_for_as_long_as_it_asks(registry, monkeypatch, pause):
    decoder = MessageDecoder(ReadOptions(schema_registry=registry.url))
    registry.answer, registry.retry_after = (429, ""), pause
    for said in ("answered 429", "left alone"):
        with pytest.raises(SchemaUnavailable, match=said):
            decoder.decode([rubin_packet(1)], str)
        registry.answer = GOOD
    assert len(registry.requests) == 1
    monkeypatch.setattr(http, "time", SimpleNamespace(monotonic=lambda: time.monotonic() + 601))
    assert ids(decoder.decode([rubin_packet(1)], str)) == [1]
