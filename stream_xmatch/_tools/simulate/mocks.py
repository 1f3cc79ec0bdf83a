"""Mock universes: the paper's three catalogs, and a survey's many exposures of one field."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stream_xmatch._base.arrays import Array, Floats, Ints, runs
from stream_xmatch._core.detections import Detections
from stream_xmatch._core.ids import Ids
from stream_xmatch._core.records import ARCSEC
from stream_xmatch._core.sky import DAYS_IN_A_YEAR, angles, unit_vectors

_FIRST_MJD = 61000.0
# Each catalog sees the objects whose property, uniform on [0, 1], is in its interval.
SELECTIONS = {
    "identical": ((0.0, 1.0), (0.0, 1.0), (0.0, 1.0)),
    "depths": ((0.0, 0.9), (0.0, 0.95), (0.0, 1.0)),
    "populations": ((0.0, 0.85), (0.0, 1.0), (0.15, 1.0)),
}


@dataclass(frozen=True)
class Mock:
    """Detections in order of exposure. Positions are arcsec east and north of `centre`, in its tangent plane."""

    xy: Floats  # (detections, 2)
    sigma: Floats
    exposure: Ints
    truth: Ints  # index into `true_xy`
    true_xy: Floats
    centre: tuple[float, float] = (150.0, 2.0)
    cadence_days: float = 1.0
    season: float = 1.0  # the share of each year in which exposures are taken
    true_velocity: Floats | None = None  # arcsec a year; `true_xy` then holds at the first exposure

    def __len__(self) -> int:
        return len(self.truth)

    @property
    def objects(self) -> int:
        """How many were detected at all."""
        return int(np.count_nonzero(np.bincount(self.truth)))

    def exposures(self) -> Iterator[slice]:
        bounds = runs(self.exposure).tolist()
        return map(slice, bounds[:-1], bounds[1:])

    @property
    def days(self) -> Floats:
        """Of each detection, since the first exposure."""
        observed = self.exposure * self.cadence_days
        gaps = observed // (self.season * DAYS_IN_A_YEAR)
        return observed + gaps * (1 - self.season) * DAYS_IN_A_YEAR

    def true_places(self) -> Floats:
        """Where each detection's source then was."""
        if self.true_velocity is None:
            return self.true_xy[self.truth]
        return self.true_xy[self.truth] + self.true_velocity[self.truth] * self.days[:, None] / DAYS_IN_A_YEAR

    def subset(self, rows: Array | slice) -> "Mock":
        return replace(
            self, xy=self.xy[rows], sigma=self.sigma[rows], exposure=self.exposure[rows], truth=self.truth[rows]
        )

    def on_sky(self, xy: Floats) -> tuple[Floats, Floats]:
        """RA and declination in degrees."""
        ra, dec = self.centre
        origin, east, north = unit_vectors(np.array([ra, ra + 90, ra]), np.array([dec, 0, dec + 90])).T[:, :, None]
        x, y = xy.T * ARCSEC
        return angles(np.sqrt(1 - x * x - y * y) * origin + x * east + y * north)

    def detections(self) -> Detections:
        """Detection i has id i + 1."""
        ids = Ids.from_integers(np.arange(1, len(self) + 1)), Ids.from_integers(self.exposure + 1)
        return Detections.build(*ids, *self.on_sky(self.xy), self.sigma, mjd=_FIRST_MJD + self.days)


def observe(rng: np.random.Generator, true_xy: Floats, views: Sequence[tuple[Ints, Array | float]]) -> Mock:
    """One exposure for each view: the objects that it sees, and their errors. Rows are shuffled within each."""
    orders = [rng.permutation(len(seen)) for seen, _ in views]
    truth = np.concatenate([seen[order] for (seen, _), order in zip(views, orders, strict=True)])
    sigma = np.concatenate([np.broadcast_to(s, len(order))[order] for (_, s), order in zip(views, orders, strict=True)])
    exposure = np.repeat(np.arange(len(views)), [len(order) for order in orders])
    return Mock(true_xy[truth] + rng.normal(size=(len(truth), 2)) * sigma[:, None], sigma, exposure, truth, true_xy)


