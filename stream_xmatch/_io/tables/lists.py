"""Rows that hold lists. Each is a light curve, and becomes one row for each of its points."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_xmatch._core import arrow
from stream_xmatch._core.detections import Reject
from stream_xmatch._io.tables.blocks import Column, RowBlock
from stream_xmatch._io.tables.finder import Pick
from stream_xmatch._io.tables.names import meaning


def is_list(kind: Any) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def _as_lists(array: arrow.Arrow) -> arrow.Arrow | None:
    """Text has them in brackets, between commas or blanks."""
    array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    if is_list(array.type):
        return array
    if (
        not (arrow.is_text(array) or pa.types.is_string(array.type))
        or not arrow.matches(array[:100], r"^\[.*\]$").any()
    ):
        return None
    bare = pc.utf8_trim(pc.replace_substring_regex(array, "[\"']", ""), "[] \n")
    bare = pc.if_else(arrow.from_bools(arrow.matches(bare, ".")), bare, pa.nulls(len(bare), bare.type))
    return pc.split_pattern_regex(bare, r"\s*,\s*|\s+")


def exploded(block: RowBlock, picks: Mapping[str, Pick]) -> RowBlock:
    """As it is, unless its times are lists."""
    time = picks.get("mjd")
    if time is None or time.index not in block.arrays or (times := _as_lists(block.arrays[time.index])) is None:
        return block
    lists = {i: own for i, array in block.arrays.items() if (own := _as_lists(array)) is not None}
    lengths = {i: arrow.to_ints(pc.list_value_length(own)) for i, own in lists.items()}
    sizes, picked = lengths[time.index], {pick.index for pick in picks.values()}
    is_even = np.all([lengths[i] == sizes for i in lists.keys() & picked], axis=0)
    records = np.arange(len(times)) if block.row_records is None else block.row_records
    reason = "the row's lists are of different lengths"
    uneven = [
        (int(records[row]), Reject(origin, "malformed", reason, payload))
        for row in np.flatnonzero(~is_even).tolist()
        for origin, payload in [block.trace(row)]
    ]
    parents = np.repeat(np.arange(len(sizes)), sizes * is_even)
    arrays = {
        i: lists[i].filter(arrow.from_bools(is_even)).flatten()
        if i in lists and (lengths[i] == sizes)[is_even].all()
        else array.take(arrow.from_ints(parents))
        for i, array in block.arrays.items()
    }
    rejects = sorted([*block.rejects, *uneven], key=lambda pair: pair[0])
    count, trace = len(times) if block.records is None else block.records, block.trace
    return RowBlock(
        arrays, lambda row: trace(int(parents[row])), count, records[parents], rejects, picks["ra"].index not in lists
    )


def _members(kind: Any) -> list[Any]:
    """The fields of a nested table, which is a record of lists or a list of records."""
    if is_list(kind) and pa.types.is_struct(kind.value_type):
        return list(kind.value_type)
    return list(kind) if pa.types.is_struct(kind) and all(is_list(field.type) for field in kind) else []


def nested_tables(schema: Any) -> list[str]:
    """The columns that hold each row's sources, as HATS catalogs nest them."""
    ranks = {
        field.name: {known for own in _members(field.type) for known in meaning(Column(own.name)).ranks}
        for field in schema
    }
    return [name for name, own in ranks.items() if own & {"mjd", "time"} or own >= {"ra", "dec"}]


def unnested(table: Any, column: str) -> Any:
    """With that column's fields as columns of lists, in place of the row's own of the same meaning."""
    array = table[column].combine_chunks() if isinstance(table[column], pa.ChunkedArray) else table[column]
    if pa.types.is_struct(array.type):
        inner = {field.name: pc.struct_field(array, field.name) for field in array.type}
    else:
        ends = arrow.from_ints(np.append(0, np.cumsum(arrow.to_ints(pc.list_value_length(array)))))
        inner = {
            field.name: pa.LargeListArray.from_arrays(ends, pc.struct_field(array.flatten(), field.name))
            for field in array.type.value_type
        }
    known = {field for name in inner for field in meaning(Column(name)).ranks}
    # An object's error is not that of its sources, and its id and flux are not theirs.
    known |= {"sigma", "ra_err", "dec_err", "cov", "corr"} if "ra" in known else set()
    known |= {"detection_id", "exposure_id", "mjd", "time", "flux", "flux_err", "mag", "mag_err"}
    outer = [field for field in table.schema if field.name not in inner and not _members(field.type)]
    renamed = {
        field.name: "survey_object_id" if field.name.lower() in ("id", "source_id") else field.name for field in outer
    }
    outer = [field for field in outer if not known & meaning(Column(renamed[field.name])).ranks.keys()]
    fields = [
        *(field.with_name(renamed[field.name]) for field in outer),
        *(pa.field(name, own.type) for name, own in inner.items()),
    ]
    return pa.Table.from_arrays([*(table[field.name] for field in outer), *inner.values()], schema=pa.schema(fields))
