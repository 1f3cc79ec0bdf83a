cimport cython
from libc.stdint cimport int64_t

from stream_xmatch._model.records cimport Fit, Point, Prior
from stream_xmatch._solve.assignment cimport Assignment


@cython.final
cdef class Search:
    cdef Prior prior
    cdef Fit[::1] fits
    cdef Py_ssize_t objects  # the fits in use
    cdef int64_t[::1] names, best
    cdef Assignment assignment

    cpdef Py_ssize_t renumber(self, int64_t[::1] labels) noexcept nogil
    cpdef double objective(self, const Point[::1] points, const int64_t[::1] labels) noexcept nogil
    cdef double improve(self, const Point[::1] points, int64_t[::1] labels) noexcept nogil

    cdef void _lift(
        self, const Point[::1] points, const int64_t[::1] labels, Py_ssize_t first, Py_ssize_t end
    ) noexcept nogil
    cdef int64_t _unused_label(self) noexcept nogil
    cdef bint _sweep(self, const Point[::1] points, int64_t[::1] labels) noexcept nogil
