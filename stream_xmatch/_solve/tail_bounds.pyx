"""Proves that one object with heavy tails gains nothing by any cut into objects at rest.

As in bounds.pyx, its ln W is shared among its members as prices, and a part's **excess** is its ln W less its prices.
A cut has at most one large part, of over half the members, and at least one small one. So no cut gains if every small
part falls short by some amount, and no large part has as much in excess.

A part has a mean and a scale, w = 1 / s^2. Whatever its weights are, its excess is at most a term that depends on its
size, plus its members' **gains**. With r a member's distance from the mean in sigmas, and a = 1 + nu/2,

    gain = (its loss in the whole object) - loss        loss = a ln(1 + w r^2 / nu) - ln w

Branch and bound over the mean and the scale shows that the greatest t gains stay within what a part of t may have.
"""

cimport cython
from libc.math cimport INFINITY, isnan, log, sqrt
from libc.stdint cimport int64_t

from stream_xmatch._model cimport bayes
from stream_xmatch._model cimport track as tracking
from stream_xmatch._model.fitter cimport Fitter
from stream_xmatch._model.records cimport MOVES, TAILED, Point, Prior, prior_from
from stream_xmatch._model.track cimport MOST_VARIANCE, NOISY, Track
from stream_xmatch._solve.partition cimport traits_of

import numpy as np


cdef enum:
    TRIES = 4
    MOST_BOXES = 3000  # in all of them
    CORNERS = 8
    LEVELS = 128

cdef enum:  # the axes of a box
    X, Y, W

cdef double MARGIN = 0.01  # that it sets out to prove
cdef double LOWEST_GAIN = -6, LEVEL_WIDTH = 0.125
cdef double SMALLEST_BOX = 0.01  # in sigmas, or in ln w

cdef struct Box:
    double[3] low, high


cdef inline double _loss(const Point *point, double misfit) noexcept nogil:
    """Without the term in ln w."""
    return (1 + point.tails / 2) * log(1 + misfit / point.tails) if point.tails else misfit / 2


cdef inline double _clip(double value, double low, double high) noexcept nogil:
    return min(max(value, low), high)


cdef bint _applies(const Point[::1] members) noexcept nogil:
    """A quoted motion, or a detection with no time beside a track, changes even the ln W of a part at rest."""
    cdef Py_ssize_t undated = 0
    cdef int traits = traits_of(members)
    for i in range(len(members)):
        if members[i].vx_precision > 0:
            return False
        undated += isnan(members[i].epoch) != 0
    return len(members) > 1 and traits & TAILED and not (traits & MOVES and 0 < undated < len(members))


