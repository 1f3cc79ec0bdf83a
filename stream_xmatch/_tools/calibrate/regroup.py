"""Groups detections into objects without trusting their quoted errors, or a grouping that was made with them."""

import numpy as np
from scipy.spatial import KDTree

from stream_xmatch._base.arrays import Array, Ints, order_by, runs
from stream_xmatch._base.limits import MAX_ERROR_ARCSEC, MAX_MJD, MIN_ERROR_ARCSEC
from stream_xmatch._core.detections import Detections
from stream_xmatch._core.ids import Ids
from stream_xmatch._core.records import ARCSEC
from stream_xmatch._core.settings import Settings
from stream_xmatch._core.sky import unit_vectors
from stream_xmatch._engine.scatter import log
from stream_xmatch._tools.calibrate.fit import core
from stream_xmatch._tools.calibrate.motion import find_motions
from stream_xmatch._tools.calibrate.residuals import MEDIAN_RADIUS, Errors, Tracks
from stream_xmatch._tools.simulate.trial import partition

_PROBES, _NEIGHBOURS = 1000, 2000
_SEARCH_ARCSEC = 10.0  # or ten quoted errors, if that is more
_REPEATS = 0.15  # duplicates stay below this share of an object's detections
# Around a chance clump, four times its median distance holds eight times its detections.
_MOST_SURROUNDING = 2.5
_LEAST_SPACING = 4.0  # sigma between objects; groups that are closer only tile the field
# Errors are widened by a factor in this range, as far as objects stay this many sigma apart.
_GENEROSITY, _ROOM = (1.5, 4.0), 10.0
_DENSITY_NEIGHBOUR = 30  # far enough out that an object's own strays hardly count
_ROUNDS, _SETTLED = 4, 1.15
_STEP = 20_000
_MOVING_DAYS = 100  # over less, motion is not worth the search


def rough_scatter(rows: Array, least: int) -> float | None:
    """Arcsec per axis. Going outward from a detection, its own object ends about where exposures start to repeat."""
    vectors = unit_vectors(rows["ra"], rows["dec"]).T / ARCSEC
    tree, exposure = KDTree(vectors), rows["exposure_id"]
    reach = max(_SEARCH_ARCSEC, 10 * float(np.median(rows["ra_err"] + rows["dec_err"])) / 2)
    # In a shallow stream, the well-observed objects are too few to be found by chance.
    probes = np.flatnonzero(np.isfinite(tree.query(vectors, [least], distance_upper_bound=reach)[0]))
    probes = np.random.default_rng(0).permutation(probes)
    typical = []
    for probe in probes[: 10 * _PROBES]:
        distance, near = tree.query(vectors[probe], np.arange(1, _NEIGHBOURS + 1), distance_upper_bound=reach)
        seen = exposure[np.asarray(near)[np.isfinite(distance)]]
        repeated = np.ones(len(seen), bool)
        repeated[np.unique(seen, return_index=True)[1]] = False
        own = int(np.argmax(np.append(np.cumsum(repeated) > _REPEATS * np.arange(1, len(seen) + 1), True)))
        if own < least:
            continue
        middle = float(np.median(np.asarray(distance)[1:own]))
        if tree.query_ball_point(vectors[probe], 4 * middle, return_length=True) <= _MOST_SURROUNDING * own:
            typical.append(middle)
        if len(typical) == _PROBES:
            break
    return float(np.median(typical)) / (MEDIAN_RADIUS * 2**0.5) if typical else None


def _density(rows: Array, labels: Ints) -> float:
    """Objects per square degree, around the typical one."""
    sums = np.array([np.bincount(labels, axis) for axis in unit_vectors(rows["ra"], rows["dec"])])
    means = np.degrees(sums / np.linalg.norm(sums, axis=0)).T
    count = min(_DENSITY_NEIGHBOUR, len(means) - 1)
    radius = float(np.median(KDTree(means).query(means, [count + 1])[0]))
    return float(np.clip(count / (np.pi * max(radius, 1e-9) ** 2), 1, 1e12))


def _match(rows: Array, errors: Errors, settings: Settings) -> Ints:
    """Round errors are enough to tell objects apart, and any size of them can be made acceptable."""
    sigma = np.clip(errors.of(np.hypot(rows["ra_err"], rows["dec_err"]) / 2**0.5), MIN_ERROR_ARCSEC, MAX_ERROR_ARCSEC)
    ids = Ids.from_integers(np.arange(len(rows))), Ids.from_integers(rows["exposure_id"])
    return _quiet_partition(Detections.build(*ids, rows["ra"], rows["dec"], sigma, mjd=rows["mjd"]), settings)


def _quiet_partition(detections: Detections, settings: Settings) -> Ints:
    """Labels from 0. The engine's warning about trial errors would send the user to the command that is running."""
    steps = [slice(start, start + _STEP) for start in range(0, len(detections), _STEP)]
    disabled, log.disabled = log.disabled, True
    try:
        return np.unique(partition(detections, settings, steps), return_inverse=True)[1]
    finally:
        log.disabled = disabled


def regroup(rows: Array, least: int, duplicate_radius: float) -> Tracks:
    """Matches with generous errors, fits, and matches again until the fit stands.

    Generous errors do little harm: stars that are seen together cannot merge, however large their errors are.
    """
    # Histories repeat detections.
    rows = rows[order_by(rows["exposure_id"], rows["id"])]
    rows = rows[runs(rows["exposure_id"], rows["id"])[:-1]]
    nothing = Tracks.gather(rows[:0], np.empty(0, np.int64), least)
    scatter = rough_scatter(rows, least)
    if scatter is None:
        return nothing
    times = rows["mjd"][np.abs(rows["mjd"]) <= MAX_MJD]
    may_move = bool(len(times) == np.isfinite(rows["mjd"]).sum() > 0 and np.ptp(times) > _MOVING_DAYS)
    errors, generosity, density = Errors(scatter, 0.0), 2.5, 0.0
    for attempt in range(_ROUNDS):
        # In a dense field, the density keeps neighbours and transients from passing for an object's tails.
        settings = Settings(duplicate_radius=duplicate_radius, object_density=density, motion=may_move, errors="quoted")
        labels = _match(rows, errors.times(generosity), settings)
        tracks, density = Tracks.gather(rows, labels, least), _density(rows, labels)
        if not len(tracks):
            return nothing
        before, errors = errors.of(tracks.quoted), core(find_motions(tracks, errors).tracks)[0]
        after = errors.of(tracks.quoted)
        # The median distance from an object to the next, in sigma.
        spacing = 3600 * np.sqrt(np.log(2) / (np.pi * density)) / np.median(after)
        generosity = float(np.clip(spacing / _ROOM, *_GENEROSITY))
        if attempt and np.quantile(np.abs(np.log(after / before)), 0.9) < np.log(_SETTLED):
            break
    return tracks if spacing > _LEAST_SPACING else nothing
