"""A table's own columns, kept to be written beside the result, with their types, units and descriptions."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from stream_xmatch._core import arrow
from stream_xmatch._io.problems import shown, warn_once
from stream_xmatch._io.tables.blocks import UNTYPED, Column

_ID = "id"  # a kind of column that is integers or else text
_WHOLE = r"^\+?-?(?:0|[1-9][0-9]*)$"
_NO_VALUE = r"(?i)^(?:|-?nan|null|none|#?n/a|na|--+|\\N)$"
_NUMBER = r"(?i)^[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|inf(?:inity)?)$"
# Names that only look like numbers: with zeros in front, or more digits than a float holds.
_NAME = r"^[-+]?(?:0[0-9]+|[0-9]{16,}(?:\.0*)?)$"
_TRUTH = r"(?i)^(?:true|false)$"


def original_table(
    columns: Sequence[Column], arrays: Mapping[int, arrow.Arrow], ids: Collection[int], mark: str
) -> pa.Table:
    """Text stays text until `whole_table` has seen all of it. The columns `ids` never become floats."""
    fields, names = [], _distinct_names(columns)
    for i in sorted(arrays):
        column, name = columns[i], names[i]
        kind = _ID if i in ids and column.kind == UNTYPED else column.kind
        about = {"unit": column.unit, "ucd": column.ucd, "description": column.description, "kind": kind}
        about |= {"mark": mark if column.kind else "", "unnamed": "" if column.name else "yes"}
        fields.append(pa.field(name, arrays[i].type, metadata={key: value for key, value in about.items() if value}))
    return pa.Table.from_arrays([arrays[i] for i in sorted(arrays)], schema=pa.schema(fields))


def _distinct_names(columns: Sequence[Column]) -> list[str]:
    """An unnamed column continues the one before it, as the elements of SExtractor's vectors do."""
    names: dict[str, None] = {}
    stem, count = "column", 0
    for column in columns:
        stem, count = (column.name, 0) if column.name else (stem, count + 1)
        while (name := f"{stem}_{count}" if count else stem) in names:
            count += 1
        names[name] = None
    return list(names)


def whole_table(parts: Sequence[pa.Table]) -> pa.Table:
    """The parts end to end. A part that lacks a column has nulls in it."""
    parts = _apart_by_unit(parts)
    fields = {field.name: field for part in reversed(parts) for field in part.schema}
    columns, schema = [], []
    for name in dict.fromkeys(name for part in parts for name in part.column_names):
        about = dict(fields[name].metadata or {})
        kind, mark = about.pop(b"kind", b"").decode(), about.pop(b"mark", b".").decode()
        column = _end_to_end([part[name] if name in part.column_names else pa.nulls(len(part)) for part in parts])
        column = _typed(column, kind, mark) if kind and arrow.is_text(column) else column
        if not about.pop(b"unnamed", None) or column.null_count < len(column):  # or a stray separator made it
            columns.append(column)
            schema.append(pa.field(name, column.type, metadata=about or None))
    return pa.Table.from_arrays(columns, schema=pa.schema(schema))


def _apart_by_unit(parts: Sequence[pa.Table]) -> list[pa.Table]:
    """Where pieces give one column different units, each unit gets a column of its own."""
    units: dict[str, list[str]] = {}

    def name_of(field: pa.Field) -> str:
        unit, known = (field.metadata or {}).get(b"unit", b"").decode(), units.setdefault(field.name, [])
        known += [unit] * (bool(unit) and unit not in known)
        if not unit or unit == known[0]:
            return str(field.name)
        name = f"{field.name} [{unit}]"
        warn_once(
            f"{shown(field.name)} is in {known[0]} in one piece, so where it is in {unit} it becomes {shown(name)}"
        )
        return name

    return [part.rename_columns([*map(name_of, part.schema)]) for part in parts]


def _end_to_end(parts: list[Any]) -> arrow.Arrow:
    arrays = [part.combine_chunks() if isinstance(part, pa.ChunkedArray) else part for part in parts]
    arrays = [_simple(array) for array in arrays]
    kinds = {array.type for array in arrays} - {pa.null()}
    if len(kinds) > 1:
        try:
            schemas = [pa.schema([("column", kind)]) for kind in kinds]
            common = pa.unify_schemas(schemas, promote_options="permissive").field(0).type
            return pa.concat_arrays([array.cast(common) for array in arrays])  # which refuses to round an id
        except pa.ArrowException:
            return pa.concat_arrays([arrow.as_json_text(array) for array in arrays])
    return pa.concat_arrays([array.cast(next(iter(kinds), pa.large_string())) for array in arrays])


def _simple(array: arrow.Arrow) -> arrow.Arrow:
    try:
        return array if pa.types.is_null(array.type) else arrow.plain(array)
    except arrow.NotText:
        return array


def _typed(text: arrow.Arrow, kind: str, mark: str) -> arrow.Arrow:
    """As declared, or else in the narrowest of integers, floats, booleans and text that loses nothing."""
    absent = arrow.matches(text, _NO_VALUE) | ~arrow.present(text)
    given = pc.if_else(arrow.from_bools(absent), pa.nulls(len(text), text.type), text)
    given = pc.replace_substring(given, "\u2212", "-")  # a journal's minus sign
    numbers = pc.replace_substring(given, ",", ".") if mark == "," else given
    declared = kind not in (UNTYPED, _ID)

    def all_match(array: arrow.Arrow, pattern: str) -> bool:
        return bool((arrow.matches(array, pattern) | absent).all()) and (declared or not absent.all())

    try:
        if kind in (UNTYPED, "bool") and all_match(given, _TRUTH):
            return given.cast(pa.bool_())
        if ("int" in kind and all_match(given, r"^[-+]?[0-9]+$")) or (not declared and all_match(given, _WHOLE)):
            return pc.utf8_ltrim(given, "+").cast(pa.type_for_alias(kind) if declared else pa.int64())
        is_float = "float" in kind or (kind == UNTYPED and not arrow.matches(numbers, _NAME).any())
        if is_float and all_match(numbers, _NUMBER):
            return numbers.cast(pa.float32() if kind == "float32" else pa.float64())
    except ValueError:  # too large for its type, so it stays text
        pass
    return pc.if_else(arrow.from_bools(arrow.matches(text, "^$")), pa.nulls(len(text), text.type), text)
