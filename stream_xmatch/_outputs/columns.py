"""What the writers need to know of a column."""

import json
from typing import Any

import numpy as np
import pyarrow as pa

from stream_xmatch._arrays import Array
from stream_xmatch._model import arrow

_UCDS = {"ra": "pos.eq.ra;meta.main", "dec": "pos.eq.dec;meta.main"}


def about(field: Any) -> dict[str, str]:
    """Those of unit, ucd and description that the field has."""
    given = {key: (field.metadata or {}).get(key.encode(), b"").decode() for key in ("unit", "ucd", "description")}
    given["ucd"] = given["ucd"] or _UCDS.get(field.name, "")
    return {key: value for key, value in given.items() if value}


def kind_of(field: Any) -> str:
    """The NumPy type that it is written as, or "string". FITS and VOTable have no unsigned integers."""
    kind = field.type
    if pa.types.is_boolean(kind):
        return "bool"
    if pa.types.is_floating(kind):
        return "float64" if kind.bit_width == 64 else "float32"
    if pa.types.is_integer(kind) and kind != pa.uint64():
        return "int64" if kind.bit_width == 64 or kind == pa.uint32() else "int32"
    return "string"


def yaml_lines(schema: Any) -> list[str]:
    """The columns, as astropy describes them."""
    lines = ["datatype:"]
    for field in schema:
        entry: dict[str, Any] = {"name": field.name, "datatype": kind_of(field), **about(field)}
        if "ucd" in entry:
            entry["meta"] = {"ucd": entry.pop("ucd")}
        lines.append("- " + json.dumps(entry, ensure_ascii=False))  # JSON is YAML too
    return lines


def big_endian(array: arrow.Arrow, kind: str, null: int = 0) -> Array:
    """Numbers or booleans as FITS and VOTable both store them."""
    if kind == "bool":
        return np.where(arrow.present(array), np.where(arrow.to_bools(array), b"T", b"F"), b"\0")
    values = arrow.to_floats(array) if kind.startswith("float") else arrow.to_ints(array, null)
    return values.astype(np.dtype(kind).newbyteorder(">"))


def encoded(array: arrow.Arrow, encoding: str) -> tuple[list[bytes], Array]:
    """The distinct texts, and each row's place among them. A null is empty."""
    words, index = arrow.categories(array.cast(pa.large_string()))
    return [(word or "").encode(encoding) for word in words], index
