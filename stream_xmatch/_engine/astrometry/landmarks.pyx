"""A rough and quick picture of where the sources are, which looks much farther than the errors say that it should.

An exposure's offset and a survey's errors are both measured against it, since the matcher sees only what they allow.
"""

cimport cython
from libc.math cimport INFINITY, floor, isnan, log
from libc.stdint cimport int64_t, uint64_t

from stream_xmatch._base.hashing cimport scramble_one, spread_one
from stream_xmatch._core cimport objective
from stream_xmatch._core cimport running_fit as running
from stream_xmatch._core.plane cimport Plane, Vector, direction, dot, epoch_of, minus, plane_at, unproject
from stream_xmatch._core.records cimport ARCSEC, TIMED, Sky, Summary, Vote
from stream_xmatch._core.running_fit cimport MotionFit, Offset, RunningFit
from stream_xmatch._core.solve.assignment cimport Assignment
from stream_xmatch._core.summary cimport anchor, load

import numpy as np

from stream_xmatch._base.arrays import runs
from stream_xmatch._core.records import VOTE


cpdef enum:
    VOTES = 4  # of each detection, for its nearest landmarks

cdef enum:
    MOST_NEAR = 512  # landmarks that one detection looks at

cdef double PATCH_ARCSEC = 60
cdef double JOINING_SIGMAS = 6  # for a landmark of one detection. One of many reaches farther.

cdef packed struct Landmark:
    double x, y, z, variance  # at `epoch`, on each axis
    double epoch, east_speed, north_speed, speed_variance
    int64_t cube, next  # in its list of the hash table
    int64_t count, last_row, last_exposure

_LANDMARK = np.dtype([("", "f8")] * 8 + [("", "i8")] * 5)


cdef inline int64_t _cube(double x, double y, double z) noexcept nogil:
    return spread_one(spread_one(spread_one(<int64_t>floor(x)) + <int64_t>floor(y)) + <int64_t>floor(z))


def patches(const double[:, :] vectors):
    """For each unit vector, the number of its patch of a square arcminute. Those look random, and are not negative."""
    cdef int64_t[::1] result = np.empty(vectors.shape[1], np.int64)
    cdef double scale = 1 / (PATCH_ARCSEC * ARCSEC)
    with nogil:
        for i in range(len(result)):
            cube = _cube(vectors[0, i] * scale + 0.5, vectors[1, i] * scale + 0.5, vectors[2, i] * scale + 0.5)
            result[i] = <uint64_t>scramble_one(cube) >> 1
    return result.base


cdef inline double _variance(const Sky *sky) noexcept nogil:
    return (sky.lxx + sky.lyy) / (2 * (sky.lxx * sky.lyy - sky.lxy * sky.lxy))


cdef inline double _misfit(const Vote *vote) noexcept nogil:
    return (vote.x * vote.x + vote.y * vote.y) / vote.variance


