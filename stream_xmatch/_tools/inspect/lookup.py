"""Questions to the stores of one moment, answered as tables."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from stream_xmatch._base.errors import InputError
from stream_xmatch._core import arrow
from stream_xmatch._core.records import OBJECT
from stream_xmatch._store.blends import blends_of
from stream_xmatch._store.light_curves import LightCurves
from stream_xmatch._store.queries import Cone, objects_in_cone
from stream_xmatch._store.store import Store
from stream_xmatch._store.tables import object_table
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
    found = (living(stores, object_id)[:2] for object_id in object_ids)
    tables = [object_table(store, own, blends_of(store, own)) for store, own in found]
    return pa.concat_tables(tables or [object_table(stores[0], np.empty(0, OBJECT))])


def light_curve_table(stores: Sequence[Store], object_ids: Sequence[int]) -> pa.Table:
    """The objects' points in order of time, with those that have none last."""
    curves = LightCurves(stores)
    table = pa.concat_tables([curves.empty(), *(curves.of(*living(stores, each)[:3]) for each in object_ids)])
    return table.take(arrow.from_ints(np.argsort(arrow.to_floats(arrow.plain(table["mjd"])), kind="stable")))
