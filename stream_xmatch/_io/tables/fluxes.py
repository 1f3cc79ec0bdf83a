"""The photometry of one block of rows. No fault here costs a detection."""

import re
from collections.abc import Mapping

import numpy as np
import pyarrow.compute as pc

from stream_xmatch._base.arrays import Array, Bools, Floats
from stream_xmatch._base.errors import InputError
from stream_xmatch._core import arrow, photometry
from stream_xmatch._core.ids import Ids
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._io.problems import listed, shown, warn_once
from stream_xmatch._io.surveys import codes
from stream_xmatch._io.surveys.survey import band_codes
from stream_xmatch._io.surveys.tables import Measure
from stream_xmatch._io.tables import values
from stream_xmatch._io.tables.blocks import Faults
from stream_xmatch._io.tables.brightness import COUNTS, INSTRUMENTAL
from stream_xmatch._io.tables.mapping import ColumnMap
from stream_xmatch._io.tables.units import njy_in

_NO_ERROR = 50  # a magnitude's error of 99 says that it is a limit
_BRIGHTEST = -2.0  # no star has a lesser magnitude
_BOUND = r"^\s*[<>]"
_UNSET = r"(?i)|0(\.0*)?|false|f|no|n|none|null|nan|-+"


class Fluxes:
    def __init__(
        self, found: ColumnMap, arrays: Mapping[int, arrow.Arrow], mark: str, read: ReadOptions, name: str
    ) -> None:
        self._found, self._picks, self._arrays = found, found.picks, arrays
        self._mark, self._read, self._name = mark, read, name
        self._size, self._measure = len(arrays[found.picks["ra"].index]), found.measure or Measure("", "", "")

    def photometry(self, names: Ids | None) -> Array:
        """`names` are the survey's ids of the rows' objects."""
        picks, measure = self._picks, self._measure
        if not picks.keys() & {"band", "flux", "mag", "flagged"}:
            return np.zeros(self._size, photometry.PHOTOMETRY)
        flux, error, limit = self._from_magnitudes() if "mag" in picks else self._from_fluxes()
        is_ab = self._is_ab()
        words, index = self._words("band") if not measure.band else ([measure.band], np.zeros(self._size, np.int64))
        known = {**(band_codes(self._found.survey, names) if self._found.survey else {}), **self._found.bands}
        records = photometry.photometry_of(
            np.where(is_ab, flux, np.nan), error, codes.kept_bands(words, known)[index], self._size
        )
        photometry.set_limits(records, np.where(is_ab, limit, np.nan))
        words, index = self._words("flux_kind")
        photometry.set_kind(records, codes.kinds_of(words)[index] if "flux_kind" in picks else measure.kind)
        photometry.mark(records, photometry.FLAGGED, self._is_set("flagged"))
        if "mag" in picks and measure.sign and "sign" not in picks:
            photometry.mark(records, photometry.UNSIGNED, photometry.has_flux(records))
        if "flux" in picks and picks["flux"].unit == COUNTS:
            counts = self.numbers("flux")
            is_bare = np.isnan(self._zero_points()) & (counts > 0) & (counts < 1e38)
            records["flux"][is_bare] = counts[is_bare]
            photometry.mark(records, photometry.COUNTS, is_bare)
        return records

    def _zero_points(self) -> Floats:
        own = self.numbers("zero_point")
        return np.where(np.isnan(own) & (self._read.zero_point is not None), self._read.zero_point or 0.0, own)

    def _stated_limits(self, is_unseen: Bools) -> Floats:
        if "limit" not in self._picks or not is_unseen.any():
            return np.full(self._size, np.nan)
        given, njy = self.numbers("limit"), njy_in(self._picks["limit"].unit)
        if not njy and self._picks["limit"].key in ("limit", "upperlimit") and "flux" in self._picks:
            return np.where(is_unseen, given * self._njy("flux"), np.nan)
        return np.where(
            is_unseen, given * njy if njy else photometry.njy_of_a_count(np.where(given > 5, given, np.nan)), np.nan
        )

    def _njy(self, field: str) -> Floats | float:
        unit = self._picks[field].unit if field in self._picks else ""
        return photometry.njy_of_a_count(self._zero_points()) if unit == COUNTS else njy_in(unit) or np.nan

    def _from_fluxes(self) -> tuple[Floats, Floats, Floats]:
        flux, error = (self.numbers(field) * self._njy(field) for field in ("flux", "flux_err"))
        is_limit, is_unseen = self._is_bound("flux") | self._is_set("is_limit"), np.isnan(self.numbers("flux"))
        return (
            np.where(is_limit, np.nan, flux),
            error,
            np.where(is_limit & ~is_unseen, flux, self._stated_limits(is_unseen)),
        )

    def _from_magnitudes(self) -> tuple[Floats, Floats, Floats]:
        measure, mag, mag_err = self._measure, self.numbers("mag"), self.numbers("mag_err")
        sign = np.where(mag < 0, -1.0, 1.0) if measure.signed else np.ones(self._size)
        mag = mag * sign + (self._zero_points() if self._picks["mag"].unit == INSTRUMENTAL else measure.to_ab)
        is_absurd = (mag < _BRIGHTEST) & (mag > -_NO_ERROR)
        if (is_absurd & (np.abs(mag + 9.99) > 0.02)).any():
            name = self._picks["mag"].column.name
            warn_once(
                f"{self._name}: {shown(name)} has negative magnitudes, which get no flux. They may stand for negative "
                f"fluxes, so give --column flux=NAME:UNIT; or give --column mag={name}:instrumental with a zero point"
            )
        flux, error = photometry.fluxes_of(np.where(is_absurd, np.nan, mag), mag_err)
        is_limit = (
            self._is_bound("mag")
            | self._is_set("is_limit")
            | (np.isnan(mag_err) & measure.limit_if_no_error & ("mag_err" in self._picks))
        )
        # ALeRCE writes 100 for an error that it could not work out.
        is_limit |= (mag_err > _NO_ERROR) & (mag_err != 100)
        is_unseen = np.isnan(flux) & ~is_absurd
        if "sign" in self._picks:
            words, index = self._words("sign")
            sign = codes.signs_of(words)[index]
        limit = np.where(is_limit & ~is_unseen, flux, self._stated_limits(is_unseen))
        return np.where(is_limit, np.nan, flux * sign), error, limit

    def _is_ab(self) -> Bools:
        """A flux with a unit is in no system."""
        if "flux" in self._picks and self._picks["flux"].unit != COUNTS:
            return np.ones(self._size, bool)
        words, index = self._words("mag_system")
        systems = [(word or "").strip().lower() for word in words]
        if others := sorted(set(systems) - {"", "ab"}):
            column = self._picks["mag_system"].column.name
            warn_once(f"{self._name}: rows whose {column} is {listed(others, 3)} are not AB, and get no flux")
        return np.asarray(np.isin(systems, ["", "ab"])[index])

    def _is_set(self, field: str) -> Bools:
        words, index = self._words(field)
        pattern, texts = self._found.true_if.get(field), [(word or "").strip() for word in words]
        return np.array(
            [bool(re.search(pattern, text)) if pattern else not re.fullmatch(_UNSET, text) for text in texts]
        )[index]

    def _is_bound(self, field: str) -> Bools:
        """As in >17.4."""
        array = self._array(field)
        return (
            arrow.matches(array, _BOUND) if array is not None and arrow.is_text(array) else np.zeros(self._size, bool)
        )

    def _array(self, field: str) -> arrow.Arrow | None:
        try:
            return arrow.plain(self._arrays[self._picks[field].index]) if field in self._picks else None
        except arrow.NotText as error:
            self._do_without(field, error)
        return None

    def numbers(self, field: str) -> Floats:
        faults: Faults = {}
        try:
            if (array := self._array(field)) is not None:
                name = self._picks[field].column.name
                array = pc.replace_substring_regex(array, _BOUND, "") if arrow.is_text(array) else array
                numbers = values.numbers(array, name, self._mark, faults)
                if faults:
                    warn_once(f"{self._name}: some cells of {shown(name)} are no numbers, and count as none")
                return numbers
        except values.Unusable as error:
            self._do_without(field, error)
        return np.full(self._size, np.nan)

    def _words(self, field: str) -> tuple[list[str | None], Array]:
        try:
            if (array := self._array(field)) is not None:
                return arrow.categories(values.as_text(array))
        except values.Unusable as error:
            self._do_without(field, error)
        return [None], np.zeros(self._size, np.int64)

    def _do_without(self, field: str, error: Exception) -> None:
        pick = self._picks[field]
        problem = f"{self._name}: the column {shown(pick.column.name)} {str(error) or 'is not UTF-8 text'}"
        if pick.asked:
            raise InputError(problem) from error
        warn_once(f"{problem}, so it is not used")
