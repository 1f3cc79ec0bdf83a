"""The tables that carry each catalog's own columns: one row for each object, or one for each detection."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
import pyarrow as pa

from stream_xmatch._base.arrays import Array, Bools, Floats, Ints, runs
from stream_xmatch._base.threads import ahead
from stream_xmatch._core import arrow
from stream_xmatch._core.detections import MOTION
from stream_xmatch._run.match.given import Given
from stream_xmatch._run.match.partition import Partition, offsets_from
from stream_xmatch._store.tables import reading_order

Tables = Iterator[pa.Table]  # the slices of one, at least one

_OF_OBJECTS = ("object_id", "ra", "dec", "ra_err_arcsec", "dec_err_arcsec", "ra_dec_corr")
_MAY_LACK = ("runner_up", "survey_object_id")
_ARCSEC = {"unit": "arcsec"}


@dataclass(frozen=True)
class _Own:
    """A survey's own columns."""

    survey: str
    table: pa.Table
    row_at: Ints  # for each place among all that were given
    holds: Bools  # for each row of the partition
    has_gaps: bool  # the output has rows without one of these

    def rows(self, partition: Partition, numbers: Ints) -> Ints:
        """For rows of the partition. -1 stands for none."""
        return np.where((numbers >= 0) & self.holds[numbers], self.row_at[partition.places[numbers]], -1)


class _Columns:
    def __init__(self, table: pa.Table) -> None:
        self._fields = {field.name: field for field in table.schema}
        self._arrays = list(table.columns)
        # Integers that may have nulls. All slices must agree on them.
        self._gaps = [field for field in table.schema if field.name in _MAY_LACK and pa.types.is_integer(field.type)]

    def add(self, name: str, values: Array, about: dict[str, str] | None = None) -> None:
        array = arrow.from_numbers(values)
        self._add(pa.field(name, array.type, metadata=about), array)

    def add_own(self, own: _Own, rows: Ints) -> None:
        """A catalog's columns at these rows, with nulls for -1."""
        index = arrow.from_numbers(rows, rows < 0)
        for field, column in zip(own.table.schema, own.table.columns, strict=True):
            about = dict(field.metadata or {})
            # Tools take the main position and id for the table's own, which are the object's.
            if ucd := about.pop(b"ucd", b"").replace(b";meta.main", b""):
                about[b"ucd"] = ucd
            named = pa.field(f"{own.survey}_{field.name}", field.type, metadata=about or None)
            added = self._add(named, column.take(index))
            if pa.types.is_integer(field.type) and (own.has_gaps or column.null_count):
                self._gaps.append(added)

    def _add(self, field: pa.Field, array: arrow.Arrow) -> pa.Field:
        name, count = field.name, 1
        while name in self._fields:
            count += 1
            name = f"{field.name}_{count}"
        self._fields[name] = field.with_name(name)
        self._arrays.append(array)
        return self._fields[name]

    def table(self) -> pa.Table:
        return pa.Table.from_arrays(self._arrays, schema=pa.schema(self._fields.values(), arrow.for_pandas(self._gaps)))


def detection_tables(partition: Partition, given: Given | None, surveys: Sequence[str], by_object: bool) -> Tables:
    """With `given`, each catalog's columns follow, which are null in the other catalogs' rows."""
    catalogs = [
        _Own(survey, *given.columns(survey), holds := partition.of_survey(survey), not holds.all())
        for survey in surveys
        if given
    ]

    def table(numbers: Ints) -> pa.Table:
        columns = _Columns(partition.detections(partition.rows.take(numbers)))
        for own in catalogs:
            columns.add_own(own, own.rows(partition, numbers))
        return columns.table()

    def of_objects(objects: Ints) -> pa.Table:
        numbers = partition.members(objects)[0]
        return table(numbers[reading_order(partition.rows.take(numbers))])

    if by_object:
        return ahead(of_objects, partition.slices(np.arange(len(partition.objects))))
    return iter([table(np.arange(len(partition.rows)))])


def joined_tables(partition: Partition, given: Given, surveys: Sequence[str], join: str) -> Tables:
    """Objects are in the order in which their first rows were given."""
    holds = [partition.of_survey(survey) for survey in surveys]
    has = np.array([np.bincount(partition.owner[own], minlength=len(partition.objects)) > 0 for own in holds])
    kept = {"all": has.any(axis=0), "shared": has.all(axis=0), "first": has[0]}[join]
    catalogs = [
        _Own(survey, *given.columns(survey), own, not there[kept].all())
        for survey, own, there in zip(surveys, holds, has, strict=True)
    ]
    return ahead(partial(_joined, partition, catalogs), partition.slices(np.flatnonzero(kept)))


def _joined(partition: Partition, catalogs: list[_Own], objects: Ints) -> pa.Table:
    moving = (*MOTION, "ref_mjd") if partition.objects["pmra"].null_count < len(partition.objects) else ()
    names = [*_OF_OBJECTS, *moving, "n_detections", "proved", "proof"]
    table = partition.objects.select(list(dict.fromkeys([*names, "n_exposures", "pmra"]))).take(
        arrow.from_ints(objects)
    )
    numbers, owner = partition.members(objects)
    rows = partition.rows.take(numbers)
    offsets = offsets_from(table, rows, owner)
    separations, probability = np.sqrt((offsets**2).sum(axis=0)), np.ascontiguousarray(rows["probability"])
    members = [np.flatnonzero(own.holds[numbers]) for own in catalogs]
    ranks = partition.is_duplicate[numbers] * 1e6 + separations.round(9)
    shown = np.array([_first_of_each(each, owner, ranks, len(objects)) for each in members])

    columns = _Columns(table.select(names))
    columns.add("n_catalogs", (shown >= 0).sum(axis=0))
    least = np.minimum.reduceat(probability, runs(owner)[:-1]) if len(owner) else probability
    columns.add("probability", least, {"description": "The least of its rows' probabilities"})
    widest = {**_ARCSEC, "description": "The greatest between two catalogs' rows"}
    columns.add("separation_arcsec", _widest(offsets, shown), widest)
    for own, each, at in zip(catalogs, members, shown, strict=True):
        columns.add(f"{own.survey}_separation_arcsec", np.where(at < 0, np.nan, separations[at]), _ARCSEC)
        columns.add(f"{own.survey}_match_probability", np.where(at < 0, np.nan, probability[at]))
        columns.add(f"{own.survey}_match_count", np.bincount(owner[each], minlength=len(objects)))
        columns.add_own(own, own.rows(partition, np.where(at < 0, -1, numbers[at])))
    return columns.table()


def _first_of_each(rows: Ints, owner: Ints, ranks: Floats, objects: int) -> Ints:
    """For each object, its row of the least rank, or -1."""
    least, first = np.full(objects, np.inf), np.full(objects, -1)
    np.minimum.at(least, owner[rows], ranks[rows])
    best = rows[ranks[rows] == least[owner[rows]]][::-1]
    first[owner[best]] = best
    return first


def _widest(offsets: Floats, shown: Ints) -> Floats:
    widest = np.full(shown.shape[1], np.nan)
    for a, b in combinations(shown, 2):
        both = np.flatnonzero((a >= 0) & (b >= 0))
        apart = offsets.take(a[both], axis=1) - offsets.take(b[both], axis=1)
        widest[both] = np.fmax(widest[both], np.sqrt((apart**2).sum(axis=0)))
    return widest
