"""Positions and error ellipses on the sphere. Unit vectors make RA 0 and the poles unremarkable."""

import math

import numpy as np

from stream_xmatch._base.arrays import Array, Floats
from stream_xmatch._core.detections import MOTION
from stream_xmatch._core.records import ARCSEC
from stream_xmatch._core.settings import Model

DAYS_IN_A_YEAR = 365.25
J2000_MJD = 51544.5

Vector = tuple[float, float, float]


def direction(ra: float, dec: float) -> Vector:
    """One unit vector, without the cost of arrays."""
    lon, lat = math.radians(ra), math.radians(dec)
    return math.cos(lat) * math.cos(lon), math.cos(lat) * math.sin(lon), math.sin(lat)


def unit_vectors(ra: Array, dec: Array) -> Floats:
    """Shape (3, n), from degrees."""
    lon, lat = np.radians(ra), np.radians(dec)
    cos_lat = np.cos(lat)
    return np.array([cos_lat * np.cos(lon), cos_lat * np.sin(lon), np.sin(lat)])


def vectors_of(records: Array) -> Floats:
    return np.array([records["x"], records["y"], records["z"]])


def wrapped(ra: Floats) -> Floats:
    """In [0, 360). The remainder of a tiny negative number rounds to 360, and so is taken again."""
    result = np.array(ra)
    outside = (result < 0) | (result >= 360)
    result[outside] = result[outside] % 360 % 360
    return result


def angles(vectors: Floats) -> tuple[Floats, Floats]:
    """RA in [0, 360) and declination, in degrees."""
    x, y, z = vectors
    return wrapped(np.degrees(np.arctan2(y, x)) + 0.0), np.degrees(np.arctan2(z, np.sqrt(x * x + y * y)))


def separation_arcsec(a: Floats, b: Floats | Vector) -> Floats:
    x, y, z = a[0] - b[0], a[1] - b[1], a[2] - b[2]
    chord = np.sqrt(x * x + y * y + z * z)
    result: Floats = 2 * np.arcsin(np.minimum(chord / 2, 1)) / ARCSEC
    return result


def survey_setting(model: Model, name: str, survey: Array) -> Floats:
    result: Floats = np.array([getattr(settings, name) for settings in model.surveys.values()], float)[survey]
    return result


def quoted_motions(rows: Array) -> Array:
    """Stored rows' own motions, as `Detections` holds them."""
    motion = np.column_stack([rows[name] for name in MOTION])
    motion[rows["pmra_err"] == 0] = np.nan
    return motion


def nearest_approach(described: Array, first_mjd: Floats, last_mjd: Floats, vector: Floats) -> Floats:
    """Arcsec from a place to each object's track between two times."""
    place, moving = vectors_of(described), (described["east_speed"] != 0) | (described["north_speed"] != 0)
    if moving.any():
        own = described[moving]
        east, north = unit_vectors(own["ra"] + 90, np.zeros(len(own))), unit_vectors(own["ra"], own["dec"] + 90)
        daily = (own["east_speed"] * east + own["north_speed"] * north) * ARCSEC / DAYS_IN_A_YEAR
        days = ((vector - place[:, moving]) * daily).sum(axis=0) / (daily**2).sum(axis=0)
        place[:, moving] += daily * np.clip(
            days, first_mjd[moving] - own["mean_mjd"], last_mjd[moving] - own["mean_mjd"]
        )
    return separation_arcsec(place, vector)
