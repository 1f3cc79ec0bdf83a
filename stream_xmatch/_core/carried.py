"""The user's own fields, which go with a detection from its input to the exports, as the text of one JSON object."""

import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from stream_xmatch._base.arrays import Ints
from stream_xmatch._core.ids import Ids

Kinds = dict[str, str]  # for each field: "bool", "int", "float" or "str"


def carried_text(rows: Iterable[Mapping[str, Any]]) -> Ids:
    def text(row: Mapping[str, Any]) -> str | None:
        given = {key: v for key, v in row.items() if v is not None and not (isinstance(v, float) and math.isnan(v))}
        return json.dumps(given, default=str, separators=(",", ":")) if given else None

    return Ids.from_values(map(text, rows))


def fields_in(text: str | bytes) -> dict[str, Any]:
    """A producer of detection batches may send any text, which then counts as one field."""
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError):
        fields = None
    return fields if isinstance(fields, dict) else {"carried": text if isinstance(text, str) else text.decode()}


def with_field(carried: Ids, name: str, rows: Ints, values: Iterable[Any]) -> Ids:
    """Some rows gain a field."""
    if not len(rows):
        return carried
    gained = carried_text(
        fields_in(str(text or "{}")) | {name: value} for text, value in zip(carried[rows].values(), values, strict=True)
    )
    index = np.arange(len(carried))
    index[rows] = len(carried) + np.arange(len(rows))
    return Ids.concat([carried, gained])[index]


def _kind_of(value: Any) -> str:
    is_plain = isinstance(value, bool | float) or (isinstance(value, int) and abs(value) < 2**63)
    return type(value).__name__ if is_plain else "str"


def widen(kinds: Kinds, more: Iterable[tuple[str, str]]) -> None:
    for name, kind in more:
        if (before := kinds.setdefault(name, kind)) != kind:
            kinds[name] = "float" if {before, kind} == {"int", "float"} else "str"


def kinds_in(texts: Iterable[str | bytes]) -> Kinds:
    kinds: Kinds = {}
    for text in texts:
        widen(kinds, ((name, _kind_of(value)) for name, value in fields_in(text).items() if value is not None))
    return kinds
