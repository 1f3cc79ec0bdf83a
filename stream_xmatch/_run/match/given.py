"""Each catalog's own columns, as they were given."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_xmatch._base.arrays import Array, Floats, Ints
from stream_xmatch._base.errors import InputError
from stream_xmatch._core import arrow
from stream_xmatch._core.detections import Detections
from stream_xmatch._core.ids import MISSING, Ids
from stream_xmatch._io.batches import Piece
from stream_xmatch._io.tables.originals import whole_table
from stream_xmatch._store.tables import photometry_columns, table_of


def _id_column(ids: Ids) -> arrow.Arrow:
    if ids.text is None:
        return arrow.from_numbers(ids.numbers, ids.kinds == MISSING)
    text = arrow.from_text(["" if value is None else str(value) for value in ids.values()])
    return pc.if_else(arrow.from_bools(ids.kinds == MISSING), pa.nulls(len(ids), text.type), text)


def _as_table(d: Detections) -> pa.Table:
    """Alerts have no columns, so what was read from them stands in."""
    ids = {name: _id_column(getattr(d, name)) for name in ("detection_id", "exposure_id", "survey_object_id")}
    errors = {"ra_err_arcsec": d.ra_err, "dec_err_arcsec": d.dec_err}
    return table_of({**ids, "ra": d.ra, "dec": d.dec, **errors, "mjd": d.mjd, **photometry_columns(d.photometry)})


class Given:
    """The pieces of one catalog, or of several."""

    def __init__(self, parts: Iterable["Given"] = ()) -> None:
        self._dec: list[Floats] = []
        self._surveys: list[tuple[tuple[str, ...], Array]] = []
        self._tables: dict[str, list[pa.Table]] = {}
        for part in parts:
            self._dec += part._dec
            self._surveys += part._surveys
            for survey, tables in part._tables.items():
                self._tables.setdefault(survey, []).extend(tables)

    def add(self, piece: Piece) -> None:
        d = piece.batch.detections
        self._dec.append(d.dec)
        self._surveys.append((d.surveys, d.survey))
        if len(d):
            table = _as_table(d) if piece.original is None else piece.original
            for number, survey in enumerate(d.surveys):
                own = table if len(d.surveys) == 1 else table.filter(arrow.from_bools(d.survey == number))
                self._tables.setdefault(survey, []).append(own)

    def check(self, places: Ints, dec: Floats) -> None:
        """That catalogs which were read again still have the matched rows in their places."""
        given = np.concatenate([np.empty(0), *self._dec])
        if places.max(initial=-1) >= len(given) or (given[places] != dec).any():
            raise InputError("a catalog has changed since it was matched; match it again")

    def columns(self, survey: str) -> tuple[pa.Table, Ints]:
        """A survey's own columns, and for each place among all that were given, its row in them."""
        is_own = [np.array([name == survey for name in names], bool)[index] for names, index in self._surveys]
        return whole_table(self._tables.get(survey, [])), np.cumsum(np.concatenate([np.empty(0, bool), *is_own])) - 1
