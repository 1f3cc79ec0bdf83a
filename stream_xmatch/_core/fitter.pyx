"""Fits objects from all their members. What it gives depends on the members alone, and so defines the objective."""

cimport cython
from libc.math cimport fabs, hypot, isnan
from libc.stdlib cimport calloc, free

from cython cimport view

from stream_xmatch._core cimport objective
from stream_xmatch._core cimport running_fit as running
from stream_xmatch._core.plane cimport Symmetric
from stream_xmatch._core.records cimport STILL, Fit, Motion
from stream_xmatch._core.running_fit cimport Offset, MotionFit

import numpy as np

from stream_xmatch._core.records import POINT


cdef enum:
    MOST_ROUNDS = 50
    SHOWS_REST = 3  # members

cdef double SETTLED = 0.003  # the change in every weight at which reweighting stops
cdef double STEP_EVIDENCE = 6  # in chi2, at the members' own scatter. At worst 1% of true movers reach it.
# Many stars are slow, and errors that drift between seasons can make steps of their tracks.
cdef double SLOW = 0.05, SLOW_STEP_EVIDENCE = 50
# Two sources in one galaxy are far commoner than a fast star, so there it is the line that must fit better.
cdef double FAST = 0.4, SAME_HOST = 1, LINE_EVIDENCE = 3  # arcsec a year, arcsec, chi2


cdef inline void _gain(Symmetric *total, const Point *point, double share) noexcept nogil:
    total.xx += share * point.lxx
    total.xy += share * point.lxy
    total.yy += share * point.lyy


cdef inline Offset _solved(Symmetric matrix, double x, double y) noexcept nogil:
    cdef double inverse = 1 / (matrix.xx * matrix.yy - matrix.xy * matrix.xy)
    return Offset((matrix.yy * x - matrix.xy * y) * inverse, (matrix.xx * y - matrix.xy * x) * inverse)


cdef bint _is_a_step(const Point[::1] members, const int64_t[::1] rows, const RunningFit *sums) noexcept nogil:
    """Whether the earlier and the later members, each at rest, fit plainly better than a line does."""
    cdef double epoch = running.mean_epoch(sums), middle = 0
    cdef double[2] count, weight, time, x, y  # of each side
    cdef double squares = 0, timed_x = 0, timed_y = 0, twice_timed = 0, w, dt, dx, dy
    cdef Py_ssize_t side
    for _ in range(3):
        squares = timed_x = timed_y = twice_timed = 0
        for side in range(2):
            count[side] = weight[side] = time[side] = x[side] = y[side] = 0
        for k in range(len(rows)):
            p = &members[rows[k]]
            if not isnan(p.epoch):
                w, dt, dx, dy = (p.lxx + p.lyy) / 2, p.epoch - epoch, p.x - sums.fit.mx, p.y - sums.fit.my
                side = dt > middle
                count[side], weight[side], time[side] = count[side] + 1, weight[side] + w, time[side] + w * dt
                x[side], y[side], squares = x[side] + w * dx, y[side] + w * dy, squares + w * (dx * dx + dy * dy)
                timed_x, timed_y, twice_timed = timed_x + w * dt * dx, timed_y + w * dt * dy, twice_timed + w * dt * dt
        if not (count[0] and count[1]):
            return False
        middle = (time[0] / weight[0] + time[1] / weight[1]) / 2
    # What each takes off the sum of squares.
    cdef double by_step = (x[0] * x[0] + y[0] * y[0]) / weight[0] + (x[1] * x[1] + y[1] * y[1]) / weight[1]
    cdef double total = weight[0] + weight[1], lag = (time[0] + time[1]) / total
    cdef double all_x = x[0] + x[1], all_y = y[0] + y[1]
    timed_x, timed_y, twice_timed = timed_x - lag * all_x, timed_y - lag * all_y, twice_timed - lag * lag * total
    cdef double by_line = (all_x * all_x + all_y * all_y) / total
    by_line += (timed_x * timed_x + timed_y * timed_y) / twice_timed
    cdef double scatter = max((squares - by_step) / (2 * (count[0] + count[1]) - 4), 0.01)
    cdef double apart = hypot(x[1] / weight[1] - x[0] / weight[0], y[1] / weight[1] - y[0] / weight[0])
    cdef double speed = apart / (time[1] / weight[1] - time[0] / weight[0]), needed = STEP_EVIDENCE
    if speed < SLOW:
        needed = SLOW_STEP_EVIDENCE
    elif speed > FAST and apart < SAME_HOST:
        needed = -LINE_EVIDENCE
    return min(count[0], count[1]) >= SHOWS_REST and by_step - by_line > needed * scatter


