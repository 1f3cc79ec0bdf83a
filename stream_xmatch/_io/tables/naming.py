"""The ids of a table's rows: its own, or those that stand in for them."""

from pathlib import PurePath

import numpy as np

from stream_xmatch._base.arrays import Bools, Floats
from stream_xmatch._core.ids import INTEGER, MISSING, Ids
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._io.surveys.codes import exposures_from_times
from stream_xmatch._io.tables import derive, values
from stream_xmatch._io.tables.cells import Cells
from stream_xmatch._io.tables.finder import Pick

_NAME_CHARACTERS, _HASH_DIGITS = 50, 6
_EXACT = 2**53


def is_running_number(pick: Pick | None, read: ReadOptions) -> bool:
    """Source Extractor's starts again in each file."""
    return pick is not None and pick.key == "number" and not (pick.asked or read.catalog)


def _refuse_rounded(ids: Ids, ra: Floats) -> None:
    """JavaScript prints a long id in full, with its last digits lost. Different rows then share one."""
    if len(ids) > 1 and ids.numbers[0] > _EXACT and (ids.kinds == INTEGER).all() and ids.numbers[0] % 100 == 0:
        numbers, counts = np.unique(
            np.unique(np.column_stack([ids.numbers, ra.view(np.int64)]), axis=0)[:, 0], return_counts=True
        )
        if counts.max() > 1 and not (numbers % 100).any():
            raise values.rounded(numbers[counts.argmax()])


class Naming:
    """Of one table. `part` counts the tables of a file that make it up, if there are several."""

    def __init__(self, read: ReadOptions, name: str) -> None:
        self._read, self._file, self.part = read, PurePath(name).name[-_NAME_CHARACTERS:], 0
        self._own_exposure: str | None = None

    def exposures(
        self, cells: Cells, given: Ids | None, place: tuple[Floats, Floats], mjd: Floats, points: Bools
    ) -> Ids:
        picks, exposures = cells.picks, cells.ids("exposure_id")
        if exposures is not None:
            unnamed = points & (exposures.kinds == MISSING)
            return (
                exposures.or_else(exposures_from_times(np.where(unnamed, mjd, np.nan))) if unnamed.any() else exposures
            )
        if self._read.catalog:
            return derive.constant(1, cells.size)
        if "mjd" in picks and not picks["mjd"].column.lent:
            return exposures_from_times(mjd)
        if self._own_exposure is None:
            self._own_exposure = derive.exposure_from_content(given, *place)
            if is_running_number(picks.get("detection_id"), self._read):  # each night's files may have the same names
                self._own_exposure = f"{self._file}~{self._own_exposure[-_HASH_DIGITS:]}"
        return derive.constant(self._own_exposure, cells.size)

    def detections(
        self, cells: Cells, given: Ids | None, exposures: Ids, place: tuple[Floats, Floats], points: Bools, flux: Floats
    ) -> Ids:
        if given is not None and is_running_number(cells.picks["detection_id"], self._read):
            prefix = f"{self._own_exposure}:" + f"{self.part}:" * bool(self.part)
            return Ids.from_values(None if number is None else f"{prefix}{number}" for number in given.values())
        if given is None:
            given = derive.ids_from_content(exposures, *place).only(~points)
        elif not points.any():
            with cells.reading("detection_id"):
                _refuse_rounded(given, place[0])
        if not points.any():
            return given
        # Two points of a series may share their time and their position.
        given = given.only(~points | (given.numbers >= 0))
        return given.or_else(derive.ids_from_content(exposures, place[0], flux).only(points))
