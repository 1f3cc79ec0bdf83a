"""The best association that is not a present object, when each detection has a fixed gain."""

cimport cython
from libc.math cimport INFINITY

from stream_xmatch._core cimport objective
from stream_xmatch._core.objective cimport prior_from

import numpy as np


@cython.final
cdef class Selection:
    """`exposure_of` counts from 0. An association gains the prior of its size besides."""

    def __init__(self, labels, exposure_of, prior):
        exposures = exposure_of.max() + 1
        self.labels, self.sizes, self.exposure_of = labels, np.bincount(labels), exposure_of
        self.place = np.full(exposures, -1)
        self.picks = np.empty(exposures, [("", "f8")] * 2 + [("", "i8")] * 2)
        self.of_size = np.array([objective.size_bonus(max(t, 1), prior_from(prior)) for t in range(exposures + 1)])

    cdef double best(self, const int64_t *points, const double *gains, Py_ssize_t count) noexcept nogil:
        """The greatest gain of two or more of these points, or -inf. `members` then tells which."""
        self._pick(points, gains, count)
        self._sort()
        cdef double total = 0, most = -INFINITY, value
        cdef Py_ssize_t changed
        cdef int64_t label = self.labels[self.picks[0].point] if self.count else -1
        self.size = 0
        for t in range(1, self.count + 1):
            total += self.picks[t - 1].gain
            if self.labels[self.picks[t - 1].point] != label:
                label = -1
            value, changed = total + self.of_size[t], -1
            if label >= 0 and self.sizes[label] == t:
                value -= self._least_change(t, &changed)
            if t > 1 and value > most:
                most, self.size, self.changed = value, t, changed
        return most

    cdef Py_ssize_t members(self, int64_t[::1] into) noexcept nogil:
        for k in range(self.size):
            into[k] = self.picks[k].second_point if k == self.changed else self.picks[k].point
        if self.size and self.changed == self.size:
            into[self.size - 1] = self.picks[self.size].point
        return self.size

    cdef void _pick(self, const int64_t *points, const double *gains, Py_ssize_t count) noexcept nogil:
        """The best two of each exposure."""
        self.count = 0
        for k in range(count):
            exposure = self.exposure_of[points[k]]
            if self.place[exposure] < 0:
                self.place[exposure] = self.count
                self.picks[self.count] = Pick(gain=gains[k], second_gain=-INFINITY, point=points[k], second_point=-1)
                self.count += 1
                continue
            pick = &self.picks[self.place[exposure]]
            if gains[k] > pick.gain:
                pick[0] = Pick(gain=gains[k], second_gain=pick.gain, point=points[k], second_point=pick.point)
            elif gains[k] > pick.second_gain:
                pick.second_gain, pick.second_point = gains[k], points[k]
        for k in range(self.count):
            self.place[self.exposure_of[self.picks[k].point]] = -1

    cdef void _sort(self) noexcept nogil:
        """Shell's sort, the greatest gain first."""
        cdef Py_ssize_t gap = 1, at
        cdef Pick pick
        while gap < self.count // 4:
            gap = 3 * gap + 1
        while gap:
            for i in range(gap, self.count):
                pick, at = self.picks[i], i
                while at >= gap and self.picks[at - gap].gain < pick.gain:
                    self.picks[at] = self.picks[at - gap]
                    at -= gap
                self.picks[at] = pick
            gap //= 3

    cdef double _least_change(self, Py_ssize_t size, Py_ssize_t *changed) noexcept nogil:
        """What the best other association of this size loses."""
        cdef double least = self.picks[size - 1].gain - self.picks[size].gain if size < self.count else INFINITY
        changed[0] = size
        for k in range(size):
            if self.picks[k].gain - self.picks[k].second_gain < least:
                least, changed[0] = self.picks[k].gain - self.picks[k].second_gain, k
        return least
