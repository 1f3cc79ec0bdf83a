"""Reassigns each exposure in turn, given all the others, until nothing moves."""

cimport cython

from stream_xmatch._model cimport bayes
from stream_xmatch._model.records cimport Score, prior_from
from stream_xmatch._solve.partition cimport copy_labels, exposure_end, refit

import numpy as np

from stream_xmatch._model.records import FIT, SCORE
from stream_xmatch._solve import tolerances


cdef enum:
    SWEEPS = 12

cdef double TOLERANCE = tolerances.TOLERANCE


@cython.final
cdef class Search:
    """Works on problems of up to `capacity` points, whose labels are at most twice that."""

    def __init__(self, Py_ssize_t capacity, prior):
        self.prior = prior_from(prior)
        self.fits = np.empty(capacity, FIT)
        self.names = np.empty(2 * capacity + 1, np.int64)
        self.best = np.empty(capacity, np.int64)
        self.assignment = Assignment(capacity, capacity)

    cpdef Py_ssize_t renumber(self, int64_t[::1] labels) noexcept nogil:
        """Renames labels to 0, 1, 2... in order of first use, and returns their number."""
        cdef Py_ssize_t count = 0
        for i in range(len(labels)):
            self.names[labels[i]] = -1
        for i in range(len(labels)):
            if self.names[labels[i]] < 0:
                self.names[labels[i]] = count
                count += 1
            labels[i] = self.names[labels[i]]
        return count

    cpdef double objective(self, const Point[::1] points, const int64_t[::1] labels) noexcept nogil:
        """The sum of ln W. It leaves the objects in `fits`."""
        cdef double total = 0
        self.objects = refit(points, labels, self.fits)
        for label in range(self.objects):
            total += bayes.weight(&self.fits[label], self.prior)
        return total

    def weights(self, const Point[::1] points, const int64_t[::1] labels):
        """Each object's ln W."""
        self.objects = refit(points, labels, self.fits)
        return np.array([bayes.weight(&self.fits[label], self.prior) for label in range(self.objects)])

    cdef void _lift(
        self, const Point[::1] points, const int64_t[::1] labels, Py_ssize_t first, Py_ssize_t end
    ) noexcept nogil:
        """Takes one exposure out of its objects. Each detection gets its offers, and holds the place that it had."""
        for i in range(first, end):
            bayes.remove(&self.fits[labels[i]], &points[i])
        self.assignment.begin(end - first, first)
        for i in range(first, end):
            for label in range(self.objects):
                if self.fits[label].n == 0:
                    continue
                gain = bayes.gain(&self.fits[label], &points[i], self.prior)
                if gain > bayes.NEGLIGIBLE:
                    self.assignment.offer(i - first, label, gain)
                if label == labels[i]:
                    self.assignment.hold(i - first, label, gain)

    cdef int64_t _unused_label(self) noexcept nogil:
        for label in range(self.objects):
            if self.fits[label].n == 0:
                return label
        self.fits[self.objects] = bayes.empty()
        self.objects += 1
        return self.objects - 1

    cdef bint _sweep(self, const Point[::1] points, int64_t[::1] labels) noexcept nogil:
        """Reassigns each exposure once. Returns whether anything moved."""
        cdef Py_ssize_t first = 0, end
        cdef bint moved = False, better
        while first < len(points):
            end = exposure_end(points, first)
            self._lift(points, labels, first, end)
            better = False
            if not self.assignment.is_settled():
                before = self.assignment.total()
                self.assignment.solve()
                better = self.assignment.total() - before > TOLERANCE
            for i in range(first, end):
                if better:
                    labels[i] = self.assignment.choice[i - first]
                if labels[i] < 0:
                    labels[i] = self._unused_label()
                bayes.add(&self.fits[labels[i]], &points[i])
            moved |= better
            first = end
        return moved

    cdef double improve(self, const Point[::1] points, int64_t[::1] labels) noexcept nogil:
        """Improves `labels` in place, renumbered, and returns their objective, which is never lower than it was."""
        self.renumber(labels)
        cdef double value = self.objective(points, labels)
        for _ in range(SWEEPS):
            copy_labels(labels, self.best, len(labels))
            if not self._sweep(points, labels):
                break
            # Removing a very precise point from a fit loses digits, so a fresh fit has the last word.
            self.renumber(labels)
            reached = self.objective(points, labels)
            if not reached > value:
                copy_labels(self.best, labels, len(labels))
                break
            value = reached
        return value

    def converge(self, const Point[::1] points, int64_t[::1] labels):
        """`improve`, for Python, while other threads run."""
        with nogil:
            self.improve(points, labels)

    def scores(self, const Point[::1] points, const int64_t[::1] labels, const int64_t[::1] bounds):
        """SCORE records for the detections where they stand. Problem i is `points[bounds[i]:bounds[i + 1]]`."""
        cdef Score[::1] scores = np.empty(len(points), SCORE)
        cdef const Point[::1] own_points
        cdef const int64_t[::1] own_labels
        cdef Py_ssize_t first, end
        with nogil:
            for problem in range(len(bounds) - 1):
                own_points = points[bounds[problem]:bounds[problem + 1]]
                own_labels = labels[bounds[problem]:bounds[problem + 1]]
                self.objects = refit(own_points, own_labels, self.fits)
                first = 0
                while first < len(own_points):
                    end = exposure_end(own_points, first)
                    self._lift(own_points, own_labels, first, end)
                    self.assignment.score(scores, bounds[problem] + first)
                    for i in range(first, end):
                        bayes.add(&self.fits[own_labels[i]], &own_points[i])
                    first = end
        return scores.base
