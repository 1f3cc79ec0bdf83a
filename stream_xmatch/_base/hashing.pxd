"""The multiplicative hash. Stored fingerprints and the owners of tiles depend on its values, so it can never change."""

from libc.stdint cimport int64_t, uint64_t


cdef inline int64_t spread_one(int64_t number) noexcept nogil:
    return <int64_t>(<uint64_t>number * 0x2545F4914F6CDD1DULL)


cdef inline int64_t scramble_one(int64_t number) noexcept nogil:
    cdef int64_t mixed = spread_one(number)
    return spread_one(mixed ^ (mixed >> 29))
