"""Contests between objects' summaries."""

from libc.stdint cimport int64_t

from stream_xmatch._core.objective cimport Prior, prior_from, prior_of
from stream_xmatch._core.plane cimport Plane, Vector, dot, minus, plane_at, unproject
from stream_xmatch._core.records cimport ARCSEC, Summary
from stream_xmatch._core.summary cimport anchor, load

import numpy as np


cdef double _radius(const Summary *obj, const RunningFit *sums, Prior least) noexcept nogil:
    cdef double radius = contest_radius(sums, prior_of(obj, least))
    return radius if sums.fitted.moving else max(radius, obj.extent)


def search_radii(const Summary[::1] objects, prior):
    """Two objects can compete only if discs of these radii about their means meet."""
    cdef double[::1] radii = np.empty(len(objects))
    cdef Prior least = prior_from(prior)
    cdef RunningFit sums
    for i in range(len(objects)):
        load(&objects[i], &sums)
        radii[i] = _radius(&objects[i], &sums, least)
        if sums.traits & MOVES:
            radii[i] = max(radii[i], objects[i].reach)
    return radii.base


def closeness_of(const Summary[::1] objects, const int64_t[:, ::1] pairs, prior):
    cdef double[::1] result = np.empty(len(pairs))
    cdef Prior least = prior_from(prior)
    cdef RunningFit a, b
    cdef Plane plane, other
    cdef Vector offset
    with nogil:
        for i in range(len(pairs)):
            first, second = &objects[pairs[i, 0]], &objects[pairs[i, 1]]
            load(first, &a)
            load(second, &b)
            plane, other = plane_at(anchor(first)), plane_at(anchor(second))
            offset = minus(unproject(b.fit.mx, b.fit.my, &other), plane.origin)
            b.fit.mx, b.fit.my = dot(offset, plane.east) / ARCSEC, dot(offset, plane.north) / ARCSEC
            cos, sin = dot(other.east, plane.east), dot(other.east, plane.north)
            b.fitted.vx, b.fitted.vy = cos * b.fitted.vx - sin * b.fitted.vy, sin * b.fitted.vx + cos * b.fitted.vy
            result[i] = closeness(&a, &b, _radius(first, &a, least) + _radius(second, &b, least))
    return result.base
