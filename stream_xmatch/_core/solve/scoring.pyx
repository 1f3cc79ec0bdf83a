"""The probability of each detection's match.

The best partition flatters itself: where two objects blend, each takes the detections on its own side, and so their
means stand too far apart. So doubtful detections are shared between the means by their probabilities, and those are
worked out again.
"""

cimport cython
from libc.math cimport fabs
from libc.stdint cimport int64_t

from stream_xmatch._core cimport gaussian, objective
from stream_xmatch._core cimport running_fit as running
from stream_xmatch._core.records cimport Fit, Point, Score
from stream_xmatch._core.running_fit cimport Offset, RunningFit
from stream_xmatch._core.solve.partition cimport exposure_end
from stream_xmatch._core.solve.search cimport Search

import numpy as np

from stream_xmatch._core.records import SCORE


cdef enum:
    ROUNDS = 2  # on mocks, one predicts too few wrong matches, and many predict too many
    SHARED_FROM = 4  # members; the mean of fewer is mostly the one detection that is being judged

cdef double SETTLED = 0.03  # the change in every probability at which rounds stop
cdef double LEAST_PART = 0.001


cdef packed struct Share:  # how a doubtful detection has moved two means
    int64_t rival  # or -1
    double part, own_x, own_y, rival_x, rival_y


cdef inline Offset _shift(const RunningFit *sums, const Point *member, double part) noexcept nogil:
    """Of a mean that gains this part of a member."""
    cdef const Fit *fit = &sums.fit
    cdef Offset mean = running.position(sums, member.epoch)
    cdef double dx = member.x - mean.x, dy = member.y - mean.y
    cdef double vx = member.lxx * dx + member.lxy * dy, vy = member.lxy * dx + member.lyy * dy
    # A precise detection must not drag a vague object past itself.
    part /= gaussian.determinant(fit) * (1 + max(part, 0.0) * (member.lxx + member.lyy) / (fit.axx + fit.ayy))
    return Offset((fit.ayy * vx - fit.axy * vy) * part, (fit.axx * vy - fit.axy * vx) * part)


@cython.final
cdef class _Scorer:
    cdef Search search
    cdef Score[::1] scores
    cdef Share[::1] shares

    def __init__(self, Search search, Py_ssize_t size):
        self.search, self.scores = search, np.empty(size, SCORE)
        self.shares = np.empty(len(search.fits), [("", "i8")] + [("", "f8")] * 5)

    cdef void score(self, const Point[::1] points, const int64_t[::1] labels, Py_ssize_t base) noexcept nogil:
        self.search.objects = self.search.fitter.fit_all(points, labels, self.search.fits)
        for i in range(len(points)):
            self.shares[i].rival, self.shares[i].part = -1, 0
        for _ in range(ROUNDS):
            if self._round(points, labels, base) < SETTLED:
                break

    cdef double _round(self, const Point[::1] points, const int64_t[::1] labels, Py_ssize_t base) noexcept nogil:
        """Scores each exposure against the others as they are shared. Returns the greatest change of a share."""
        cdef Py_ssize_t first = 0, end
        cdef double change = 0
        while first < len(points):
            end = exposure_end(points, first)
            for i in range(first, end):
                self._move_means(&self.shares[i], labels[i], -1)
            self.search.lift(points, labels, first, end)
            for i in range(first, end):
                self.search.assignment.sharpness[i - first] = objective.sharpness(&self.search.fits[labels[i]])
            self.search.assignment.score(self.scores, base + first)
            for i in range(first, end):
                self.search.put_back(&points[i], i, labels[i], False)
            for i in range(first, end):
                before = self.shares[i].part
                self.shares[i] = self._share(&self.search.fitter.members[i], labels[i], self.scores[base + i])
                change = max(change, fabs(self.shares[i].part - before))
            for i in range(first, end):
                self._move_means(&self.shares[i], labels[i], 1)
            first = end
        return change

    cdef inline Share _share(self, const Point *member, int64_t label, Score score) noexcept nogil:
        cdef double part = score.runner_up_probability
        if score.runner_up < 0 or part < LEAST_PART:
            return Share(rival=-1, part=0, own_x=0, own_y=0, rival_x=0, rival_y=0)
        own, rival = &self.search.fits[label], &self.search.fits[score.runner_up]
        if min(own.fit.n, rival.fit.n) < SHARED_FROM:
            return Share(rival=-1, part=0, own_x=0, own_y=0, rival_x=0, rival_y=0)
        cdef Offset lost = _shift(own, member, -part), won = _shift(rival, member, part)
        return Share(rival=score.runner_up, part=part, own_x=lost.x, own_y=lost.y, rival_x=won.x, rival_y=won.y)

    cdef inline void _move_means(self, const Share *share, int64_t label, double sign) noexcept nogil:
        if share.rival >= 0:
            self.search.fits[label].fit.mx += sign * share.own_x
            self.search.fits[label].fit.my += sign * share.own_y
            self.search.fits[share.rival].fit.mx += sign * share.rival_x
            self.search.fits[share.rival].fit.my += sign * share.rival_y


def score_all(Search search, const Point[::1] points, const int64_t[::1] labels, const int64_t[::1] bounds):
    """SCORE records for the detections where they stand. Problem i is `points[bounds[i]:bounds[i + 1]]`."""
    cdef _Scorer scorer = _Scorer(search, len(points))
    with nogil:
        for i in range(len(bounds) - 1):
            scorer.score(points[bounds[i]:bounds[i + 1]], labels[bounds[i]:bounds[i + 1]], bounds[i])
    return scorer.scores.base
