"""Numbers that look random and are the same in every run."""

import numpy as np


def spread(const int64_t[:] numbers):
    """One round, which mixes only the high bits of each result well."""
    cdef int64_t[::1] result = np.empty(len(numbers), np.int64)
    for i in range(len(numbers)):
        result[i] = spread_one(numbers[i])
    return result.base


def scramble(const int64_t[:] numbers):
    """Two rounds, so that results keep no pattern of their numbers."""
    cdef int64_t[::1] result = np.empty(len(numbers), np.int64)
    for i in range(len(numbers)):
        result[i] = scramble_one(numbers[i])
    return result.base
