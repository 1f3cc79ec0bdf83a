"""Gathers detections of like radius that fall into one small cube."""

from libc.math cimport floor, frexp, ldexp
from libc.stdint cimport int64_t, uint64_t

from stream_xmatch._base.hashing cimport spread_one
from stream_xmatch._core.plane cimport Vector, chord, direction
from stream_xmatch._core.records cimport ARCSEC, Sky

import numpy as np

from stream_xmatch._base import limits


cdef int64_t PILE_SOURCES = limits.PILE_SOURCES


cdef inline int64_t _mixed(int64_t key, double place) noexcept nogil:
    return spread_one(key ^ (key >> 31) ^ <int64_t>floor(place))


cdef inline int64_t _cube(const Sky *sky) noexcept nogil:
    """A hash of it. Cubes that share one make a wide bundle, which is slow but right."""
    cdef int scale
    frexp(sky.radius, &scale)
    cdef double per_side = ldexp(2 / ARCSEC, -scale)
    return _mixed(_mixed(_mixed(spread_one(scale), sky.x * per_side), sky.y * per_side), sky.z * per_side)


cdef Py_ssize_t _number(const Sky[::1] sky, int64_t[::1] of) except -1:
    """Gives each cube a number, in order of first use, through a hash table. Returns how many there are."""
    cdef int bits = (2 * len(sky) + 1).bit_length()
    cdef int64_t[::1] table = np.full(1 << bits, -1), cubes = np.empty(len(sky), np.int64)
    cdef Py_ssize_t count = 0, at
    with nogil:
        for i in range(len(sky)):
            of[i] = _cube(&sky[i])
        for i in range(len(sky)):
            at = <uint64_t>of[i] >> (64 - bits)
            while table[at] >= 0 and cubes[table[at]] != of[i]:
                at = (at + 1) & (len(table) - 1)
            if table[at] < 0:
                table[at], cubes[count] = count, of[i]
                count += 1
            of[i] = table[at]
    return count


def bundle(const Sky[::1] sky):
    """The fields of `links.Bundles`."""
    cdef int64_t[::1] of = np.empty(len(sky), np.int64)
    cdef Py_ssize_t count = _number(sky, of)
    cdef double[:, ::1] centre = np.empty((3, count))
    cdef double[::1] extent = np.zeros(count), radius = np.zeros(count)
    cdef int64_t[::1] first = np.empty(count, np.int64), last = np.empty(count, np.int64)
    cdef int64_t[::1] sources = np.zeros(count, np.int64), of_last = np.zeros(count, np.int64)
    cdef int64_t[::1] piled = np.zeros(count, np.int64)
    with nogil:
        for i in range(len(sky)):
            own, b = &sky[i], of[i]
            if not sources[b]:
                centre[0, b], centre[1, b], centre[2, b] = own.x, own.y, own.z
                first[b] = last[b] = own.exposure
            apart = chord(direction(own), Vector(centre[0, b], centre[1, b], centre[2, b])) / ARCSEC
            extent[b], radius[b] = max(extent[b], apart), max(radius[b], apart + own.radius)
            of_last[b] = of_last[b] + 1 if own.exposure == last[b] else 1
            last[b], sources[b] = own.exposure, max(sources[b], of_last[b])
            piled[b] += of_last[b] > PILE_SOURCES
    return of.base, centre.base, extent.base, radius.base, first.base, last.base, sources.base, piled.base
