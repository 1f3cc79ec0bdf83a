"""The loops behind links.py."""

from libc.stdint cimport uint8_t

from stream_xmatch._model.plane cimport Vector, chord

import numpy as np


cdef enum:  # the columns of a table of discs; the last two are along the sweep
    X, Y, Z, RADIUS, START, END


cdef inline bint _overlap(const double[:, ::1] discs, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    cdef double dx = discs[i, X] - discs[j, X], dy = discs[i, Y] - discs[j, Y], dz = discs[i, Z] - discs[j, Z]
    cdef double reach = discs[i, RADIUS] + discs[j, RADIUS]
    return dx * dx + dy * dy + dz * dz <= reach * reach


def sorted_discs(const double[:, :] vectors, const double[::1] radius, starts, double slack):
    """The table that `sweep` takes, and the disc in each of its rows. `starts` is where each begins along the sweep."""
    order = np.argsort(starts)
    cdef const int64_t[::1] names = order
    cdef const double[::1] start = starts
    cdef double[:, ::1] discs = np.empty((len(names), END + 1))
    for i in range(len(names)):
        name = names[i]
        discs[i, X], discs[i, Y], discs[i, Z] = vectors[X, name], vectors[Y, name], vectors[Z, name]
        discs[i, RADIUS], discs[i, START] = radius[name], start[name]
        discs[i, END] = start[name] + 2 * radius[name] + slack
    return discs.base, order


def sweep(
    const double[:, ::1] discs,
    const int64_t[::1] names,
    const uint8_t[::1] wanted,
    int64_t most,
    int64_t[:, ::1] pairs,
):
    """Finds the overlaps of discs that are in order of START. Everything else goes by their `names`.

    It writes as many pairs with a wanted disc as fit, at most `most` for each disc. Returns the number found, each
    disc's connected group, and the highest name among each disc and those that it overlaps.
    """
    cdef int64_t[::1] group = np.arange(len(discs)), highest = np.arange(len(discs))
    cdef Py_ssize_t found = 0, limit
    with nogil:
        for i in range(len(discs)):
            limit = found + most
            for j in range(i + 1, len(discs)):
                if discs[j, START] > discs[i, END]:
                    break
                if not _overlap(discs, i, j):
                    continue
                a, b = names[i], names[j]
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
