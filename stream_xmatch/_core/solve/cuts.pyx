"""Proves that one shallow object with tails or motion gains nothing by any cut.

A part's ln W is at most its **ceiling**, which it would have with no scatter at all. So a cut gains at most the
object's scatter, and loses the **cost** of each part beyond the first. Only cuts that this leaves open are fitted.
"""

cimport cython
from libc.math cimport INFINITY, exp, log
from libc.stdint cimport int64_t, uint8_t, uint64_t

from stream_xmatch._core cimport objective
from stream_xmatch._core.fitter cimport Fitter
from stream_xmatch._core.objective cimport Prior, prior_from
from stream_xmatch._core.records cimport Point
from stream_xmatch._core.running_fit cimport RunningFit

import numpy as np

from stream_xmatch._core.solve import tolerances


cpdef enum:
    MOST_MEMBERS = 40
    MOST_CUTS = 300  # that are looked at one by one

cdef double TOLERANCE = tolerances.TOLERANCE


cdef inline uint64_t _next_with_as_many_bits(uint64_t mask) noexcept nogil:
    cdef uint64_t lowest = mask & -mask, carried = mask + lowest
    return carried | (mask ^ carried) // lowest >> 2


@cython.final
cdef class _Cuts:
    cdef Prior prior
    cdef Fitter fitter
    cdef const Point[::1] members
    cdef int64_t[::1] rows
    cdef double whole  # ln W
    cdef double[MOST_MEMBERS] k
    cdef double[MOST_MEMBERS] worth  # what each adds to a ceiling
    cdef double[MOST_MEMBERS + 1] cost  # the least of a part of each size

    def __init__(self, prior):
        self.prior, self.fitter, self.rows = prior_from(prior), Fitter(MOST_MEMBERS), np.empty(MOST_MEMBERS, np.int64)

    cdef bint none_gains(self, const Point[::1] members) noexcept nogil:
        cdef Py_ssize_t n = len(members)
        cdef uint64_t part, everyone
        if not 1 < n <= MOST_MEMBERS or not self._begin(members):
            return False
        # What the parts must cost in all, for a cut to gain nothing.
        cdef double needed = -self.whole - TOLERANCE
        for i in range(n):
            needed += self.worth[i]
        if not self._least_cost_of_three_or_more(n) >= needed or self._open_cuts(n, needed) > MOST_CUTS:
            return False
        everyone = (<uint64_t>1 << n) - 1
        for t in range(1, n // 2 + 1):
            part = (<uint64_t>1 << t) - 1
            while self.cost[t] + self.cost[n - t] < needed and part < everyone:
                if self._gains(part, everyone ^ part):
                    return False
                part = _next_with_as_many_bits(part)
        return True

    cdef bint _begin(self, const Point[::1] members) noexcept nogil:
        """Returns False if a member has a motion of its own, for which there is no ceiling."""
        cdef double[MOST_MEMBERS] ascending
        cdef double least_k = 0
        self.members = members
        for i in range(len(members)):
            point = &members[i]
            self.k[i], self.worth[i] = exp(point.ln_k), objective.most_worth(point, self.prior)
            if self.worth[i] == INFINITY:
                return False
            at = i
            while at and ascending[at - 1] > self.k[i]:
                ascending[at] = ascending[at - 1]
                at -= 1
            ascending[at] = self.k[i]
        for t in range(1, len(members) + 1):
            least_k += ascending[t - 1]
            self.cost[t] = objective.cost(t, log(least_k), self.prior)
        self.whole = self._weight((<uint64_t>1 << len(members)) - 1)
        return True

    cdef double _least_cost_of_three_or_more(self, Py_ssize_t n) noexcept nogil:
        # Of m members in at least one part, and in at least two.
        cdef double[MOST_MEMBERS + 1] one, two
        cdef double three = INFINITY
        for m in range(1, n):
            two[m] = INFINITY
            for t in range(1, m):
                two[m] = min(two[m], self.cost[t] + one[m - t])
            one[m] = min(self.cost[m], two[m])
            three = min(three, self.cost[n - m] + two[m])
        return three

    cdef double _open_cuts(self, Py_ssize_t n, double needed) noexcept nogil:
        """How many cuts in two cost too little to be ruled out."""
        cdef double count = 0, ways = 1
        for t in range(1, n // 2 + 1):
            ways = ways * (n - t + 1) / t
            if self.cost[t] + self.cost[n - t] < needed:
                count += ways
        return count

    cdef bint _gains(self, uint64_t small, uint64_t large) noexcept nogil:
        cdef double limit = self.whole + TOLERANCE, of_small = self._ceiling(small)
        if of_small + self._ceiling(large) <= limit:
            return False
        cdef double of_large = self._weight(large)
        return not (of_small + of_large <= limit or self._weight(small) + of_large <= limit)

    cdef double _ceiling(self, uint64_t part) noexcept nogil:
        cdef double worth = 0, k = 0
        cdef Py_ssize_t size = 0
        for i in range(len(self.members)):
            if part >> i & 1:
                worth, k, size = worth + self.worth[i], k + self.k[i], size + 1
        return worth - objective.cost(size, log(k), self.prior) if size > 1 else 0

    cdef double _weight(self, uint64_t part) noexcept nogil:
        cdef Py_ssize_t size = 0
        for i in range(len(self.members)):
            if part >> i & 1:
                self.rows[size] = i
                size += 1
        cdef RunningFit sums = self.fitter.fit(self.members, self.rows, 0, size)
        return objective.weight(&sums, self.prior)


def best_left_whole(const Point[::1] points, const int64_t[::1] bounds, const int64_t[::1] wanted, prior):
    """Whether that is proved of each of some objects, where object i is `points[bounds[i]:bounds[i + 1]]`."""
    cdef _Cuts cuts = _Cuts(prior)
    cdef uint8_t[::1] proved = np.empty(len(wanted), bool)
    with nogil:
        for k in range(len(wanted)):
            proved[k] = cuts.none_gains(points[bounds[wanted[k]]:bounds[wanted[k] + 1]])
    return proved.base
