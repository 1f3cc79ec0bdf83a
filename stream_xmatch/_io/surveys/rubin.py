"""The Vera C. Rubin Observatory."""

from dataclasses import replace

import numpy as np

from stream_xmatch._base.arrays import Array, Floats
from stream_xmatch._core.detections import SOLAR_SYSTEM, TAI, Detections
from stream_xmatch._core.ids import INTEGER, MISSING, Ids
from stream_xmatch._io.problems import warn_once
from stream_xmatch._io.surveys.survey import Fields, Survey, as_single, quoted_photometry

_OWN_NAMES = {"diasourceid", "diaobjectid", "midpointmjdtai"}


def _without_zeros(ids: Ids) -> Ids:
    return replace(ids, kinds=np.where((ids.kinds == INTEGER) & (ids.numbers == 0), np.uint8(MISSING), ids.kinds))


def _flags(solar_system_object: Ids) -> Array:
    return np.where(_without_zeros(solar_system_object).kinds != MISSING, SOLAR_SYSTEM, 0)


def _errors(ra_err: Floats, dec_err: Floats, cov: Floats) -> tuple[Floats, Floats, Floats]:
    """From degrees and square degrees, to arcseconds and a correlation."""
    ra_err, dec_err = as_single(ra_err), as_single(dec_err)
    with np.errstate(all="ignore"):
        corr = as_single(cov) / (ra_err * dec_err)
    usable = np.abs(as_single(corr)) < 1
    if (~usable & ~np.isnan(corr) & (ra_err > 0) & (dec_err > 0)).any():
        warn_once("some Rubin detections have an impossible ra_dec_Cov; they are kept, with no correlation")
    return ra_err * 3600, dec_err * 3600, np.where(usable, corr, 0.0)


def _convert(fields: Fields) -> Detections:
    ra_err, dec_err, corr = _errors(*map(fields.numbers, ("raErr", "decErr", "ra_dec_Cov")))
    return Detections.build(
        fields.ids("diaSourceId"),
        fields.ids("visit"),
        fields.numbers("ra"),
        fields.numbers("dec"),
        ra_err,
        dec_err,
        corr=corr,
        mjd=fields.numbers("midpointMjdTai"),
        flags=_flags(fields.ids("ssObjectId")) | TAI,
        survey="rubin",
        survey_object_id=_without_zeros(fields.ids("diaObjectId")),
        photometry=quoted_photometry(fields, "psfFlux", "psfFluxErr"),
    )


RUBIN = Survey(
    name="rubin",
    fields={
        "diaSourceId": "detection_id", "visit": "exposure_id", "diaObjectId": "survey_object_id", "ra": "ra",
        "dec": "dec", "raErr": "ra_err", "decErr": "dec_err", "ra_dec_Cov": "cov", "midpointMjdTai": "mjd",
        "ssObjectId": "solar_system", "band": "band", "psfFlux": "flux", "psfFluxErr": "flux_err",
    },
    signature=("diaSourceId", "visit", "midpointMjdTai"),
    own="diaSource",
    history="prvDiaSources",
    convert=_convert,
    resembles=lambda columns: columns >= {"raerr", "decerr"} and not columns.isdisjoint(_OWN_NAMES),
    units={"ra_err": "deg", "dec_err": "deg", "cov": "deg2"},
    ids={"survey_object_id": _without_zeros},
    # Only whether the id is set matters, so a table that has rounded it does no harm.
    solar_system=lambda ids: (np.abs(ids) > 0) * SOLAR_SYSTEM,
    axis_errors=_errors,
)  # fmt: skip
