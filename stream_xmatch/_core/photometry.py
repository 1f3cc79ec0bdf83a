"""A detection's brightness. It is carried along, and takes no part in the match."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from stream_xmatch._base.arrays import Array, Bools, Floats
from stream_xmatch._base.limits import MAX_BAND_BYTES

# Signed AB flux in nJy. The error is 0 if there is no flux, and NaN if that is quoted without one. The band is UTF-8.
PHOTOMETRY = np.dtype([("flux", "<f4"), ("flux_err", "<f4"), ("band", f"S{MAX_BAND_BYTES}")])
AB_MAGNITUDE_OF_1_NJY = 31.4
_NO_MAGNITUDE = 50  # catalogs write such as 99 and -999 for none


def photometry_of(flux_njy: ArrayLike, flux_err_njy: ArrayLike, bands: ArrayLike, size: int) -> Array:
    """PHOTOMETRY records. NaN is no flux, and an error that is not positive is no error."""
    result = np.zeros(size, PHOTOMETRY)
    with np.errstate(over="ignore"):
        flux, error = np.asarray(flux_njy, np.float32), np.asarray(flux_err_njy, np.float32)
    known = np.isfinite(flux) & ~((flux < 0) & (flux == error))  # such as -999 for both
    result["flux"] = np.where(known, flux, 0)
    result["flux_err"] = np.where(known, np.where(np.isfinite(error) & (error > 0), error, np.nan), 0)
    result["band"] = bands
    return result


def fluxes_of(magnitude: Floats, magnitude_err: Floats) -> tuple[Floats, Floats]:
    """In nJy, from AB magnitudes."""
    flux = 10 ** (0.4 * (AB_MAGNITUDE_OF_1_NJY - np.where(np.abs(magnitude) < _NO_MAGNITUDE, magnitude, np.nan)))
    return flux, flux * np.where(magnitude_err < _NO_MAGNITUDE, magnitude_err, np.nan) * (0.4 * math.log(10))


def bands_of(names: Sequence[str | None]) -> tuple[Array, list[str]]:
    """The names as they are kept, and those that cannot be."""
    trimmed = [(name or "").strip() for name in names]
    unfit = {name for name in trimmed if not name.isprintable() or len(name.encode()) > MAX_BAND_BYTES}
    return np.array([b"" if name in unfit else name.encode() for name in trimmed], PHOTOMETRY["band"]), sorted(unfit)


def has_flux(records: Array) -> Bools:
    """Of PHOTOMETRY or ROW records."""
    result: Bools = records["flux_err"] != 0
    return result


def photometry_in(rows: Array) -> Array:
    """The PHOTOMETRY records inside ROW records, as a view."""
    assert rows.dtype.fields is not None
    own: Array = rows.getfield(PHOTOMETRY, rows.dtype.fields["flux"][1])
    return own


def quoted_fluxes(records: Array) -> tuple[Array, Array]:
    """With NaN for none."""
    known = has_flux(records)
    return np.where(known, records["flux"], np.nan), np.where(known, records["flux_err"], np.nan)


def band_names(records: Array) -> tuple[list[str], Array]:
    """The distinct bands, with "" for none, and each record's place among them."""
    names, index = [""], np.zeros(len(records), np.int64)
    named = np.flatnonzero(records["band"] != b"")
    distinct, places = np.unique(records["band"][named], return_inverse=True)
    index[named] = places + 1
    return names + [name.decode(errors="replace") for name in distinct.tolist()], index
