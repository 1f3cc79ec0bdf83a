"""Lists every association that a better partition could use: the columns of the exact path.

With tails or motion, no bound says what more members could add. Then it visits every association whose detections all
link to each other, and fits afresh each one that might be worth it.
"""

cimport cython
from libc.math cimport INFINITY, isinf, log, sqrt
from libc.stdint cimport int64_t, uint8_t

from stream_xmatch._core cimport gaussian, objective
from stream_xmatch._core cimport running_fit as running
from stream_xmatch._core.fitter cimport Fitter
from stream_xmatch._core.objective cimport Prior, prior_from
from stream_xmatch._core.records cimport MOVES, TAILED, Fit, Point
from stream_xmatch._core.running_fit cimport RunningFit
from stream_xmatch._core.solve.discs cimport flatten, unite
from stream_xmatch._core.solve.partition cimport count_exposures, exposure_end, traits_of

import numpy as np

from stream_xmatch._core.records import FIT
from stream_xmatch._core.solve import tolerances
from stream_xmatch._core.solve.program import Columns

# The table of links is square in the number of detections.
MAX_POINTS = 4000

cdef enum:
    VISITS_PER_COLUMN = 8  # associations that may be looked at for each column of the budget; most are ruled out
    MAX_MEMBERS = 40

cdef double TOLERANCE = tolerances.TOLERANCE


class OverBudget(Exception):
    """There are too many associations to list."""


cdef inline int _visit_cost(int traits) noexcept nogil:
    return 32 if traits & TAILED else 4 if traits & MOVES else 1


