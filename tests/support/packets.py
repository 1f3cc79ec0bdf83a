"""Made-up ZTF and Rubin packets. The schemas are our own, with the surveys' field names and framing."""

import io
import json
import zlib
from pathlib import Path

import fastavro

# No release of Rubin's has this id, so it is found only where a test puts it.
RUBIN_SCHEMA_ID = 9901


def _record(name, /, **fields):
    return {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}


def _maybe(kind):
    return ["null", kind]


def _ztf_detection(name, optional):
    return _record(
        name, jd="double", fid="int", pid="long", programpi=_maybe("string"), candid=optional("long"),
        ra=optional("double"), dec=optional("double"), magpsf=optional("float"), sigmapsf=optional("float"),
        isdiffpos=_maybe("string"), ssdistnr=["float", "null"], rb=_maybe("float"),
    )  # fmt: skip


ZTF_SCHEMA = _record(
    "alert",
    objectId="string",
    candid="long",
    candidate=_ztf_detection("candidate", lambda kind: kind),
    prv_candidates=_maybe({"type": "array", "items": _ztf_detection("prv_candidate", _maybe)}),
    fp_hists=_maybe({"type": "array", "items": _record("fp_hist", jd="double", ranr="double", decnr="double")}),
    cutoutScience=_maybe(_record("cutout", fileName="string", stampData="bytes")),
)
RUBIN_SCHEMA = _record(
    "made_up.alert",
    diaSourceId="long",
    diaSource=_record(
        "diaSource", diaSourceId="long", visit="long", diaObjectId=_maybe("long"), ssObjectId=_maybe("long"),
        midpointMjdTai="double", ra="double", raErr=_maybe("float"), dec="double", decErr=_maybe("float"),
        ra_dec_Cov=_maybe("float"), band=_maybe("string"), isDipole=_maybe("boolean"),
    ),
    prvDiaSources=_maybe({"type": "array", "items": "diaSource"}),
    prvDiaForcedSources=_maybe({"type": "array", "items": _record("forced", visit="long", ra="double", dec="double")}),
    cutoutScience=_maybe("bytes"),
)  # fmt: skip
_PARSED_RUBIN = fastavro.parse_schema(RUBIN_SCHEMA)


def container(schema, records, codec="null", **options):
    buffer = io.BytesIO()
    fastavro.writer(buffer, schema, records, codec=codec, **options)
    return buffer.getvalue()


def ztf_candidate(candid=1, exposure=1, ra=150.0, dec=2.0, *, sigmapsf=0.1, mjd=60000.0, ssdistnr=-999.0, quadrant=7):
    return {
        "jd": mjd + 2400000.5, "fid": 1, "pid": exposure * 10_000 + quadrant * 100 + 15, "programpi": "Nobody",
        "candid": candid, "ra": ra, "dec": dec, "magpsf": 19.0, "sigmapsf": sigmapsf, "ssdistnr": ssdistnr, "rb": None,
        "isdiffpos": "t",
    }  # fmt: skip


def ztf_upper_limit(exposure=1):
    return {**ztf_candidate(None, exposure, None, None, sigmapsf=None, ssdistnr=None), "magpsf": None}


def ztf_alert(*args, object_id="ZTF00aaaaaaa", history=None, cutout_bytes=64, **fields):
    """Takes the arguments of `ztf_candidate`."""
    candidate = ztf_candidate(*args, **fields)
    return {
        "objectId": object_id,
        "candid": candidate["candid"],
        "candidate": candidate,
        "prv_candidates": history,
        "fp_hists": [{"jd": 2460000.5, "ranr": 150.0, "decnr": 2.0}],
        "cutoutScience": {"fileName": "stamp.fits.gz", "stampData": b"\x55" * cutout_bytes},
    }


def ztf_packet(*args, **fields):
    """A Kafka message or a file of ZTF's: ztf_packet(candid, exposure, ra, dec)."""
    return container(ZTF_SCHEMA, [ztf_alert(*args, **fields)])


def rubin_source(
    source_id=1, visit=1, ra=150.0, dec=2.0, *, ra_err=0.05, dec_err=0.05, corr=0.0, mjd=61000.0, object_id=0, body=0
):
    """Errors are given in arcseconds, or None, and are stored in degrees as Rubin does."""
    known = None not in (ra_err, dec_err)
    return {
        "diaSourceId": source_id, "visit": visit, "diaObjectId": object_id, "ssObjectId": body, "midpointMjdTai": mjd,
        "ra": ra, "raErr": ra_err / 3600 if known else None, "dec": dec, "decErr": dec_err / 3600 if known else None,
        "ra_dec_Cov": corr * ra_err * dec_err / 3600**2 if known else None, "band": "r", "isDipole": False,
    }  # fmt: skip


def rubin_alert(*args, history=None, cutout_bytes=64, **fields):
    """Takes the arguments of `rubin_source`."""
    source = rubin_source(*args, **fields)
    return {
        "diaSourceId": source["diaSourceId"],
        "diaSource": source,
        "prvDiaSources": history,
        "prvDiaForcedSources": [{"visit": 5, "ra": 150.0, "dec": 2.0}],
        "cutoutScience": b"\x55" * cutout_bytes,
    }


def rubin_packet(*args, schema_id=RUBIN_SCHEMA_ID, **fields):
    """A Kafka message of Rubin's: rubin_packet(source_id, visit, ra, dec). Read it with `rubin_schema_dir`."""
    buffer = io.BytesIO()
    fastavro.schemaless_writer(buffer, _PARSED_RUBIN, rubin_alert(*args, **fields))
    return b"\0" + schema_id.to_bytes(4) + buffer.getvalue()


def rubin_schema_dir(folder, schema_id=RUBIN_SCHEMA_ID):
    """Makes a folder for --schema-dir."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{schema_id}.avsc").write_text(json.dumps(RUBIN_SCHEMA))
    return folder


def _long(value):
    buffer = io.BytesIO()
    fastavro.schemaless_writer(buffer, "long", value)
    return buffer.getvalue()


def raw_container(schema, body, codec="null", count=1):
    """A container of one block that holds `body`, whatever that is."""
    text = schema if isinstance(schema, str) else json.dumps(schema)
    buffer, sync = io.BytesIO(), b"sixteen byte tag"
    entries = {"avro.schema": text.encode(), "avro.codec": codec.encode()}
    fastavro.schemaless_writer(buffer, {"type": "map", "values": "bytes"}, entries)
    return b"Obj\x01" + buffer.getvalue() + sync + _long(count) + _long(len(body)) + body + sync


def recompressed(packet, codec):
    """A ZTF packet in a codec for which fastavro needs another package."""
    import pyarrow as pa

    (block,) = fastavro.block_reader(io.BytesIO(packet))
    body = block.bytes_.getvalue()
    packed = pa.compress(body, {"zstandard": "zstd"}.get(codec, codec), asbytes=True)
    checksum = zlib.crc32(body).to_bytes(4) if codec == "snappy" else b""
    return raw_container(ZTF_SCHEMA, packed + checksum, codec, block.num_records)
