"""Between Arrow and NumPy through buffers, since pyarrow's own converters import pandas if it is installed."""

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_xmatch._base.arrays import Array, Bools, Bytes, Floats, Ints, offsets
from stream_xmatch._core.ids import INTEGER, MISSING, TEXT, Ids, canonical

Arrow = Any  # a pyarrow.Array


class NotText(ValueError):
    """A column of bytes is not UTF-8."""


def _bits(buffer: Any, array: Arrow) -> Bools:
    bits = np.unpackbits(np.frombuffer(buffer, np.uint8), count=array.offset + len(array), bitorder="little")
    return bits[array.offset :].view(bool)


def present(array: Arrow) -> Bools:
    if array.null_count in (0, len(array)):
        return np.full(len(array), array.null_count == 0)
    return _bits(array.buffers()[0], array)


def to_bools(array: Arrow) -> Bools:
    """False where null."""
    return _bits(array.buffers()[1], array) & present(array) if len(array) else np.zeros(0, bool)


def from_bools(values: Bools) -> Arrow:
    return pa.Array.from_buffers(pa.bool_(), len(values), [None, pa.py_buffer(np.packbits(values, bitorder="little"))])


def _values(array: Arrow, dtype: Any, null: float) -> Array:
    if array.null_count == len(array):
        return np.full(len(array), null, dtype)
    values = np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * 8)
    return np.where(present(array), values, null) if array.null_count else values.copy()


def to_floats(array: Arrow) -> Floats:
    """NaN where null."""
    return _values(array.cast(pa.float64(), safe=False), np.float64, np.nan)


def to_ints(array: Arrow, null: int = 0) -> Ints:
    return _values(array.cast(pa.int64()), np.int64, null)


def from_ints(values: Ints) -> Arrow:
    return pa.Array.from_buffers(pa.int64(), len(values), [None, pa.py_buffer(np.ascontiguousarray(values, np.int64))])


def from_numbers(values: Array, missing: Bools | None = None) -> Arrow:
    """Numbers or booleans, in their own type. NaN is missing too."""
    if values.dtype == bool:
        return from_bools(values)
    if values.dtype.kind == "f":
        missing = np.isnan(values) if missing is None else missing | np.isnan(values)
    validity = from_bools(~missing).buffers()[1] if missing is not None and missing.any() else None
    buffers = [validity, pa.py_buffer(np.ascontiguousarray(values))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def packed_text(data: bytes | Bytes, lengths: Array) -> Arrow:
    """Text from its bytes end to end, which must be valid UTF-8."""
    buffers = [None, pa.py_buffer(offsets(lengths)), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_string(), len(lengths), buffers)


def from_text(values: Sequence[str]) -> Arrow:
    encoded = [value.encode("utf-8", "replace") for value in values]
    return packed_text(b"".join(encoded), np.fromiter(map(len, encoded), np.int64, len(encoded)))


def plain(array: Arrow) -> Arrow:
    """One chunk, with no dictionary, and with text in one type."""
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else pa.concat_arrays([pa.nulls(0, array.type), *array.chunks])
    if pa.types.is_dictionary(array.type):
        array = plain(array.dictionary).take(array.indices)
    kind = str(array.type)
    if kind in ("string", "string_view", "null") or "binary" in kind.partition("<")[0]:
        try:
            return array.cast(pa.large_string())
        except pa.ArrowInvalid as error:
            raise NotText from error
    return array


def as_json_text(array: Arrow) -> Arrow:
    """Any column as text. Lists and records become JSON, and bytes that are no text become hexadecimal."""
    with suppress(pa.ArrowException):
        if not pa.types.is_duration(array.type):  # which would become a bare count
            return array.cast(pa.large_string())
    cells = array.to_pylist()

    def spelt(value: Any) -> str:
        if not isinstance(value, bytes):
            return str(value)
        return value.decode() if value.isascii() and value.decode().isprintable() else value.hex()

    texts = [
        json.dumps(c, default=spelt, ensure_ascii=False) if isinstance(c, list | dict) else spelt(c) for c in cells
    ]
    return pc.if_else(from_bools(present(array)), from_text(texts), pa.nulls(len(array), pa.large_string()))


def for_pandas(integers: Sequence[Any]) -> dict[str, str]:
    """Metadata of a table that keeps pandas from making floats of these fields, which have nulls."""
    kinds = {field.name: str(field.type) for field in integers}
    columns = [
        {
            "name": name,
            "field_name": name,
            "pandas_type": kind,
            "numpy_type": kind.replace("u", "U").replace("i", "I"),
            "metadata": None,
        }
        for name, kind in kinds.items()
    ]
    return {"pandas": json.dumps({"index_columns": [], "column_indexes": [], "columns": columns})} if columns else {}


def is_text(array: Arrow) -> bool:
    return bool(array.type == pa.large_string())


def matches(array: Arrow, pattern: str) -> Bools:
    return to_bools(pc.match_substring_regex(array, pattern))


def categories(array: Arrow) -> tuple[list[Any], Ints]:
    """The distinct values, with None last, and each row's place among them."""
    encoded = pc.dictionary_encode(array)
    values = [*encoded.dictionary.to_pylist(), None]
    return values, to_ints(encoded.indices, len(values) - 1)


def integer_ids(array: Arrow) -> Ids:
    return Ids(np.where(present(array), INTEGER, MISSING).astype(np.uint8), to_ints(array))


def decimal_ids(array: Arrow) -> Ids | None:
    """The ids, if all are integers written in the one usual way."""
    if not matches(array[:1], r"^-?\d+$").all():  # a failing cast is slow
        return None
    try:
        numbers = array.cast(pa.int64())
    except pa.ArrowInvalid:
        return None
    return integer_ids(numbers) if numbers.cast(array.type).equals(array) else None


def text_ids(array: Arrow) -> Ids:
    """Ids from text, in canonical form."""
    if (ids := decimal_ids(array)) is not None:
        return ids
    encoded = pc.dictionary_encode(array)
    text = np.array([*encoded.dictionary.to_pylist(), None], object)
    kinds = np.full(len(text), TEXT, np.uint8)
    numbers = np.zeros(len(text), np.int64)
    for i in np.flatnonzero(np.append(matches(encoded.dictionary, r"^(-?\d{1,19})?$"), True)).tolist():
        form = canonical(text[i])
        if not isinstance(form, str):
            kinds[i], numbers[i], text[i] = MISSING if form is None else INTEGER, form or 0, None
    return Ids(kinds, numbers, text if (kinds == TEXT).any() else None)[to_ints(encoded.indices, len(text) - 1)]
