"""Which objects really compete for detections. It guides the search, and no proof rests on it."""

from libc.math cimport INFINITY, fabs, hypot, sqrt

from stream_xmatch._model cimport track as tracking
from stream_xmatch._model.records cimport MOVES, TIMED, Prior
from stream_xmatch._model.track cimport Offset, Track


cdef inline double contest_radius(const Track *track, Prior prior) noexcept nogil:
    """A young object reaches farther, since moving it whole saves a new object."""
    cdef double new_object = max(prior.join + track.fit.ln_k / track.fit.n + 3, 0.0)
    return tracking.typical_error(track) * sqrt(9 + 2 * new_object / track.fit.n)


cdef inline double _speed_error(const Track *a, const Track *b) noexcept nogil:
    """That of the track which would best be carried to the other's time. One at rest may be slow without showing it."""
    cdef double of_a = a.pose.speed_variance * a.pose.variance, of_b = b.pose.speed_variance * b.pose.variance
    if a.pose.moving or b.pose.moving:
        return sqrt(min(of_a if a.pose.moving else INFINITY, of_b if b.pose.moving else INFINITY))
    return sqrt(min(tracking.in_motion(a, 0).speed_variance, tracking.in_motion(b, 0).speed_variance))


cdef inline double closeness(const Track *a, const Track *b, double radii) noexcept nogil:
    """The least distance of two tracks in one plane, over the time that they span. Under 1, they compete."""
    if not (a.traits | b.traits) & MOVES:
        return hypot(a.fit.mx - b.fit.mx, a.fit.my - b.fit.my) / radii
    cdef double first = min(a.first, b.first), last = max(a.last, b.last)
    if a.traits & b.traits & TIMED:
        radii += 3 * _speed_error(a, b) * fabs(tracking.mean_epoch(a) - tracking.mean_epoch(b))
    elif first <= last:
        first, last = first - 3 * tracking.UNDATED_YEARS, last + 3 * tracking.UNDATED_YEARS
    cdef Offset start_a = tracking.position(a, first), start_b = tracking.position(b, first)
    cdef double dx = start_a.x - start_b.x, dy = start_a.y - start_b.y
    cdef double vx = a.pose.vx - b.pose.vx, vy = a.pose.vy - b.pose.vy, years = 0
    if vx or vy:
        years = min(max(-(dx * vx + dy * vy) / (vx * vx + vy * vy), 0.0), last - first)
    return hypot(dx + years * vx, dy + years * vy) / radii