cdef RunningFit[::1] new_fits(Py_ssize_t count):
    cdef RunningFit *memory = <RunningFit *>calloc(max(count, 1), sizeof(RunningFit))
    if memory == NULL:
        raise MemoryError
    cdef view.array fits = <RunningFit[:max(count, 1)]>memory
    fits.callback_free_data = free
    return fits


@cython.final
cdef class Fitter:
    """Works on up to `capacity` points."""

    def __init__(self, Py_ssize_t capacity):
        self.members, self.weights = np.empty(capacity, POINT), np.empty(capacity)
        self.order, self.starts = np.empty((2, capacity + 1), np.int64)

    cdef RunningFit fit(
        self, const Point[::1] points, const int64_t[::1] rows, Py_ssize_t start, Py_ssize_t end
    ) noexcept nogil:
        """The object of the points `rows[start:end]`."""
        cdef RunningFit sums = self._reweighted(points, rows, start, end, 0)
        cdef bint seems_to_move = objective.may_move(&sums) and objective.motion_gain(&sums) > STEP_EVIDENCE / 2
        if seems_to_move and not sums.measured and _is_a_step(self.members, rows[start:end], &sums):
            return self._reweighted(points, rows, start, end, STILL)
        return sums

    cdef RunningFit _reweighted(
        self, const Point[::1] points, const int64_t[::1] rows, Py_ssize_t start, Py_ssize_t end, int traits
    ) noexcept nogil:
        """The members' weights start equal, and are renewed until they stand."""
        cdef RunningFit sums
        cdef Point point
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
            running.clear(&sums, traits)
            if simple and not last:
                self._sum(&sums, points, rows[start:end], &points[finest])
            else:
                self._add(&sums, points, rows, start, end, False, last)
            if sums.fit.n < end - start:
                self._add(&sums, points, rows, start, end, True, last)
            if last:
                break
            last = True
            for k in range(start, end):
                if points[rows[k]].tails:
                    point = objective.smeared(&points[rows[k]], &sums.fitted)
                    u = objective.member_weight(&sums, &point)
                    last &= fabs(u - self.weights[rows[k]]) <= SETTLED
                    self.weights[rows[k]] = u
        return sums

    cdef void _sum(
        self, RunningFit *sums, const Point[::1] points, const int64_t[::1] rows, const Point *origin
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
        sums.fit = Fit(
            mx=origin.x + mean.x, my=origin.y + mean.y, axx=a.xx, axy=a.xy, ayy=a.yy,
            chi2=max(squares - mean.x * x - mean.y * y, 0.0), ln_k=0, n=len(rows),
        )
        sums.motion = Motion(
            txx=origin.epoch + lag_x.x, txy=lag_y.x, tyx=lag_x.y, tyy=origin.epoch + lag_y.y,
            vxx=twice_timed.xx - timed.xx * lag_x.x - timed.xy * lag_x.y,
            vxy=twice_timed.xy - timed.xx * lag_y.x - timed.xy * lag_y.y,
            vyy=twice_timed.yy - timed.xy * lag_y.x - timed.yy * lag_y.y,
            ux=timed_x - timed.xx * mean.x - timed.xy * mean.y,
            uy=timed_y - timed.xy * mean.x - timed.yy * mean.y,
        )
        objective.settle(sums)

    cdef void _add(
        self,
        RunningFit *sums,
        const Point[::1] points,
        const int64_t[::1] rows,
        Py_ssize_t start,
        Py_ssize_t end,
        bint undated,
        bint last,
    ) noexcept nogil:
        """Adds the points that have a time, or else those with none, which must follow a track made without them."""
        cdef MotionFit fitted = sums.fitted
        cdef Point point
        for k in range(start, end):
            row = rows[k]
            if (isnan(points[row].epoch) != 0) == undated:
                point = objective.smeared(&points[row], &fitted)
                if last:
                    self.members[row] = objective.weighted(&point, self.weights[row])
                else:
                    self.members[row] = running.scaled(&point, self.weights[row])
                running.add(sums, &self.members[row])
        if sums.fit.n:
            objective.settle(sums)

    cdef Py_ssize_t fit_all(
        self, const Point[::1] points, const int64_t[::1] labels, RunningFit[::1] fits
    ) noexcept nogil:
        """Fits every object of a partition, and returns one more than the highest label."""
        cdef Py_ssize_t count = 0
        cdef int traits = 0
        for i in range(len(points)):
            count, traits = max(count, labels[i] + 1), traits | points[i].traits
        if running.is_plain(traits):
            for label in range(count):
                running.clear(&fits[label], 0)
            for i in range(len(points)):
                self.members[i] = points[i]
                running.add(&fits[labels[i]], &points[i])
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
            fits[label] = self.fit(points, self.order, self.starts[label], self.starts[label + 1])
        return count
