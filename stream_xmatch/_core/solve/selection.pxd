cimport cython
from libc.stdint cimport int64_t


cdef packed struct Pick:  # of one exposure
    double gain, second_gain
    int64_t point, second_point


@cython.final
cdef class Selection:
    cdef const int64_t[::1] labels, sizes, exposure_of
    cdef double[::1] of_size
    cdef int64_t[::1] place  # of each exposure in `picks`, or -1
    cdef Pick[::1] picks
    cdef Py_ssize_t count  # of picks
    cdef Py_ssize_t size  # of the best association
    cdef Py_ssize_t changed  # the pick that it takes second best, or `size` if it takes the next exposure, or -1

    cdef double best(self, const int64_t *points, const double *gains, Py_ssize_t count) noexcept nogil
    cdef Py_ssize_t members(self, int64_t[::1] into) noexcept nogil

    cdef void _pick(self, const int64_t *points, const double *gains, Py_ssize_t count) noexcept nogil
    cdef void _sort(self) noexcept nogil
    cdef double _least_change(self, Py_ssize_t size, Py_ssize_t *changed) noexcept nogil