def with_tails(mock: Mock, seed: int, freedom: float) -> Mock:
    """Turns the errors into Student's t, with the same quoted values."""
    stretch = np.sqrt(freedom / np.random.default_rng([seed, 1]).chisquare(freedom, (len(mock), 1)))
    return replace(mock, xy=mock.true_places() + (mock.xy - mock.true_places()) * stretch)


def with_motion(mock: Mock, seed: int, share: float, speeds: tuple[float, float] = (0.05, 2.0)) -> Mock:
    """Sets a share of the objects moving, at speeds spread evenly in the logarithm. Set the times first."""
    rng, count = np.random.default_rng([seed, 2]), len(mock.true_xy)
    speed = speeds[0] * (speeds[1] / speeds[0]) ** rng.uniform(size=count) * (rng.uniform(size=count) < share)
    angle = rng.uniform(0, 2 * np.pi, count)
    moving = replace(mock, true_velocity=np.column_stack([speed * np.cos(angle), speed * np.sin(angle)]))
    return replace(moving, xy=mock.xy - mock.true_places() + moving.true_places())


def _scatter(rng: np.random.Generator, count: int, field_arcmin: float) -> Floats:
    return rng.uniform(-30 * field_arcmin, 30 * field_arcmin, (count, 2))


def _deblended(true_xy: Floats, blend_arcsec: float) -> Floats:
    """Drops each object that an earlier, surviving one hides."""
    from scipy.spatial import KDTree

    hidden: set[int] = set()
    for front, back in sorted(KDTree(true_xy).query_pairs(blend_arcsec)):
        if front not in hidden:
            hidden.add(back)
    return np.delete(true_xy, list(hidden), axis=0)


def paper_mock(
    seed: int,
    *,
    selections: Sequence[tuple[float, float]] = SELECTIONS["identical"],
    field_arcmin: float = 3.0,
    density: float = 400.0,
    sigma: float = 0.04,
    blend_arcsec: float = 0.0,
) -> Mock:
    """The universe of Shi, Budavari and Basu. `density` is per square arcminute."""
    rng = np.random.default_rng(seed)
    true_xy = _scatter(rng, round(density * field_arcmin**2), field_arcmin)
    if blend_arcsec:
        true_xy = _deblended(true_xy, blend_arcsec)
    u = rng.uniform(size=len(true_xy))
    return observe(rng, true_xy, [(np.flatnonzero((u >= low) & (u <= high)), sigma) for low, high in selections])


def survey_mock(
    seed: int,
    *,
    exposures: int = 60,
    field_arcmin: float = 2.0,
    density: float = 400.0,
    sigma: tuple[float, float] = (0.02, 0.15),
    faintest_chance: float = 0.3,
    seeing: tuple[float, float] = (0.8, 1.25),
    transients: float = 0.0,
    blend_arcsec: float = 0.0,
) -> Mock:
    """A field seen many times. From the brightest object to the faintest, the error grows geometrically across
    `sigma` and the chance of detection falls evenly. Each exposure scales all errors by its seeing, and adds
    `transients` one-off sources for each object. Blending hides only lasting objects.
    """
    rng = np.random.default_rng(seed)
    count = round(density * field_arcmin**2)
    extra = round(transients * count)
    true_xy = _scatter(rng, count + extra * exposures, field_arcmin)
    if blend_arcsec:
        lasting = _deblended(true_xy[:count], blend_arcsec)
        true_xy, count = np.concatenate([lasting, true_xy[count:]]), len(lasting)
    faintness = rng.uniform(size=len(true_xy))
    error = sigma[0] * (sigma[1] / sigma[0]) ** faintness
    chance = 1 - (1 - faintest_chance) * faintness[:count]
    views = []
    for exposure in range(exposures):
        seen = np.append(np.flatnonzero(rng.uniform(size=count) < chance), count + extra * exposure + np.arange(extra))
        views.append((seen, error[seen] * rng.uniform(*seeing)))
    return observe(rng, true_xy, views)


def clump_mock(seed: int, *, objects: int = 10, exposures: int = 100, width_arcsec: float = 0.5) -> Mock:
    """Objects in one small square, each seen every time, with errors that grow geometrically from 0.01" to 0.15"."""
    rng = np.random.default_rng(seed)
    true_xy = _scatter(rng, objects, width_arcsec / 60)
    return observe(rng, true_xy, [(np.arange(objects), np.geomspace(0.01, 0.15, objects))] * exposures)
