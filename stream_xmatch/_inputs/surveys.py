"""What the surveys' own fields mean. Packets and tables both come through here, so that they agree to the bit."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from stream_xmatch._arrays import Array, Floats, Ints
from stream_xmatch._inputs.problems import listed, warn_once
from stream_xmatch._limits import MAX_BAND_BYTES
from stream_xmatch._model.detections import SOLAR_SYSTEM, TAI, Detections
from stream_xmatch._model.ids import INTEGER, MISSING, Ids
from stream_xmatch._model.photometry import bands_of, fluxes_of, photometry_of

MJD_ZERO = 2400000.5
ZTF_SOLAR_SYSTEM_ARCSEC = 2.0
ZTF_BANDS = {"1": "g", "2": "r", "3": "i", "zg": "g", "zr": "r", "zi": "i"}  # by `fid`, or a light curve's `filtercode`
_ZTF_SIGNS = {"t": 1.0, "true": 1.0, "1": 1.0, "f": -1.0, "false": -1.0, "0": -1.0, "-1": -1.0}


class Fields(Protocol):
    """Columns by name. One that the input lacks reads as all missing."""

    def ids(self, name: str) -> Ids: ...

    def numbers(self, name: str, *, needed: bool = True) -> Floats: ...

    def labels(self, name: str) -> tuple[list[str | None], Ints]: ...


@dataclass(frozen=True)
class Survey:
    name: str
    own: str  # the packet's field with the alert's own detection
    history: str
    fields: Mapping[str, str]  # the survey's name for a field -> ours; the detection id comes first
    signature: tuple[str, ...]  # no other table has all of these
    outer: tuple[str, ...]  # fields at the top of the packet, which its history shares
    convert: Callable[[Fields], Detections]


def as_single(values: Floats) -> Floats:
    """Packets hold errors in single precision, and a table may print them with more or fewer digits."""
    with np.errstate(all="ignore"):
        return values.astype(np.float32).astype(np.float64)


def ztf_errors(sigmapsf: Floats) -> Floats:
    """Some alerts quote more digits than the six decimals with which history later repeats them."""
    return as_single(np.round(as_single(sigmapsf), 6))


def ztf_exposures(pid: Ids) -> Ids:
    """`pid` names one quadrant's image. Its last four digits tell the quadrants of an exposure apart."""
    return Ids(np.where(pid.kinds == INTEGER, INTEGER, MISSING).astype(np.uint8), pid.numbers // 10_000)


def ztf_flags(distance: Floats) -> Array:
    return np.where((distance >= 0) & (distance <= ZTF_SOLAR_SYSTEM_ARCSEC), SOLAR_SYSTEM, 0)


def ztf_signs(isdiffpos: Sequence[str | None]) -> Floats:
    """NaN for a word that says neither."""
    words = [ztf_code(word) for word in isdiffpos]
    if unknown := sorted({word for word in words if word and word.lower() not in _ZTF_SIGNS}):
        warn_once(f"{listed(unknown, 1)} is no sign of a flux, such as t or f, so detections with it get none")
    return np.array([_ZTF_SIGNS.get(word.lower(), np.nan) for word in words])


def ztf_code(word: str | None) -> str:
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


def _ztf_photometry(fields: Fields) -> Array:
    (filters, band), (signs, sign) = fields.labels("fid"), fields.labels("isdiffpos")
    flux, error = fluxes_of(fields.numbers("magpsf", needed=False), fields.numbers("sigmapsf"))
    bands = kept_bands([ZTF_BANDS.get(name or "", name) for name in filters])
    return photometry_of(flux * ztf_signs(signs)[sign], error, bands[band], len(band))


def without_zeros(ids: Ids) -> Ids:
    return replace(ids, kinds=np.where((ids.kinds == INTEGER) & (ids.numbers == 0), np.uint8(MISSING), ids.kinds))


def rubin_flags(solar_system_object: Ids) -> Array:
    return np.where(without_zeros(solar_system_object).kinds != MISSING, SOLAR_SYSTEM, 0)


def rubin_errors(ra_err: Floats, dec_err: Floats, cov: Floats) -> tuple[Floats, Floats, Floats]:
    """From degrees and square degrees, to arcseconds and a correlation."""
    ra_err, dec_err = as_single(ra_err), as_single(dec_err)
    with np.errstate(all="ignore"):
        corr = as_single(cov) / (ra_err * dec_err)
    usable = np.abs(as_single(corr)) < 1
    if (~usable & ~np.isnan(corr) & (ra_err > 0) & (dec_err > 0)).any():
        warn_once("some Rubin detections have an impossible ra_dec_Cov; they are kept, with no correlation")
    return ra_err * 3600, dec_err * 3600, np.where(usable, corr, 0.0)


def _ztf(fields: Fields) -> Detections:
    return Detections.build(
        fields.ids("candid"),
        ztf_exposures(fields.ids("pid")),
        fields.numbers("ra"),
        fields.numbers("dec"),
        ztf_errors(fields.numbers("sigmapsf")),
        mjd=fields.numbers("jd") - MJD_ZERO,
        flags=ztf_flags(fields.numbers("ssdistnr")),
        survey="ztf",
        survey_object_id=fields.ids("objectId"),
        photometry=_ztf_photometry(fields),
    )


def _rubin(fields: Fields) -> Detections:
    ra_err, dec_err, corr = rubin_errors(*map(fields.numbers, ("raErr", "decErr", "ra_dec_Cov")))
    return Detections.build(
        fields.ids("diaSourceId"),
        fields.ids("visit"),
        fields.numbers("ra"),
        fields.numbers("dec"),
        ra_err,
        dec_err,
        corr=corr,
        mjd=fields.numbers("midpointMjdTai"),
        flags=rubin_flags(fields.ids("ssObjectId")) | TAI,
        survey="rubin",
        survey_object_id=without_zeros(fields.ids("diaObjectId")),
        photometry=quoted_photometry(fields, "psfFlux", "psfFluxErr"),
    )


ZTF = Survey(
    "ztf",
    "candidate",
    "prv_candidates",
    {
        "candid": "detection_id", "pid": "exposure_id", "objectId": "survey_object_id", "ra": "ra", "dec": "dec",
        "sigmapsf": "sigma", "jd": "mjd", "ssdistnr": "solar_system", "fid": "band", "magpsf": "mag",
        "isdiffpos": "sign",
    },
    ("candid", "pid", "sigmapsf"),
    ("objectId",),
    _ztf,
)  # fmt: skip
RUBIN = Survey(
    "rubin",
    "diaSource",
    "prvDiaSources",
    {
        "diaSourceId": "detection_id", "visit": "exposure_id", "diaObjectId": "survey_object_id", "ra": "ra",
        "dec": "dec", "raErr": "ra_err", "decErr": "dec_err", "ra_dec_Cov": "cov", "midpointMjdTai": "mjd",
        "ssObjectId": "solar_system", "band": "band", "psfFlux": "flux", "psfFluxErr": "flux_err",
    },
    ("diaSourceId", "visit", "midpointMjdTai"),
    (),
    _rubin,
)  # fmt: skip
SURVEYS = (ZTF, RUBIN)


def is_non_detection(detections: Detections) -> Array:
    """ZTF's history lists upper limits too, which have neither id nor position."""
    blank: Array = (detections.detection_id.kinds == MISSING) & np.isnan(detections.ra) & np.isnan(detections.dec)
    return blank
