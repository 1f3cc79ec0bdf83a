"""Finds rival groupings for the integer program: cuts, merges and re-cuts, each followed by reassignment."""

cimport cython
from libc.math cimport INFINITY, M_PI, atan2, cos, hypot, isnan, sin
from libc.stdint cimport int64_t
from libc.stdlib cimport qsort

from stream_xmatch._core cimport objective
from stream_xmatch._core cimport running_fit as running
from stream_xmatch._core.fitter cimport new_fits
from stream_xmatch._core.objective cimport Prior
from stream_xmatch._core.records cimport MOVES, TAILED, Fit, Point
from stream_xmatch._core.running_fit cimport RunningFit
from stream_xmatch._core.solve.contests cimport closeness, contest_radius
from stream_xmatch._core.solve.partition cimport copy_labels, count_exposures
from stream_xmatch._core.solve.search cimport Search

import numpy as np

from stream_xmatch._core.records import POINT
from stream_xmatch._core.solve.program import Columns


cdef enum:
    RIVALS = 4  # that take part in one object's trials
    HOPELESS = 15  # reassignment seldom makes up for a cut that starts out worse than this

cdef packed struct Ranked:
    double along
    int64_t point

cdef struct Axis:  # a direction in which points are ranked
    double x, y, precision, time


cdef int _by_place(const void *a, const void *b) noexcept nogil:
    return ((<Ranked *>a).along > (<Ranked *>b).along) - ((<Ranked *>a).along < (<Ranked *>b).along)


cdef inline Axis _axis_at(double angle) noexcept nogil:
    return Axis(x=cos(angle), y=sin(angle), precision=0, time=0)


cdef inline double _along(const Point *point, Axis axis) noexcept nogil:
    if axis.time:
        return 0 if isnan(point.epoch) else point.epoch
    return point.x * axis.x + point.y * axis.y + point.ln_k * axis.precision


