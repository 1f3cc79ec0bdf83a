"""Generates the deep path's columns: cuts, merges and re-cuts of objects, each followed by reassignment."""

cimport cython
from libc.math cimport M_PI, atan2, cos, hypot, isnan, sin
from libc.stdint cimport int64_t, uint8_t
from libc.stdlib cimport qsort

from stream_xmatch._model cimport track as tracking
from stream_xmatch._model.fitter cimport new_tracks
from stream_xmatch._model.records cimport MOVES, TAILED, Fit, Point, Prior
from stream_xmatch._model.track cimport Track
from stream_xmatch._solve.contests cimport closeness, contest_radius
from stream_xmatch._solve.partition cimport copy_labels, count_exposures
from stream_xmatch._solve.search cimport Search

import numpy as np

from stream_xmatch._model.records import POINT
from stream_xmatch._solve import tolerances


cdef enum:
    RIVALS = 4  # that take part in one object's trials
    HOPELESS = 15  # reassignment seldom makes up for a cut that starts out worse than this

cdef double TOLERANCE = tolerances.TOLERANCE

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
    cdef Track[::1] all_tracks
    cdef Point[::1] all_members  # each point as its object weighs it
    cdef double[::1] radius
    cdef int64_t[::1] rank  # its label in the trials, or -1
    # The object on trial, and its rivals.
    cdef Py_ssize_t objects, size
    cdef int64_t[::1] label_in_problem
    cdef Track[::1] tracks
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
        self.all_tracks, self.tracks = new_tracks(capacity), new_tracks(RIVALS + 1)
        self.label_in_problem = np.empty(RIVALS + 1, np.int64)
        self.points, self.all_members = np.empty((2, capacity), POINT)
        self.rank, self.row_in_problem, self.start, self.trial, self.best = np.empty((5, capacity), np.int64)
        self.radius, self.near_side = np.empty((2, capacity))
        self.ranked = np.empty(capacity, [("along", "f8"), ("point", "i8")])

    def propose(self, const Point[::1] points, const int64_t[::1] labels):
        """Each object's best trial, where that beats what stands: its rows, and their labels among themselves."""
        cdef Py_ssize_t objects = self._begin(points, labels)
        proposals = []
        for centre in range(objects):
            with nogil:
                self._try(points, labels, centre, objects)
            if self.improved:
                proposals.append((np.array(self.row_in_problem[:self.size]), np.array(self.best[:self.size])))
        return proposals

    def can_improve(self, const Point[::1] points, const int64_t[::1] labels, const int64_t[::1] bounds, wanted):
        """Whether `propose` has anything for each of some problems. Problem i is `points[bounds[i]:bounds[i + 1]]`."""
        cdef const int64_t[::1] problems = wanted
        cdef uint8_t[::1] found = np.zeros(len(problems), bool)
        with nogil:
            for k in range(len(problems)):
                first, end = bounds[problems[k]], bounds[problems[k] + 1]
                objects = self._begin(points[first:end], labels[first:end])
                for centre in range(objects):
                    if not found[k]:
                        found[k] = self._try(points[first:end], labels[first:end], centre, objects)
        return found.base

    cdef Py_ssize_t _begin(self, const Point[::1] points, const int64_t[::1] labels) noexcept nogil:
        cdef Py_ssize_t objects = self.search.fitter.fit_all(points, labels, self.all_tracks)
        for i in range(len(points)):
            self.all_members[i] = self.search.fitter.members[i]
        for label in range(objects):
            self.radius[label] = contest_radius(&self.all_tracks[label], self.prior)
        return objects

    cdef bint _try(
        self, const Point[::1] points, const int64_t[::1] labels, Py_ssize_t centre, Py_ssize_t objects
    ) noexcept nogil:
        self._choose_rivals(centre, objects)
        self._gather(points, labels)
        self._try_moves(centre)
        return self.improved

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
                        &self.all_tracks[centre], &self.all_tracks[label], self.radius[centre] + self.radius[label]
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
            self.tracks[label] = self.all_tracks[self.label_in_problem[label]]

    cdef void _try_moves(self, Py_ssize_t centre) noexcept nogil:
        cdef double angle
        self.best_value, self.improved = 10 * TOLERANCE, False
        for label in range(self.objects):
            self.best_value += tracking.weight(&self.tracks[label], self.prior)
        self._cut(self._principal_axis())
        self._cut(self._toward_worst_member())
        if self.tracks[0].traits & MOVES:
            self._cut(Axis(x=0, y=0, precision=0, time=1))
        for rival in range(1, self.objects):
            if self.label_in_problem[rival] < centre and self.objects <= RIVALS:
                continue  # that pair has had its turn
            self._merge(rival)
            if self._blends_with(rival):
                own, other = &self.tracks[0].fit, &self.tracks[rival].fit
                angle = atan2(other.my - own.my, other.mx - own.mx)
                for turn in range(3):
                    self._recut(rival, _axis_at(angle + turn * M_PI / 3))
                # A bright star's detections can end up shared between it and a faint neighbour.
                self._recut(rival, Axis(x=0, y=0, precision=1, time=0))

    cdef void _follow_up(self) noexcept nogil:
        """Reassigns after a move, and keeps the result if it is the best so far."""
        cdef double reached = self.search.improve(self.points[:self.size], self.trial[:self.size])
        if reached > self.best_value:
            self.best_value, self.improved = reached, True
            copy_labels(self.trial, self.best, self.size)

    cdef Axis _principal_axis(self) noexcept nogil:
        cdef Fit mean = self.tracks[0].fit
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
            if self.start[i] == 0 and tracking.misfit(&self.tracks[0], &self.points[i]) > worst:
                worst = tracking.misfit(&self.tracks[0], &self.points[i])
                angle = atan2(self.points[i].y - self.tracks[0].fit.my, self.points[i].x - self.tracks[0].fit.mx)
        return _axis_at(angle)

    cdef void _cut(self, Axis axis) noexcept nogil:
        """Cuts object 0 in two, at the best place along an axis."""
        cdef Py_ssize_t members = 0
        for i in range(self.size):
            if self.start[i] == 0:
                self.ranked[members] = Ranked(_along(&self.points[i], axis), i)
                members += 1
        qsort(&self.ranked[0], members, sizeof(Ranked), _by_place)

        cdef Track part
        tracking.clear(&part, self.tracks[0].traits & MOVES)
        for k in range(members):
            self.near_side[k] = tracking.weight(&part, self.prior)
            self._extend(&part, k)
        cdef double best = tracking.weight(&self.tracks[0], self.prior) - HOPELESS, total
        cdef Py_ssize_t at = members
        tracking.clear(&part, self.tracks[0].traits & MOVES)
        for k in range(members - 1, 0, -1):
            self._extend(&part, k)
            total = self.near_side[k] + tracking.weight(&part, self.prior)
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
        cdef bint is_lone_with_tails = self.objects == 1 and self.tracks[0].traits & TAILED
        return is_lone_with_tails and smaller == 1 and total < tracking.weight(&self.tracks[0], self.prior)

    cdef inline void _extend(self, Track *part, Py_ssize_t rank) noexcept nogil:
        tracking.add(part, &self.all_members[self.row_in_problem[self.ranked[rank].point]])
        tracking.settle(part)

    cdef void _merge(self, Py_ssize_t rival) noexcept nogil:
        """Merges a rival into object 0. Where both hold an exposure, the smaller one's detection is set free."""
        cdef Py_ssize_t larger = 0 if self.tracks[0].fit.n >= self.tracks[rival].fit.n else rival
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
        cdef double new_object = max(self.prior.join + self.tracks[0].fit.ln_k / self.tracks[0].fit.n, 1.0)
        cdef double room = 1 + (self.tracks[0].fit.n + self.tracks[rival].fit.n) / new_object
        for label in range(1, self.objects):
            if label != rival:
                room += exposures - self.tracks[label].fit.n
        return room

    cdef bint _blends_with(self, Py_ssize_t rival) noexcept nogil:
        a, b = &self.tracks[0], &self.tracks[rival]
        errors = tracking.typical_error(a) + tracking.typical_error(b)
        return hypot(a.fit.mx - b.fit.mx, a.fit.my - b.fit.my) <= 2.5 * errors

    cdef void _recut(self, Py_ssize_t rival, Axis axis) noexcept nogil:
        """Divides the members of object 0 and a rival anew, by the side of their middle on which each lies."""
        cdef Fit a = self.tracks[0].fit, b = self.tracks[rival].fit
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
