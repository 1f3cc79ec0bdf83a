"""How far each detection of a well-observed object lies from the mean of the others."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stream_xmatch._base.arrays import Array, Floats, Ints, order_by, runs
from stream_xmatch._core.records import ARCSEC
from stream_xmatch._core.sky import DAYS_IN_A_YEAR, unit_vectors

# The median distance of a two-dimensional Gaussian, in sigma.
MEDIAN_RADIUS = float(np.sqrt(2 * np.log(2)))
_OUTLIER_SIGMA = 5.0


class Errors(NamedTuple):
    floor: float  # arcsec
    scale: float

    def of(self, quoted: Floats) -> Floats:
        result: Floats = np.hypot(self.floor, self.scale * quoted)
        return result

    def times(self, factor: float) -> "Errors":
        return Errors(self.floor * factor, self.scale * factor)


@dataclass(frozen=True)
class Tracks:
    """Objects' detections, one for each exposure. Those of one object are together."""

    owner: Ints  # from 0
    xy: Floats  # (2, detections): arcsec east and north of the object's median position
    quoted_cov: Floats  # (3, detections): east, cross and north, in arcsec^2
    years: Floats  # NaN if unknown

    @classmethod
    def gather(cls, rows: Array, labels: Ints, least: int) -> "Tracks":
        """The groups of `labels` that are seen in at least `least` exposures."""
        order = order_by(labels, rows["exposure_id"], rows["id"])
        # As in matching, the largest id stands for its exposure.
        order = order[runs(labels[order], rows["exposure_id"][order])[1:] - 1]
        sizes = np.diff(runs(labels[order]))
        rows, sizes = rows[order[np.repeat(sizes >= least, sizes)]], sizes[sizes >= least]
        owner, starts = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes) - sizes
        vectors = unit_vectors(rows["ra"], rows["dec"])
        east = unit_vectors(rows["ra"] + 90, np.zeros(len(rows)))
        frame = east[:, starts][:, owner], unit_vectors(rows["ra"][starts], rows["dec"][starts] + 90)[:, owner]
        xy = np.array([((vectors - vectors[:, starts][:, owner]) * axis).sum(axis=0) / ARCSEC for axis in frame])
        xy -= np.array([axis[order_by(owner, axis)][starts + sizes // 2][owner] for axis in xy])
        # Near a pole, a detection's east is not its object's.
        cos, sin = ((east * axis).sum(axis=0) for axis in frame)
        xx, cross, yy = rows["ra_err"] ** 2, rows["ra_err"] * rows["dec_err"] * rows["corr"], rows["dec_err"] ** 2
        turned = (
            cos**2 * xx - 2 * cos * sin * cross + sin**2 * yy,
            cos * sin * (xx - yy) + (cos**2 - sin**2) * cross,
            sin**2 * xx + 2 * cos * sin * cross + cos**2 * yy,
        )
        return cls(owner, xy, np.array(turned), rows["mjd"] / DAYS_IN_A_YEAR)

    def __len__(self) -> int:
        return len(self.owner)

    @property
    def objects(self) -> int:
        return int(self.owner[-1]) + 1 if len(self) else 0

    @property
    def quoted(self) -> Floats:
        """One error for each detection, per axis."""
        result: Floats = np.sqrt((self.quoted_cov[0] + self.quoted_cov[2]) / 2)
        return result

    def total(self, values: Floats) -> Floats:
        """The sum over each detection's object."""
        return np.bincount(self.owner, values)[self.owner].astype(float)


@dataclass(frozen=True)
class Residuals:
    """Along the two axes of its ellipse, a residual has the variance floor^2 * `by_floor` + scale^2 * `by_scale`."""

    squares: Floats  # (2, detections), in arcsec^2
    by_floor: Floats
    by_scale: Floats  # (2, detections)

    @classmethod
    def of(cls, tracks: Tracks, errors: Errors) -> "Residuals":
        """Leaving a detection out of its own mean keeps a dominant one from vouching for itself."""
        sigma = errors.of(tracks.quoted)
        # Far outliers lose their pull on the mean, and a Gaussian core keeps all of its own.
        weight = sigma**-2 / np.maximum(np.hypot(*tracks.xy) / sigma / _OUTLIER_SIGMA, 1) ** 2
        # Below this share, the others' weight would drown in rounding.
        weight = np.maximum(weight / tracks.total(weight), 1e-6 / np.bincount(tracks.owner)[tracks.owner])

        def others(values: Floats) -> Floats:
            return tracks.total(values) - values

        rest = others(weight)
        x, y = (axis - others(weight * axis) / rest for axis in tracks.xy)
        xx, xy, yy = (part + others(weight**2 * part) / rest**2 for part in tracks.quoted_cov)
        angle, middle, half = np.arctan2(2 * xy, xx - yy) / 2, (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
        cos, sin = np.cos(angle), np.sin(angle)
        axes = np.array([middle + half, np.maximum(middle - half, 1e-12 * middle)])
        return cls(np.array([cos * x + sin * y, cos * y - sin * x]) ** 2, 1 + others(weight**2) / rest**2, axes)

    def __getitem__(self, rows: Array) -> "Residuals":
        return Residuals(self.squares[:, rows], self.by_floor[rows], self.by_scale[:, rows])

    def radii(self, errors: Errors) -> Floats:
        """In sigma."""
        variance = errors.floor**2 * self.by_floor + errors.scale**2 * self.by_scale
        result: Floats = np.sqrt((self.squares / variance).sum(axis=0))
        return result
