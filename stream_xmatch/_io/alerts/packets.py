"""The values picked out of a survey's packets, as the detections and points that its declaration makes of them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from stream_xmatch._base.arrays import Array, Bools, Floats, Ints
from stream_xmatch._core import photometry
from stream_xmatch._core.carried import carried_text
from stream_xmatch._core.detections import EARLIER, POINT, TAG_UNKNOWN, TAI, WITHDRAWN, Detections
from stream_xmatch._core.ids import MISSING, Ids
from stream_xmatch._io.alerts.avro.rows import Picked, Rows
from stream_xmatch._io.alerts.layouts import IS_FORCED, Layout
from stream_xmatch._io.surveys import codes
from stream_xmatch._io.surveys import survey as declared
from stream_xmatch._io.surveys.survey import Survey, unit_of
from stream_xmatch._io.tables.units import arcsec_in, njy_in

_LEAST_JD = 2.3e6
_NOT_FLAGGED = ("", "0", "false", "f", "no", "ok", "none", "null")


class Fields(Protocol):
    """Values by our name for them. One that the input lacks reads as all missing."""

    def ids(self, name: str) -> Ids: ...

    def numbers(self, name: str, *, needed: bool = True) -> Floats: ...

    def labels(self, name: str) -> tuple[list[str | None], Ints]: ...

    def anything(self, name: str) -> list[Any]: ...


def _photometry(survey: Survey, fields: Mapping[str, str], picked: Fields, bands: Mapping[str, str]) -> Array:
    def numbers(ours: str) -> Floats:
        return picked.numbers(ours, needed=False)

    if "flux" in fields:
        njy = njy_in(unit_of(fields["flux"])) or photometry.njy_of_a_count(numbers("zero_point"))
        flux, error = numbers("flux") * njy, numbers("flux_err") * njy
        is_unseen = np.isnan(numbers("flux"))
    else:
        flux, error = photometry.fluxes_of(numbers("mag"), numbers("mag_err"))
        is_unseen = np.isnan(flux)
        if "sign" in fields:
            signs, sign = picked.labels("sign")
            flux *= codes.signs_of(signs)[sign]
    names, band = picked.labels("band")
    records = photometry.photometry_of(flux, error, codes.kept_bands(names, bands)[band], len(band))
    if "limit" in fields:
        size = njy_in(unit_of(fields["limit"]))
        limit = numbers("limit") * size if size else photometry.njy_of_a_count(numbers("limit"))
        photometry.set_limits(records, np.where(is_unseen, limit, np.nan))
    photometry.set_kind(records, photometry.FLUX_KINDS.index(survey.flux_kind))
    if "flagged" in fields:
        words, word = picked.labels("flagged")
        is_bad = np.array([codes.plain_code(each).lower() not in _NOT_FLAGGED for each in words])
        photometry.mark(records, photometry.FLAGGED, is_bad[word])
    return records


def _errors(layout: Layout, survey: Survey, picked: Fields) -> tuple[Floats | float, Floats | float, Floats | float]:
    if "ra_err" in layout.present:
        return declared.axis_errors(survey, *map(picked.numbers, ("ra_err", "dec_err", "cov")))
    if "sigma" not in layout.present:
        return (layout.sigma or np.nan), (layout.sigma or np.nan), 0.0
    sigma = declared.round_errors(survey, picked.numbers("sigma")) * (arcsec_in(unit_of(survey.fields["sigma"])) or 1)
    return sigma, sigma, 0.0


def convert(survey: Survey, picked: Fields, forced: bool, layout: Layout | None = None) -> Detections:
    """With no `layout`, they are points."""
    fields = survey._forced if forced else survey.fields
    time, unit = picked.numbers(IS_FORCED if forced else "mjd"), unit_of(fields.get("mjd", "")).lower()
    mjd, is_tai = np.where((time > _LEAST_JD) | (unit == "jd"), time - codes.MJD_ZERO, time), unit == "tai"
    names = declared.ids_of(survey, "survey_object_id", picked.ids("survey_object_id"))
    exposures = declared.ids_of(survey, "exposure_id", picked.ids("exposure_id"))
    records = _photometry(survey, fields, picked, declared.band_codes(survey, names))
    seconds = picked.numbers("exposure_time", needed=False)
    photometry.set_middles(records, mjd, codes.tai_middles(mjd, is_tai, survey.time_at, seconds))
    photometry.mark(records, photometry.FORCED, forced)
    ra_err, dec_err, corr = (np.nan, np.nan, 0.0) if forced or not layout else _errors(layout, survey, picked)
    carried = layout.carried if layout else {}
    cells = zip(*map(picked.anything, carried), strict=True)
    flags = declared.solar_flags(survey, picked.numbers("solar_system", needed=False)) | is_tai * TAI
    if layout:
        flags |= TAG_UNKNOWN * ("solar_system" not in layout.present)
        flags |= WITHDRAWN * (picked.numbers("withdrawn", needed=False) > 0)
    detections = Detections.build(
        picked.ids("detection_id"),
        exposures if not layout or "exposure_id" in layout.present else codes.exposures_from_times(mjd),
        *(picked.numbers("ra"), picked.numbers("dec"), ra_err, dec_err),
        corr=corr,
        mjd=mjd,
        flags=flags,
        survey=survey.name,
        survey_object_id=names,
        photometry=records,
        carried=carried_text(dict(zip(carried.values(), row, strict=True)) for row in cells) if carried else None,
    )
    return declared.with_body_names(
        detections, survey, lambda ours, rows: list(np.array(picked.anything(ours), object)[rows])
    )


def with_points(d: Detections, alert: Ints, is_forced: Bools) -> tuple[Detections, Bools]:
    """Limits have neither id nor position. A point goes by its alert's source and position, and must say something."""
    is_limit = (d.detection_id.kinds == MISSING) & np.isnan(d.ra) & np.isnan(d.dec) & (alert != np.arange(len(d)))
    is_point = is_forced | is_limit
    d = d.flagged(EARLIER, alert != np.arange(len(d)))
    if not is_point.any():
        return d, ~is_point
    place = np.where(is_point, alert, np.arange(len(d)))
    names = d.survey_object_id.or_else(d.survey_object_id[place])
    says = photometry.has_flux(d.photometry) | ~np.isnan(photometry.limits_of(d.photometry))
    exposures = d.exposure_id
    if (undeclared := is_point & (exposures.kinds == MISSING)).any():
        exposures = exposures.or_else(codes.exposures_from_times(np.where(undeclared, d.mjd, np.nan)))
    flags = np.where(is_point, d.flags & TAI | POINT, d.flags).astype(np.uint8)
    kept = ~is_point | (says & (exposures.kinds != MISSING) & (names.kinds != MISSING))
    return replace(
        d, ra=d.ra[place], dec=d.dec[place], survey_object_id=names, exposure_id=exposures, flags=flags
    ), kept


def from_packets(layout: Layout, rows: Rows, chosen: Ints) -> tuple[Detections, Ints, list[tuple[str, Ints]]]:
    """The detections and points of whole packets' rows, the row of each, and the rows with each fault."""
    assert layout.survey is not None
    outer = [*layout.survey._outer, *layout.outer_carried]
    is_forced = rows.kinds[chosen, layout.slots[IS_FORCED]] != 0
    sides = [(side, forced) for forced in (False, True) if len(side := chosen[is_forced == forced])]
    picks = [Picked(rows, side, layout.slots, outer) for side, _ in sides]
    detections = Detections.concat(
        [convert(layout.survey, own, forced, layout) for own, (_, forced) in zip(picks, sides, strict=True)]
    )
    if len(sides) > 1:
        detections = detections[np.argsort(np.concatenate([side for side, _ in sides]))]
    faults = [
        (reason, side[bad]) for own, (side, _) in zip(picks, sides, strict=True) for reason, bad in own.bad.items()
    ]
    detections, kept = with_points(detections, np.searchsorted(chosen, rows.owners()[chosen]), is_forced)
    return (detections, chosen, faults) if kept.all() else (detections[kept], chosen[kept], faults)
