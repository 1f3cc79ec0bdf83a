cimport cython
from libc.stdint cimport int64_t

from stream_xmatch._model.fitter cimport Fitter
from stream_xmatch._model.records cimport Point, Prior
from stream_xmatch._model.track cimport Track
from stream_xmatch._solve.assignment cimport Assignment


@cython.final
cdef class Search:
    cdef Prior prior
    cdef Fitter fitter
    cdef Track[::1] tracks
    cdef Py_ssize_t objects  # the tracks in use
    cdef int64_t[::1] names, best, gathered
    cdef Assignment assignment

    cpdef Py_ssize_t renumber(self, int64_t[::1] labels) noexcept nogil
    cpdef double objective(self, const Point[::1] points, const int64_t[::1] labels) noexcept nogil
    cpdef void converge(self, const Point[::1] points, int64_t[::1] labels) noexcept nogil
    cdef double improve(self, const Point[::1] points, int64_t[::1] labels) noexcept nogil

    cdef void lift(
        self, const Point[::1] points, const int64_t[::1] labels, Py_ssize_t first, Py_ssize_t end
    ) noexcept nogil
    cdef void put_back(self, const Point *point, Py_ssize_t row, int64_t label, bint moved) noexcept nogil
    cdef bint _dissolve(self, int64_t[::1] labels) noexcept nogil
    cdef int64_t _unused_label(self) noexcept nogil
    cdef bint _sweep(self, const Point[::1] points, int64_t[::1] labels) noexcept nogil
