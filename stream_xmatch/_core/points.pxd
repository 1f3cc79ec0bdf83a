"""Detections in a tangent plane."""

from stream_xmatch._core cimport objective
from stream_xmatch._core.plane cimport Plane, Symmetric, Vector, direction, dot, epoch_of, minus, plane_at, turned
from stream_xmatch._core.records cimport ARCSEC, Point, Sky


cdef inline void _project_motion(const Sky *sky, const Plane *plane, Point *point) noexcept nogil:
    cdef Vector own_east = plane_at(direction(sky)).east
    cdef double cos = dot(own_east, plane.east), sin = dot(own_east, plane.north)
    cdef Symmetric variance = Symmetric(sky.vx_err * sky.vx_err, 0, sky.vy_err * sky.vy_err)
    variance = turned(variance, own_east, plane)
    point.vx, point.vy = cos * sky.vx - sin * sky.vy, sin * sky.vx + cos * sky.vy
    point.vx_precision, point.vy_precision = 1 / variance.xx, 1 / variance.yy
    point.extra = -objective.lone_bonus(point)  # ln W is measured against each detection standing alone


cdef inline Point project(const Sky *sky, const Plane *plane) noexcept nogil:
    cdef Vector offset = minus(direction(sky), plane.origin)
    cdef Symmetric precision = Symmetric(sky.lxx, sky.lxy, sky.lyy)
    cdef Point point
    if sky.lxy != 0 or sky.lxx != sky.lyy:
        precision = turned(precision, plane_at(direction(sky)).east, plane)
    point.x, point.y = dot(offset, plane.east) / ARCSEC, dot(offset, plane.north) / ARCSEC
    point.lxx, point.lxy, point.lyy, point.ln_k = precision.xx, precision.xy, precision.yy, sky.ln_k
    point.epoch, point.exposure, point.extra = epoch_of(sky.mjd), sky.exposure, 0
    point.radius, point.tails, point.traits = sky.radius, sky.tails, sky.traits
    point.vx = point.vy = point.vx_precision = point.vy_precision = 0
    if sky.vx_err > 0:
        _project_motion(sky, plane, &point)
    return point
