"""Problems of one or two exposures. Their objects are pairs, so the best assignment is the best partition."""

cimport cython
from libc.stdint cimport int64_t, uint8_t

from stream_xmatch._core cimport objective
from stream_xmatch._core.records cimport Point
from stream_xmatch._core.running_fit cimport RunningFit
from stream_xmatch._core.solve.assignment cimport OFFERS
from stream_xmatch._core.solve.partition cimport exposure_end
from stream_xmatch._core.solve.search cimport Search

import numpy as np

from stream_xmatch._core.solve import tolerances

cdef double TOLERANCE = tolerances.TOLERANCE


@cython.final
cdef class _Pairing:
    """The first exposure's detections are the objects that the second's choose among."""

    cdef Search search
    cdef int64_t[::1] pair

    def __init__(self, Search search):
        self.search, self.pair = search, np.empty(2, np.int64)

    cdef bint solve(self, const Point[::1] points, int64_t[::1] labels) noexcept nogil:
        """Returns whether the problem is of this kind, and so now at its best."""
        cdef Py_ssize_t second = exposure_end(points, 0)
        if second < len(points) and exposure_end(points, second) < len(points):
            return False
        self.search.assignment.begin(len(points) - second, second)
        for j in range(second, len(points)):
            if not self._make_offers(points, labels, second, j):
                return False
        self.search.assignment.solve()
        if self.search.assignment.total() > self.search.score(points, labels) + TOLERANCE:
            for i in range(len(points)):
                choice = self.search.assignment.choice[i - second] if i >= second else -1
                labels[i] = i if choice < 0 else choice
            self.search.renumber(labels)
        return True

    cdef bint _make_offers(
        self, const Point[::1] points, const int64_t[::1] labels, Py_ssize_t second, Py_ssize_t j
    ) noexcept nogil:
        """Returns whether they all fit."""
        cdef Py_ssize_t offers = 0
        cdef RunningFit sums
        for i in range(second):
            reach = points[i].radius + points[j].radius
            if labels[i] == labels[j] or objective.are_within(&points[i], &points[j], reach):
                self.pair[0], self.pair[1] = i, j
                sums = self.search.fitter.fit(points, self.pair, 0, 2)
                weight = objective.weight(&sums, self.search.prior)
                if weight > 0:
                    self.search.assignment.offer(j - second, i, weight)
                    offers += 1
        return offers <= OFFERS


def pair_all(Search search, const Point[::1] points, int64_t[::1] labels, const int64_t[::1] bounds, wanted):
    """Improves `labels` in place, and returns which of the wanted problems that has solved.

    Problem i is `points[bounds[i]:bounds[i + 1]]`.
    """
    cdef _Pairing pairing = _Pairing(search)
    cdef const int64_t[::1] problems = wanted
    cdef uint8_t[::1] solved = np.empty(len(problems), bool)
    with nogil:
        for k in range(len(problems)):
            first, end = bounds[problems[k]], bounds[problems[k] + 1]
            solved[k] = pairing.solve(points[first:end], labels[first:end])
    return solved.base
