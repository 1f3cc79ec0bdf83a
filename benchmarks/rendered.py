"""Images of known stars, extracted with Source Extractor's library: real blends and real quoted errors."""

from functools import cache

import numpy as np
import sep
from scipy.spatial import KDTree

from stream_xmatch._tools.simulate.mocks import Mock

PIXELS, PIXEL_ARCSEC, NIGHTS = 512, 0.4, 40
STAMP = 25  # pixels on each side of a star


def _image(rng, pixels, flux, seeing_arcsec):
    """Moffat profiles of index 3 on a noisy sky."""
    light, axis = np.zeros((PIXELS, PIXELS)), np.arange(PIXELS)
    width = (seeing_arcsec / PIXEL_ARCSEC / 2) ** 2 / (2 ** (1 / 3) - 1)
    for (x, y), counts in zip(pixels, flux, strict=True):
        across, up = (slice(max(int(at) - STAMP, 0), max(int(at) + STAMP + 1, 0)) for at in (x, y))
        profile = 1 + ((axis[across] - x) ** 2 + (axis[up, None] - y) ** 2) / width
        light[up, across] += 2 * counts / (np.pi * width * profile**3)
    return rng.poisson(light + rng.uniform(200, 600)).astype(float)


def _artefacts(rng, hot_pixels):
    junk = np.zeros((PIXELS, PIXELS))
    junk[*hot_pixels] = 1500
    for x, y in rng.integers(0, PIXELS - 4, (6, 2)):
        junk[y + np.arange(3) * rng.integers(2), x + np.arange(3)] = rng.uniform(300, 3000)
    return junk


def _stars_in(found, segments, pixels, flux):
    """For each detection, the stars whose centres lie in its segment, the brightest first."""
    held, (x, y) = [[] for _ in found], np.rint(pixels).astype(int).T
    inside = np.flatnonzero((np.minimum(x, y) >= 0) & (np.maximum(x, y) < PIXELS))
    for star in inside[np.argsort(-flux[inside])]:
        if segments[y[star], x[star]]:
            held[segments[y[star], x[star]] - 1].append(star)
    taken = {star for stars in held for star in stars}
    for stars, apart, star in zip(held, *KDTree(pixels).query(np.column_stack([found["x"], found["y"]])), strict=True):
        if not stars and apart < 2.5 and star not in taken:  # a ragged segment
            stars.append(star)
            taken.add(star)
    return held


@cache
def rendered(seed, density, windowed=False):
    """The mock, which of its detections are of stars, which are blends of stars that are seen apart, and the counts."""
    rng, side = np.random.default_rng(seed), PIXELS * PIXEL_ARCSEC + 20
    count = round(density * (side / 60) ** 2)
    places, flux = rng.uniform(-side / 2, side / 2, (count, 2)), 400 * rng.uniform(0.005, 1, count) ** (-4 / 3)
    hot_pixels, rows = rng.integers(0, PIXELS, (2, 4)), []
    for night in range(NIGHTS):
        corner = rng.uniform(-8, 8, 2) - PIXELS * PIXEL_ARCSEC / 2
        pixels, junk = (places - corner) / PIXEL_ARCSEC, _artefacts(rng, hot_pixels)
        image = _image(rng, pixels, flux, seeing := rng.uniform(0.9, 2.2)) + junk
        sky = sep.Background(image)
        found, segments = sep.extract(image - sky.back(), 1.5, err=sky.globalrms, gain=1.0, segmentation_map=True)
        junk_counts = np.bincount(segments.ravel(), junk.ravel(), len(found) + 1)[1:]
        place, width = (found["x"], found["y"]), seeing / PIXEL_ARCSEC
        place = sep.winpos(image - sky.back(), *place, width / 2.355)[:2] if windowed else place
        counts = sep.sum_circle(image - sky.back(), *place, width)[0]
        xy = np.column_stack(place) * PIXEL_ARCSEC + corner
        xy += rng.normal(0, 0.03, 2) + rng.normal(0, 1e-4) * xy[:, ::-1] * [-1, 1]  # the astrometric solution's errors
        sigma = PIXEL_ARCSEC * np.sqrt((found["errx2"] + found["erry2"]) / 2)
        for i, stars in enumerate(_stars_in(found, segments, pixels, flux)):
            if not found["flag"][i] & sep.OBJ_TRUNC:
                is_star = bool(stars) and flux[stars[0]] > junk_counts[i]
                others = [star for star in stars[1:] if is_star and flux[star] > flux[stars[0]] / 5]
                rows.append((xy[i], sigma[i], night, stars[0] if is_star else count + len(rows), others, counts[i]))
    xy, sigma, exposure, truth = (np.array(column) for column in list(zip(*rows, strict=True))[:4])
    nights = {star: set(exposure[truth == star]) for star in range(count)}
    is_blend = np.array([any(nights[row[3]] & nights[other] for other in row[4]) for row in rows])
    return Mock(xy, sigma, exposure, truth, places), truth < count, is_blend, np.array([row[5] for row in rows])
