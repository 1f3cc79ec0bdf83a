"""Places new detections on objects' summaries alone, an exposure at a time, without reading history."""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int64_t
from libc.string cimport memset

from stream_xmatch._core cimport objective
from stream_xmatch._core cimport running_fit as running
from stream_xmatch._core.objective cimport Prior, prior_from, prior_of
from stream_xmatch._core.plane cimport Plane, direction, plane_at
from stream_xmatch._core.points cimport project
from stream_xmatch._core.records cimport MOVES, RECENT_EXPOSURES, TAILED, UNDATED, Point, Score, Sky, Summary
from stream_xmatch._core.summary cimport anchor, cover, cover_fit, hold_exposure, load, restart, save
from stream_xmatch._core.running_fit cimport RunningFit
from stream_xmatch._core.solve.assignment cimport Assignment

import numpy as np

from stream_xmatch._base.arrays import runs
from stream_xmatch._core.records import OBJECT, SCORE


# The reread credit that one detection adds to its object. An object is re-solved from its history once its credit
# reaches its number of detections. So these are the most past detections that a new one can cause to be read.
cdef enum:
    DOUBTFUL = 30
    DISPLACED = 60

cdef double CALM = 3, CALM_WITH_TAILS = 1.5  # there a reading renews no proof
cdef double OUTLIER = 4.5  # half of chi2 at 3 sigma, which 1.1% of true members exceed


cdef inline double _margin_after(const Summary *obj, const Point *point, double gain, Prior prior) noexcept nogil:
    """A cut either takes the new member alone, or is an old cut whose best part it joins."""
    cdef double most = max(0.0, objective.most_gain(point, obj.n - 1, prior))
    return min(gain, obj.margin + gain - most) - 1e-5  # it is stored in single precision


cdef inline double _credit(double gain, double wished, double surprise, double chance, int traits) noexcept nogil:
    if wished > gain + 3 or surprise > 3 * OUTLIER:
        return DISPLACED
    if wished > gain or surprise > 1.5 * OUTLIER or chance < 0.99:
        return DOUBTFUL
    return CALM_WITH_TAILS if traits & TAILED else CALM


