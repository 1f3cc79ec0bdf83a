"""Generates the deep path's columns: cuts, merges and re-cuts of objects, each followed by reassignment."""

cimport cython
from libc.math cimport M_PI, atan2, cos, exp, hypot, sin, sqrt
from libc.stdint cimport int64_t
from libc.stdlib cimport qsort

from stream_xmatch._model cimport bayes
from stream_xmatch._model.records cimport Fit, Point, Prior, Summary, prior_from
from stream_xmatch._model.summary cimport fit_of
from stream_xmatch._solve.partition cimport copy_labels, count_exposures, refit
from stream_xmatch._solve.search cimport Search

import numpy as np

from stream_xmatch._model.records import FIT, POINT
from stream_xmatch._solve import tolerances


cdef enum:
    RIVALS = 4  # that take part in one object's trials
    HOPELESS = 15  # reassignment seldom makes up for a cut that starts out worse than this

cdef double TOLERANCE = tolerances.TOLERANCE

cdef packed struct Ranked:
    double along
    int64_t point

cdef struct Axis:  # a direction in which points are ranked
    double x, y, precision


cdef int _by_place(const void *a, const void *b) noexcept nogil:
    return ((<Ranked *>a).along > (<Ranked *>b).along) - ((<Ranked *>a).along < (<Ranked *>b).along)


cdef inline Axis _axis_at(double angle) noexcept nogil:
    return Axis(x=cos(angle), y=sin(angle), precision=0)


cdef inline double _along(const Point *point, Axis axis) noexcept nogil:
    return point.x * axis.x + point.y * axis.y + point.ln_k * axis.precision


cdef inline double _typical_error(const Fit *fit) noexcept nogil:
    return exp(-fit.ln_k / fit.n / 2)


cdef inline double _contest_radius(const Fit *fit, Prior prior) noexcept nogil:
    """How far an object really competes. A young one reaches farther, since moving it whole saves a new object."""
    return _typical_error(fit) * sqrt(9 + 2 * max(prior.join + fit.ln_k / fit.n + 3, 0.0) / fit.n)


def contest_radii(const Summary[::1] objects, prior):
    cdef double[::1] radii = np.empty(len(objects))
    cdef Prior terms = prior_from(prior)
    cdef Fit fit
    for i in range(len(objects)):
        fit = fit_of(&objects[i])
        radii[i] = max(_contest_radius(&fit, terms), objects[i].extent)
    return radii.base


