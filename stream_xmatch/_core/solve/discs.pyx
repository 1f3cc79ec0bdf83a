"""Finds the discs that overlap. A sweep needs no common radius, where a tree would have to search with the largest.

The sky is cut into zones along one axis, and each zone is swept along another. A disc is in every zone that it touches.
"""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport uint8_t

from stream_xmatch._core.plane cimport Vector, chord
from stream_xmatch._core.records cimport ARCSEC

import numpy as np


cdef enum:
    X, Y, Z

cdef enum:
    ZONE_RADII = 16  # the least height of a zone, in mean radii
    MOST_ZONES = 1 << 14

cdef double ROUNDING = 1e-15

cdef packed struct Disc:
    double x, y, z, radius
    int64_t name
    int64_t start, end  # along the sweep, with the zone in the high bits
    int64_t is_new  # it is in no earlier zone

_DISC = np.dtype([("", "f8")] * 4 + [("", "i8")] * 4)

cdef struct Scale:  # divides an axis into steps
    Py_ssize_t axis
    double low, span
    int64_t steps


cdef inline int64_t _step(Scale scale, double place) noexcept nogil:
    return <int64_t>min(max((place - scale.low) / scale.span * scale.steps, 0.0), scale.steps - 1.0)


cdef Scale _scale(const double[:, :] vectors, Py_ssize_t axis) noexcept nogil:
    cdef double low = INFINITY, high = -INFINITY
    for i in range(vectors.shape[1]):
        low, high = min(low, vectors[axis, i]), max(high, vectors[axis, i])
    return Scale(axis=axis, low=low, span=max(high - low, ROUNDING), steps=1)


cdef Py_ssize_t _line_of_sight(const double[:, :] vectors) noexcept nogil:
    """The axis that spreads the discs out the least."""
    cdef double[3] along = [0, 0, 0]
    cdef Py_ssize_t i = 0
    while i < vectors.shape[1]:
        for axis in range(3):
            along[axis] += vectors[axis, i] * vectors[axis, i]
        i += vectors.shape[1] // 256 + 1
    return X if along[X] >= max(along[Y], along[Z]) else Y if along[Y] >= along[Z] else Z


cdef inline bint _overlap(const Disc *a, const Disc *b) noexcept nogil:
    cdef double dx = a.x - b.x, dy = a.y - b.y, dz = a.z - b.z, reach = a.radius + b.radius
    return dx * dx + dy * dy + dz * dz <= reach * reach


