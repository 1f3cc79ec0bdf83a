"""Contests between objects' summaries."""

from libc.stdint cimport int64_t

from stream_xmatch._model.plane cimport Plane, Vector, dot, minus, plane_at, unproject
from stream_xmatch._model.records cimport ARCSEC, Summary, prior_from
from stream_xmatch._model.summary cimport anchor, load, prior_of

import numpy as np


cdef double _radius(const Summary *obj, const Track *track, Prior least) noexcept nogil:
    cdef double radius = contest_radius(track, prior_of(obj, least))
    return radius if track.pose.moving else max(radius, obj.extent)


def search_radii(const Summary[::1] objects, prior):
    """Two objects can compete only if discs of these radii about their means meet."""
    cdef double[::1] radii = np.empty(len(objects))
    cdef Prior least = prior_from(prior)
    cdef Track track
    for i in range(len(objects)):
        load(&objects[i], &track)
        radii[i] = _radius(&objects[i], &track, least)
        if track.traits & MOVES:
            radii[i] = max(radii[i], objects[i].reach)
    return radii.base


def closeness_of(const Summary[::1] objects, const int64_t[:, ::1] pairs, prior):
    cdef double[::1] result = np.empty(len(pairs))
    cdef Prior least = prior_from(prior)
    cdef Track a, b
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
            b.pose.vx, b.pose.vy = cos * b.pose.vx - sin * b.pose.vy, sin * b.pose.vx + cos * b.pose.vy
            result[i] = closeness(&a, &b, _radius(first, &a, least) + _radius(second, &b, least))
    return result.base