@cython.final
cdef class Trials:
    """Tries moves on each object in turn. There it is object 0, its rivals follow, and the rest are left out."""

    cdef Search search
    cdef Prior prior
    # For each object of the problem.
    cdef RunningFit[::1] all_fits
    cdef Point[::1] all_members  # each point as its object weighs it
    cdef double[::1] radius
    cdef int64_t[::1] rank  # its label in the trials, or -1
    # The object on trial, and its rivals.
    cdef Py_ssize_t objects, size
    cdef int64_t[::1] label_in_problem
    cdef RunningFit[::1] fits
    cdef Point[::1] points
    cdef int64_t[::1] row_in_problem
    cdef int64_t[::1] start, moved, trial, best  # labels
    cdef double best_value  # of any grouping but the one that stands
    # The columns.
    cdef Py_ssize_t count
    cdef int64_t[::1] members, bounds
    cdef double[::1] weights
    # For a cut.
    cdef Ranked[::1] ranked
    cdef double[::1] near_side

    def __init__(self, Py_ssize_t capacity, Search search):
        self.search, self.prior = search, search.prior
        self.all_fits, self.fits = new_fits(capacity), new_fits(RIVALS + 1)
        self.label_in_problem = np.empty(RIVALS + 1, np.int64)
        self.points, self.all_members = np.empty((2, capacity), POINT)
        self.rank, self.row_in_problem, self.start = np.empty((3, capacity), np.int64)
        self.moved, self.trial, self.best = np.empty((3, capacity), np.int64)
        self.radius, self.near_side = np.empty((2, capacity))
        self.ranked = np.empty(capacity, [("along", "f8"), ("point", "i8")])
        self.members, self.bounds = np.zeros((2, capacity + 1), np.int64)
        self.weights = np.empty(capacity + 1)

    def columns(self, const Point[::1] points, const int64_t[::1] labels):
        """The present objects, followed by those of each one's best rival grouping. None if there is no rival."""
        cdef Py_ssize_t objects
        cdef bint has_rival = False
        with nogil:
            objects, self.count = self._begin(points, labels), 0
            self.size = len(points)
            for i in range(len(points)):
                self.row_in_problem[i] = i
            self._keep(labels, objects)
            for centre in range(objects):
                self._choose_rivals(centre, objects)
                self._gather(points, labels)
                self._try_moves(centre)
                if self.best_value > -INFINITY:
                    has_rival = True
                    self.search.score(self.points[:self.size], self.best[:self.size])
                    self._keep(self.best, self.search.objects)
        if not has_rival:
            return None
        members = np.array(self.members[:self.bounds[self.count]])
        return Columns(len(points), members, np.diff(self.bounds[:self.count + 1]), np.array(self.weights[:self.count]))

    cdef void _keep(self, const int64_t[::1] labels, Py_ssize_t objects) noexcept nogil:
        """Makes a column of each object that the search has just fitted."""
        cdef Py_ssize_t end = self.bounds[self.count]
        if end + self.size >= len(self.members):
            with gil:
                self.members = np.resize(self.members, 2 * (end + self.size))
                self.bounds = np.resize(self.bounds, len(self.members))
                self.weights = np.resize(self.weights, len(self.members))
        for label in range(objects):
            for i in range(self.size):
                if labels[i] == label:
                    self.members[end] = self.row_in_problem[i]
                    end += 1
            self.weights[self.count] = objective.weight(&self.search.fits[label], self.prior)
            self.count += 1
            self.bounds[self.count] = end

    cdef Py_ssize_t _begin(self, const Point[::1] points, const int64_t[::1] labels) noexcept nogil:
        cdef Py_ssize_t objects = self.search.fitter.fit_all(points, labels, self.search.fits)
        for i in range(len(points)):
            self.all_members[i] = self.search.fitter.members[i]
        for label in range(objects):
            self.all_fits[label] = self.search.fits[label]
            self.radius[label] = contest_radius(&self.all_fits[label], self.prior)
        return objects

    cdef void _choose_rivals(self, Py_ssize_t centre, Py_ssize_t objects) noexcept nogil:
        """Ranks `centre`, and then the closest objects whose contest discs meet its own."""
        cdef Py_ssize_t closest = centre
        cdef double least, apart
        self.rank[:objects] = -1
        self.objects = 0
        while closest >= 0:
            self.rank[closest], self.label_in_problem[self.objects] = self.objects, closest
            self.objects += 1
            if self.objects > RIVALS:
                return
            closest, least = -1, 1
            for label in range(objects):
                if self.rank[label] < 0:
                    apart = closeness(
                        &self.all_fits[centre], &self.all_fits[label], self.radius[centre] + self.radius[label]
                    )
                    if apart < least:
                        closest, least = label, apart

    cdef void _gather(self, const Point[::1] points, const int64_t[::1] labels) noexcept nogil:
        self.size = 0
        for i in range(len(points)):
            if self.rank[labels[i]] >= 0:
                self.points[self.size], self.row_in_problem[self.size] = points[i], i
                self.start[self.size] = self.rank[labels[i]]
                self.size += 1
        for label in range(self.objects):
            self.fits[label] = self.all_fits[self.label_in_problem[label]]

    cdef void _try_moves(self, Py_ssize_t centre) noexcept nogil:
        cdef double angle
        self.best_value = -INFINITY
        self._cut(self._principal_axis())
        self._cut(self._toward_worst_member())
        if self.fits[0].traits & MOVES:
            self._cut(Axis(x=0, y=0, precision=0, time=1))
        for rival in range(1, self.objects):
            if self.label_in_problem[rival] < centre and self.objects <= RIVALS:
                continue  # that pair has had its turn
            self._merge(rival)
            if self._blends_with(rival):
                own, other = &self.fits[0].fit, &self.fits[rival].fit
                angle = atan2(other.my - own.my, other.mx - own.mx)
                for turn in range(3):
                    self._recut(rival, _axis_at(angle + turn * M_PI / 3))
                # A bright star's detections can end up shared between it and a faint neighbour.
                self._recut(rival, Axis(x=0, y=0, precision=1, time=0))

    cdef void _follow_up(self) noexcept nogil:
        """Reassigns after a move. If that undoes the move, the move itself is the rival."""
        self.search.renumber(self.trial[:self.size])
        copy_labels(self.trial, self.moved, self.size)
        cdef double reached = self.search.improve(self.points[:self.size], self.trial[:self.size])
        if not self._stands(self.trial):
            self._offer(self.trial, reached)
        elif not self._stands(self.moved):
            self._offer(self.moved, self.search.first_score)

    cdef bint _stands(self, const int64_t[::1] labels) noexcept nogil:
        """Whether these labels make the objects that are on trial."""
        cdef int64_t[RIVALS + 1] renamed
        for label in range(self.objects):
            renamed[label] = -1
        for i in range(self.size):
            if labels[i] >= self.objects or renamed[labels[i]] not in (-1, self.start[i]):
                return False
            renamed[labels[i]] = self.start[i]
        return renamed[self.objects - 1] >= 0

    cdef void _offer(self, const int64_t[::1] labels, double value) noexcept nogil:
        if value > self.best_value:
            self.best_value = value
            copy_labels(labels, self.best, self.size)

    cdef Axis _principal_axis(self) noexcept nogil:
        cdef Fit mean = self.fits[0].fit
        cdef double xx = 0, xy = 0, yy = 0, dx, dy, precision
        for i in range(self.size):
            if self.start[i] == 0:
                dx, dy = self.points[i].x - mean.mx, self.points[i].y - mean.my
                precision = self.points[i].lxx + self.points[i].lyy
                xx += precision * dx * dx
                xy += precision * dx * dy
                yy += precision * dy * dy
        return _axis_at(atan2(2 * xy, xx - yy) / 2)

    cdef Axis _toward_worst_member(self) noexcept nogil:
        cdef double worst = 0, angle = 0
        for i in range(self.size):
            if self.start[i] == 0 and running.misfit(&self.fits[0], &self.points[i]) > worst:
                worst = running.misfit(&self.fits[0], &self.points[i])
                angle = atan2(self.points[i].y - self.fits[0].fit.my, self.points[i].x - self.fits[0].fit.mx)
        return _axis_at(angle)

    cdef void _cut(self, Axis axis) noexcept nogil:
        """Cuts object 0 in two, at the best place along an axis."""
        cdef Py_ssize_t members = 0
        for i in range(self.size):
            if self.start[i] == 0:
                self.ranked[members] = Ranked(_along(&self.points[i], axis), i)
                members += 1
        qsort(&self.ranked[0], members, sizeof(Ranked), _by_place)

        cdef RunningFit part
        running.clear(&part, self.fits[0].traits & MOVES)
        for k in range(members):
            self.near_side[k] = objective.weight(&part, self.prior)
            self._extend(&part, k)
        cdef double best = objective.weight(&self.fits[0], self.prior) - HOPELESS, total
        cdef Py_ssize_t at = members
        running.clear(&part, self.fits[0].traits & MOVES)
        for k in range(members - 1, 0, -1):
            self._extend(&part, k)
            total = self.near_side[k] + objective.weight(&part, self.prior)
            if total > best:
                best, at = total, k

        if at < members and not self._was_weighed(min(at, members - at), best):
            copy_labels(self.start, self.trial, self.size)
            for k in range(at, members):
                self.trial[self.ranked[k].point] = self.objects
            self._follow_up()

    cdef bint _was_weighed(self, Py_ssize_t smaller, double total) noexcept nogil:
        """With tails, nearly every object has an outlier that is cheap to cut off.

        Reassignment has declined that already, and following it up seldom draws other members after it.
        """
        cdef bint is_lone_with_tails = self.objects == 1 and self.fits[0].traits & TAILED
        return is_lone_with_tails and smaller == 1 and total < objective.weight(&self.fits[0], self.prior)

    cdef inline void _extend(self, RunningFit *part, Py_ssize_t rank) noexcept nogil:
        running.add(part, &self.all_members[self.row_in_problem[self.ranked[rank].point]])
        objective.settle(part)

    cdef void _merge(self, Py_ssize_t rival) noexcept nogil:
        """Merges a rival into object 0. Where both hold an exposure, the smaller one's detection is set free."""
        cdef Py_ssize_t larger = 0 if self.fits[0].fit.n >= self.fits[rival].fit.n else rival
        cdef Py_ssize_t last = -1, freed = 0
        copy_labels(self.start, self.trial, self.size)
        for i in range(self.size):
            if self.start[i] == 0 or self.start[i] == rival:
                self.trial[i] = 0
                if last >= 0 and self.points[last].exposure == self.points[i].exposure:
                    self.trial[last if self.start[i] == larger else i] = self.objects + freed
                    freed += 1
                last = i
        if freed <= self._affordable(rival):
            self._follow_up()
        elif self.best_value == -INFINITY and not self._blends_with(rival):  # or their contest would have no rival
            self.search.renumber(self.trial[:self.size])
            self._offer(self.trial, self.search.score(self.points[:self.size], self.trial[:self.size]))

    cdef double _affordable(self, Py_ssize_t rival) noexcept nogil:
        """How many detections a merge may set free. Each costs a whole new object, unless a third has room for it."""
        cdef Py_ssize_t exposures = count_exposures(self.points[:self.size])
        cdef double new_object = max(objective.founding_cost(&self.fits[0], self.prior), 1.0)
        cdef double room = 1 + (self.fits[0].fit.n + self.fits[rival].fit.n) / new_object
        for label in range(1, self.objects):
            if label != rival:
                room += exposures - self.fits[label].fit.n
        return room

    cdef bint _blends_with(self, Py_ssize_t rival) noexcept nogil:
        a, b = &self.fits[0], &self.fits[rival]
        errors = running.typical_error(a) + running.typical_error(b)
        return hypot(a.fit.mx - b.fit.mx, a.fit.my - b.fit.my) <= 2.5 * errors

    cdef void _recut(self, Py_ssize_t rival, Axis axis) noexcept nogil:
        """Divides the members of object 0 and a rival anew, by the side of their middle on which each lies."""
        cdef Fit a = self.fits[0].fit, b = self.fits[rival].fit
        cdef double middle = (
            (a.mx * a.n + b.mx * b.n) * axis.x + (a.my * a.n + b.my * b.n) * axis.y + (a.ln_k + b.ln_k) * axis.precision
        ) / (a.n + b.n)
        cdef Py_ssize_t last = -1
        cdef double along
        copy_labels(self.start, self.trial, self.size)
        for i in range(self.size):
            if self.start[i] == 0 or self.start[i] == rival:
                along = _along(&self.points[i], axis)
                if last >= 0 and self.points[last].exposure == self.points[i].exposure:
                    self.trial[i] = rival if along > _along(&self.points[last], axis) else 0
                    self.trial[last] = rival - self.trial[i]
                else:
                    self.trial[i] = rival if along > middle else 0
                last = i
        self._follow_up()
