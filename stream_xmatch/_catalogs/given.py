"""The rows as they were given: their order, and each catalog's own columns."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_xmatch._arrays import Floats, Ints
from stream_xmatch._errors import InputError
from stream_xmatch._inputs.batches import Piece
from stream_xmatch._inputs.tables.originals import whole_table
from stream_xmatch._model import arrow
from stream_xmatch._model.detections import Detections
from stream_xmatch._model.ids import MISSING, Ids
from stream_xmatch._store.tables import photometry_columns, table_of


def _id_column(ids: Ids) -> arrow.Arrow:
    if ids.text is None:
        return arrow.from_numbers(ids.numbers, ids.kinds == MISSING)
    text = arrow.from_text(["" if value is None else str(value) for value in ids.values()])
    return pc.if_else(arrow.from_bools(ids.kinds == MISSING), pa.nulls(len(ids), text.type), text)


def _keys(surveys: arrow.Arrow, ids: arrow.Arrow, dec: Floats) -> arrow.Arrow:
    """The declination tells a stored row from one with the same id that was set aside."""
    parts = (surveys, ids, arrow.from_ints(dec.view(np.int64)))
    return pc.binary_join_element_wise(*(part.cast(pa.large_string()) for part in parts), arrow.from_text(["\0"])[0])


def _as_table(d: Detections) -> pa.Table:
    """Alerts have no columns, so what was read from them stands in."""
    ids = {name: _id_column(getattr(d, name)) for name in ("detection_id", "exposure_id", "survey_object_id")}
    errors = {"ra_err_arcsec": d.ra_err, "dec_err_arcsec": d.dec_err}
    return table_of({**ids, "ra": d.ra, "dec": d.dec, **errors, "mjd": d.mjd, **photometry_columns(d.photometry)})


class Given:
    """What is kept of the pieces of one catalog, or of several."""

    def __init__(self, parts: Iterable["Given"] = ()) -> None:
        self._keys: list[arrow.Arrow] = []
        self._surveys: list[arrow.Arrow] = []
        self._tables: dict[str, list[pa.Table]] = {}
        for part in parts:
            self._keys += part._keys
            self._surveys += part._surveys
            for survey, tables in part._tables.items():
                self._tables.setdefault(survey, []).extend(tables)

    def add(self, piece: Piece, with_columns: bool) -> None:
        d = piece.batch.detections
        surveys = arrow.from_text(d.surveys).take(arrow.from_ints(d.survey))
        self._keys.append(_keys(surveys, _id_column(d.detection_id), d.dec))
        self._surveys.append(surveys)
        if with_columns and len(d):
            table = _as_table(d) if piece.original is None else piece.original
            for number, survey in enumerate(d.surveys):
                own = table if len(d.surveys) == 1 else table.filter(arrow.from_bools(d.survey == number))
                self._tables.setdefault(survey, []).append(own)

    def places(self, detections: pa.Table) -> Ints:
        """For each row of a table of stored detections, its place among all that were given."""
        columns: list[Any] = [arrow.plain(detections[name]) for name in ("survey", "detection_id", "dec")]
        keys = _keys(columns[0], columns[1], arrow.to_floats(columns[2]))
        found = pc.index_in(keys, value_set=pa.concat_arrays([keys[:0], *self._keys]))
        if found.null_count:
            raise InputError("a catalog has changed since it was matched; match it again")
        return arrow.to_ints(found)

    def columns(self, survey: str) -> tuple[pa.Table, Ints]:
        """A survey's own columns, and for each place among all that were given, its row in them."""
        surveys = pa.concat_arrays([arrow.from_text([]), *self._surveys])
        is_own = arrow.to_bools(pc.equal(surveys, arrow.from_text([survey])[0]))
        return whole_table(self._tables.get(survey, [])), np.cumsum(is_own) - 1
