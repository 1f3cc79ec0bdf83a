"""Builds objects' summaries from their members, and reads positions and weights out of them."""

from libc.math cimport log, sqrt
from libc.stdint cimport uint8_t

from stream_xmatch._model.plane cimport Plane, Symmetric, dot, plane_at, project, turned, unproject
from stream_xmatch._model.records cimport Description, Prior, prior_from

import numpy as np

from stream_xmatch._model.records import DESCRIPTION, POINT
from stream_xmatch._model.sky import angles, vectors_of


def cover_all(Summary[::1] objects, const Sky[::1] sky, const int64_t[::1] rows, const int64_t[::1] owner):
    """Counts duplicates among their objects' members."""
    cdef int64_t row
    for row in rows:
        cover(&objects[owner[row]], &sky[row])


def summarise(
    Summary[::1] objects,
    const int64_t[::1] slots,
    const Sky[::1] sky,
    const int64_t[::1] rows,
    const int64_t[::1] owner,
    const uint8_t[::1] matched,
):
    """Rebuilds the objects in `slots` from `rows`, which are all their members, anchored at their means."""
    cdef double[:, ::1] sums = np.zeros((len(objects), 3))
    cdef int64_t row, slot
    cdef double precision, length
    cdef Vector total
    cdef Plane plane
    cdef Point point
    for row in rows:
        if matched[row]:
            precision = sky[row].lxx + sky[row].lyy
            sums[owner[row], 0] += precision * sky[row].x
            sums[owner[row], 1] += precision * sky[row].y
            sums[owner[row], 2] += precision * sky[row].z
    for slot in slots:
        total = Vector(sums[slot, 0], sums[slot, 1], sums[slot, 2])
        length = sqrt(dot(total, total))
        if length > 0:
            restart(&objects[slot], Vector(total.x / length, total.y / length, total.z / length))
        else:
            restart(&objects[slot], anchor(&objects[slot]))
    for row in rows:
        if matched[row]:
            plane = plane_at(anchor(&objects[owner[row]]))
            point = project(&sky[row], &plane)
            absorb(&objects[owner[row]], &sky[row], &point)
        else:
            cover(&objects[owner[row]], &sky[row])


cdef void _describe(const Summary *obj, Prior prior, Description *out) noexcept nogil:
    cdef Fit fit = fit_of(obj)
    cdef Plane own = plane_at(anchor(obj))
    cdef Plane mean = plane_at(unproject(fit.mx, fit.my, &own))
    cdef double det = bayes.determinant(&fit)
    cdef Symmetric covariance = turned(Symmetric(fit.ayy / det, -fit.axy / det, fit.axx / det), own.east, &mean)
    out.x, out.y, out.z = mean.origin.x, mean.origin.y, mean.origin.z
    out.ra_err, out.dec_err = sqrt(covariance.xx), sqrt(covariance.yy)
    out.corr = covariance.xy / sqrt(covariance.xx * covariance.yy) + 0.0  # never -0
    out.ln_bayes = bayes.weight(&fit, Prior(join=log(2 / (ARCSEC * ARCSEC)), size=0))
    out.ln_weight = bayes.weight(&fit, prior)


def describe(const Summary[::1] objects, prior):
    """Each object's mean, its error, ln B and ln W, as DESCRIPTION records."""
    result = np.empty(len(objects), DESCRIPTION)
    cdef Description[::1] out = result
    cdef Prior terms = prior_from(prior)
    with nogil:
        for i in range(len(objects)):
            _describe(&objects[i], terms, &out[i])
    result["ra"], result["dec"] = angles(vectors_of(result))
    return result


def project_groups(const Sky[::1] sky, const int64_t[::1] bounds, const double[:, :] origins):
    """POINT records. Group i is `sky[bounds[i]:bounds[i + 1]]`, and its plane is at column i of `origins`."""
    cdef Point[::1] points = np.empty(len(sky), POINT)
    cdef Plane plane
    with nogil:
        for group in range(len(bounds) - 1):
            plane = plane_at(Vector(origins[0, group], origins[1, group], origins[2, group]))
            for i in range(bounds[group], bounds[group + 1]):
                points[i] = project(&sky[i], &plane)
    return points.base
