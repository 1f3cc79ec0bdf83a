cimport cython
from libc.stdint cimport int64_t, uint8_t

from stream_xmatch._core.records cimport Score


cdef enum:
    OFFERS = 16  # kept for each detection, the best ones


@cython.final
cdef class Assignment:
    # For each detection of the exposure.
    cdef Py_ssize_t size
    cdef int64_t first  # the caller's number for detection 0, which only breaks ties
    cdef int64_t[::1] offers  # how many it has
    cdef int64_t[:, ::1] offered_object
    cdef double[:, ::1] offered_gain
    cdef readonly int64_t[::1] choice  # its object, or -1 for one of its own
    cdef double[::1] gain  # of that choice
    cdef double[::1] sharpness  # multiplies differences of gain in `score`
    # For each object.
    cdef int64_t[::1] holder  # its detection, or -1
    cdef double[::1] price  # the dual variable
    cdef double[::1] envy  # the most that another detection would gain by having it
    # The search for one augmenting path.
    cdef Py_ssize_t reached_count
    cdef int64_t[::1] reached  # a list of objects
    cdef uint8_t[::1] state
    cdef double[::1] cost  # of the cheapest path to each object
    cdef int64_t[::1] via  # the detection from which that path comes
    cdef double[::1] via_gain

    cpdef void begin(self, Py_ssize_t size, int64_t first) noexcept nogil
    cpdef void offer(self, Py_ssize_t detection, int64_t obj, double gain) noexcept nogil
    cdef void hold(self, Py_ssize_t detection, int64_t obj, double gain) noexcept nogil
    cdef bint is_settled(self) noexcept nogil
    cdef double total(self) noexcept nogil
    cpdef void solve(self) noexcept nogil
    cdef void score(self, Score[::1] scores, Py_ssize_t first) noexcept nogil

    cdef void _release(self) noexcept nogil
    cdef double _keenness(self, Py_ssize_t detection, int64_t obj, double gain) noexcept nogil
    cdef void _reach_from(self, Py_ssize_t detection, double cost) noexcept nogil
    cdef int64_t _nearest(self, double limit) noexcept nogil
    cdef void _augment(self, Py_ssize_t start) noexcept nogil
    cdef double _fallback(self, Py_ssize_t detection, int64_t vacated) noexcept nogil
    cdef Score _odds(self, Py_ssize_t detection) noexcept nogil