def greatest_depth(budget, traits):
    """The most members that an object may have for the exact path to be worth trying: its subsets all get a visit."""
    return (VISITS_PER_COLUMN * budget // _visit_cost(traits) + 1).bit_length() - 1


cdef uint8_t[:, ::1] _links(const Point[::1] points, const int64_t[::1] labels, Prior prior):
    """Element (i, j) says whether i and a detection j of a later exposure could share an object."""
    cdef Py_ssize_t n = len(points), exposures = count_exposures(points)
    cdef bint plain = running.is_plain(traits_of(points))
    cdef double[::1] radius = np.empty(n)
    cdef uint8_t[:, ::1] linked = np.zeros((n, n), np.uint8)
    for i in range(n):
        most = objective.most_gain(&points[i], exposures - 1, prior)
        radius[i] = objective.paying_radius(&points[i], most) if plain else points[i].radius
    for i in range(n):
        for j in range(exposure_end(points, i), n):
            together = not plain and labels[i] == labels[j]
            linked[i, j] = together or objective.are_within(&points[i], &points[j], radius[i] + radius[j])
    return linked


def independent_parts(const Point[::1] points, const int64_t[::1] labels, prior):
    """Names each detection's part of a problem, going by the detections' own links. No object is divided."""
    cdef Py_ssize_t n = len(points)
    cdef const uint8_t[:, ::1] linked = _links(points, labels, prior_from(prior))
    cdef int64_t[::1] part = np.arange(n), first_member = np.full(n, -1)
    for i in range(n):
        if first_member[labels[i]] < 0:
            first_member[labels[i]] = i
        unite(part, first_member[labels[i]], i)
        for j in range(i + 1, n):
            if linked[i, j]:
                unite(part, i, j)
    flatten(part)
    return part.base


@cython.final
cdef class Enumerator:
    """A column's **excess** is its ln W less its members' prices. A partition gains the summed excess of its own."""

    cdef Prior prior
    cdef Py_ssize_t budget
    cdef Fitter fitter
    # The problem.
    cdef const Point[::1] points
    cdef const int64_t[::1] labels
    cdef const double[::1] prices
    cdef int traits
    cdef const uint8_t[:, ::1] linked
    cdef double[::1] hope  # the most excess that the exposures after each detection's could add
    # The association that the search stands on. Element k of `fits` and `paid` is for its first k members.
    cdef int64_t[::1] chosen
    cdef Fit[::1] fits
    cdef double[::1] paid
    # The columns found.
    cdef Py_ssize_t count, visits
    cdef int64_t[::1] members, bounds
    cdef double[::1] weights

    def __init__(self, Py_ssize_t capacity, Py_ssize_t budget, prior):
        self.prior, self.budget, self.fitter = prior_from(prior), budget, Fitter(capacity)
        self.chosen = np.empty(MAX_MEMBERS, np.int64)
        self.fits, self.paid = np.zeros(MAX_MEMBERS + 1, FIT), np.zeros(MAX_MEMBERS + 1)
        self.members, self.bounds = np.empty(budget * MAX_MEMBERS, np.int64), np.zeros(budget + 1, np.int64)
        self.weights = np.empty(budget)

    def columns(self, const Point[::1] points, const int64_t[::1] labels, const double[::1] prices):
        """The columns of every partition that beats `labels`, or None if the prices prove that none does."""
        self.points, self.labels, self.prices = points, labels, prices
        self.linked, self.traits = _links(points, labels, self.prior), traits_of(points)
        self._find_hope()
        self._list(TOLERANCE)
        cdef double most = self._most_to_gain()
        if most == 0:
            return None
        # A column whose excess is lower than this loses more than all the others can win back.
        self._list(-most - len(points) * TOLERANCE)
        members = np.array(self.members[:self.bounds[self.count]])
        return Columns(len(points), members, np.diff(self.bounds[:self.count + 1]), np.array(self.weights[:self.count]))

    cdef _find_hope(self):
        cdef Py_ssize_t n = len(self.points), exposures = count_exposures(self.points)
        cdef double later = 0, best = 0
        self.hope = np.empty(n)
        for i in range(n - 1, -1, -1):
            if i + 1 < n and self.points[i].exposure != self.points[i + 1].exposure:
                later, best = later + best, 0
            self.hope[i] = later if running.is_plain(self.traits) else INFINITY
            best = max(best, objective.most_gain(&self.points[i], exposures - 1, self.prior) - self.prices[i])

    cdef double _most_to_gain(self):
        """Bounds the gain of any partition, by sharing each listed column's excess among its members."""
        cdef double[::1] share = np.empty(len(self.points))
        cdef double excess, most = 0
        for i in range(len(share)):
            share[i] = max(-self.prices[i] - TOLERANCE, 0.0)  # the excess of standing alone
        for column in range(self.count):
            first, end = self.bounds[column], self.bounds[column + 1]
            excess = self.weights[column]
            for k in range(first, end):
                excess -= self.prices[self.members[k]]
            for k in range(first, end):
                share[self.members[k]] = max(share[self.members[k]], excess / (end - first))
        for i in range(len(share)):
            most += share[i]
        return most

    cdef _list(self, double floor):
        """Lists the columns whose excess is over `floor`."""
        cdef bint finished
        self.count = self.visits = 0
        with nogil:
            finished = self._extend(0, floor)
        if not finished:
            raise OverBudget

    cdef bint _extend(self, Py_ssize_t size, double floor) noexcept nogil:
        """Visits each association that adds later detections to the `size` chosen. Returns False past the budget."""
        cdef double weight, excess
        for i in range(self.chosen[size - 1] + 1 if size else 0, len(self.points)):
            if not self._links_to_chosen(i, size):
                continue
            self.visits += _visit_cost(self.traits)
            if self.visits > VISITS_PER_COLUMN * self.budget or size == MAX_MEMBERS:
                return False
            self.chosen[size], self.paid[size + 1] = i, self.paid[size] + self.prices[i]
            weight = self._weigh(size + 1, self.paid[size + 1] + floor)
            excess = weight - self.paid[size + 1]
            if size and excess > floor and not self._is_dominated(size + 1, weight):
                if self.count == self.budget:
                    return False
                self._keep(size + 1, weight)
            if (isinf(self.hope[i]) or excess + self.hope[i] > floor) and not self._extend(size + 1, floor):
                return False
        return True

    cdef double _ceiling(self, Py_ssize_t size) noexcept nogil:
        """The most ln W that the chosen could have with tails or motion, if they had no scatter at all."""
        cdef double total = 0, k = 0
        for member in range(size):
            point = &self.points[self.chosen[member]]
            total += objective.most_worth(point, self.prior)
            k += sqrt(point.lxx * point.lyy - point.lxy * point.lxy)
        return total - objective.cost(size, log(k), self.prior)

    cdef inline double _weigh(self, Py_ssize_t size, double needed) noexcept nogil:
        """The ln W of the chosen, of which the last is new. It may give -inf for what is less than `needed`."""
        cdef RunningFit sums
        if running.is_plain(self.traits):
            self.fits[size] = self.fits[size - 1]
            gaussian.add(&self.fits[size], &self.points[self.chosen[size - 1]])
            return objective.gaussian_weight(&self.fits[size], self.prior)
        if size == 1 or self._ceiling(size) < needed:
            return 0 if size == 1 else -INFINITY
        sums = self.fitter.fit(self.points, self.chosen, 0, size)
        return objective.weight(&sums, self.prior)

    cdef inline bint _links_to_chosen(self, Py_ssize_t i, Py_ssize_t size) noexcept nogil:
        for k in range(size):
            if not self.linked[self.chosen[k], i]:
                return False
        return True

    cdef bint _is_dominated(self, Py_ssize_t size, double weight) noexcept nogil:
        """Whether the chosen gain by dissolving, or by shedding the members that one present object holds."""
        cdef Fit shed, kept
        cdef bint same
        if weight <= 0 or not running.is_plain(self.traits):
            return weight <= 0
        for lead in range(size):
            if not self._is_first_of_its_object(lead):
                continue
            shed = kept = gaussian.empty()
            for k in range(size):
                same = self.labels[self.chosen[k]] == self.labels[self.chosen[lead]]
                gaussian.add(&shed if same else &kept, &self.points[self.chosen[k]])
            apart = objective.gaussian_weight(&kept, self.prior) + objective.gaussian_weight(&shed, self.prior)
            if apart > weight + TOLERANCE:
                return True
        return False

    cdef inline bint _is_first_of_its_object(self, Py_ssize_t member) noexcept nogil:
        for k in range(member):
            if self.labels[self.chosen[k]] == self.labels[self.chosen[member]]:
                return False
        return True

    cdef void _keep(self, Py_ssize_t size, double weight) noexcept nogil:
        cdef Py_ssize_t first = self.bounds[self.count]
        for k in range(size):
            self.members[first + k] = self.chosen[k]
        self.weights[self.count], self.bounds[self.count + 1] = weight, first + size
        self.count += 1
