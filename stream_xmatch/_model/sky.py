"""Positions and error ellipses on the sphere. Unit vectors make RA 0 and the poles unremarkable."""

import math

import numpy as np

from stream_xmatch._arrays import Array, Floats
from stream_xmatch._limits import MAX_OBJECT_DETECTIONS
from stream_xmatch._model.records import ARCSEC, SKY, Prior
from stream_xmatch._model.settings import Model


def unit_vectors(ra: Array, dec: Array) -> Floats:
    """Shape (3, n), from degrees."""
    lon, lat = np.radians(ra), np.radians(dec)
    cos_lat = np.cos(lat)
    return np.array([cos_lat * np.cos(lon), cos_lat * np.sin(lon), np.sin(lat)])


def vectors_of(records: Array) -> Floats:
    return np.array([records["x"], records["y"], records["z"]])


def angles(vectors: Floats) -> tuple[Floats, Floats]:
    """RA in [0, 360) and declination, in degrees."""
    x, y, z = vectors
    return np.degrees(np.arctan2(y, x)) % 360 % 360, np.degrees(np.arctan2(z, np.sqrt(x * x + y * y)))


def separation_arcsec(a: Floats, b: Floats) -> Floats:
    chord = np.sqrt(((a - b) ** 2).sum(axis=0))
    result: Floats = 2 * np.arcsin(np.minimum(chord / 2, 1)) / ARCSEC
    return result


def survey_setting(model: Model, name: str, survey: Array) -> Floats:
    result: Floats = np.array([getattr(settings, name) for settings in model.surveys.values()], float)[survey]
    return result


def covariances(rows: Array, model: Model) -> tuple[Floats, Floats, Floats]:
    """The model's (east, cross, north) covariance in arcsec^2: floor^2 + (scale * quoted)^2."""
    survey = rows["survey"].astype(np.intp)
    floor, scale = survey_setting(model, "error_floor", survey), survey_setting(model, "error_scale", survey)
    east, north = rows["ra_err"] * scale, rows["dec_err"] * scale
    missing = np.isnan(east) | np.isnan(north)
    if missing.any():
        east[missing] = north[missing] = (survey_setting(model, "missing_error", survey) * scale)[missing]
    return east**2 + floor**2, east * north * rows["corr"], north**2 + floor**2


def place(rows: Array, model: Model) -> Array:
    """Stored rows as the model sees them."""
    sky = np.empty(len(rows), SKY)
    sky["x"], sky["y"], sky["z"] = unit_vectors(rows["ra"], rows["dec"])
    xx, xy, yy = covariances(rows, model)
    det = xx * yy - xy**2
    sky["lxx"], sky["lxy"], sky["lyy"] = yy / det, -xy / det, xx / det
    sky["ln_k"] = ln_k = -0.5 * np.log(det)
    # A member of an optimal object is within this radius of its mean, or the object would gain by dropping it.
    prior = Prior.of(model)
    most_gain = np.maximum(ln_k + prior.join + prior.size * math.log(MAX_OBJECT_DETECTIONS), 1.0)
    major = (xx + yy) / 2 + np.sqrt((xx - yy) ** 2 / 4 + xy**2)
    duplicate_radius = survey_setting(model, "duplicate_radius", rows["survey"])
    sky["radius"] = np.maximum(np.sqrt(2 * most_gain * major), duplicate_radius)
    sky["mjd"], sky["exposure"] = rows["mjd"], rows["exposure"]
    return sky