@cython.final
cdef class Trials:
    """Tries moves on each object in turn. There it is object 0, its rivals follow, and the rest are left out."""

    cdef Search search
    cdef Prior prior
    # For each object of the problem.
    cdef Fit[::1] all_fits
    cdef double[::1] radius
    cdef int64_t[::1] rank  # its label in the trials, or -1
    # The object on trial, and its rivals.
    cdef Py_ssize_t objects, size
    cdef int64_t[::1] label_in_problem
    cdef Fit[::1] fits
    cdef Point[::1] points
    cdef int64_t[::1] row_in_problem
    cdef int64_t[::1] start, trial, best  # labels
    cdef double best_value
    cdef bint improved
    # For a cut.
    cdef Ranked[::1] ranked
    cdef double[::1] near_side

    def __init__(self, Py_ssize_t capacity, Search search):
        self.search, self.prior = search, search.prior
        self.all_fits, self.fits = np.empty(capacity, FIT), np.empty(RIVALS + 1, FIT)
        self.label_in_problem = np.empty(RIVALS + 1, np.int64)
        self.points = np.empty(capacity, POINT)
        self.rank, self.row_in_problem, self.start, self.trial, self.best = np.empty((5, capacity), np.int64)
        self.radius, self.near_side = np.empty((2, capacity))
        self.ranked = np.empty(capacity, [("along", "f8"), ("point", "i8")])

    def propose(self, const Point[::1] points, const int64_t[::1] labels):
        """Each object's best trial, where that beats what stands: its rows, and their labels among themselves."""
        cdef Py_ssize_t objects = refit(points, labels, self.all_fits)
        for label in range(objects):
            self.radius[label] = _contest_radius(&self.all_fits[label], self.prior)
        proposals = []
        for centre in range(objects):
            with nogil:
                self._choose_rivals(centre, objects)
                self._gather(points, labels)
                self._try_moves(centre)
            if self.improved:
                proposals.append((np.array(self.row_in_problem[:self.size]), np.array(self.best[:self.size])))
        return proposals

    cdef void _choose_rivals(self, Py_ssize_t centre, Py_ssize_t objects) noexcept nogil:
        """Ranks `centre`, and then the closest objects whose contest discs meet its own."""
        cdef Py_ssize_t closest = centre
        cdef double least, dx, dy, reach, closeness
        self.rank[:objects] = -1
        self.objects = 0
        while closest >= 0:
            self.rank[closest], self.label_in_problem[self.objects] = self.objects, closest
            self.objects += 1
            if self.objects > RIVALS:
                return
            closest, least = -1, 1
            for label in range(objects):
                dx = self.all_fits[label].mx - self.all_fits[centre].mx
                dy = self.all_fits[label].my - self.all_fits[centre].my
                reach = self.radius[label] + self.radius[centre]
                closeness = (dx * dx + dy * dy) / (reach * reach)
                if self.rank[label] < 0 and closeness < least:
                    closest, least = label, closeness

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
        self.best_value, self.improved = 10 * TOLERANCE, False
        for label in range(self.objects):
            self.best_value += bayes.weight(&self.fits[label], self.prior)
        self._cut(self._principal_axis())
        self._cut(self._toward_worst_member())
        for rival in range(1, self.objects):
            if self.label_in_problem[rival] < centre and self.objects <= RIVALS:
                continue  # that pair has had its turn
            self._merge(rival)
            if self._blends_with(rival):
                angle = atan2(self.fits[rival].my - self.fits[0].my, self.fits[rival].mx - self.fits[0].mx)
                for turn in range(3):
                    self._recut(rival, _axis_at(angle + turn * M_PI / 3))
                # A bright star's detections can end up shared between it and a faint neighbour.
                self._recut(rival, Axis(x=0, y=0, precision=1))

    cdef void _follow_up(self) noexcept nogil:
        """Reassigns after a move, and keeps the result if it is the best so far."""
        cdef double reached = self.search.improve(self.points[:self.size], self.trial[:self.size])
        if reached > self.best_value:
            self.best_value, self.improved = reached, True
            copy_labels(self.trial, self.best, self.size)

    cdef Axis _principal_axis(self) noexcept nogil:
        cdef double xx = 0, xy = 0, yy = 0, dx, dy, precision
        for i in range(self.size):
            if self.start[i] == 0:
                dx, dy = self.points[i].x - self.fits[0].mx, self.points[i].y - self.fits[0].my
                precision = self.points[i].lxx + self.points[i].lyy
                xx += precision * dx * dx
                xy += precision * dx * dy
                yy += precision * dy * dy
        return _axis_at(atan2(2 * xy, xx - yy) / 2)

    cdef Axis _toward_worst_member(self) noexcept nogil:
        cdef double worst = 0, angle = 0
        for i in range(self.size):
            if self.start[i] == 0 and bayes.residual(&self.fits[0], &self.points[i]) > worst:
                worst = bayes.residual(&self.fits[0], &self.points[i])
                angle = atan2(self.points[i].y - self.fits[0].my, self.points[i].x - self.fits[0].mx)
        return _axis_at(angle)

    cdef void _cut(self, Axis axis) noexcept nogil:
        """Cuts object 0 in two, at the best place along an axis."""
        cdef Py_ssize_t members = 0
        for i in range(self.size):
            if self.start[i] == 0:
                self.ranked[members] = Ranked(_along(&self.points[i], axis), i)
                members += 1
        qsort(&self.ranked[0], members, sizeof(Ranked), _by_place)

        cdef Fit part = bayes.empty()
        for k in range(members):
            self.near_side[k] = bayes.weight(&part, self.prior)
            bayes.add(&part, &self.points[self.ranked[k].point])
        cdef double best = bayes.weight(&self.fits[0], self.prior) - HOPELESS, total
        cdef Py_ssize_t at = members
        part = bayes.empty()
        for k in range(members - 1, 0, -1):
            bayes.add(&part, &self.points[self.ranked[k].point])
            total = self.near_side[k] + bayes.weight(&part, self.prior)
            if total > best:
                best, at = total, k

        if at < members:
            copy_labels(self.start, self.trial, self.size)
            for k in range(at, members):
                self.trial[self.ranked[k].point] = self.objects
            self._follow_up()

    cdef void _merge(self, Py_ssize_t rival) noexcept nogil:
        """Merges a rival into object 0. Where both hold an exposure, the smaller one's detection is set free."""
        cdef Py_ssize_t larger = 0 if self.fits[0].n >= self.fits[rival].n else rival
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

    cdef double _affordable(self, Py_ssize_t rival) noexcept nogil:
        """How many detections a merge may set free. Each costs a whole new object, unless a third has room for it."""
        cdef Py_ssize_t exposures = count_exposures(self.points[:self.size])
        cdef double new_object = max(self.prior.join + self.fits[0].ln_k / self.fits[0].n, 1.0)
        cdef double room = 1 + (self.fits[0].n + self.fits[rival].n) / new_object
        for label in range(1, self.objects):
            if label != rival:
                room += exposures - self.fits[label].n
        return room

    cdef bint _blends_with(self, Py_ssize_t rival) noexcept nogil:
        cdef Fit a = self.fits[0], b = self.fits[rival]
        return hypot(a.mx - b.mx, a.my - b.my) <= 2.5 * (_typical_error(&a) + _typical_error(&b))

    cdef void _recut(self, Py_ssize_t rival, Axis axis) noexcept nogil:
        """Divides the members of object 0 and a rival anew, by the side of their middle on which each lies."""
        cdef Fit a = self.fits[0], b = self.fits[rival]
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
