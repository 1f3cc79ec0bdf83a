"""Proofs that need no enumeration, and so work at any depth.

They rest on the dual of the integer program. Share each object's ln W among its members as prices. If no
association is worth more than its members' prices, no partition is worth more than the present one.
A member's price here is `ln(2k/N) - (its share of chi2/2)`, plus an equal part of what is left.

They are for Gaussian errors. Where objects may move, they rule out only the partitions whose objects are all at rest.
docs/proofs.md derives them.
"""

cimport cython
from libc.math cimport INFINITY, M_PI, cos, fabs, hypot, isnan, log, sin, sqrt
from libc.stdint cimport int64_t, uint8_t

from stream_xmatch._core cimport gaussian, objective
from stream_xmatch._core cimport running_fit as running
from stream_xmatch._core.objective cimport Prior, prior_from
from stream_xmatch._core.records cimport MOVES, TAILED, UNDATED, Fit, Point
from stream_xmatch._core.running_fit cimport RunningFit
from stream_xmatch._core.solve.partition cimport count_exposures, refit, traits_of

import numpy as np

from stream_xmatch._core.records import FIT, POINT


cdef enum:
    SECTORS = 16
    LEVELS = 64

cdef double LEVEL_WIDTH = 0.125
# The directions of the sectors' edges. The last is the first again.
cdef double[SECTORS + 1] EDGE_X = [cos(2 * M_PI / SECTORS * (edge % SECTORS)) for edge in range(SECTORS + 1)]
cdef double[SECTORS + 1] EDGE_Y = [sin(2 * M_PI / SECTORS * (edge % SECTORS)) for edge in range(SECTORS + 1)]


cdef void _sort(double[::1] values, Py_ssize_t start, Py_ssize_t end) noexcept nogil:
    """Shell's sort. On the short runs that are usual here, qsort spends most of its time calling back."""
    cdef Py_ssize_t gap = 1, at
    while gap < (end - start) // 4:
        gap = 3 * gap + 1
    while gap:
        for i in range(start + gap, end):
            value, at = values[i], i
            while at >= start + gap and values[at - gap] > value:
                values[at] = values[at - gap]
                at -= gap
            values[at] = value
        gap //= 3


cdef void _least_sums(double[::1] values, Py_ssize_t size) noexcept nogil:
    """Turns elements 1 to `size` into sums: element t becomes that of the t least."""
    _sort(values, 1, size + 1)
    values[0] = 0
    for t in range(1, size + 1):
        values[t] += values[t - 1]


cdef bint _is_bounded(const Point[::1] members) noexcept nogil:
    cdef int traits = traits_of(members)
    cdef Py_ssize_t undated = 0
    cdef RunningFit sums
    if not traits & MOVES:
        return not traits & TAILED
    running.clear(&sums, traits)
    for i in range(len(members)):
        undated += isnan(members[i].epoch) != 0
        sums.measured += members[i].vx_precision > 0
    # Only a mix of dated and undated members needs the motion fit.
    if 0 < undated < len(members):
        for i in range(len(members)):
            if not isnan(members[i].epoch):
                running.add(&sums, &members[i])
        sums.traits |= UNDATED
        objective.settle(&sums)
    return objective.is_bounded(&sums)