@cython.final
cdef class Sweep:
    """Radii are in arcsec. Discs of different `layers`, which count from 0, never overlap."""

    cdef const double[:, :] vectors
    cdef const double[::1] radii
    cdef Scale across, along
    cdef Disc[::1] discs  # in order of `start`

    def __init__(self, const double[:, :] vectors, radii, layers):
        self.vectors, self.radii = vectors, radii
        sight = _line_of_sight(vectors)
        self.across, self.along = _scale(vectors, (sight + 1) % 3), _scale(vectors, (sight + 2) % 3)
        layer_count = int(layers.max(initial=0)) + 1
        height = ZONE_RADII * ARCSEC * radii.sum() / max(len(radii), 1) + ROUNDING
        self.across.steps = max(1, int(min(self.across.span / height, MOST_ZONES // layer_count)))
        name_bits = len(radii).bit_length()
        self.along.steps = 1 << min(62 - name_bits - (layer_count * int(self.across.steps)).bit_length(), 50)
        # With the name in the low bits, a plain sort does it.
        keys = self._keys(layers, name_bits)
        keys.sort()
        self._fill(keys, name_bits)

    cdef inline int64_t _edge(self, Scale scale, Py_ssize_t name, double side) noexcept nogil:
        return _step(scale, self.vectors[scale.axis, name] + side * (self.radii[name] * ARCSEC + ROUNDING))

    cdef _keys(self, const int64_t[::1] layers, int name_bits):
        cdef Py_ssize_t count = 0
        cdef int64_t start, zone
        with nogil:
            for name in range(len(layers)):
                count += self._edge(self.across, name, 1) - self._edge(self.across, name, -1) + 1
        cdef int64_t[::1] keys = np.empty(count, np.int64)
        with nogil:
            for name in range(len(layers)):
                start = self._edge(self.along, name, -1)
                for zone in range(self._edge(self.across, name, -1), self._edge(self.across, name, 1) + 1):
                    count -= 1
                    keys[count] = ((layers[name] * self.across.steps + zone) * self.along.steps + start) << name_bits
                    keys[count] |= name
        return keys.base

    cdef _fill(self, const int64_t[::1] keys, int name_bits):
        cdef int64_t name, start, zone_start
        self.discs = np.empty(len(keys), _DISC)
        with nogil:
            # The loop that misses the cache is kept short, so that many misses overlap.
            for i in range(len(keys)):
                disc, name = &self.discs[i], keys[i] & ((<int64_t>1 << name_bits) - 1)
                disc.x, disc.y, disc.z = self.vectors[X, name], self.vectors[Y, name], self.vectors[Z, name]
                disc.radius, disc.name = self.radii[name] * ARCSEC, name
            for i in range(len(keys)):
                disc, start = &self.discs[i], keys[i] >> name_bits
                zone_start = start & ~(self.along.steps - 1)
                disc.start = start
                disc.end = zone_start + _step(self.along, (&disc.x)[self.along.axis] + (disc.radius + ROUNDING))
                first_zone = _step(self.across, (&disc.x)[self.across.axis] - (disc.radius + ROUNDING))
                disc.is_new = start // self.along.steps % self.across.steps == first_zone

    def run(self, const uint8_t[::1] wanted, int64_t most, int64_t[:, ::1] pairs):
        """Writes as many pairs with a wanted disc as fit, at most `most` for each disc in each zone.

        Returns the number found, each disc's connected group, and the highest among each disc and those it overlaps.
        """
        cdef int64_t[::1] group = np.arange(len(wanted)), highest = np.arange(len(wanted))
        cdef Py_ssize_t found = 0, limit
        with nogil:
            for i in range(len(self.discs)):
                disc, limit = &self.discs[i], found + most
                for j in range(i + 1, len(self.discs)):
                    other = &self.discs[j]
                    if other.start > disc.end:
                        break
                    if not (disc.is_new or other.is_new) or not _overlap(disc, other):
                        continue
                    a, b = disc.name, other.name
                    unite(group, a, b)
                    highest[a], highest[b] = max(highest[a], b), max(highest[b], a)
                    if (wanted[a] or wanted[b]) and found < limit:
                        if found < len(pairs):
                            pairs[found, 0], pairs[found, 1] = a, b
                        found += 1
            flatten(group)
        return found, group.base, highest.base


cdef inline Vector _column(const double[:, :] vectors, Py_ssize_t i) noexcept nogil:
    return Vector(vectors[X, i], vectors[Y, i], vectors[Z, i])


def capped_groups(const int64_t[:, ::1] pairs, const double[:, :] vectors, Py_ssize_t cap, double span):
    """Joins the pairs in order, unless a group would get over `cap` nodes, or reach `span` radians from its root."""
    cdef Py_ssize_t size = vectors.shape[1]
    cdef int64_t[::1] group = np.arange(size), count = np.ones(size, np.int64)
    cdef double[::1] reach = np.zeros(size)
    for i in range(len(pairs)):
        a, b = root(group, pairs[i, 0]), root(group, pairs[i, 1])
        farthest = chord(_column(vectors, a), _column(vectors, b)) + reach[b]
        if a != b and count[a] + count[b] <= cap and farthest <= span:
            group[b], reach[a] = a, max(reach[a], farthest)
            count[a] += count[b]
    flatten(group)
    return group.base
