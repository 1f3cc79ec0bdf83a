"""CSV, TSV and ECSV. Arrow's writer quotes all text or none, and cannot keep a spreadsheet from running a cell."""

from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_xmatch._model import arrow
from stream_xmatch._outputs.columns import yaml_lines

# An apostrophe in front keeps a spreadsheet from running a cell. Text that already starts so gets another, so that
# the reader can always take one off.
_FORMULA = r"^'*[=+\-@\t\r]"
_INTEGER = r"^-[0-9]+$"
_NEEDS_QUOTES = r'[",;\t\r\n]|^[#\s\pZ]|[\s\pZ]$'


def _join(*parts: Any, between: str = "") -> arrow.Arrow:
    scalars = [arrow.from_text([part])[0] if isinstance(part, str) else part for part in (*parts, between)]
    return pc.binary_join_element_wise(*scalars, null_handling="replace")


def _cells(array: arrow.Arrow, spreadsheet: bool) -> arrow.Arrow:
    text = arrow.as_json_text(array)
    if pa.types.is_floating(array.type):
        return pc.if_else(pc.is_nan(array), pa.nulls(len(array), text.type), text)
    if pa.types.is_boolean(array.type):
        return pc.ascii_capitalize(text)
    if pa.types.is_integer(array.type) or pa.types.is_decimal(array.type):
        return text
    if spreadsheet and (formula := arrow.matches(text, _FORMULA)).any():
        text = pc.if_else(arrow.from_bools(formula & ~arrow.matches(text, _INTEGER)), _join("'", text), text)
    if (awkward := arrow.matches(text, _NEEDS_QUOTES)).any():
        text = pc.if_else(arrow.from_bools(awkward), _join('"', pc.replace_substring(text, '"', '""'), '"'), text)
    return text


def _write(schema: Any, batches: Iterator[Any], file: IO[bytes], delimiter: str, spreadsheet: bool) -> None:
    names = _cells(arrow.from_text(schema.names), spreadsheet).to_pylist()
    file.write((delimiter.join(names) + "\n").encode())
    for batch in batches:
        lines = _join(_join(*(_cells(column, spreadsheet) for column in batch.columns), between=delimiter), "\n")
        _, offsets, data = lines.buffers()
        start, stop = np.frombuffer(offsets, np.int64)[[lines.offset, lines.offset + len(lines)]].tolist()
        file.write(data[start:stop])


def write_csv(schema: Any, batches: Iterator[Any], file: IO[bytes]) -> None:
    _write(schema, batches, file, ",", spreadsheet=True)


def write_tsv(schema: Any, batches: Iterator[Any], file: IO[bytes]) -> None:
    _write(schema, batches, file, "\t", spreadsheet=True)


def write_ecsv(schema: Any, batches: Iterator[Any], file: IO[bytes]) -> None:
    lines = ["%ECSV 1.0", "---", "delimiter: ','", *yaml_lines(schema)]
    file.write("".join(f"# {line}\n" for line in lines).encode())
    _write(schema, batches, file, ",", spreadsheet=False)
