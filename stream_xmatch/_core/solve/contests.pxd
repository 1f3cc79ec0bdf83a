"""Which objects really compete for detections. It guides the search, and no proof rests on it."""

from libc.math cimport INFINITY, fabs, hypot, sqrt

from stream_xmatch._core cimport objective
from stream_xmatch._core cimport running_fit as running
from stream_xmatch._core.objective cimport Prior
from stream_xmatch._core.records cimport MOVES, TIMED
from stream_xmatch._core.running_fit cimport Offset, RunningFit


cdef inline double contest_radius(const RunningFit *sums, Prior prior) noexcept nogil:
    """A young object reaches farther, since moving it whole saves a new object."""
    cdef double new_object = max(objective.founding_cost(sums, prior) + 3, 0.0)
    return running.typical_error(sums) * sqrt(9 + 2 * new_object / sums.fit.n)


cdef inline double _speed_error(const RunningFit *a, const RunningFit *b) noexcept nogil:
    """That of the track which would best be carried to the other's time. One at rest may be slow without showing it."""
    cdef double of_a = a.fitted.speed_variance * a.fitted.variance, of_b = b.fitted.speed_variance * b.fitted.variance
    if a.fitted.moving or b.fitted.moving:
        return sqrt(min(of_a if a.fitted.moving else INFINITY, of_b if b.fitted.moving else INFINITY))
    return sqrt(min(objective.in_motion(a, 0).speed_variance, objective.in_motion(b, 0).speed_variance))


cdef inline double closeness(const RunningFit *a, const RunningFit *b, double radii) noexcept nogil:
    """The least distance of two tracks in one plane, over the time that they span. Under 1, they compete."""
    if not (a.traits | b.traits) & MOVES:
        return hypot(a.fit.mx - b.fit.mx, a.fit.my - b.fit.my) / radii
    cdef double first = min(a.first, b.first), last = max(a.last, b.last)
    if a.traits & b.traits & TIMED:
        radii += 3 * _speed_error(a, b) * fabs(running.mean_epoch(a) - running.mean_epoch(b))
    elif first <= last:
        first, last = first - 3 * objective.UNDATED_YEARS, last + 3 * objective.UNDATED_YEARS
    cdef Offset start_a = running.position(a, first), start_b = running.position(b, first)
    cdef double dx = start_a.x - start_b.x, dy = start_a.y - start_b.y
    cdef double vx = a.fitted.vx - b.fitted.vx, vy = a.fitted.vy - b.fitted.vy, years = 0
    if vx or vy:
        years = min(max(-(dx * vx + dy * vy) / (vx * vx + vy * vy), 0.0), last - first)
    return hypot(dx + years * vx, dy + years * vy) / radii
