"""What a survey declares. Packets and tables are both read through it, so that they agree to the bit."""

import re
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from stream_xmatch._base.arrays import Array, Floats, Ints
from stream_xmatch._base.limits import MAX_BAND_BYTES
from stream_xmatch._core.detections import Detections
from stream_xmatch._core.ids import MISSING, Ids
from stream_xmatch._core.photometry import bands_of, photometry_of
from stream_xmatch._io.problems import listed, warn_once

MJD_ZERO = 2400000.5
_SIGNS = {"t": 1.0, "true": 1.0, "1": 1.0, "f": -1.0, "false": -1.0, "0": -1.0, "-1": -1.0}


class Fields(Protocol):
    """Columns by name. One that the input lacks reads as all missing."""

    def ids(self, name: str) -> Ids: ...

    def numbers(self, name: str, *, needed: bool = True) -> Floats: ...

    def labels(self, name: str) -> tuple[list[str | None], Ints]: ...


@dataclass(frozen=True, kw_only=True, eq=False)
class Survey:
    name: str
    fields: Mapping[str, str]  # the survey's name for a field -> ours; the detection id comes first
    signature: tuple[str, ...]  # no other table has all of these

    # Its packets.
    own: str  # the field with the alert's own detection
    history: str
    outer: tuple[str, ...] = ()  # fields at the top of the packet, which its history shares
    convert: Callable[[Fields], Detections]

    # Its tables. Column names are in lower case, with letters and digits alone; other keys are our fields.
    resembles: Callable[[Set[str]], bool]  # whether these columns are worth a hint to name the survey
    light_curve: frozenset[str] = frozenset()  # the columns of a product that has no error of position
    units: Mapping[str, str] = field(default_factory=dict)
    ids: Mapping[str, Callable[[Ids], Ids]] = field(default_factory=dict)
    exposure_rule: str = ""  # what `ids` does to the exposure's column, as it is told to the user
    solar_system: Callable[[Floats], Array]  # flags, from that column
    magnitude_errors: Callable[[Floats], Floats] | None = None  # if they stand in for errors of position
    axis_errors: Callable[[Floats, Floats, Floats], tuple[Floats, Floats, Floats]] | None = None  # from degrees
    ab_magnitudes: tuple[str, ...] = ()
    bands: Mapping[str, str] = field(default_factory=dict)

    def name_for(self, ours: str) -> str:
        return next(theirs for theirs, meant in self.fields.items() if meant == ours)


def as_single(values: Floats) -> Floats:
    """Packets hold errors in single precision, and a table may print them with more or fewer digits."""
    with np.errstate(all="ignore"):
        return values.astype(np.float32).astype(np.float64)


def signs_of(isdiffpos: Sequence[str | None]) -> Floats:
    """NaN for a word that says neither."""
    words = [plain_code(word) for word in isdiffpos]
    if unknown := sorted({word for word in words if word and word.lower() not in _SIGNS}):
        warn_once(f"{listed(unknown, 1)} is no sign of a flux, such as t or f, so detections with it get none")
    return np.array([_SIGNS.get(word.lower(), np.nan) for word in words])


def plain_code(word: str | None) -> str:
    """A column of whole numbers with gaps is often saved as floats, so that 1 becomes 1.0."""
    return re.sub(r"^\+?(-?\d)(\.0*)?$", r"\1", (word or "").strip())


def kept_bands(names: Sequence[str | None]) -> Array:
    bands, unfit = bands_of(names)
    if unfit:
        warn_once(f"a band must be printable text of at most {MAX_BAND_BYTES} bytes, so {listed(unfit, 1)} is left out")
    return bands


def quoted_photometry(fields: Fields, flux_njy: str, flux_err_njy: str) -> Array:
    names, index = fields.labels("band")
    flux, error = fields.numbers(flux_njy, needed=False), fields.numbers(flux_err_njy, needed=False)
    return photometry_of(flux, error, kept_bands(names)[index], len(index))


def is_non_detection(detections: Detections) -> Array:
    """ZTF's history lists upper limits too, which have neither id nor position."""
    blank: Array = (detections.detection_id.kinds == MISSING) & np.isnan(detections.ra) & np.isnan(detections.dec)
    return blank
