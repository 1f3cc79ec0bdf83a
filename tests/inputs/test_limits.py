import gzip
import json
import subprocess
import sys
import zlib
from random import Random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stream_xmatch._base.errors import InputError
from stream_xmatch._base.limits import MAX_MESSAGE_BYTES
from stream_xmatch._io.alerts.avro.container import encode_long
from tests.inputs.reading import PLAIN, codes, decode, ids, load
from tests.support import packets as p


def alert_with(kind):
    return {**p.ZTF_SCHEMA, "fields": [{"name": "first", "type": kind}, *p.ZTF_SCHEMA["fields"]]}


def nested(depth):
    return '{"type": "array", "items": ' * depth + '"int"' + "}" * depth


def quadrupling(depth):
    """A short schema with 4**depth fields."""
    kind = {"type": "record", "name": "r0", "fields": [{"name": "a", "type": "int"}]}
    for i in range(depth):
        fields = [{"name": key, "type": f"r{i}" if key != "a" else kind} for key in "abcd"]
        kind = {"type": "record", "name": f"r{i + 1}", "fields": fields}
    return kind


@pytest.mark.parametrize(
    ("schema", "body", "code"),
    [
        (alert_with(json.loads(nested(40))), b"\0", "too_deep"),
        (nested(100_000), b"\0", "too_deep"),
        (alert_with(["null", "alert"]), b"\2" * 1000, "too_deep"),
        (alert_with(quadrupling(12)), b"\0", "too_large"),
        (alert_with("bytes"), encode_long(2**62) + bytes(99), "truncated"),
        (alert_with("nonesuch"), b"\0", "corrupt"),
        (" " * (5 << 20), b"\0", "too_large"),
    ],
    ids=[
        "deep",
        "very deep",
        "recursive",
        "exponential",
        "huge length",
        "unknown type",
        "huge schema",
    ],
)
def test_a_message_past_a_limit_is_set_aside(schema, body, code):
    batch = decode([p.raw_container(schema, body), p.ztf_packet(1)])
    assert (codes(batch), ids(batch)) == ([code], [1])


def test_an_endless_array_of_nulls_takes_no_time():
    message = p.raw_container(alert_with({"type": "array", "items": "null"}), encode_long(2**62) + bytes(99))
    assert ids(decode([message, p.ztf_packet(1)])) == [0, 1]


def test_an_oversized_message_keeps_only_its_start():
    (reject,) = decode([p.ztf_packet(cutout_bytes=MAX_MESSAGE_BYTES)]).rejects
    assert (reject.code, reject.payload[:4], len(reject.payload)) == ("too_large", b"Obj\x01", 65536)


