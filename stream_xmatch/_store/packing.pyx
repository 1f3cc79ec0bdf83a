"""Records as values. A value leaves off the end of its records as far as that is zero in all of them.

So a store pays only for the fields that it uses, and new ones can be added to the end of a record. One that is no
longer than in format 1 is stored just as it was then. Any other value ends in a byte that gives its records' length.
"""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, memset

import numpy as np

from stream_xmatch._base.arrays import order_by, runs
from stream_xmatch._base.errors import StoreError
from stream_xmatch._core.records import OBJECT, ROW


cdef enum:
    WORD = 8  # lengths count these bytes
    OBJECT_AT = 8  # where a row has its object's id

_FORMAT_1_WORDS = {ROW: 13, OBJECT: 20}


cdef _words(records):
    return records.view(np.uint64).reshape(len(records), records.itemsize // WORD)


def pack_groups(records, group, among=None):
    """The distinct groups in order, and each one's value. `group` goes with `among`, if that is given."""
    order = order_by(group)
    starts = runs(group[order])
    cdef const int64_t[::1] bounds = starts, rows = order if among is None else among[order]
    cdef const uint64_t[:, ::1] words = _words(records)
    cdef Py_ssize_t least = _FORMAT_1_WORDS[records.dtype], length, count
    cdef char *out
    values = []
    for i in range(len(bounds) - 1):
        length, count = least, bounds[i + 1] - bounds[i]
        for k in range(bounds[i], bounds[i + 1]):
            for word in range(length, words.shape[1]):
                if words[rows[k], word]:
                    length = word + 1
        value = PyBytes_FromStringAndSize(NULL, count * length * WORD + (length > least))
        out = PyBytes_AS_STRING(value)
        for k in range(count):
            memcpy(out + k * length * WORD, &words[rows[bounds[i] + k], 0], length * WORD)
        if length > least:
            out[count * length * WORD] = length
        values.append(value)
    return group[order[starts[:len(starts) - 1]]], values


cdef Py_ssize_t _length(bytes value, Py_ssize_t least, Py_ssize_t most) except -1:
    cdef Py_ssize_t size = len(value), length = <uint8_t>PyBytes_AS_STRING(value)[size - 1] if size & 1 else least
    if not least <= length <= most:
        raise StoreError("the store holds records of an unknown length; it is damaged, or needs a newer stream-xmatch")
    if (size & ~1) % (length * WORD):
        raise StoreError("the store is damaged: a value ends inside a record")
    return length


def unpack(list values, dtype, const uint8_t[::1] wanted=None):
    """The records of all the values, in a fresh array, and how many each gave.

    Of rows, `wanted` keeps only those whose object's id, modulo its length, is marked in it. That is a power of two.
    """
    cdef Py_ssize_t least = _FORMAT_1_WORDS[dtype], most = dtype.itemsize // WORD, room = 0, used = 0, length
    cdef int64_t[::1] counts = np.zeros(len(values), np.int64)
    cdef const char *record
    cdef uint64_t object_id
    cdef bytes value
    for value in values:
        room += len(value) // (_length(value, least, most) * WORD)
    records = np.empty(room, dtype)
    cdef uint64_t[:, ::1] words = _words(records)
    for i in range(len(values)):
        value = values[i]
        length = _length(value, least, most)
        for k in range(len(value) // (length * WORD)):
            record = PyBytes_AS_STRING(value) + k * length * WORD
            if wanted is not None:
                memcpy(&object_id, record + OBJECT_AT, WORD)
                if not wanted[object_id & (len(wanted) - 1)]:
                    continue
            memcpy(&words[used, 0], record, length * WORD)
            memset(&words[used, 0] + length, 0, (most - length) * WORD)
            used += 1
            counts[i] += 1
    return records[:used], counts.base