@cython.final
cdef class Landmarks:
    """Room for `capacity` sources, which are seen from up to `radius_arcsec` away."""

    cdef Landmark[::1] marks
    cdef int64_t[::1] table
    cdef Py_ssize_t used
    cdef int shift
    cdef double radius, per_side
    cdef Vote[MOST_NEAR] near  # those that `_look_around` found

    def __init__(self, Py_ssize_t capacity, double radius_arcsec):
        bits = (4 * capacity + 1).bit_length()
        self.marks, self.table, self.shift = np.empty(capacity, _LANDMARK), np.full(1 << bits, -1), 64 - bits
        self.radius, self.per_side = radius_arcsec, 1 / (2 * radius_arcsec * ARCSEC)

    cdef Landmark *_found(self, Vector place, double variance) noexcept nogil:
        mark = &self.marks[self.used]
        mark.x, mark.y, mark.z, mark.variance = place.x, place.y, place.z, variance
        mark.epoch = mark.east_speed = mark.north_speed = mark.speed_variance = 0
        mark.count, mark.last_row, mark.last_exposure = 1, -1, -1
        mark.cube = _cube(place.x * self.per_side, place.y * self.per_side, place.z * self.per_side)
        at = <uint64_t>mark.cube >> self.shift
        mark.next, self.table[at] = self.table[at], self.used
        self.used += 1
        return mark

    def add_objects(self, const Summary[::1] objects, const int64_t[::1] slots):
        """Each moves under the widest prior. A motion that all share would otherwise pass for exposures' offsets."""
        cdef RunningFit sums
        cdef MotionFit free
        cdef Plane plane
        cdef Offset at
        with nogil:
            for i in range(len(slots)):
                load(&objects[slots[i]], &sums)
                plane, at = plane_at(anchor(&objects[slots[i]])), running.position(&sums, running.mean_epoch(&sums))
                variance = running.position_variance(&sums, running.mean_epoch(&sums)) * sums.fitted.variance
                mark = self._found(unproject(at.x, at.y, &plane), variance)
                mark.count = sums.fit.n
                if objective.may_move(&sums) and sums.traits & TIMED:
                    free = objective.in_motion(&sums, objective.SPEEDS - 1)
                    mark.epoch, mark.speed_variance = running.mean_epoch(&sums), free.speed_variance
                    mark.east_speed, mark.north_speed = free.vx, free.vy

    cdef inline Vote _vote(self, const Sky *sky, const Plane *plane, int64_t number) noexcept nogil:
        mark = &self.marks[number]
        cdef Vector apart = minus(plane.origin, Vector(mark.x, mark.y, mark.z))
        cdef double x = dot(apart, plane.east) / ARCSEC, y = dot(apart, plane.north) / ARCSEC
        cdef double variance = _variance(sky) + mark.variance, years = epoch_of(sky.mjd) - mark.epoch
        if sky.vx_err > 0 and not isnan(years):
            x, y = x - sky.vx * years, y - sky.vy * years
            variance += sky.vx_err * sky.vy_err * years * years
        elif not isnan(years):
            x, y = x - mark.east_speed * years, y - mark.north_speed * years
            variance += mark.speed_variance * years * years
        return Vote(x=x, y=y, variance=variance, landmark=number)

    cdef Py_ssize_t _look_around(self, const Sky *sky) noexcept nogil:
        """Fills `near`, and returns how many there are. A cube is twice the radius wide, so eight hold them all."""
        cdef Plane plane = plane_at(direction(sky))
        cdef double x = sky.x * self.per_side - 0.5, y = sky.y * self.per_side - 0.5, z = sky.z * self.per_side - 0.5
        cdef double reach = self.radius * ARCSEC
        cdef Py_ssize_t count = 0
        cdef Vector apart
        for corner in range(8):
            cube = _cube(x + (corner & 1), y + (corner >> 1 & 1), z + (corner >> 2))
            number = self.table[<uint64_t>cube >> self.shift]
            while number >= 0 and count < MOST_NEAR:
                mark = &self.marks[number]
                apart = minus(plane.origin, Vector(mark.x, mark.y, mark.z))
                if mark.cube == cube and dot(apart, apart) <= reach * reach:
                    self.near[count] = self._vote(sky, &plane, number)
                    count += 1
                number = mark.next
        return count

    def votes(self, const Sky[::1] sky):
        """VOTE records of shape (detections, VOTES), the nearest first. One that is left over lies at the radius."""
        cdef Vote[:, ::1] votes = np.empty((len(sky), VOTES), VOTE)
        cdef Py_ssize_t at
        with nogil:
            for i in range(len(sky)):
                for k in range(VOTES):
                    votes[i, k] = Vote(x=self.radius, y=0, variance=INFINITY, landmark=-1)
                for k in range(self._look_around(&sky[i])):
                    at = VOTES
                    while at and _is_nearer(&self.near[k], &votes[i, at - 1]):
                        at -= 1
                        if at + 1 < VOTES:
                            votes[i, at + 1] = votes[i, at]
                    if at < VOTES:
                        votes[i, at] = self.near[k]
        return votes.base

    cdef inline double _appeal(self, const Vote *vote) noexcept nogil:
        """Heavy tails and a preference for the well observed keep an outlier from drawing others after it."""
        cdef double limit = 4 + JOINING_SIGMAS * JOINING_SIGMAS
        return 3 * log(limit / (4 + _misfit(vote))) + log(self.marks[vote.landmark].count)

    cdef int64_t _best_free(self, const Sky *sky) noexcept nogil:
        cdef int64_t best = -1
        cdef double most = -INFINITY
        for k in range(self._look_around(sky)):
            if self.marks[self.near[k].landmark].last_exposure != sky.exposure and self._appeal(&self.near[k]) > most:
                best, most = self.near[k].landmark, self._appeal(&self.near[k])
        return best

    cdef void _join(self, const Sky *sky, int64_t number) noexcept nogil:
        cdef Plane plane = plane_at(direction(sky))
        cdef Vote vote = self._vote(sky, &plane, number)
        mark = &self.marks[number]
        cdef double share = 1 if sky.vx_err > 0 else mark.variance / vote.variance
        cdef Vector moved = unproject(share * vote.x, share * vote.y, &plane)
        mark.x, mark.y, mark.z = mark.x + moved.x - sky.x, mark.y + moved.y - sky.y, mark.z + moved.z - sky.z
        mark.variance, mark.count = mark.variance * (1 - share), mark.count + 1

    def absorb(self, detections):
        """Takes in SKY records that are in order of exposure. Each joins a landmark or founds one.

        Returns three numbers for each: its landmark; its partner, which is the last of the detections that went to that
        landmark or else to the likeliest that its exposure left free, or -1; and how many landmarks it saw.
        """
        cdef const Sky[::1] sky = detections
        cdef const int64_t[::1] bounds = runs(detections["exposure"])
        cdef Assignment assignment = Assignment(np.diff(bounds).max(initial=0), len(self.marks))
        cdef int64_t[:, ::1] result = np.empty((3, len(sky)), np.int64)
        cdef int64_t[::1] chosen = result[0], partner = result[1], seen = result[2]
        with nogil:
            for exposure in range(len(bounds) - 1):
                first, end = bounds[exposure], bounds[exposure + 1]
                assignment.begin(end - first, first)
                for i in range(first, end):
                    seen[i] = self._look_around(&sky[i])
                    for k in range(seen[i]):
                        if _misfit(&self.near[k]) < 400:
                            assignment.offer(i - first, self.near[k].landmark, self._appeal(&self.near[k]))
                assignment.solve()
                for i in range(first, end):
                    chosen[i] = assignment.choice[i - first]
                    if chosen[i] >= 0:
                        partner[i] = self.marks[chosen[i]].last_row
                        self._join(&sky[i], chosen[i])
                        self._note(&sky[i], i, chosen[i])
                for i in range(first, end):
                    if chosen[i] < 0:
                        free = self._best_free(&sky[i]) if seen[i] else -1
                        partner[i], chosen[i] = self.marks[free].last_row if free >= 0 else -1, self.used
                        self._found(direction(&sky[i]), _variance(&sky[i])).epoch = epoch_of(sky[i].mjd)
                        self._note(&sky[i], i, chosen[i])
        return result.base

    cdef inline void _note(self, const Sky *sky, Py_ssize_t row, int64_t number) noexcept nogil:
        mark = &self.marks[number]
        mark.last_row, mark.last_exposure = row, sky.exposure
        if sky.vx_err > 0:  # it quotes a motion, and knows best
            mark.x, mark.y, mark.z, mark.variance = sky.x, sky.y, sky.z, _variance(sky)
            mark.epoch, mark.east_speed, mark.north_speed = epoch_of(sky.mjd), sky.vx, sky.vy
            mark.speed_variance = sky.vx_err * sky.vy_err


cdef inline bint _is_nearer(const Vote *a, const Vote *b) noexcept nogil:
    return b.landmark < 0 or a.x * a.x + a.y * a.y < b.x * b.x + b.y * b.y