CAPPED = """
import resource, sys
from tests.inputs.reading import codes, decode, load
from tests.support.packets import ztf_packet
from stream_xmatch._base.errors import InputError
decode([ztf_packet()])
load(sys.argv[1])
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (600 << 20),) * 2)
for path in sys.argv[2:]:
    try:
        print(*codes(load(path, with_history=True)))
    except InputError as error:
        print(str(error).removeprefix(path))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_gigabytes_in_a_small_file_are_refused_under_a_cap_on_memory(tmp_path, request):
    packer = zlib.compressobj(wbits=-15)
    deflated = (packer.compress(b"x" * (1 << 20)) + packer.flush(zlib.Z_FULL_FLUSH)) * 900
    gzipped = gzip.compress(b"")[:10] + deflated
    history = {**p.ZTF_SCHEMA["fields"][3], "type": {"type": "array", "items": "boolean"}}
    many = {**p.ZTF_SCHEMA, "fields": [history, *p.ZTF_SCHEMA["fields"][:3]]}
    files = {
        "good.csv": (PLAIN + "1,1,1,1,1\n").encode(),
        "deflate.avro": p.raw_container(p.ZTF_SCHEMA, deflated * 4, "deflate"),
        "snappy.avro": p.raw_container(p.ZTF_SCHEMA, b"\xff\xff\xff\xff\x0f" + bytes(9), "snappy"),
        "wire.avro.gz": gzipped,
        "longer.avro.gz": gzipped + deflated * 3,
        "history.avro": p.raw_container(many, encode_long(30_000_000) + bytes(30_000_000)),
        "line.csv.gz": gzipped + deflated * 3,
    }
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    command = [sys.executable, "-c", CAPPED, *(str(tmp_path / name) for name in files)]
    result = subprocess.run(command, capture_output=True, text=True, cwd=request.config.rootpath, timeout=120)
    expected = ["too_large"] * 5 + [" has a line that is over the limit of 4 MiB"]
    assert result.stdout.splitlines() == expected, result.stderr


def test_compression_inside_compression_has_a_limit(table):
    data = (PLAIN + "1,1,1,1,1\n").encode()
    assert ids(table(gzip.compress(gzip.compress(data)))) == [1]
    for _ in range(6):
        data = gzip.compress(data)
    with pytest.raises(InputError, match="more than 4"):
        table(data)


def test_a_deep_json_line_is_set_aside(table):
    batch = table('{"id": 1, "ra": 1, "dec": 2, "sigma": 1}\n' + '{"a":' * 100_000 + "\n", "t.jsonl")
    assert (ids(batch), codes(batch)) == ([1], ["malformed"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("<VOTABLE>" + "<RESOURCE>" * 5000, "nests more than"),
        ('<!DOCTYPE VOTABLE [<!ENTITY a "aa">]><VOTABLE>&a;</VOTABLE>', "entities"),
        ('<VOTABLE><RESOURCE><TABLE><DATA><FITS><STREAM href="rows.fits"/>', "another file"),
        ("<html><body>Not found</body></html>", "not a VOTable"),
    ],
    ids=["deep", "entities", "link", "html"],
)
def test_xml_that_is_no_self_contained_votable_is_refused(table, text, cause):
    with pytest.raises(InputError, match=cause):
        table(text, "t.xml")


def parquet_with(path, ids, **options):
    rows = len(ids)
    numbers = {name: pa.repeat(1.0, rows) for name in ("ra", "dec", "sigma")}
    options = {"compression": "zstd", "store_schema": False, "write_statistics": False, **options}
    pq.write_table(pa.table({"detection_id": ids, "exposure_id": pa.repeat(1, rows), **numbers}), path, **options)
    return str(path)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_gigabytes_in_a_small_parquet_file_are_refused_under_a_cap_on_memory(tmp_path, request):
    megabyte = pa.array(["x" * (1 << 20)])
    repeated = pa.DictionaryArray.from_arrays(pa.repeat(0, 60_000), megabyte)
    copies = pa.chunked_array([megabyte] * 1000)
    plain = {"use_dictionary": False}
    prefixes = {"column_encoding": {"detection_id": "DELTA_BYTE_ARRAY"}, **plain}
    history = pa.LargeListArray.from_arrays([0, 20_000_000], pa.nulls(20_000_000, pa.struct([("ra", pa.bool_())])))
    pq.write_table(pa.table({"candidate": [{"candid": 1, "ra": 1.0}], "prv_candidates": history}), tmp_path / "lists")
    files = [
        parquet_with(tmp_path / "good", pa.array([1])),
        parquet_with(tmp_path / "page", pa.array(["x" * (130 << 20)]), **plain),
        parquet_with(tmp_path / "dictionary", repeated),
        parquet_with(tmp_path / "pages", copies, data_page_version="2.0", **plain),
        parquet_with(tmp_path / "prefixes", copies, **prefixes),
        str(tmp_path / "lists"),
    ]
    command = [sys.executable, "-c", CAPPED, *files]
    result = subprocess.run(command, capture_output=True, text=True, cwd=request.config.rootpath, timeout=120)
    causes = ["more than 128 MiB", *["more than 1 KiB each"] * 3, "entries"]
    said = result.stdout.splitlines()
    assert len(said) == len(causes), result.stderr
    assert [cause in line for cause, line in zip(causes, said, strict=True)] == [True] * len(causes), said


@pytest.mark.parametrize("codec", ["none", "snappy", "gzip", "brotli", "lz4", "zstd"])
@pytest.mark.parametrize("version", ["1.0", "2.0"])
def test_ordinary_parquet_pages_and_one_long_cell_pass(tmp_path, codec, version):
    names = [f"source {i}" for i in range(3000)] + ["x" * 100_000]
    options = {"data_page_size": 2000, "row_group_size": 2000, "write_statistics": True, "write_page_checksum": True}
    path = parquet_with(tmp_path / "t", pa.array(names), compression=codec, data_page_version=version, **options)
    assert ids(load(path)) == names


def test_damage_to_any_parquet_page_is_an_input_error_or_harmless(tmp_path):
    path, random = tmp_path / "t.parquet", Random(0)
    parquet_with(path, pa.array([f"s{i}" for i in range(20)]), compression="none")
    whole = path.read_bytes()
    refused = 0
    for _ in range(300):
        data = bytearray(whole)
        data[random.randrange(4, 400)] = random.randrange(256)
        path.write_bytes(data)
        try:
            load(path)
        except InputError:
            refused += 1
    assert refused > 30


@pytest.mark.parametrize("filler", ["\n", "#\n", " " * 999_999 + "\n"], ids=["blank", "comments", "spaces"])
@pytest.mark.parametrize(("name", "head"), [("t.csv.gz", PLAIN + "1,1,1,1,1\n"), ("t.jsonl.gz", "")])
def test_a_file_of_little_but_empty_lines_is_refused(table, monkeypatch, name, head, filler):
    monkeypatch.setattr("stream_xmatch._io.tables.text.MAX_IDLE_LINES", 20_000)
    head = head or '{"detection_id": 1, "exposure_id": 1, "ra": 1, "dec": 1, "sigma": 1}\n'
    filler = filler.replace("#", " ") if "json" in name else filler
    assert ids(table(gzip.compress((head + filler * 2).encode()), name)) == [1]
    with pytest.raises(InputError, match="over 20,000 lines that are blank or comments"):
        table(gzip.compress((head + filler * min(30_000, 10**7 // len(filler))).encode(), 1), name)


def test_an_archive_of_nothing_but_padding_is_refused(table, monkeypatch):
    monkeypatch.setattr("stream_xmatch._io.sources.MAX_TAR_PADDING_BYTES", 1 << 20)
    with pytest.raises(InputError, match="1 MiB of zeros"):
        table(gzip.compress(bytes(2 << 20)), "t.tar.gz")
