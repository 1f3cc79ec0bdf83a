"""Tables that are already in memory."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from stream_xmatch._errors import InputError
from stream_xmatch._inputs.batches import join_batches
from stream_xmatch._inputs.options import ReadOptions
from stream_xmatch._inputs.problems import shown
from stream_xmatch._inputs.tables.arrays import to_arrow
from stream_xmatch._inputs.tables.columnar import alert_pieces, arrow_columns, flat_piece, nested_survey
from stream_xmatch._inputs.tables.convert import Converter
from stream_xmatch._inputs.tables.slab import Column
from stream_xmatch._model import arrow
from stream_xmatch._model.detections import Batch


def read_table(table: Any, read: ReadOptions, name: str = "table") -> Batch:
    """From a mapping of columns, a structured array, or an astropy, pandas or Arrow table. Rows keep their order.

    In a mapping, a single value stands for a whole column.
    """
    if hasattr(table, "__arrow_c_stream__") and not hasattr(table, "iloc"):
        table = pa.table(table)
        if survey := nested_survey(table.schema):
            return join_batches(piece.batch for piece in alert_pieces([table], survey, read, name))
        columns, values = arrow_columns(table.schema), table.columns
    else:
        described = [entry for key, value in _items(table, name) for entry in _described(str(key), value)]
        columns, values = [column for column, _ in described], [value for _, value in described]
    converter = Converter(columns, read, name)
    single = {i for i in converter.needed if not isinstance(values[i], list | tuple) and np.ndim(values[i]) == 0}
    size = next((len(values[i]) for i in converter.needed if i not in single), 1)
    arrays = {}
    for i in converter.needed:
        try:
            arrays[i] = _repeated(values[i], size) if i in single else to_arrow(values[i])
            if len(arrays[i]) != size:
                raise ValueError(f"has {len(arrays[i])} values, and another has {size}")
        except ValueError as error:
            raise InputError(f"{name}: the column {shown(columns[i].name)} {error}") from error
    return flat_piece(converter, arrays, columns, name, 0).batch


def _repeated(value: Any, size: int) -> arrow.Arrow:
    return to_arrow([np.asarray(value).item()]).take(arrow.from_ints(np.zeros(size, np.int64)))


def _items(table: Any, name: str) -> list[tuple[Any, Any]]:
    if hasattr(table, "dtypes") and hasattr(table, "columns"):
        levels = [key for key in table.index.names if key is not None and key not in table.columns]
        index = [(key, table.index.get_level_values(key)) for key in levels]
        return [(key, _from_pandas(values)) for key, values in (*index, *table.items())]
    if isinstance(table, Mapping):
        return [(key, _from_pandas(value) if hasattr(value, "iloc") else value) for key, value in table.items()]
    names = getattr(table, "colnames", None) or getattr(getattr(table, "dtype", None), "names", None)
    if names is None:
        kinds = "a mapping of columns, a structured array, or an astropy, pandas or Arrow table"
        raise InputError(f"{name} must be {kinds}, not {type(table).__name__}")
    return [(key, table[key]) for key in names]


def _from_pandas(series: Any) -> Any:
    """NumPy would make floats of integers with gaps, which Arrow keeps as they are."""
    if isinstance(series.dtype, np.dtype):
        return series.to_numpy()
    try:
        return pa.array(series)
    except pa.ArrowException:
        return series.astype(object).to_numpy()


def _described(key: str, value: Any) -> list[tuple[Column, Any]]:
    """A SkyCoord is two columns, and a Time or a Quantity brings its scale or unit."""
    if hasattr(value, "transform_to"):
        sky = value.icrs
        return [(Column(f"{key}.{axis}", "deg", f"pos.eq.{axis}"), getattr(sky, axis).deg) for axis in ("ra", "dec")]
    if hasattr(value, "jd1"):
        scale = "utc" if value.scale == "utc" else "tai"
        return [(Column(key, "mjd", "time.epoch", time_scale=scale), getattr(value, scale).mjd)]
    meta = getattr(getattr(value, "info", None), "meta", None) or {}
    return [(Column(key, str(getattr(value, "unit", None) or ""), str(meta.get("ucd", ""))), value)]
