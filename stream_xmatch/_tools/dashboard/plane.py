"""A flat patch of sky to draw on."""

import math
from typing import NamedTuple

from stream_xmatch._core.records import ARCSEC
from stream_xmatch._core.sky import Vector, direction
from stream_xmatch._tools.dashboard.changes import Added, Summary

_MOST_CORRELATION = 0.999_999  # 32 bits can round a thin ellipse's correlation to 1


def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


class Spot(NamedTuple):
    """A position in a Plane and its covariance, in arcseconds east (x) and north (y)."""

    x: float
    y: float
    xx: float
    xy: float
    yy: float

    def drawn(self) -> dict[str, float]:
        """With the 1-sigma ellipse: its half axes, and the long one's angle from east toward north."""
        mean, spread = (self.xx + self.yy) / 2, math.hypot((self.xx - self.yy) / 2, self.xy)
        angle = math.degrees(math.atan2(2 * self.xy, self.xx - self.yy)) / 2
        a, b = math.sqrt(mean + spread), math.sqrt(max(mean - spread, 0))
        return {"x": self.x, "y": self.y, "a": a, "b": b, "angle": angle}


class Plane:
    def __init__(self, ra: float, dec: float) -> None:
        self._east, self._north = direction(ra + 90, 0), direction(ra, dec + 90)

    def place(self, row: Added | Summary) -> Spot:
        vector, east = direction(row.ra, row.dec), direction(row.ra + 90, 0)
        # Near a pole, a detection's own east is turned from the plane's.
        turn = math.atan2(_dot(east, self._north), _dot(east, self._east))
        c, s = math.cos(turn), math.sin(turn)
        correlation = max(-_MOST_CORRELATION, min(_MOST_CORRELATION, row.ra_dec_corr))
        ee, en, nn = row.ra_err_arcsec**2, row.ra_err_arcsec * row.dec_err_arcsec * correlation, row.dec_err_arcsec**2
        return Spot(
            _dot(vector, self._east) / ARCSEC,
            _dot(vector, self._north) / ARCSEC,
            c * c * ee - 2 * c * s * en + s * s * nn,
            c * s * (ee - nn) + (c * c - s * s) * en,
            s * s * ee + 2 * c * s * en + c * c * nn,
        )
