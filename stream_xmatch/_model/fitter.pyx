"""Fits objects from all their members. What it gives depends on the members alone, and so defines the objective."""

cimport cython
from libc.math cimport fabs, isnan
from libc.stdlib cimport calloc, free

from cython cimport view

from stream_xmatch._model cimport track as tracking
from stream_xmatch._model.plane cimport Symmetric
from stream_xmatch._model.records cimport Fit, Motion
from stream_xmatch._model.track cimport Offset, Pose

import numpy as np

from stream_xmatch._model.records import POINT


cdef enum:
    MOST_ROUNDS = 50

cdef double SETTLED = 0.003  # the change in every weight at which reweighting stops


cdef inline void _gain(Symmetric *total, const Point *point, double share) noexcept nogil:
    total.xx += share * point.lxx
    total.xy += share * point.lxy
    total.yy += share * point.lyy


cdef inline Offset _solved(Symmetric matrix, double x, double y) noexcept nogil:
    cdef double inverse = 1 / (matrix.xx * matrix.yy - matrix.xy * matrix.xy)
    return Offset((matrix.yy * x - matrix.xy * y) * inverse, (matrix.xx * y - matrix.xy * x) * inverse)


cdef Track[::1] new_tracks(Py_ssize_t count):
    cdef Track *memory = <Track *>calloc(max(count, 1), sizeof(Track))
    if memory == NULL:
        raise MemoryError
    cdef view.array tracks = <Track[:max(count, 1)]>memory
    tracks.callback_free_data = free
    return tracks


@cython.final
cdef class Fitter:
    """Works on up to `capacity` points."""

    def __init__(self, Py_ssize_t capacity):
        self.members, self.weights = np.empty(capacity, POINT), np.empty(capacity)
        self.order, self.starts = np.empty((2, capacity + 1), np.int64)

    cdef Track fit(
        self, const Point[::1] points, const int64_t[::1] rows, Py_ssize_t start, Py_ssize_t end
    ) noexcept nogil:
        """The object of the points `rows[start:end]`. Their weights start equal, and are renewed until they stand."""
        cdef Track track
        cdef Point point
        cdef int traits = 0
        cdef bint last = True, simple = True
        cdef int64_t finest = rows[start] if end > start else 0
        for k in range(start, end):
            traits |= points[rows[k]].traits
            self.weights[rows[k]] = 1
            last &= not points[rows[k]].tails or end - start == 1
            simple &= not isnan(points[rows[k]].epoch) and not points[rows[k]].vx_precision > 0
            if points[rows[k]].ln_k > points[finest].ln_k:
                finest = rows[k]
        for attempt in range(MOST_ROUNDS):
            last |= attempt == MOST_ROUNDS - 1
            tracking.clear(&track, traits)
            if simple and not last:
                self._sum(&track, points, rows[start:end], &points[finest])
            else:
                self._add(&track, points, rows, start, end, False, last)
            if track.fit.n < end - start:
                self._add(&track, points, rows, start, end, True, last)
            if last:
                break
            last = True
            for k in range(start, end):
                if points[rows[k]].tails:
                    point = tracking.smeared(&points[rows[k]], &track.pose)
                    u = tracking.member_weight(&track, &point)
                    last &= fabs(u - self.weights[rows[k]]) <= SETTLED
                    self.weights[rows[k]] = u
        return track

    cdef void _sum(
        self, Track *track, const Point[::1] points, const int64_t[::1] rows, const Point *origin
    ) noexcept nogil:
        """Enough of a track to renew weights, from plain sums, which are far quicker than a running fit.

        Places and times count from the finest point, so that little cancels. All have a time, and none a motion.
        """
        cdef Symmetric a = Symmetric(0, 0, 0), timed = a, twice_timed = a
        cdef double x = 0, y = 0, timed_x = 0, timed_y = 0, squares = 0
        for k in range(len(rows)):
            p, u = &points[rows[k]], self.weights[rows[k]]
            dx, dy, dt = p.x - origin.x, p.y - origin.y, p.epoch - origin.epoch
            _gain(&a, p, u)
            _gain(&timed, p, u * dt)
            _gain(&twice_timed, p, u * dt * dt)
            pull_x, pull_y = u * (p.lxx * dx + p.lxy * dy), u * (p.lxy * dx + p.lyy * dy)
            x, y, timed_x, timed_y = x + pull_x, y + pull_y, timed_x + pull_x * dt, timed_y + pull_y * dt
            squares += pull_x * dx + pull_y * dy
        cdef Offset mean = _solved(a, x, y)
        cdef Offset lag_x = _solved(a, timed.xx, timed.xy), lag_y = _solved(a, timed.xy, timed.yy)
        track.fit = Fit(
            mx=origin.x + mean.x, my=origin.y + mean.y, axx=a.xx, axy=a.xy, ayy=a.yy,
            chi2=max(squares - mean.x * x - mean.y * y, 0.0), ln_k=0, n=len(rows),
        )
        track.motion = Motion(
            txx=origin.epoch + lag_x.x, txy=lag_y.x, tyx=lag_x.y, tyy=origin.epoch + lag_y.y,
            vxx=twice_timed.xx - timed.xx * lag_x.x - timed.xy * lag_x.y,
            vxy=twice_timed.xy - timed.xx * lag_y.x - timed.xy * lag_y.y,
            vyy=twice_timed.yy - timed.xy * lag_y.x - timed.yy * lag_y.y,
            ux=timed_x - timed.xx * mean.x - timed.xy * mean.y,
            uy=timed_y - timed.xy * mean.x - timed.yy * mean.y,
        )
        tracking.settle(track)

    cdef void _add(
        self,
        Track *track,
        const Point[::1] points,
        const int64_t[::1] rows,
        Py_ssize_t start,
        Py_ssize_t end,
        bint undated,
        bint last,
    ) noexcept nogil:
        """Adds the points that have a time, or else those with none, which must follow a track made without them."""
        cdef Pose pose = track.pose
        cdef Point point
        for k in range(start, end):
            row = rows[k]
            if (isnan(points[row].epoch) != 0) == undated:
                point = tracking.smeared(&points[row], &pose)
                if last:
                    self.members[row] = tracking.weighted(&point, self.weights[row])
                else:
                    self.members[row] = tracking.scaled(&point, self.weights[row])
                tracking.add(track, &self.members[row])
        if track.fit.n:
            tracking.settle(track)

    cdef Py_ssize_t fit_all(self, const Point[::1] points, const int64_t[::1] labels, Track[::1] tracks) noexcept nogil:
        """Fits every object of a partition, and returns one more than the highest label."""
        cdef Py_ssize_t count = 0
        cdef int traits = 0
        for i in range(len(points)):
            count, traits = max(count, labels[i] + 1), traits | points[i].traits
        if tracking.is_plain(traits):
            for label in range(count):
                tracking.clear(&tracks[label], 0)
            for i in range(len(points)):
                self.members[i] = points[i]
                tracking.add(&tracks[labels[i]], &points[i])
            return count

        # A counting sort, after which each label's rows begin at its element of `starts`.
        for label in range(count + 1):
            self.starts[label] = 0
        for i in range(len(points)):
            self.starts[labels[i]] += 1
        for label in range(count):
            self.starts[label + 1] += self.starts[label]
        for i in range(len(points) - 1, -1, -1):
            self.starts[labels[i]] -= 1
            self.order[self.starts[labels[i]]] = i
        for label in range(count):
            tracks[label] = self.fit(points, self.order, self.starts[label], self.starts[label + 1])
        return count
