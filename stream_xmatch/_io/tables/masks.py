"""Masked columns as astropy saves them: the values that lay under the mask, and the mask in a column beside them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from stream_xmatch._core import arrow
from stream_xmatch._io.tables.blocks import Column


def masks_among(columns: Sequence[Column]) -> dict[int, int]:
    """For each column that has one, that of its mask."""
    places = {column.name: i for i, column in enumerate(columns)}
    return {i: places[f"{name}.mask"] for name, i in places.items() if f"{name}.mask" in places}


def with_nulls(arrays: Mapping[int, arrow.Arrow], masks: Mapping[int, int]) -> dict[int, arrow.Arrow]:
    """The masks that could be applied are left out."""
    result = dict(arrays)
    for i, mask in masks.items():
        if i in result and mask in result and not pa.types.is_nested(result[mask].type):
            hidden = arrow.matches(arrow.as_json_text(arrow.plain(result[mask])), r"(?i)^(?:true|t|1)$")
            result[i] = result[i].take(arrow.from_numbers(np.arange(len(hidden)), hidden))
            del result[mask]
    return result
