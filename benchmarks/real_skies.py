"""Skies with known truth, made of the surveys' real errors."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from stream_xmatch._api.sources import batches_of
from stream_xmatch._base.arrays import Groups
from stream_xmatch._core.detections import Detections
from stream_xmatch._core.ids import Ids
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._tools.simulate.mocks import Mock

TABLES = {"rubin": "tables/rubin_diasources.parquet", "ztf": "tables/ztf_candidates.csv"}
# The floor and scale of the core of the scatter, which the oracle and the baselines weigh detections by.
CORE = {"rubin": (0.068, 1.43), "ztf": (0.045, 0.89)}
# Objects alternate between the half that the presets were chosen on, and the half that they are reported on.
HALVES = {"chosen on": slice(0, None, 2), "held out": slice(1, None, 2), "all": slice(None)}
SEPARATIONS, COPIES, MOST_DETECTIONS = (0.3, 0.5, 0.75, 1.0, 1.5), 40, 60


@cache
def read(path, survey=None):
    return Detections.concat([batch.detections for batch in batches_of(path, ReadOptions(survey=survey), "table")])


@dataclass(frozen=True)
class Cloud:
    """One real object: offsets from its median in arcsec, and quoted covariances, in order of time."""

    xy: np.ndarray
    covariance: np.ndarray


@cache
def clouds(data, survey):
    d = read(data / TABLES[survey], survey)
    d = d[np.flatnonzero((d.survey_object_id.kinds > 0) & (d.ra_err < 3) & (d.dec_err < 3))]
    d = d[np.argsort(d.mjd, kind="stable")]
    result = []
    for rows in Groups.by(np.unique(np.array(d.survey_object_id.values(), str), return_inverse=True)[1]):
        own = d[rows[np.sort(np.unique(d.exposure_id.numbers[rows], return_index=True)[1])]]
        if len(own) >= 10:
            xy = 3600 * np.column_stack([own.ra * np.cos(np.radians(own.dec[0])), own.dec])
            cross = own.ra_err * own.dec_err * own.corr
            covariance = np.array([[own.ra_err**2, cross], [cross, own.dec_err**2]]).transpose(2, 0, 1)
            result.append(Cloud(xy - np.median(xy, axis=0), covariance))
    return result


def _turned_piece(rng, cloud):
    start, angle = rng.integers(max(len(cloud.xy) - MOST_DETECTIONS, 0) + 1), rng.uniform(0, 2 * np.pi)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    rows = slice(start, start + MOST_DETECTIONS)
    return Cloud(cloud.xy[rows] @ turn.T, turn @ cloud.covariance[rows] @ turn.T)


def _as_survey(mock, covariance, survey):
    """The mock with the errors of the survey's core, and its detections with those that the survey quoted."""
    east, north = np.sqrt(covariance[:, 0, 0]), np.sqrt(covariance[:, 1, 1])
    floor, scale = CORE[survey]
    mock = replace(mock, sigma=np.sqrt(floor**2 + scale**2 * (east**2 + north**2) / 2))
    errors = {"ra_err": east, "dec_err": north, "corr": covariance[:, 0, 1] / (east * north)}
    return mock, replace(mock.detections(), surveys=(survey,), **errors)


def overlay(data, survey, seed, half="all"):
    """Real objects, turned at random: some alone, and pairs at each separation. An exposure is every third night."""
    rng, pool = np.random.default_rng(seed), clouds(data, survey)[HALVES[half]]
    centres, pieces, exposures = [], [], []
    for place, apart in enumerate(np.repeat([0, *SEPARATIONS], COPIES)):
        own = [_turned_piece(rng, pool[i]) for i in rng.choice(len(pool), 2 if apart else 1, replace=False)]
        angle, spot = rng.uniform(0, 2 * np.pi), 60.0 * np.array([place % 16, place // 16])
        centres += [spot, spot + apart * np.array([np.cos(angle), np.sin(angle)])][: len(own)]
        count = int(1.5 * max(len(piece.xy) for piece in own))
        exposures += [np.sort(rng.choice(count, len(piece.xy), replace=False)) for piece in own]
        pieces += own
    truth, exposure = np.repeat(np.arange(len(pieces)), [*map(len, exposures)]), np.concatenate(exposures)
    order = np.lexsort([rng.random(len(truth)), exposure])
    xy = np.array(centres)[truth] + np.concatenate([piece.xy for piece in pieces])
    mock = Mock(xy[order], np.empty(0), exposure[order], truth[order], np.array(centres), cadence_days=3.0)
    return _as_survey(mock, np.concatenate([piece.covariance for piece in pieces])[order], survey)


def one_offs(data, seed, density=140_000, visits=100, field_arcmin=20):
    """Sources that are each seen once, with Rubin's quoted errors. `density` is of them all, per square degree."""
    rng, count = np.random.default_rng(seed), round(density * (field_arcmin / 60) ** 2)
    real = read(data / TABLES["rubin"], "rubin")
    real = real[rng.integers(len(real), size=count)]
    xy, exposure = rng.uniform(-30, 30, (count, 2)) * field_arcmin, np.sort(rng.integers(visits, size=count))
    mock = Mock(xy, real.ra_err, exposure, np.arange(count), xy)
    return mock, replace(
        mock.detections(), surveys=("rubin",), ra_err=real.ra_err, dec_err=real.dec_err, corr=real.corr
    )


def in_time_order(detections):
    """With ids 1, 2, 3... Also gives each one's row in `detections`."""
    order = np.argsort(detections.mjd, kind="stable")
    return replace(detections[order], detection_id=Ids.from_integers(np.arange(len(order)) + 1)), order
