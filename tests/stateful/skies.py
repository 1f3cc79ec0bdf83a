"""Kinds of sky for random sessions. Each is a list of rows, in order of time."""

import numpy as np

from tests.support.skies import CENTRES, sky


def _rows(rng, survey, true_xy, exposures, sigma, chance, centre, name=int):
    seen = [
        (exposure, star) for exposure in range(exposures) for star in np.flatnonzero(rng.random(len(true_xy)) < chance)
    ]
    exposure, star = np.array(seen, int).reshape(-1, 2).T
    error = sigma * rng.uniform(0.5, 2, len(star))
    d = sky(true_xy[star] + rng.normal(size=(len(star), 2)) * error[:, None], exposure.tolist(), centre=centre)
    columns = zip(exposure.tolist(), star.tolist(), d.ra.tolist(), d.dec.tolist(), error.tolist(), strict=True)
    return [
        {
            "survey": survey,
            "detection_id": name(2**60 + i),
            "exposure_id": name(exposure),
            "survey_object_id": f"{survey}-{star}",
            "ra": ra,
            "dec": dec,
            "sigma": error,
            "mjd": 60000.0 + 20 * exposure,
        }
        for i, (exposure, star, ra, dec, error) in enumerate(columns)
    ]


def empty(rng, centre):
    return []


def shallow(rng, centre):
    return _rows(rng, "one", rng.uniform(-20, 20, (25, 2)), 3, 0.1, 0.8, centre)


def deep(rng, centre):
    return _rows(rng, "one", np.array([[0, 0], [0.4, 0], [30, 0]]), 150, 0.1, 0.8, centre)


def crowded(rng, centre):
    return _rows(rng, "one", rng.uniform(-2, 2, (25, 2)), 14, 0.1, 0.8, centre)


def surveys(rng, centre):
    """Text ids, presets, repeats within an exposure, and positions poor enough to link the field."""
    stars = rng.uniform(-15, 15, (12, 2))
    rows = _rows(rng, "one", stars, 12, 0.05, 0.7, centre, name="n{}".format)
    rows += _rows(rng, "ztf", np.concatenate([stars, stars[:3]]), 12, 0.1, 0.7, centre)
    rows += _rows(rng, "rubin", stars, 12, 0.03, 0.7, centre)
    rows += _rows(rng, "radio", stars[:2], 2, 8.0, 1, centre)
    return sorted(rows, key=lambda row: row["mjd"])


KINDS = (empty, shallow, deep, crowded, surveys)


def random_sky(rng, kind):
    """Some rows have no time, and a few are unusable."""
    centre = CENTRES[rng.integers(len(CENTRES))]
    rows = kind(rng, centre)
    for row in rows:
        if (luck := rng.random()) < 0.02:
            row["dec"] = 91.0
        elif luck < 0.06:
            row["mjd"] = None
    return centre, rows