@cython.final
cdef class TailBounds:
    """Works on objects of up to `capacity` points."""

    cdef Prior prior
    cdef Fitter fitter
    cdef const int64_t[::1] in_order
    cdef const Point[::1] members
    cdef double[::1] losses  # of each member, in the whole object
    cdef double[::1] of_size, of_gains  # a part of t has an excess of at most of_size[t] + of_gains[t] * its gains
    cdef double shortfall  # that is asked of small parts
    cdef double[3] whole  # the mean and the scale of the whole object
    cdef double sigma  # of a typical member, as quoted
    cdef Py_ssize_t boxes, failed_size
    cdef readonly Py_ssize_t work  # so far: each box times its members
    # For each corner of a box and each level of gain, how many members have it, and their summed gain.
    cdef int64_t[:, ::1] counts
    cdef double[:, ::1] sums

    def __init__(self, Py_ssize_t capacity, prior):
        self.prior, self.fitter, self.in_order = prior_from(prior), Fitter(capacity), np.arange(capacity)
        self.losses, self.of_size, self.of_gains = np.empty((3, capacity + 1))
        self.counts, self.sums = np.zeros((CORNERS, LEVELS), np.int64), np.zeros((CORNERS, LEVELS))

    def margin(self, const Point[::1] members):
        """A little above zero if the object is proved best left whole, and otherwise -inf."""
        cdef bint proved = False
        self.members, self.boxes = members, 0
        if not _applies(members):
            return -INFINITY
        # Any shortfall is sound, up to that of the cheapest member alone. The size that failed says which way to go.
        cdef double least = MARGIN, most = self._bound_sizes()
        self.shortfall = min(most, _clip(most / 2, 3, 8))
        with nogil:
            for _ in range(TRIES):
                if not least < self.shortfall <= most or self.boxes >= MOST_BOXES:
                    break
                proved = self._holds_in(self._all_poses())
                if proved:
                    break
                if 2 * self.failed_size <= len(members):
                    most = self.shortfall
                else:
                    least = self.shortfall
                self.shortfall = (least + most) / 2
        self.work += self.boxes * len(members)
        return MARGIN if proved else -INFINITY

    cdef double _bound_sizes(self):
        """Returns the least price of a member."""
        cdef Py_ssize_t n = len(self.members)
        cdef Track track = self.fitter.fit(self.members, self.in_order, 0, n)
        cdef double rest = tracking.weight(&track, self.prior), cheapest = INFINITY, least_a = INFINITY, own
        cdef double[::1] ln_k = np.empty(n)
        for i in range(n):
            point = &self.members[i]
            self.losses[i] = _loss(point, tracking.misfit(&track, point)) + log(track.pose.variance)
            ln_k[i], own = point.ln_k, self.prior.join + point.ln_k - self.losses[i]
            if point.tails:
                least_a = min(least_a, 1 + point.tails / 2)
                own += (1 + point.tails / 2) * log(1 + 2 / point.tails) - 1
            rest, cheapest = rest - own, min(cheapest, own)
        rest /= n  # each member's equal share of what is left
        cheapest += rest
        self.whole = [track.fit.mx, track.fit.my, 1 / track.pose.variance]
        self.sigma = tracking.typical_error(&track) / sqrt(track.pose.variance)

        # The part's own precision is at least t times the geometric mean of its members', as they are weighted. The
        # weights' share of that is at most the part's losses over t * a, and the losses follow from the gains.
        cdef const double[::1] least_ln_k = np.cumsum(np.sort(ln_k))
        cdef const double[::1] greatest_losses = np.cumsum(-np.sort(np.negative(self.losses[:n])))
        cdef double of_scale = max(1 - NOISY - 1 / least_a, 0.0) * log(MOST_VARIANCE), of_size, share
        for t in range(2, n):
            of_size = self.prior.size * bayes.ln_gamma(t) - log(t) - least_ln_k[t - 1] / t - t * rest
            of_size += of_scale - self.prior.join - self.prior.pair
            share = 1 / (t * least_a)
            self.of_gains[t], self.of_size[t] = 1 - share, of_size + share * greatest_losses[t - 1]
        return cheapest

    cdef Box _all_poses(self) noexcept nogil:
        """With long ellipses, a mean can lie beyond its members, by at most the ratio of their precisions."""
        cdef double farthest = 0, ratio = 1, dx, dy
        cdef Box box
        for i in range(len(self.members)):
            point = &self.members[i]
            dx, dy = point.x - self.whole[X], point.y - self.whole[Y]
            farthest = max(farthest, sqrt(dx * dx + dy * dy))
            ratio = max(ratio, bayes.greatest_precision(point) / bayes.least_precision(point))
        for axis in range(W):
            box.low[axis], box.high[axis] = self.whole[axis] - farthest * ratio, self.whole[axis] + farthest * ratio
        box.low[W], box.high[W] = 1 / MOST_VARIANCE, 1
        return box

    cdef bint _holds_in(self, Box box) noexcept nogil:
        self.boxes += 1
        if self._is_ruled_out(&box):
            return True
        cdef double[3] sizes
        cdef int longest = X
        for axis in range(W):
            sizes[axis] = (box.high[axis] - box.low[axis]) * sqrt(box.high[W]) / self.sigma
        sizes[W] = log(box.high[W] / box.low[W])
        for axis in range(3):
            if sizes[axis] > sizes[longest]:
                longest = axis
        if self.boxes >= MOST_BOXES or not sizes[longest] > SMALLEST_BOX:
            return False
        cdef Box lower = box, upper = box
        lower.high[longest] = upper.low[longest] = self._middle(&box, longest)
        return self._holds_in(lower) and self._holds_in(upper)

    cdef double _middle(self, const Box *box, int axis) noexcept nogil:
        """Where to divide a box. Boxes must be smallest at the pose of the whole."""
        cdef double low = box.low[axis], high = box.high[axis], own = self.whole[axis]
        if low < own < high:
            return own
        cdef double share = 1 / 3.0 if own <= low else 2 / 3.0
        return low * (high / low) ** share if axis == W else low + (high - low) * share

    cdef bint _is_ruled_out(self, const Box *box) noexcept nogil:
        """Each gain is bounded by a function that is convex along each axis, so a sum is greatest at a corner."""
        cdef double[3] near
        cdef double[2] ln_w
        cdef double[CORNERS] gains
        cdef Py_ssize_t level, lowest = LEVELS - 1, highest = 0
        cdef bint ruled_out = True
        for axis in range(3):
            near[axis] = _clip(self.whole[axis], box.low[axis], box.high[axis])
        # The tangent lies above the logarithm.
        ln_w[0], ln_w[1] = log(near[W]) + box.low[W] / near[W] - 1, log(near[W]) + box.high[W] / near[W] - 1
        for i in range(len(self.members)):
            self._bound_gain(i, box, near, ln_w, gains)
            for corner in range(CORNERS):
                gain = max(gains[corner], LOWEST_GAIN)
                level = <Py_ssize_t>min((gain - LOWEST_GAIN) / LEVEL_WIDTH, LEVELS - 1.0)
                self.counts[corner, level] += 1
                self.sums[corner, level] += gain
                lowest, highest = min(lowest, level), max(highest, level)
        for corner in range(CORNERS):
            ruled_out = ruled_out and self._is_allowed(corner, lowest, highest)
            for level in range(lowest, highest + 1):
                self.counts[corner, level], self.sums[corner, level] = 0, 0
        return ruled_out

    cdef inline void _bound_gain(
        self, Py_ssize_t i, const Box *box, const double *near, const double *ln_w, double *gains
    ) noexcept nogil:
        """It takes r^2 along its tangent at `near`, and ln v as at least ln v0 + 1 - v0 / v."""
        point = &self.members[i]
        cdef double dx = near[X] - point.x, dy = near[Y] - point.y, misfit, most = -INFINITY
        cdef double pull_x = point.lxx * dx + point.lxy * dy, pull_y = point.lxy * dx + point.lyy * dy
        cdef double r2 = dx * pull_x + dy * pull_y, nu = point.tails, at_near = near[W] * r2
        cdef double loss = _loss(point, at_near)
        for corner in range(CORNERS):
            dx = (box.high[X] if corner & 1 else box.low[X]) - near[X]
            dy = (box.high[Y] if corner & 2 else box.low[Y]) - near[Y]
            misfit = (box.high[W] if corner & 4 else box.low[W]) * (r2 + 2 * (dx * pull_x + dy * pull_y))
            gains[corner] = self.losses[i] + ln_w[corner >> 2] - loss
            if not nu:
                gains[corner] -= (misfit - at_near) / 2
            elif misfit > -nu / 2:
                gains[corner] -= (1 + nu / 2) * (misfit - at_near) / (nu + misfit)
            else:
                gains[corner] = INFINITY
            most = max(most, gains[corner])
        if not most <= self.losses[i] + ln_w[1] + 1:  # the box is too large for that to be of use
            most = self._most_gain(i, box)
            for corner in range(CORNERS):
                gains[corner] = most

    cdef double _most_gain(self, Py_ssize_t i, const Box *box) noexcept nogil:
        point = &self.members[i]
        cdef double dx = _clip(point.x, box.low[X], box.high[X]) - point.x
        cdef double dy = _clip(point.y, box.low[Y], box.high[Y]) - point.y
        cdef double r2 = (dx * dx + dy * dy) * bayes.least_precision(point)
        cdef double w = _clip(2 / max(r2, 1.0), box.low[W], box.high[W])
        return self.losses[i] + log(w) - _loss(point, w * r2)

    cdef bint _is_allowed(self, Py_ssize_t corner, Py_ssize_t lowest, Py_ssize_t highest) noexcept nogil:
        """Of the last level that the t greatest gains reach, none is above its top, and none left is below it."""
        cdef Py_ssize_t taken = 0, before, n = len(self.members)
        cdef double total = 0, above, floor, top, gains
        for level in range(highest, lowest - 1, -1):
            before, above, floor = taken, total, LOWEST_GAIN + level * LEVEL_WIDTH
            top = floor + LEVEL_WIDTH if level < LEVELS - 1 else INFINITY
            taken += self.counts[corner, level]
            total += self.sums[corner, level]
            for t in range(max(before + 1, 2), min(taken + 1, n)):
                gains = min(total - (taken - t) * floor, above + (t - before) * top)
                allowed = -self.shortfall if 2 * t <= n else self.shortfall - MARGIN
                if not self.of_size[t] + self.of_gains[t] * gains <= allowed:
                    self.failed_size = t
                    return False
        return True
