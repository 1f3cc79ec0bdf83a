"""Answers of the Simple Cone Search 1.03. They are in TABLEDATA, the one encoding that every client reads."""

import io
from typing import Any

import numpy as np
import pyarrow as pa

from stream_xmatch._core import arrow
from stream_xmatch._io.writers.columns import about, kind_of
from stream_xmatch._io.writers.votable import TYPES
from stream_xmatch._tools.dashboard.replies import VOTABLE, Reply

# The standard names these three by the first generation of UCDs.
_MAIN = {"object_id": "ID_MAIN", "ra": "POS_EQ_RA_MAIN", "dec": "POS_EQ_DEC_MAIN"}
_UNITS = {"deg-2": "deg**-2"}


def _reply(status: int, fill: Any) -> Reply:
    from astropy.io.votable import tree

    votable, resource = tree.VOTableFile(version="1.4"), tree.Resource(type="results")
    votable.resources.append(resource)
    fill(tree, votable, resource)
    # Astropy's C writer overruns its buffer on rows of certain lengths, which crashes the process later.
    votable.to_xml(file := io.BytesIO(), _debug_python_based_parser=True)
    return Reply(status, VOTABLE, file.getvalue())


def error_reply(status: int, cause: str) -> Reply:
    def fill(tree: Any, votable: Any, resource: Any) -> None:
        votable.infos.append(tree.Info(ID="Error", name="Error", value=cause))
        resource.infos.append(verdict := tree.Info(name="QUERY_STATUS", value="ERROR"))
        verdict.content = cause

    return _reply(status, fill)


def _cells(column: arrow.Arrow, kind: str) -> Any:
    if kind == "string":
        return np.array(column.cast(pa.string()).to_pylist(), object)
    if kind == "bool":
        return arrow.to_bools(column)
    return arrow.to_ints(column) if kind == "int64" else arrow.to_floats(column)


def table_reply(table: pa.Table, overflow: bool, brief: bool) -> Reply:
    table = table.select(list(_MAIN)) if brief else table
    kinds = {field.name: "string" if field.name == "object_id" else kind_of(field) for field in table.schema}

    def fill(tree: Any, votable: Any, resource: Any) -> None:
        resource.infos.append(tree.Info(name="QUERY_STATUS", value="OVERFLOW" if overflow else "OK"))
        resource.coordinate_systems.append(tree.CooSys(ID="icrs", system="ICRS"))
        resource.tables.append(element := tree.TableElement(votable, name="objects"))
        for field in table.schema:
            kind, unit = kinds[field.name], about(field).get("unit")
            shape = {"datatype": TYPES[kind]} if kind in TYPES else {"datatype": "char", "arraysize": "*"}
            ref = "icrs" if field.name in ("ra", "dec") else None
            meaning = {"ucd": _MAIN.get(field.name), "unit": _UNITS.get(unit or "", unit), "ref": ref}
            element.fields.append(tree.Field(votable, name=field.name, **meaning, **shape))
        element.create_arrays(len(table))
        for name, kind in kinds.items():
            column = arrow.plain(table[name])
            element.array[name] = np.ma.array(_cells(column, kind), mask=~arrow.present(column))

    return _reply(200, fill)
