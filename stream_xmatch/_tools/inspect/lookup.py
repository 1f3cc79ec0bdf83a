"""Questions to the stores of one moment, answered as tables."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from stream_xmatch._base.arrays import order_by
from stream_xmatch._base.errors import InputError
from stream_xmatch._core import arrow
from stream_xmatch._core.records import OBJECT, ROW
from stream_xmatch._store.queries import Cone, objects_in_cone
from stream_xmatch._store.store import Store
from stream_xmatch._store.tables import detection_table, object_table, text_columns_of
from stream_xmatch._tools.inspect.report import living, meanings, nearest_first

KINDS = ("object", "survey-object", "detection")


def cone_table(stores: Sequence[Store], cone: Cone, most: int | None = None) -> pa.Table:
    """Nearest first."""
    tables = [nearest_first(store, objects_in_cone(store, cone)[0], cone, most) for store in stores]
    return pa.concat_tables(tables).sort_by("separation_arcsec")[:most]


def resolve(stores: Sequence[Store], name: str, kind: str | None) -> tuple[list[int], list[str]]:
    """The living objects that an id leads to as the first of KINDS, and the other kinds that lead elsewhere."""
    if kind not in (None, *KINDS):
        raise InputError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}")
    found = {each: ids for each in ([kind] if kind else KINDS) if (ids := sorted(meanings(stores, name, each)))}
    first = next(iter(found.values()), [])
    return first, [each for each, ids in found.items() if not set(ids) <= set(first)]


def objects_table(stores: Sequence[Store], object_ids: Sequence[int]) -> pa.Table:
    tables = [object_table(*living(stores, object_id)[:2]) for object_id in object_ids]
    return pa.concat_tables(tables or [object_table(stores[0], np.empty(0, OBJECT))])


def light_curve_table(stores: Sequence[Store], object_ids: Sequence[int]) -> pa.Table:
    """The objects' detections in order of time, with those that have none last."""
    text_columns = text_columns_of(stores)
    tables = [detection_table(stores[0], np.empty(0, ROW), text_columns)]
    for store, _, rows, _ in (living(stores, object_id) for object_id in object_ids):
        tables.append(detection_table(store, rows.take(order_by(rows["exposure"], rows["id"])), text_columns))
    table = pa.concat_tables(tables)
    return table.take(arrow.from_ints(np.argsort(arrow.to_floats(arrow.plain(table["mjd"])), kind="stable")))
