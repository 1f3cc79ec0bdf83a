cimport cython
from libc.stdint cimport int64_t

from stream_xmatch._core.records cimport Point
from stream_xmatch._core.running_fit cimport RunningFit


@cython.final
cdef class Fitter:
    cdef Point[::1] members  # each point as its object weighs it
    cdef double[::1] weights
    cdef int64_t[::1] order, starts

    cdef RunningFit fit(
        self, const Point[::1] points, const int64_t[::1] rows, Py_ssize_t start, Py_ssize_t end
    ) noexcept nogil
    cdef Py_ssize_t fit_all(
        self, const Point[::1] points, const int64_t[::1] labels, RunningFit[::1] fits
    ) noexcept nogil

    cdef RunningFit _reweighted(
        self, const Point[::1] points, const int64_t[::1] rows, Py_ssize_t start, Py_ssize_t end, int traits
    ) noexcept nogil
    cdef void _sum(
        self, RunningFit *sums, const Point[::1] points, const int64_t[::1] rows, const Point *origin
    ) noexcept nogil
    cdef void _add(
        self,
        RunningFit *sums,
        const Point[::1] points,
        const int64_t[::1] rows,
        Py_ssize_t start,
        Py_ssize_t end,
        bint undated,
        bint last,
    ) noexcept nogil


cdef RunningFit[::1] new_fits(Py_ssize_t count)
