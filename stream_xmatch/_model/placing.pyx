"""Stored rows as the model sees them: on the unit sphere, with their errors, and the radius within which they link."""

from libc.math cimport M_PI, cos, hypot, isnan, log, sin, sqrt

from stream_xmatch._model.records cimport MOVES, TAILED, Prior, Row, Sky, prior_from

import numpy as np

from stream_xmatch._limits import MAX_ERROR_ARCSEC, MAX_OBJECT_DETECTIONS
from stream_xmatch._model import records


# With tails or motion no distance rules a link out, so these are the limits of the search.
cdef double TAIL_SIGMAS = 20
cdef double DRIFT_ARCSEC = 0.25  # allowed to a source whose motion is not known
cdef double QUOTED_YEARS = 30  # before and after its epoch, a source is looked for along the track that it quotes
cdef double MOST_TRAVEL = MAX_ERROR_ARCSEC
# In arcsec a year, for a motion that is quoted with no error: the position's error in a year, but at most this.
cdef double UNQUOTED_SPEED_ERROR = 0.005

cdef packed struct Survey:
    double error_floor, error_scale, missing_error, duplicate_radius, tails, fits_motion, takes_motion


cdef inline void _place_motion(const Row *row, double sigma, Sky *sky) noexcept nogil:
    cdef double assumed = min(sigma, UNQUOTED_SPEED_ERROR)
    sky.vx, sky.vy = row.pmra / 1000, row.pmdec / 1000
    sky.vx_err = assumed if isnan(row.pmra_err) else row.pmra_err / 1000
    sky.vy_err = assumed if isnan(row.pmdec_err) else row.pmdec_err / 1000
    sky.traits |= MOVES
    sky.radius += min((hypot(sky.vx, sky.vy) + 3 * max(sky.vx_err, sky.vy_err)) * QUOTED_YEARS, MOST_TRAVEL)


cdef inline void _place(const Row *row, const Survey *survey, double most_join, Sky *sky) noexcept nogil:
    cdef double ra = row.ra * (M_PI / 180), dec = row.dec * (M_PI / 180)
    sky.x, sky.y, sky.z = cos(dec) * cos(ra), cos(dec) * sin(ra), sin(dec)
    sky.mjd, sky.exposure = row.mjd, row.exposure

    cdef double east = row.ra_err * survey.error_scale, north = row.dec_err * survey.error_scale
    if isnan(east) or isnan(north):
        east = north = survey.missing_error * survey.error_scale
    cdef double floor = survey.error_floor * survey.error_floor
    cdef double xx = east * east + floor, xy = east * north * row.corr, yy = north * north + floor
    cdef double det = xx * yy - xy * xy
    cdef double major = (xx + yy) / 2 + sqrt((xx - yy) * (xx - yy) / 4 + xy * xy)
    sky.lxx, sky.lxy, sky.lyy, sky.ln_k = yy / det, -xy / det, xx / det, -0.5 * log(det)
    # A member of an optimal Gaussian object is within this radius of its mean, or the object would gain by dropping it.
    sky.radius = sqrt(2 * max(sky.ln_k + most_join, 1.0) * major)

    sky.tails, sky.traits = survey.tails, 0
    sky.vx = sky.vy = sky.vx_err = sky.vy_err = 0
    if survey.tails:
        sky.traits |= TAILED
        sky.radius = max(sky.radius, TAIL_SIGMAS * sqrt(major))
    if survey.takes_motion and row.pmra_err != 0 and not isnan(row.mjd):
        _place_motion(row, sqrt(major), sky)
    elif survey.fits_motion:
        sky.traits |= MOVES
        sky.radius += DRIFT_ARCSEC
    sky.radius = max(sky.radius, survey.duplicate_radius)


def place(const Row[::1] rows, model):
    """SKY records."""
    settings = [
        (s.error_floor, s.error_scale, s.missing_error, s.duplicate_radius, s.tails, s.fits_motion, s.takes_motion)
        for s in model.surveys.values()
    ]
    cdef const Survey[::1] surveys = np.array(settings, [("", "f8")] * 7)
    cdef Sky[::1] sky = np.empty(len(rows), records.SKY)
    cdef Prior prior = prior_from(records.Prior.of(model))
    cdef double most_join = prior.join + prior.size * log(MAX_OBJECT_DETECTIONS)
    for i in range(len(rows)):
        if rows[i].survey >= len(surveys):
            raise IndexError(f"a detection is of survey {rows[i].survey}, and the model has {len(surveys)}")
    with nogil:
        for i in range(len(rows)):
            _place(&rows[i], &surveys[rows[i].survey], most_join, &sky[i])
    return sky.base
