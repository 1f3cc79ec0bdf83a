"""Columns as fields of Avro records, with no Python object for each number."""

import json
import struct
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from stream_xmatch._base.arrays import Bools, Ints
from stream_xmatch._core import arrow
from stream_xmatch._core.ids import INTEGER, TEXT, Ids
from stream_xmatch._io.alerts.avro.container import encode_long
from stream_xmatch._io.packing import Part, chosen, fixed, joined, longs, taken

_NULL, _BOOLEAN, _LONG, _DOUBLE, _STRING = range(0, 10, 2)  # the branches of a map's value, as Avro writes them


def _text_of(array: arrow.Arrow) -> Part:
    """Of a large_string array."""
    if not len(array) or array.buffers()[2] is None:
        return np.empty(0, np.uint8), np.zeros(len(array), np.int64)
    bounds = np.frombuffer(array.buffers()[1], np.int64, len(array) + 1, 8 * array.offset)
    return np.frombuffer(array.buffers()[2], np.uint8)[bounds[0] : bounds[-1]], np.diff(bounds)


def decimals(numbers: Ints, where: Bools) -> Part:
    data, own = _text_of(arrow.from_ints(numbers[where]).cast(pa.large_string()))
    lengths = np.zeros(len(numbers), np.int64)
    lengths[where] = own
    return data, lengths


def texts(values: Sequence[bytes], where: Bools) -> Part:
    """There is one value for each row that has any."""
    lengths = np.zeros(len(where), np.int64)
    lengths[where] = np.fromiter(map(len, values), np.int64, len(values))
    return np.frombuffer(b"".join(values), np.uint8), lengths


def either(first: Part, second: Part) -> Part:
    """No row has both."""
    return second if not len(first[0]) else first if not len(second[0]) else joined([first, second])


def spelt(ids: Ids) -> Part:
    is_text = ids.kinds == TEXT
    words = [] if ids.text is None else [text.encode(errors="replace") for text in ids.text[is_text].tolist()]
    return either(decimals(ids.numbers, ids.kinds == INTEGER), texts(words, is_text))


def string(text: str) -> bytes:
    return encode_long(len(data := text.encode(errors="replace"))) + data


def _value(value: Any) -> bytes:
    if isinstance(value, float):
        return struct.pack("<Bd", _DOUBLE, value)
    if value is None or isinstance(value, bool):
        return bytes([_NULL] if value is None else [_BOOLEAN, value])
    if isinstance(value, int) and abs(value) < 2**63:
        return bytes([_LONG]) + encode_long(value)
    return bytes([_STRING]) + string(value if isinstance(value, str) else json.dumps(value))


def map_of(fields: Mapping[str, Any]) -> bytes:
    count = encode_long(len(fields)) if fields else b""
    return b"".join([count, *(string(name) + _value(value) for name, value in fields.items()), b"\0"])


def _values(column: arrow.Arrow) -> list[Part]:
    known, kind = arrow.present(column), column.type
    if pa.types.is_floating(kind):
        known &= np.isfinite(values := arrow.to_floats(column))
        return [fixed(known * np.uint8(_DOUBLE)), fixed(values, known)]
    if pa.types.is_boolean(kind):
        return [fixed(known * np.uint8(_BOOLEAN)), fixed(arrow.to_bools(column), known)]
    if pa.types.is_integer(kind) and kind != pa.uint64():
        return [fixed(known * np.uint8(_LONG)), longs(arrow.to_ints(column), known)]
    text = taken(_text_of(arrow.as_json_text(column)), np.where(known, np.arange(len(known)), -1))
    return [fixed(known * np.uint8(_STRING)), longs(text[1], known), text]


def maps_of(table: pa.Table, rows: int) -> list[Part]:
    """Each row as a map of its columns."""
    same = np.zeros(rows, np.int64)
    parts = [chosen([encode_long(table.num_columns) if table.num_columns else b""], same)]
    for name, column in zip(table.column_names, table.columns, strict=True):
        parts += [chosen([string(name)], same), *_values(arrow.plain(column))]
    return [*parts, chosen([b"\0"], same)]
