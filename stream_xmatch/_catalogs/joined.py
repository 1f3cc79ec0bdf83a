"""The tables that carry each catalog's own columns: one row for each object, or one for each detection."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pyarrow as pa

from stream_xmatch._arrays import Array, Ints, runs
from stream_xmatch._catalogs.given import Given
from stream_xmatch._catalogs.partition import Partition
from stream_xmatch._model import arrow
from stream_xmatch._model.detections import MOTION

_OF_OBJECTS = ("object_id", "ra", "dec", "ra_err_arcsec", "dec_err_arcsec", "ra_dec_corr")
_ARCSEC = {"unit": "arcsec"}


class _Columns:
    def __init__(self, table: pa.Table) -> None:
        self._fields = {field.name: field for field in table.schema}
        self._arrays = list(table.columns)

    def add(self, name: str, values: Array, about: dict[str, str] | None = None) -> None:
        array = arrow.from_numbers(values)
        self._add(pa.field(name, array.type, metadata=about), array)

    def add_own(self, survey: str, table: pa.Table, rows: Ints) -> None:
        """A catalog's columns at these rows, with nulls for -1."""
        index = arrow.from_numbers(rows, rows < 0)
        for field, column in zip(table.schema, table.columns, strict=True):
            about = dict(field.metadata or {})
            # Tools take the main position and id for the table's own, which are the object's.
            if ucd := about.pop(b"ucd", b"").replace(b";meta.main", b""):
                about[b"ucd"] = ucd
            self._add(pa.field(f"{survey}_{field.name}", field.type, metadata=about or None), column.take(index))

    def _add(self, field: pa.Field, array: arrow.Arrow) -> None:
        name, count = field.name, 1
        while name in self._fields:
            count += 1
            name = f"{field.name}_{count}"
        self._fields[name] = field.with_name(name)
        self._arrays.append(array)

    def table(self) -> pa.Table:
        fields = list(self._fields.values())
        gaps = [
            f for f, array in zip(fields, self._arrays, strict=True) if pa.types.is_integer(f.type) and array.null_count
        ]
        return pa.Table.from_arrays(self._arrays, schema=pa.schema(fields, arrow.for_pandas(gaps)))


def with_own_columns(partition: Partition, given: Given, surveys: Sequence[str]) -> pa.Table:
    """`partition.detections`, followed by each catalog's columns, which are null in the other catalogs' rows."""
    columns, places = _Columns(partition.detections), given.places(partition.detections)
    for survey in surveys:
        table, rows = given.columns(survey)
        columns.add_own(survey, table, np.where(partition.of_survey(survey), rows[places], -1))
    return columns.table()


def joined_table(partition: Partition, given: Given, surveys: Sequence[str], join: str) -> pa.Table:
    """Objects are in the order in which their first rows were given."""
    places, separations = given.places(partition.detections), np.hypot(*partition.offsets)
    shown = np.array([_nearest_rows(partition, survey, separations, places) for survey in surveys])
    kept = {"all": (shown >= 0).any(axis=0), "shared": (shown >= 0).all(axis=0), "first": shown[0] >= 0}[join]
    first_place = np.full(len(partition.objects), np.iinfo(np.int64).max)
    np.minimum.at(first_place, partition.owner, places)
    objects = np.flatnonzero(kept)[np.argsort(first_place[kept])]
    shown = shown[:, objects]

    columns = _of_objects(partition, objects, shown)
    for survey, rows in zip(surveys, shown, strict=True):
        table, own_rows = given.columns(survey)
        counts = np.bincount(partition.owner[partition.of_survey(survey)], minlength=len(partition.objects))
        columns.add(f"{survey}_separation_arcsec", np.where(rows < 0, np.nan, separations[rows]), _ARCSEC)
        columns.add(f"{survey}_match_probability", np.where(rows < 0, np.nan, partition.rows["probability"][rows]))
        columns.add(f"{survey}_match_count", counts[objects])
        columns.add_own(survey, table, np.where(rows < 0, -1, own_rows[places[rows]]))
    return columns.table()


def _nearest_rows(partition: Partition, survey: str, separations: Array, places: Ints) -> Ints:
    """For each object, the survey's row that lies nearest to it, or -1. A duplicate gives way to any other."""
    rows = np.flatnonzero(partition.of_survey(survey))
    keys = places[rows], separations[rows].round(9), partition.is_duplicate[rows], partition.owner[rows]
    rows = rows[np.lexsort(keys)]
    best = rows[runs(partition.owner[rows])[:-1]] if len(rows) else rows
    nearest = np.full(len(partition.objects), -1)
    nearest[partition.owner[best]] = best
    return nearest


def _of_objects(partition: Partition, objects: Ints, shown: Ints) -> _Columns:
    table = partition.objects.take(arrow.from_ints(objects))
    moving = (*MOTION, "ref_mjd") if partition.objects["pmra"].null_count < len(partition.objects) else ()
    columns = _Columns(table.select([*_OF_OBJECTS, *moving, "n_detections", "proved"]))
    columns.add("n_catalogs", (shown >= 0).sum(axis=0))
    probability = np.ones(len(partition.objects), np.float32)
    np.minimum.at(probability, partition.owner, partition.rows["probability"])
    columns.add("probability", probability[objects], {"description": "The least of its rows' probabilities"})
    widest = np.full(len(objects), np.nan)
    for a, b in combinations(shown, 2):
        both = np.flatnonzero((a >= 0) & (b >= 0))
        widest[both] = np.fmax(widest[both], np.hypot(*partition.offsets[:, a[both]] - partition.offsets[:, b[both]]))
    columns.add("separation_arcsec", widest, {**_ARCSEC, "description": "The greatest between two catalogs' rows"})
    return columns
