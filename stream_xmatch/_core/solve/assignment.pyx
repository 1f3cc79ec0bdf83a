"""The best assignment of one exposure's detections to objects, and how sure each choice is.

Objects take at most one detection each, so the gains are independent and this is exact given the other exposures.
It runs millions of times on a few detections each, where the call alone into a library would cost too much.
"""

cimport cython
from libc.math cimport INFINITY, exp

from stream_xmatch._base.hashing cimport scramble_one, spread_one
from stream_xmatch._core.objective cimport NEGLIGIBLE

import numpy as np


cdef enum:
    UNSEEN, REACHED, SETTLED


cdef inline double _odds_of(double gain) noexcept nogil:
    return exp(min(gain, 500.0))


@cython.final
cdef class Assignment:
    """For each exposure in turn: `begin`, `offer` each detection its objects, and `solve`."""

    def __init__(self, Py_ssize_t detections, Py_ssize_t objects):
        self.offers, self.choice = np.empty((2, detections), np.int64)
        self.offered_object = np.empty((detections, OFFERS), np.int64)
        self.offered_gain = np.empty((detections, OFFERS))
        self.gain, self.sharpness = np.empty(detections), np.ones(detections)
        self.holder = np.full(objects, -1)
        self.price, self.envy, self.cost, self.via_gain = np.zeros((4, objects))
        self.reached, self.via = np.empty((2, objects), np.int64)
        self.state = np.zeros(objects, np.uint8)

    cpdef void begin(self, Py_ssize_t size, int64_t first) noexcept nogil:
        self._release()
        self.size, self.first = size, first
        for detection in range(size):
            self.offers[detection], self.choice[detection], self.gain[detection] = 0, -1, 0

    cdef void _release(self) noexcept nogil:
        for detection in range(self.size):
            obj = self.choice[detection]
            if obj >= 0:
                self.holder[obj], self.price[obj], self.envy[obj] = -1, 0, 0
            self.choice[detection], self.gain[detection] = -1, 0

    cdef double _keenness(self, Py_ssize_t detection, int64_t obj, double gain) noexcept nogil:
        """The gain, with ties broken differently for each detection, so that they do not all keep the same offers."""
        return gain + (scramble_one(spread_one(self.first + detection) ^ obj) >> 40) * 1e-15

    cpdef void offer(self, Py_ssize_t detection, int64_t obj, double gain) noexcept nogil:
        cdef Py_ssize_t at = self.offers[detection]
        cdef double least, keenness
        if not gain > NEGLIGIBLE:
            return
        if at < OFFERS:
            self.offers[detection] += 1
        else:
            least = self._keenness(detection, obj, gain)
            for k in range(OFFERS):
                if self.offered_gain[detection, k] < least + 1e-8:
                    keenness = self._keenness(
                        detection, self.offered_object[detection, k], self.offered_gain[detection, k]
                    )
                    if keenness < least:
                        at, least = k, keenness
        if at < OFFERS:
            self.offered_object[detection, at], self.offered_gain[detection, at] = obj, gain

    cdef void hold(self, Py_ssize_t detection, int64_t obj, double gain) noexcept nogil:
        self.choice[detection], self.gain[detection], self.holder[obj] = obj, gain, detection

    cdef bint is_settled(self) noexcept nogil:
        """Whether each detection holds its best offer, so that `solve` can do no better."""
        for detection in range(self.size):
            if not self.gain[detection] >= 0:
                return False
            for k in range(self.offers[detection]):
                if self.offered_gain[detection, k] > self.gain[detection]:
                    return False
        return True

    cdef double total(self) noexcept nogil:
        cdef double total = 0
        for detection in range(self.size):
            total += self.gain[detection]
        return total

    cpdef void solve(self) noexcept nogil:
        """Maximises the summed gain, from nothing, by shortest augmenting paths."""
        self._release()
        for detection in range(self.size):
            self._augment(detection)

    cdef void _reach_from(self, Py_ssize_t detection, double cost) noexcept nogil:
        cdef double onward
        for k in range(self.offers[detection]):
            obj = self.offered_object[detection, k]
            if self.state[obj] == UNSEEN:
                self.reached[self.reached_count] = obj
                self.reached_count += 1
                self.state[obj], self.cost[obj] = REACHED, INFINITY
            onward = cost + self.price[obj] - self.offered_gain[detection, k]
            if self.state[obj] == REACHED and onward < self.cost[obj]:
                self.cost[obj], self.via[obj], self.via_gain[obj] = onward, detection, self.offered_gain[detection, k]

    cdef int64_t _nearest(self, double limit) noexcept nogil:
        """The cheapest object that is reached and not settled, or -1 if none costs less than `limit`."""
        cdef int64_t nearest = -1
        for k in range(self.reached_count):
            obj = self.reached[k]
            if self.state[obj] == REACHED and self.cost[obj] < limit:
                nearest, limit = obj, self.cost[obj]
        return nearest

    cdef void _augment(self, Py_ssize_t start) noexcept nogil:
        """Places one more detection, by Dijkstra's search. A path ends at a free object, or leaves a detection out."""
        cdef Py_ssize_t detection = start, left_out = start
        cdef int64_t obj, end = -1
        cdef double cost = 0, best = 0
        self.reached_count = 0
        while True:
            self._reach_from(detection, cost)
            obj = self._nearest(best)
            if obj < 0:
                break
            if self.holder[obj] < 0:
                best, end = self.cost[obj], obj
                break
            self.state[obj], detection = SETTLED, self.holder[obj]
            cost = self.cost[obj] + self.gain[detection] - self.price[obj]
            if cost < best:
                best, left_out = cost, detection

        for k in range(self.reached_count):
            obj = self.reached[k]
            if self.state[obj] == SETTLED:
                self.price[obj] += best - self.cost[obj]
            self.state[obj] = UNSEEN

        if end < 0:
            end = self.choice[left_out]
            self.choice[left_out], self.gain[left_out] = -1, 0
        while end >= 0:
            detection = self.via[end]
            obj = self.choice[detection]
            self.hold(detection, end, self.via_gain[end])
            end = obj

    cdef void score(self, Score[::1] scores, Py_ssize_t first) noexcept nogil:
        """Writes each choice's odds against each alternative, letting one other detection move in reply."""
        for detection in range(self.size):
            for k in range(self.offers[detection]):
                obj = self.offered_object[detection, k]
                if self.holder[obj] >= 0:
                    self.envy[obj] = max(self.envy[obj], self.offered_gain[detection, k] - self.gain[detection])
        for detection in range(self.size):
            scores[first + detection] = self._odds(detection)

    cdef double _fallback(self, Py_ssize_t detection, int64_t vacated) noexcept nogil:
        """The best that a detection can do once it loses its object."""
        cdef double best = 0
        for k in range(self.offers[detection]):
            obj = self.offered_object[detection, k]
            if obj == vacated or self.holder[obj] < 0:
                best = max(best, self.offered_gain[detection, k])
        return best

    cdef Score _odds(self, Py_ssize_t detection) noexcept nogil:
        cdef int64_t own = self.choice[detection], runner_up = -1
        cdef double envy = self.envy[own] if own >= 0 else 0
        cdef double top = _odds_of(envy - self.gain[detection]) if own >= 0 else 0  # of standing alone
        cdef double total = 1 + top, reply, odds
        for k in range(self.offers[detection]):
            obj = self.offered_object[detection, k]
            if obj == own:
                continue
            rival = self.holder[obj]
            reply = envy if rival < 0 else self._fallback(rival, own) - self.gain[rival]
            change = self.offered_gain[detection, k] - self.gain[detection] + reply
            odds = _odds_of(self.sharpness[detection] * change)
            total += odds
            if odds > top:
                top, runner_up = odds, obj
        return Score(probability=1 / total, runner_up_probability=top / total, runner_up=runner_up)
