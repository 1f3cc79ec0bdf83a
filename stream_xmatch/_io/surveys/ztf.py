"""The Zwicky Transient Facility."""

import numpy as np

from stream_xmatch._base.arrays import Array, Floats
from stream_xmatch._core.detections import SOLAR_SYSTEM, Detections
from stream_xmatch._core.ids import INTEGER, MISSING, Ids
from stream_xmatch._core.photometry import fluxes_of, photometry_of
from stream_xmatch._io.surveys.survey import MJD_ZERO, Fields, Survey, as_single, kept_bands, signs_of

_SOLAR_SYSTEM_ARCSEC = 2.0
_BANDS = {"1": "g", "2": "r", "3": "i", "zg": "g", "zr": "r", "zi": "i"}  # by `fid`, or a light curve's `filtercode`
_LIGHT_CURVE = frozenset({"oid", "expid", "magerr"})


def _errors(sigmapsf: Floats) -> Floats:
    """Some alerts quote more digits than the six decimals with which history later repeats them."""
    return as_single(np.round(as_single(sigmapsf), 6))


def _exposures(pid: Ids) -> Ids:
    """`pid` names one quadrant's image. Its last four digits tell the quadrants of an exposure apart."""
    return Ids(np.where(pid.kinds == INTEGER, INTEGER, MISSING).astype(np.uint8), pid.numbers // 10_000)


def _flags(distance: Floats) -> Array:
    return np.where((distance >= 0) & (distance <= _SOLAR_SYSTEM_ARCSEC), SOLAR_SYSTEM, 0)


def _photometry(fields: Fields) -> Array:
    (filters, band), (signs, sign) = fields.labels("fid"), fields.labels("isdiffpos")
    flux, error = fluxes_of(fields.numbers("magpsf", needed=False), fields.numbers("sigmapsf"))
    bands = kept_bands([_BANDS.get(name or "", name) for name in filters])
    return photometry_of(flux * signs_of(signs)[sign], error, bands[band], len(band))


def _convert(fields: Fields) -> Detections:
    return Detections.build(
        fields.ids("candid"),
        _exposures(fields.ids("pid")),
        fields.numbers("ra"),
        fields.numbers("dec"),
        _errors(fields.numbers("sigmapsf")),
        mjd=fields.numbers("jd") - MJD_ZERO,
        flags=_flags(fields.numbers("ssdistnr")),
        survey="ztf",
        survey_object_id=fields.ids("objectId"),
        photometry=_photometry(fields),
    )


ZTF = Survey(
    name="ztf",
    fields={
        "candid": "detection_id", "pid": "exposure_id", "objectId": "survey_object_id", "ra": "ra", "dec": "dec",
        "sigmapsf": "sigma", "jd": "mjd", "ssdistnr": "solar_system", "fid": "band", "magpsf": "mag",
        "isdiffpos": "sign",
    },
    signature=("candid", "pid", "sigmapsf"),
    own="candidate",
    history="prv_candidates",
    outer=("objectId",),
    convert=_convert,
    resembles=lambda columns: "sigmapsf" in columns or columns >= _LIGHT_CURVE,
    light_curve=_LIGHT_CURVE,
    ids={"exposure_id": _exposures},
    exposure_rule=" // 10000",
    solar_system=_flags,
    magnitude_errors=_errors,
    ab_magnitudes=("magpsf", "mag"),
    bands=_BANDS,
)  # fmt: skip
