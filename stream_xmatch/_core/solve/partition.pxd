"""Small loops over a partition.

Throughout the solver, `points` are in order of exposure, and `labels` name their objects, from 0.
"""

from libc.stdint cimport int64_t

from stream_xmatch._core cimport gaussian
from stream_xmatch._core.records cimport Fit, Point


cdef inline Py_ssize_t exposure_end(const Point[::1] points, Py_ssize_t first) noexcept nogil:
    cdef Py_ssize_t end = first + 1
    while end < len(points) and points[end].exposure == points[first].exposure:
        end += 1
    return end


cdef inline Py_ssize_t count_exposures(const Point[::1] points) noexcept nogil:
    cdef Py_ssize_t i, count = 1
    for i in range(1, len(points)):
        count += points[i].exposure != points[i - 1].exposure
    return count


cdef inline Py_ssize_t refit(const Point[::1] points, const int64_t[::1] labels, Fit[::1] fits) noexcept nogil:
    """Fits every object afresh, and returns one more than the highest label."""
    cdef Py_ssize_t i, count = 0
    for i in range(len(points)):
        while count <= labels[i]:
            fits[count] = gaussian.empty()
            count += 1
        gaussian.add(&fits[labels[i]], &points[i])
    return count


cdef inline void copy_labels(const int64_t[::1] source, int64_t[::1] target, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        target[i] = source[i]


cdef inline int traits_of(const Point[::1] points) noexcept nogil:
    cdef Py_ssize_t i
    cdef int traits = 0
    for i in range(len(points)):
        traits |= points[i].traits
    return traits