@cython.final
cdef class Bounds:
    """Works on problems of up to `capacity` points."""

    cdef Prior prior
    cdef Fit[::1] fits
    # Element t of these is about any t members of one object.
    cdef double[::1] least_k, least_weak, least_strong  # the least sums of k, and of L's two eigenvalues
    cdef double[::1] gains  # the most that their chi2/2 falls when they get a mean of their own
    cdef double[::1] slack  # the least by which their prices exceed their ln W
    # For each level of gain and each sector, how many members can gain that much there, and their summed gain.
    cdef double[:, ::1] counts, totals
    cdef double strongest_pull  # bounds the length of any members' sum of L (x - mean)

    def __init__(self, Py_ssize_t capacity, prior):
        self.prior = prior_from(prior)
        self.fits = np.empty(capacity, FIT)
        self.least_k, self.least_weak, self.least_strong, self.gains, self.slack = np.empty((5, capacity + 1))
        self.counts, self.totals = np.zeros((2, LEVELS, SECTORS))

    def prices(self, const Point[::1] points, const int64_t[::1] labels):
        """Each detection's price. It leaves the objects in `fits`."""
        cdef double[::1] rest = np.empty(refit(points, labels, self.fits)), prices = np.empty(len(points))
        for label in range(len(rest)):
            fit = &self.fits[label]
            rest[label] = (objective.gaussian_weight(fit, self.prior) - fit.ln_k + fit.chi2 / 2) / fit.n
        for i in range(len(points)):
            prices[i] = points[i].ln_k - gaussian.residual(&self.fits[labels[i]], &points[i]) + rest[labels[i]]
        return prices.base

    def margins(self, const Point[::1] points, const int64_t[::1] bounds, const int64_t[::1] wanted):
        """The margins of some objects, where object i is `points[bounds[i]:bounds[i + 1]]`."""
        cdef double[::1] margins = np.empty(len(wanted))
        with nogil:
            for k in range(len(wanted)):
                margins[k] = self.margin(points[bounds[wanted[k]]:bounds[wanted[k] + 1]])
        return margins.base

    cpdef double margin(self, const Point[::1] members) noexcept nogil:
        """A lower bound on what any cut of one object loses. If it is positive, the object is best left whole."""
        cdef Py_ssize_t n = len(members)
        cdef double two_parts = INFINITY, small_part = INFINITY, large_part = 0
        if n > 1 and not _is_bounded(members):
            return -INFINITY
        if n == 2:
            return self._margin_of_pair(members)
        self._find_slack(members)
        for t in range(1, n // 2 + 1):
            two_parts = min(two_parts, self.slack[t] + self.slack[n - t])
            small_part = min(small_part, self.slack[t])
            large_part = min(large_part, self.slack[n - t])
        if not small_part > 0:
            return -INFINITY
        # Of three or more parts, at most one holds over half of the members.
        return two_parts if n < 2 else min(two_parts, 2 * small_part + large_part)

    cdef double _margin_of_pair(self, const Point[::1] members) noexcept nogil:
        cdef Fit fit = gaussian.empty()
        gaussian.add(&fit, &members[0])
        gaussian.add(&fit, &members[1])
        cdef double weight = objective.gaussian_weight(&fit, self.prior)
        return weight if weight > 0 else -INFINITY

    def separated(self, const Point[::1] points, const int64_t[::1] labels):
        """Whether several objects are proved optimal, each being sound and too far from the others to trade members.

        In an association that beats its prices by the most, each member adds more than its price. That confines
        the mean to a disc around each member. If no two objects' discs meet, it lies within one object.
        """
        if traits_of(points) & TAILED:
            return False
        cdef const double[::1] prices = self.prices(points, labels)
        cdef Py_ssize_t objects = refit(points, labels, self.fits), exposures = count_exposures(points)
        cdef double[::1] reach = np.zeros(objects)
        for i in range(len(points)):
            fit = &self.fits[labels[i]]
            gain = objective.most_gain(&points[i], exposures, self.prior)
            radius = objective.paying_radius(&points[i], gain - prices[i])
            reach[labels[i]] = max(reach[labels[i]], hypot(points[i].x - fit.mx, points[i].y - fit.my) + radius)
        for a in range(objects):
            for b in range(a):
                apart = hypot(self.fits[a].mx - self.fits[b].mx, self.fits[a].my - self.fits[b].my)
                if not apart > reach[a] + reach[b]:
                    return False
        return bool(self.sound(points, labels).all())

    def sound(self, const Point[::1] points, const int64_t[::1] labels):
        """For each object, whether no part of it beats its prices."""
        cdef uint8_t[::1] result = np.zeros(np.max(labels) + 1, bool)
        cdef Point[::1] members = np.empty(len(points), POINT)
        cdef Py_ssize_t size
        for label in range(len(result)):
            size = 0
            for i in range(len(points)):
                if labels[i] == label:
                    members[size] = points[i]
                    size += 1
            if _is_bounded(members[:size]):
                self._find_slack(members[:size])
                result[label] = True
                for t in range(1, size):
                    result[label] &= self.slack[t] >= 0
        return result.base

    cdef void _find_slack(self, const Point[::1] members) noexcept nogil:
        cdef Py_ssize_t n = len(members)
        cdef Fit fit = gaussian.empty()
        if n < 2:
            return
        for i in range(n):
            gaussian.add(&fit, &members[i])
        self._sum_precisions(members)
        self._bound_gains(n, self._tally_gains(members, &fit))

        cdef double whole = objective.cost(n, log(gaussian.determinant(&fit)) / 2, self.prior), counter_pull, gain
        for t in range(1, n):
            # A large subset can move only as far as the few members that it leaves out pull the other way.
            counter_pull = self.gains[n - t] * (self.least_strong[n] - self.least_strong[t])
            counter_pull = min(counter_pull, self.strongest_pull * self.strongest_pull / 2)
            gain = min(self.gains[t], counter_pull / self.least_weak[t])
            self.slack[t] = objective.cost(t, log(self.least_k[t]), self.prior) - <double>t / n * whole - gain

    cdef void _sum_precisions(self, const Point[::1] members) noexcept nogil:
        cdef Py_ssize_t n = len(members)
        cdef bint all_round = True
        for i in range(n):
            weak, strong = gaussian.least_precision(&members[i]), gaussian.greatest_precision(&members[i])
            self.least_weak[i + 1], self.least_strong[i + 1], self.least_k[i + 1] = weak, strong, sqrt(weak * strong)
            all_round &= members[i].lxy == 0 and members[i].lxx == members[i].lyy
        _least_sums(self.least_k, n)
        if all_round:
            for t in range(n + 1):
                self.least_weak[t] = self.least_strong[t] = self.least_k[t]
        else:
            _least_sums(self.least_weak, n)
            _least_sums(self.least_strong, n)

    cdef Py_ssize_t _tally_gains(self, const Point[::1] members, const Fit *fit) noexcept nogil:
        """Counts what each member can gain if the mean moves into each sector. Returns the highest level in use."""
        cdef double[SECTORS + 1] pull, along, side  # for each edge
        cdef double[SECTORS] gains
        cdef double dx, dy, vx, vy, x, y, own, share, most, per_level = 1 / LEVEL_WIDTH
        cdef Py_ssize_t level, top = 0
        cdef bint inside
        for edge in range(SECTORS + 1):
            pull[edge] = 0
        for i in range(len(members)):
            p = &members[i]
            dx, dy = p.x - fit.mx, p.y - fit.my
            vx, vy = p.lxx * dx + p.lxy * dy, p.lxy * dx + p.lyy * dy
            for edge in range(SECTORS + 1):
                x, y = EDGE_X[edge], EDGE_Y[edge]
                own = (vx * x + vy * y + fabs(vx * x + vy * y)) / 2  # its positive part, with no branch
                pull[edge] += own
                along[edge] = own * own / (2 * (p.lxx * x * x + 2 * p.lxy * x * y + p.lyy * y * y))
                side[edge] = dy * x - dx * y
            share = (vx * dx + vy * dy) / 2
            for sector in range(SECTORS):
                inside = (side[sector] >= 0) & (side[sector + 1] <= 0)
                gains[sector] = share if inside else max(along[sector], along[sector + 1])
            for sector in range(SECTORS):
                most = gains[sector]
                level = <Py_ssize_t>(most * per_level) if 0 <= most < LEVELS * LEVEL_WIDTH else LEVELS - 1
                self.counts[level, sector] += 1
                self.totals[level, sector] += most
                top = max(top, level)
        self.strongest_pull = 0
        for edge in range(SECTORS):
            self.strongest_pull = max(self.strongest_pull, pull[edge] / cos(M_PI / SECTORS))
        return top

    cdef void _bound_gains(self, Py_ssize_t n, Py_ssize_t top) noexcept nogil:
        """Fills `gains` from the tally, and empties that.

        The t greatest gains add up to at most t * level + the excess of all over that level, for any level. So a
        histogram serves in place of a sort.
        """
        cdef double[LEVELS] excess
        cdef double[SECTORS] count_above, sum_above
        cdef Py_ssize_t level, highest = min(top + 1, LEVELS - 1)
        for sector in range(SECTORS):
            count_above[sector] = sum_above[sector] = 0
        for level in range(highest, -1, -1):
            excess[level] = 0
            for sector in range(SECTORS):
                count_above[sector] += self.counts[level, sector]
                sum_above[sector] += self.totals[level, sector]
                self.counts[level, sector] = self.totals[level, sector] = 0
                excess[level] = max(excess[level], sum_above[sector] - count_above[sector] * level * LEVEL_WIDTH)
        level = highest
        for t in range(1, n + 1):
            while level > 0 and excess[level - 1] - excess[level] <= t * LEVEL_WIDTH:
                level -= 1
            self.gains[t] = t * level * LEVEL_WIDTH + excess[level]
