"""Positions and errors in other conventions, to ICRS degrees and per-axis errors."""

import numpy as np

from stream_xmatch._base.arrays import Floats
from stream_xmatch._io.frames import Frame
from stream_xmatch._io.tables.values import Unusable

_STEP_DEGREES = 1e-4


def to_icrs(lon: Floats, lat: Floats, frame: Frame) -> tuple[Floats, Floats]:
    """Impossible positions stay as they are, for the engine to set aside."""
    from astropy.coordinates import SkyCoord

    if not frame.convertible:
        raise Unusable(f"is in the frame {str(frame)!r}, which cannot be converted to ICRS")
    good = (np.abs(lon) <= 720) & (np.abs(lat) <= 90)
    dates = {key: value for key, value in (("equinox", frame.equinox), ("obstime", frame.obstime)) if value}
    sky = SkyCoord(lon[good], lat[good], unit="deg", frame=frame.system, **dates).icrs
    ra, dec = lon.copy(), lat.copy()
    ra[good], dec[good] = sky.ra.deg, sky.dec.deg
    return ra, dec


def north_of(lon: Floats, lat: Floats, frame: Frame) -> Floats:
    """The direction of the frame's north at each position, in degrees east of the north of ICRS."""
    from astropy.coordinates import position_angle

    toward_equator = np.where(lat > 0, -_STEP_DEGREES, _STEP_DEGREES)
    here, there = to_icrs(lon, lat, frame), to_icrs(lon, lat + toward_equator, frame)
    return np.asarray(position_angle(*np.radians([*here, *there])).deg + 180 * (lat > 0))


def turned(east: Floats, north: Floats, corr: Floats, angle: Floats) -> tuple[Floats, Floats, Floats]:
    """Errors along the axes of ICRS, from those along axes whose north lies `angle` degrees east of its own."""
    sin, cos = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    cross = east * north * corr
    ra_err = np.sqrt((east * cos) ** 2 + 2 * cross * sin * cos + (north * sin) ** 2)
    dec_err = np.sqrt((east * sin) ** 2 - 2 * cross * sin * cos + (north * cos) ** 2)
    turned_corr = ((north**2 - east**2) * sin * cos + cross * (cos**2 - sin**2)) / (ra_err * dec_err)
    # Squaring would hide a negative error from the engine.
    usable = (east > 0) & (north > 0) & (np.abs(corr) < 1)
    return np.where(usable, ra_err, east), np.where(usable, dec_err, north), np.where(usable, turned_corr, corr)


def from_ellipse(major: Floats, minor: Floats, angle: Floats) -> tuple[Floats, Floats, Floats]:
    """`angle` is the major axis's, in degrees east of north."""
    radians = np.radians(np.where(major == minor, 0.0, angle))
    east, north = np.sin(radians), np.cos(radians)
    ra_err, dec_err = np.hypot(major * east, minor * north), np.hypot(major * north, minor * east)
    corr = (major**2 - minor**2) * east * north / (ra_err * dec_err)
    return ra_err, dec_err, np.nan_to_num(corr)
