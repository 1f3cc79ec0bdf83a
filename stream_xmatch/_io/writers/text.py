"""CSV, TSV and ECSV. Arrow's writer quotes all text or none, and cannot keep a spreadsheet from running a cell."""

import json
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_xmatch._core import arrow
from stream_xmatch._io.writers.columns import kind_of, printable, yaml_lines
from stream_xmatch._io.writers.spool import previewed

# An apostrophe in front keeps a spreadsheet from running a cell. Text that already starts so gets another, so that
# the reader can always take one off.
_FORMULA = r"^'*[=+\-@\t\r]"
_INTEGER = r"^-[0-9]+$"
_NEEDS_QUOTES = r'[",;\t\r\n]|^[#\s\pZ]|[\s\pZ]$'
# Astropy cuts a file at each of these before it looks at quotes, and drops the pieces that are blank or comments.
_BREAKS_LINES = r"[\n-\r\x1c-\x1e\x{85}\x{2028}\x{2029}]"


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


def _write(names: list[str], batches: Iterator[Any], file: IO[bytes], delimiter: str, spreadsheet: bool) -> None:
    names = _cells(arrow.from_text(names), spreadsheet).to_pylist()
    file.write((delimiter.join(names) + "\n").encode())
    for batch in batches:
        lines = _join(_join(*(_cells(column, spreadsheet) for column in batch.columns), between=delimiter), "\n")
        _, offsets, data = lines.buffers()
        start, stop = np.frombuffer(offsets, np.int64)[[lines.offset, lines.offset + len(lines)]].tolist()
        file.write(data[start:stop])


def write_csv(schema: Any, batches: Iterator[Any], file: IO[bytes]) -> None:
    _write(schema.names, batches, file, ",", spreadsheet=True)


def write_tsv(schema: Any, batches: Iterator[Any], file: IO[bytes]) -> None:
    _write(schema.names, batches, file, "\t", spreadsheet=True)


def _with_json(batch: Any, columns: set[int]) -> Any:
    for number in columns:
        texts = arrow.as_json_text(batch.column(number)).to_pylist()
        cells = arrow.from_text(["" if text is None else json.dumps(text) for text in texts])
        batch = batch.set_column(number, batch.schema.names[number], cells)
    return batch


def write_ecsv(schema: Any, batches: Iterator[Any], file: IO[bytes]) -> None:
    """A column that has a line break is written as JSON, which ECSV provides for."""
    in_json: set[int] = set()

    def see(number: int, column: arrow.Arrow) -> None:
        if kind_of(schema[number]) == "string" and arrow.matches(arrow.as_json_text(column), _BREAKS_LINES).any():
            in_json.add(number)

    with previewed(schema, batches, see) as again:
        named = pa.schema(field.with_name(printable(field.name)) for field in schema)
        lines = ["%ECSV 1.0", "---", "delimiter: ','", *yaml_lines(named, in_json)]
        file.write("".join(f"# {line}\n" for line in lines).encode())
        _write(named.names, (_with_json(batch, in_json) for batch in again), file, ",", spreadsheet=False)
