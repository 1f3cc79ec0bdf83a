"""Blocks of rows of a table to detections."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from stream_xmatch._base.arrays import Array, Bools, Floats
from stream_xmatch._core import arrow, photometry
from stream_xmatch._core.carried import carried_text
from stream_xmatch._core.detections import (
    DEFAULT_SURVEY,
    POINT,
    REPLACES,
    SOLAR_SYSTEM,
    TAG_UNKNOWN,
    TAI,
    WITHDRAWN,
    Batch,
    Detections,
    Reject,
)
from stream_xmatch._core.ids import Ids
from stream_xmatch._io.alerts.compact import with_surveys
from stream_xmatch._io.batches import Piece
from stream_xmatch._io.frames import EQUATORIAL
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._io.problems import shown, warn_once
from stream_xmatch._io.surveys.codes import tai_middles
from stream_xmatch._io.surveys.survey import solar_flags, with_body_names
from stream_xmatch._io.tables import brightness, derive, geometry, motions, times, values
from stream_xmatch._io.tables.blocks import Column, Faults, RowBlock
from stream_xmatch._io.tables.cells import Cells
from stream_xmatch._io.tables.finder import Pick, aimed, flag_for
from stream_xmatch._io.tables.fluxes import Fluxes
from stream_xmatch._io.tables.lent import lent_columns
from stream_xmatch._io.tables.lists import exploded
from stream_xmatch._io.tables.mapping import map_columns
from stream_xmatch._io.tables.masks import masks_among, with_nulls
from stream_xmatch._io.tables.naming import Naming, is_running_number
from stream_xmatch._io.tables.originals import original_table, whole_table
from stream_xmatch._io.tables.settle import announce, settled, warn_of_given_positions

_LOOKED_AT = 5000  # rows, for positions that repeat
_RESTARTING_SHARE = 0.1  # of rows. Fewer clashes than that are faults of single rows


class Converter:
    """Takes the blocks of rows of one table, in order. `in_parts` says that several tables of a file make it up."""

    def __init__(self, columns: Sequence[Column], read: ReadOptions, name: str, in_parts: bool = False) -> None:
        self._read, self._name, self._in_parts = read, name, in_parts
        self._records = 0
        self._naming = Naming(read, name)
        self.remap(columns)

    def remap(self, columns: Sequence[Column]) -> None:
        self._columns, self._lent = columns, lent_columns(columns, self._read, self._name)
        self._found = map_columns([*columns, *(each.column for each in self._lent)], self._read, self._name)
        self._masks, self._naming.part = masks_among(columns), self._naming.part + self._in_parts
        label = self.picks.get("detection_id")
        may_start_again = self._in_parts and not self._read.catalog and label and label.vague  # in each part
        if may_start_again and not is_running_number(label, self._read):
            self._drop("detection_id")
        self._settled = False

    @property
    def picks(self) -> dict[str, Pick]:
        """Of the table's own columns."""
        return {field: pick for field, pick in self._found.picks.items() if not pick.column.lent}

    @property
    def carried(self) -> set[int]:
        return {i for i in self._found.carried if i < len(self._columns)}

    @property
    def needed(self) -> list[int]:
        """The columns without which there are no detections."""
        return self._with_masks(
            {p.index for field, p in self.picks.items() if p.asked or field not in brightness.FIELDS}
        )

    @property
    def wanted(self) -> list[int]:
        """The columns that a block of rows must have."""
        if self._read.keep_columns:
            return list(range(len(self._columns)))
        return self._with_masks({pick.index for pick in self.picks.values()} | self.carried)

    def _with_masks(self, picked: set[int]) -> list[int]:
        return sorted(picked | {self._masks[i] for i in picked & self._masks.keys()})

    @property
    def _numbers_rows(self) -> bool:
        """A survey that goes by its own name may come in several files, whose row numbers would clash."""
        shared = self._found.survey is not None and not self._read.survey
        return self._read.catalog and not shared and "detection_id" not in self.picks

    def _drop(self, field: str) -> None:
        self._found = replace(self._found, picks={key: pick for key, pick in self._found.picks.items() if key != field})

    def piece(self, row_block: RowBlock, faults: Faults | None = None) -> Piece:
        given = replace(row_block, arrays=with_nulls(row_block.arrays, self._masks))
        own = exploded(given, self.picks)
        size, faults = len(own.arrays[self.picks["ra"].index]), faults if own is given else None
        row_block = self._with_lent(own, size)
        records = size if row_block.records is None else row_block.records
        row_records = np.arange(size) if row_block.row_records is None else row_block.row_records
        with np.errstate(all="ignore"):
            if size and not self._settled:
                self._settle(row_block, row_records)
            cells = Cells(row_block, self._found, self._name, faults or {})
            detections = self._detections(cells, row_block, row_records) if size else Detections.concat([])
        self._records += records
        ids = [pick.index for field, pick in self.picks.items() if field.endswith("_id")]
        original = original_table(self._columns, own.arrays, ids, cells.mark) if self._read.keep_columns else None
        rejects, trace = list(row_block.rejects), row_block.trace
        if cells.faults:
            for row, (code, reason) in sorted(cells.faults.items()):
                origin, payload = row_block.trace(row)
                rejects.append(
                    (int(row_records[row]), Reject(origin, code, aimed(reason, self._read, self._name), payload))
                )
            rejects.sort(key=lambda pair: pair[0])
            kept = np.delete(np.arange(size), list(cells.faults))
            detections, row_records, trace = (
                detections[kept],
                row_records[kept],
                lambda row: row_block.trace(int(kept[row])),
            )
            original = None if original is None else original.take(arrow.from_ints(kept))
        batch = Batch(detections, [reject for _, reject in rejects], trace)
        reject_records = np.array([record for record, _ in rejects], np.int64)
        return Piece(batch, records, row_records, reject_records, 0, self.picks, self._numbers_rows, original)

    def _with_lent(self, block: RowBlock, size: int) -> RowBlock:
        if not self._lent:
            return block
        pick = self.picks.get("exposure_id")
        is_needed = pick and any(each.by_exposure for each in self._lent)
        exposures = values.ids(arrow.plain(block.arrays[pick.index]), fractions=True) if pick and is_needed else None
        lent = {i: each.array(size, exposures) for i, each in enumerate(self._lent, len(self._columns))}
        return replace(block, arrays={**block.arrays, **lent})

    def _settle(self, row_block: RowBlock, row_records: Array) -> None:
        cells = Cells(row_block, self._found, self._name, {})
        self._found = replace(
            self._found, picks=settled(self._found.picks, cells.arrays, cells.mark, self._read, self._name)
        )
        self._settled = True
        # `match` looks at the whole of a catalog for this.
        if not self._read.catalog:
            first = self._detections(Cells(row_block, self._found, self._name, {}), row_block, row_records)
            if "forced" not in self._read.columns:
                warn_of_given_positions(first[:_LOOKED_AT], self._name)
            guess, first = derive.guessed_id(self.picks), first[~first.are_points]
            if guess and derive.clashes(derive.identities(first)) > _RESTARTING_SHARE * len(first):
                keep = flag_for(self._name, "column", f"detection_id={guess.column.name}")
                warn_once(
                    f"{self._name}: different rows share a value of {shown(guess.column.name)}, so their ids are "
                    f"derived from exposure and position. To set such rows aside instead, give {keep}"
                )
                self._drop("detection_id")
        self._note_effects()
        announce(self._found, self._numbers_rows, self._read, self._name)

    def _note_effects(self) -> None:
        if not self.picks.keys() & {"sigma", "ra_err", "err_major"}:
            self._read.note_effect("sigma")
        for field, names in self._read.columns.items():
            if field in self._found.picks or not any(names):
                self._read.note_effect(f"column {field}")

    def _detections(self, cells: Cells, block: RowBlock, row_records: Array) -> Detections:
        quoted = ra, dec = cells.coordinate("ra"), cells.coordinate("dec")
        if frame := self.picks["ra"].frame:
            with cells.reading("ra"):
                ra, dec = geometry.to_icrs(*quoted, frame)
        ra_err, dec_err, corr = cells.errors(
            *quoted, self._read.value("sigma") or getattr(self._found.survey, "sigma", None)
        )
        mjd, tai = self._times(cells)
        names = cells.ids("survey_object_id")
        records, points = self._light_curve(cells, block, names, ra, mjd, tai)
        flags = self._solar_system(cells) | tai * TAI | points * POINT | self._read.replaces * REPLACES
        if "withdrawn" in self.picks:
            flags = flags | (self._are_withdrawn(cells) & ~points) * WITHDRAWN
        given = cells.ids("detection_id")
        exposure_id = self._naming.exposures(cells, given, quoted, mjd, points)
        if self._numbers_rows:
            detection_id = Ids.from_integers(self._records + 1 + row_records)
        else:
            detection_id = self._naming.detections(
                cells, given, exposure_id, quoted, points, records["flux"].astype(float)
            )
        survey = self._read.survey or (self._found.survey.name if self._found.survey else DEFAULT_SURVEY)
        detections = Detections.build(
            detection_id, exposure_id, ra, dec, ra_err, dec_err, corr=corr, mjd=mjd, flags=flags,
            survey=survey, survey_object_id=names, motion=self._motion(cells), photometry=records,
            carried=self._carried(block, cells.mark),
        )  # fmt: skip
        detections = with_body_names(detections, cells.survey_of("solar_system"), cells.values_at)
        if "survey" not in self.picks:
            return detections
        with cells.reading("survey"):
            return with_surveys(detections, *arrow.categories(values.as_text(cells.arrays["survey"])), survey)

    def _light_curve(
        self, cells: Cells, block: RowBlock, names: Ids | None, ra: Floats, mjd: Floats, tai: Bools
    ) -> tuple[Array, Bools]:
        """The photometry, and which rows measure no position."""
        found, fluxes = self._found, Fluxes(self._found, block.arrays, cells.mark, self._read, self._name)
        records, forced = fluxes.photometry(names), cells.are_forced()
        photometry.mark(records, photometry.FORCED, forced)
        if "mjd_tai" in found.picks:
            photometry.set_middles(records, mjd, fluxes.numbers("mjd_tai"))
        elif found.time_at:
            photometry.set_middles(records, mjd, tai_middles(mjd, tai, found.time_at, fluxes.numbers("exposure_time")))
        points = forced | block.at_one_position
        if found.picks.keys() & {"flux", "mag"}:
            # A source that was found in another band has a position, though this one has only a limit.
            points |= ~np.isnan(photometry.limits_of(records)) & (
                found.measure is None or not found.measure.limit_if_no_error
            )
            points |= np.isnan(ra) & (records["marks"] & photometry.FLAGGED != 0) & (names is not None)
        return records, points

    def _carried(self, block: RowBlock, mark: str) -> Ids | None:
        if not self._found.carried:
            return None
        columns = [*self._columns, *(each.column for each in self._lent)]
        table = whole_table([original_table(columns, {i: block.arrays[i] for i in self._found.carried}, (), mark)])
        # Single precision goes by the digits that it was written for.
        plain = (own.cast(pa.string()).cast(pa.float64()) if own.type == pa.float32() else own for own in table.columns)
        return carried_text(pa.Table.from_arrays(list(plain), table.column_names).to_pylist())

    def _times(self, cells: Cells) -> tuple[Floats, Bools]:
        pick = self._found.picks.get("mjd")
        if pick is None:
            return self._epochs(cells), np.zeros(cells.size, bool)
        # A column that merely might be the time must not cost a detection that has no need of it.
        optional = pick.vague and ("exposure_id" in self.picks or self._read.catalog or pick.column.lent)
        faults = Faults() if optional else cells.faults
        with cells.reading("mjd"):
            mjd = times.to_mjd(cells.arrays["mjd"], pick, cells.mark, faults)
            mjd += cells.numbers("mjd_fraction") if "mjd_fraction" in self.picks else 0
            mjd, tai = times.on_scale(mjd, pick, cells.arrays.get("time_scale"), faults)
        if optional and faults:
            warn_once(f"some values of the column {shown(pick.column.name)} are not dates, so their rows have no time")
            mjd[list(faults)] = np.nan
        return mjd, tai

    def _epochs(self, cells: Cells) -> Floats:
        if "epoch" not in self.picks:
            return np.full(cells.size, times.mjd_of_year(self._found.epoch or np.nan))
        with cells.reading("epoch"):
            return times.to_mjd(cells.arrays["epoch"], self.picks["epoch"], cells.mark, cells.faults)

    def _motion(self, cells: Cells) -> Floats | float:
        if "pmra" not in self.picks:
            return np.nan
        frame = self.picks["ra"].frame
        # Beside a Galactic position, a motion that is named for RA is still in ICRS.
        if frame and (frame.kind == EQUATORIAL or self.picks["pmra"].asked):
            warn_once(f"the proper motions of {self._name} are not used, since its frame is {frame}, and not ICRS")
            return np.nan
        motion = np.full((cells.size, len(motions.FIELDS)), np.nan)
        for column, field in enumerate(motions.FIELDS):
            if field in self.picks:
                motion[:, column] = cells.numbers(field) * (motions.mas_a_year_in(self.picks[field].unit) or np.nan)
        return motion

    def _are_withdrawn(self, cells: Cells) -> Bools:
        """The column has a time, or says true."""
        with cells.reading("withdrawn"):
            text = values.as_text(cells.arrays["withdrawn"])
        return (values.plain_numbers(text, cells.mark)[0] > 0) | arrow.matches(text, r"(?i)^\s*(?:true|t|yes|y)\s*$")

    def _solar_system(self, cells: Cells) -> Array:
        if survey := cells.survey_of("solar_system"):
            return solar_flags(survey, cells.numbers("solar_system"))
        if "solar_system" not in self.picks:
            return np.full(cells.size, TAG_UNKNOWN)
        name = self.picks["solar_system"].column.name
        with cells.reading("solar_system"):
            return values.truths(cells.arrays["solar_system"], name, cells.faults) * SOLAR_SYSTEM
