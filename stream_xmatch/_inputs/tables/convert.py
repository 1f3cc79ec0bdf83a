"""Slabs of a table to detections."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from stream_xmatch._arrays import Array, Bools, Floats
from stream_xmatch._errors import InputError
from stream_xmatch._inputs import surveys
from stream_xmatch._inputs.batches import Piece
from stream_xmatch._inputs.compact import with_surveys
from stream_xmatch._inputs.options import ReadOptions
from stream_xmatch._inputs.problems import shown, warn_once
from stream_xmatch._inputs.tables import derive, geometry, motions, times, values
from stream_xmatch._inputs.tables.mapping import map_columns
from stream_xmatch._inputs.tables.settle import announce, settled
from stream_xmatch._inputs.tables.slab import Column, Faults, Slab
from stream_xmatch._inputs.tables.units import arcsec_in, seconds_of_time, square_arcsec_in
from stream_xmatch._model import arrow
from stream_xmatch._model.detections import DEFAULT_SURVEY, SOLAR_SYSTEM, TAI, Batch, Detections, Reject
from stream_xmatch._model.ids import Ids

TEXT_FIELDS = ("detection_id", "exposure_id", "survey_object_id", "survey", "time_scale", "solar_system")


class Converter:
    """Takes the slabs of one table, in order."""

    def __init__(self, columns: Sequence[Column], read: ReadOptions, name: str) -> None:
        self._read, self._name = read, name
        self._records = 0
        self._own_exposure: str | None = None
        self._arrays: dict[str, arrow.Arrow] = {}
        self._faults: Faults = {}
        self._mark = "."
        self.remap(columns)

    def remap(self, columns: Sequence[Column]) -> None:
        found = map_columns(columns, self._read, self._name)
        self.picks, self._native = found.picks, found.survey
        self._survey = self._read.survey or (found.survey.name if found.survey else DEFAULT_SURVEY)
        self._settled = False

    @property
    def needed(self) -> list[int]:
        return sorted({pick.index for pick in self.picks.values()})

    def piece(self, slab: Slab, faults: Faults | None = None) -> Piece:
        self._faults = faults or {}
        self._take(slab)
        size = len(self._arrays["ra"])
        records = size if slab.records is None else slab.records
        row_records = np.arange(size) if slab.row_records is None else slab.row_records
        self._mark = values.decimal_mark(self._arrays["ra"])
        if size and not self._settled:
            self.picks = settled(self.picks, self._arrays, self._mark, self._read, self._name)
            self._settled = True
            self._take(slab)
            announce(self.picks, self._native, self._read, self._name)
        with np.errstate(all="ignore"):
            detections = self._detections(row_records) if size else Detections.concat([])
        self._records += records
        rejects, trace = list(slab.rejects), slab.trace
        if self._faults:
            for row, (code, reason) in sorted(self._faults.items()):
                origin, payload = slab.trace(row)
                rejects.append((int(row_records[row]), Reject(origin, code, reason, payload)))
            rejects.sort(key=lambda pair: pair[0])
            kept = np.delete(np.arange(size), list(self._faults))
            detections, row_records, trace = detections[kept], row_records[kept], lambda row: slab.trace(int(kept[row]))
        batch = Batch(detections, [reject for _, reject in rejects], trace)
        return Piece(batch, records, row_records, np.array([record for record, _ in rejects], np.int64))

    def _take(self, slab: Slab) -> None:
        self._arrays = {}
        for field, pick in self.picks.items():
            with self._reading(field):
                self._arrays[field] = arrow.plain(slab.arrays[pick.index])

    @contextmanager
    def _reading(self, field: str) -> Iterator[None]:
        name = self.picks[field].column.name
        try:
            yield
        except arrow.NotText as error:
            raise InputError(f"{self._name}: the column {shown(name)} holds bytes that are not UTF-8 text") from error
        except values.Unusable as error:
            remedy = f"Name another column with --column {field}=NAME"
            if field == "ra":
                remedy += f", or state the unit, as with --column ra={name}:hourangle or :deg"
            elif field == "epoch":
                remedy = "Give --column mjd= to do without it, and --epoch YEAR in its place"
            elif field == "mjd":
                remedy += f", state the scale with --column mjd={name}:utc or :tai, or do without: --column mjd="
            elif field in TEXT_FIELDS:
                remedy += f", or do without it: --column {field}="
            raise InputError(f"{self._name}: the column {shown(name)} {error}. {remedy}") from error

    def _is_native(self, field: str, survey: surveys.Survey) -> bool:
        return self._native is survey and field in self.picks and self.picks[field].native

    def _numbers(self, field: str) -> Floats:
        with self._reading(field):
            return values.numbers(self._arrays[field], self.picks[field].column.name, self._mark, self._faults)

    def _ids(self, field: str) -> Ids | None:
        if field not in self.picks:
            return None
        with self._reading(field):
            ids = values.ids(self._arrays[field], fractions=field == "exposure_id")
        if self._is_native(field, surveys.RUBIN) and field == "survey_object_id":
            return surveys.without_zeros(ids)
        return surveys.ztf_exposures(ids) if field == "exposure_id" and self._is_native(field, surveys.ZTF) else ids

    def _coordinate(self, field: str) -> Floats:
        pick = self.picks[field]
        scale = (arcsec_in(pick.unit) or 3600) / 3600
        unmarked: float | None = 1 if field == "dec" else 15
        if field == "ra" and pick.unit and scale == 1:
            unmarked = 1 if pick.unit_asked or "m" in pick.unit else None
        with self._reading(field):
            return values.degrees(self._arrays[field], pick.column.name, self._mark, self._faults, scale, unmarked)

    def _detections(self, row_records: Array) -> Detections:
        quoted = ra, dec = self._coordinate("ra"), self._coordinate("dec")
        if frame := geometry.frame_of(self.picks["ra"]):
            with self._reading("ra"):
                ra, dec = geometry.to_icrs(ra, dec, frame)
        ra_err, dec_err, corr = self._errors(dec)
        size = len(ra)
        mjd, tai = self._times(size)
        flags = self._solar_system(size) | tai * TAI
        detection_id, exposure_id = self._ids("detection_id"), self._ids("exposure_id")
        if exposure_id is None and self._read.catalog:
            exposure_id = derive.constant(1, size)
        elif exposure_id is None and "mjd" in self.picks:
            exposure_id = derive.exposures_from_times(mjd)
        elif exposure_id is None:
            self._own_exposure = self._own_exposure or derive.exposure_from_content(detection_id, *quoted)
            exposure_id = derive.constant(self._own_exposure, size)
        if detection_id is None and self._read.catalog:
            detection_id = Ids.from_integers(self._records + 1 + row_records)
        elif detection_id is None:
            detection_id = derive.ids_from_content(exposure_id, *quoted)
        detections = Detections.build(
            detection_id, exposure_id, ra, dec, ra_err, dec_err, corr=corr, mjd=mjd, flags=flags,
            survey=self._survey, survey_object_id=self._ids("survey_object_id"), motion=self._motion(frame),
        )  # fmt: skip
        if "survey" not in self.picks:
            return detections
        with self._reading("survey"):
            return with_surveys(detections, *arrow.categories(values.as_text(self._arrays["survey"])), self._survey)

    def _times(self, size: int) -> tuple[Floats, Bools]:
        pick = self.picks.get("mjd")
        if pick is None:
            return self._epochs(size), np.zeros(size, bool)
        # A column that merely might be the time must not cost a detection that has no need of it.
        optional = pick.vague and ("exposure_id" in self.picks or self._read.catalog)
        faults = Faults() if optional else self._faults
        with self._reading("mjd"):
            mjd = times.to_mjd(self._arrays["mjd"], pick, self._mark, faults)
            mjd, tai = times.on_scale(mjd, pick, self._arrays.get("time_scale"), faults)
        if optional and faults:
            warn_once(f"some values of the column {shown(pick.column.name)} are not dates, so their rows have no time")
            mjd[list(faults)] = np.nan
        return mjd, tai

    def _epochs(self, size: int) -> Floats:
        if "epoch" not in self.picks:
            return np.full(size, times.mjd_of_year(self._read.default_epoch or np.nan))
        with self._reading("epoch"):
            return times.to_mjd(self._arrays["epoch"], self.picks["epoch"], self._mark, self._faults)

    def _motion(self, frame: object) -> Floats | float:
        if "pmra" not in self.picks:
            return np.nan
        if frame:
            warn_once(f"the proper motions of {self._name} are not used, since its frame is {frame}, and not ICRS")
            return np.nan
        motion = np.full((len(self._arrays["ra"]), len(motions.FIELDS)), np.nan)
        for column, field in enumerate(motions.FIELDS):
            if field in self.picks:
                motion[:, column] = self._numbers(field) * (motions.mas_a_year_in(self.picks[field].unit) or np.nan)
        return motion

    def _solar_system(self, size: int) -> Array:
        if self._is_native("solar_system", surveys.ZTF):
            return surveys.ztf_flags(self._numbers("solar_system"))
        if "solar_system" not in self.picks:
            return np.zeros(size, np.uint8)
        array = self._arrays["solar_system"]
        with self._reading("solar_system"):
            if self._is_native("solar_system", surveys.RUBIN):
                # Only whether it is set matters, so a rounded id does no harm.
                return (np.abs(self._numbers("solar_system")) > 0) * SOLAR_SYSTEM
            return values.truths(array, self.picks["solar_system"].column.name, self._faults) * SOLAR_SYSTEM

    def _errors(self, dec: Floats) -> tuple[Array, Array, Array]:
        """Arcseconds along each axis, and the correlation."""
        picks, none = self.picks, np.zeros(len(dec))

        def size(field: str) -> Floats | float:
            if field == "ra_err" and (seconds := seconds_of_time(picks[field].unit)):
                return seconds * np.cos(np.radians(dec))
            return arcsec_in(picks[field].unit) or 1.0

        if "ra_err" in picks:
            ra_err, dec_err = self._numbers("ra_err"), self._numbers("dec_err")
            cov = self._numbers("cov") if "cov" in picks else none
            in_degrees = all(picks[f].unit.startswith("deg") for f in ("ra_err", "dec_err", "cov") if f in picks)
            if self._is_native("ra_err", surveys.RUBIN) and in_degrees and "corr" not in picks:
                return surveys.rubin_errors(ra_err, dec_err, cov)
            corr = self._numbers("corr") if "corr" in picks else cov / (ra_err * dec_err)
            if "cov" in picks and picks["cov"].unit:
                corr *= (square_arcsec_in(picks["cov"].unit) or 1.0) / (size("ra_err") * size("dec_err"))
            return ra_err * size("ra_err"), dec_err * size("dec_err"), np.where(np.isnan(corr), 0.0, corr)
        if "err_major" in picks:
            major, minor = (self._numbers(field) * size(field) for field in ("err_major", "err_minor"))
            angle = self._numbers("err_angle") * (arcsec_in(picks["err_angle"].unit) or 3600) / 3600
            # Squaring would hide a negative axis from the engine.
            for row in np.flatnonzero((major <= 0) | (minor <= 0)).tolist():
                self._faults.setdefault(row, ("error", "an axis of the error ellipse is zero or negative"))
            return geometry.from_ellipse(major, minor, angle)
        sigma = (
            self._numbers("sigma") * size("sigma") if "sigma" in picks else none + (self._read.default_sigma or np.nan)
        )
        if self._is_native("sigma", surveys.ZTF):
            sigma = surveys.ztf_errors(sigma)
        return sigma, sigma, none
