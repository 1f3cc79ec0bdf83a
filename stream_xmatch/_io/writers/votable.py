"""VOTable, with its rows in BINARY2, which unlike TABLEDATA holds any text exactly and flags each null.

Astropy's writer converts cell by cell, and takes about 30 times as long.
"""

import base64
from collections.abc import Iterator
from html import escape
from typing import IO, Any

import numpy as np

from stream_xmatch._core import arrow
from stream_xmatch._io.packing import Part, chosen, fixed, interleave
from stream_xmatch._io.writers.columns import about, big_endian, encoded, kind_of, length_of, printable

TYPES = {"bool": "boolean", "int16": "short", "int32": "int", "int64": "long", "float32": "float", "float64": "double"}
_LINE_BYTES = 57  # one line of base64


def _field(field: Any) -> str:
    described, kind = about(field), kind_of(field)
    description = described.pop("description", None)
    shape = {"datatype": TYPES[kind]} if kind in TYPES else {"datatype": "unicodeChar", "arraysize": "*"}
    if length := length_of(field):
        shape["arraysize"] = str(length)
    attributes = " ".join(
        f'{key}="{escape(value)}"' for key, value in {"name": printable(field.name), **shape, **described}.items()
    )
    inside = f"<DESCRIPTION>{escape(description)}</DESCRIPTION>" if description else ""
    return f"<FIELD {attributes}>{inside}</FIELD>\n"


def _rows(batch: Any) -> bytes:
    nulls = np.packbits(np.stack([~arrow.present(column) for column in batch.columns], axis=1), axis=1)
    parts: list[Part] = [(nulls.reshape(-1), np.full(len(batch), nulls.shape[1]))]
    for field, column in zip(batch.schema, batch.columns, strict=True):
        if (kind := kind_of(field)) == "string":
            words, index = encoded(column, "utf-16-be")
            parts.append(chosen([(len(word) // 2).to_bytes(4) + word for word in words], index))
        else:
            cells = big_endian(column, kind)
            parts.append(fixed(cells.view(f"V{cells.itemsize * (length_of(field) or 1)}")))
    return interleave(parts)[0].tobytes()


def write_votable(schema: Any, batches: Iterator[Any], file: IO[bytes]) -> None:
    file.write(
        '<?xml version="1.0" encoding="utf-8"?>\n'
        '<VOTABLE version="1.4" xmlns="http://www.ivoa.net/xml/VOTable/v1.3">\n<RESOURCE type="results">\n<TABLE>\n'
        f'{"".join(map(_field, schema))}<DATA><BINARY2><STREAM encoding="base64">\n'.encode()
    )
    data = b""
    for batch in batches:
        data += _rows(batch)
        whole = len(data) - len(data) % _LINE_BYTES
        file.write(base64.encodebytes(data[:whole]))
        data = data[whole:]
    file.write(base64.encodebytes(data) + b"</STREAM></BINARY2></DATA>\n</TABLE>\n</RESOURCE>\n</VOTABLE>\n")