@cython.final
cdef class _Inserter:
    cdef Prior prior
    cdef Summary[::1] objects
    cdef Py_ssize_t used  # slots
    cdef const Sky[::1] sky
    cdef const int64_t[::1] bundle_of, link_bounds, link_nodes, older
    cdef int64_t[::1] newest, next_born  # objects born in a bundle hang from it in a list
    cdef Assignment assignment
    cdef double[::1] wished  # each detection's best gain, if every object had room for it
    cdef int64_t[::1] owner
    cdef Score[::1] scores
    cdef Py_ssize_t extended, outliers

    def __init__(self, objects, sky, bundle_of, links, older, prior, Py_ssize_t widest):
        room = np.empty(len(objects) + len(sky), OBJECT)
        room[:len(objects)].view(np.uint8)[:] = objects.view(np.uint8)
        self.prior, self.objects, self.used = prior_from(prior), room, len(objects)
        self.sky, self.bundle_of, self.older = sky, bundle_of, older
        self.link_bounds, self.link_nodes = links.bounds, links.node
        self.newest, self.next_born = np.full(len(links.bounds) - 1, -1), np.full(len(room), -1)
        self.assignment, self.wished = Assignment(widest, len(room)), np.empty(widest)
        self.owner, self.scores = np.empty(len(sky), np.int64), np.empty(len(sky), SCORE)

    cdef void place_exposure(self, Py_ssize_t first, Py_ssize_t end) noexcept nogil:
        self.assignment.begin(end - first, first)
        for row in range(first, end):
            self._collect_offers(row, row - first)
        self.assignment.solve()
        self.assignment.score(self.scores, first)
        for row in range(first, end):
            self._settle(row, row - first)

    cdef void _collect_offers(self, Py_ssize_t row, Py_ssize_t detection) noexcept nogil:
        cdef Py_ssize_t bundle = self.bundle_of[row], bundles = len(self.newest)
        cdef int64_t node, slot
        self.wished[detection], self.assignment.sharpness[detection] = 0, 1
        for link in range(self.link_bounds[bundle], self.link_bounds[bundle + 1]):
            node = self.link_nodes[link]
            slot = self.newest[node] if node < bundles else node - bundles
            while slot >= 0:
                if self.objects[slot].n > 0:
                    self._consider(row, detection, slot)
                slot = self.next_born[slot]

    cdef inline void _consider(self, Py_ssize_t row, Py_ssize_t detection, int64_t slot) noexcept nogil:
        cdef Plane plane = plane_at(anchor(&self.objects[slot]))
        cdef Point point = project(&self.sky[row], &plane)
        cdef RunningFit sums
        load(&self.objects[slot], &sums)
        point = objective.as_member(&sums, &point)
        cdef double gain = objective.gain(&sums, &point, prior_of(&self.objects[slot], self.prior))
        if gain > self.wished[detection]:
            self.wished[detection], self.assignment.sharpness[detection] = gain, objective.sharpness(&sums)
        if gain > objective.NEGLIGIBLE and not self._holds(slot, point.exposure):
            self.assignment.offer(detection, slot, gain)

    cdef bint _holds(self, int64_t slot, int64_t exposure) noexcept nogil:
        cdef int64_t behind = self.objects[slot].last_exposure - exposure
        if behind < RECENT_EXPOSURES:
            return behind >= 0 and (self.objects[slot].recent >> behind) & 1
        cdef int64_t key = slot << 32 | exposure
        cdef Py_ssize_t low = 0, high = len(self.older), middle
        while low < high:
            middle = (low + high) // 2
            if self.older[middle] < key:
                low = middle + 1
            else:
                high = middle
        return low < len(self.older) and self.older[low] == key

    cdef int64_t _found_object(self, Py_ssize_t row) noexcept nogil:
        cdef int64_t slot = self.used, bundle = self.bundle_of[row]
        self.used += 1
        memset(&self.objects[slot], 0, sizeof(Summary))
        restart(&self.objects[slot], direction(&self.sky[row]))
        self.objects[slot].margin = INFINITY
        self.next_born[slot], self.newest[bundle] = self.newest[bundle], slot
        return slot

    cdef void _settle(self, Py_ssize_t row, Py_ssize_t detection) noexcept nogil:
        cdef int64_t slot = self.assignment.choice[detection]
        if slot < 0:
            slot = self._found_object(row)
        cdef Summary *obj = &self.objects[slot]
        cdef Plane plane = plane_at(anchor(obj))
        cdef Point point = project(&self.sky[row], &plane)
        cdef RunningFit sums
        load(obj, &sums)
        cdef double gain = self.assignment.gain[detection], wished = self.wished[detection]
        cdef double surprise = objective.surprise(&sums, &point) if obj.n else 0
        cdef bint was_moving = sums.fitted.moving
        cdef Prior prior = prior_of(obj, self.prior)
        cdef double at_rest = gain
        if obj.n and (sums.traits | point.traits) & MOVES:
            at_rest = objective.gaussian_gain(&sums.fit, &point, prior)
        point = objective.as_member(&sums, &point)
        running.add(&sums, &point)
        objective.settle(&sums)
        if obj.n > 0:
            if self.assignment.offers[detection] == 1 and wished <= gain:
                self.extended += 1
                self.outliers += surprise > OUTLIER
            if objective.is_bounded(&sums) and not (was_moving and sums.traits & UNDATED):
                obj.margin = _margin_after(obj, &point, at_rest, prior)
            else:
                obj.margin = -INFINITY
        obj.credit += _credit(gain, wished, surprise, self.scores[row].probability, sums.traits)
        if sums.fitted.moving and not was_moving:
            obj.credit += DISPLACED  # its track may lead to pieces of it
        save(obj, &sums)
        cover(obj, &self.sky[row])
        cover_fit(obj, &sums)
        hold_exposure(obj, point.exposure)
        self.owner[row] = slot


def insert(objects, sky, bundle_of, links, older, prior):
    """Gives each detection of `sky`, which is in order of exposure, to an object or to a new one.

    `older` lists, sorted, `slot << 32 | exposure` for what objects hold beyond their recent exposures.
    Returns a copy of the objects with the new ones after them, each detection's slot and score, the number that
    joined an object with no rival, and how many of those were outliers.
    """
    cdef const int64_t[::1] exposures = runs(sky["exposure"])
    cdef _Inserter inserter = _Inserter(objects, sky, bundle_of, links, older, prior, np.diff(exposures).max(initial=0))
    with nogil:
        for i in range(len(exposures) - 1):
            inserter.place_exposure(exposures[i], exposures[i + 1])
    extended = inserter.objects.base[:inserter.used]
    return extended, inserter.owner.base, inserter.scores.base, inserter.extended, inserter.outliers
