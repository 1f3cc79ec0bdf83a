"""The loop that runs a program over Avro records. It checks every read against the end of the data.

A library would decode every field into a Python object. Of an alert's hundreds, we want about ten.
"""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t

import numpy as np

from stream_xmatch._base.limits import MAX_NESTING


cpdef enum Code:  # A step is (code, a, b). For a value, `a` is the slot that keeps it, or -1.
    SKIP  # a bytes
    OPTIONAL  # a union with null, of which branch a takes b bytes
    LONG, FLOAT, DOUBLE, BOOLEAN, STRING
    WORD, LETTER  # a text starts in slot a, and gains the byte b
    UNION  # a branches; the next a steps are jumps to them
    JUMP  # to a
    LOOP  # an array or map starts; its REPEAT is at a
    REPEAT  # back to a for each item
    ITEM  # values go to a new row from here on
    OWN  # and to the record's own row again
    ENOUGH  # nothing further is wanted
    END
    OPTIONALS  # a such unions with null first, as most of an alert's fields are. Each size is four bits of b

cpdef enum Status:
    DONE, TRUNCATED, CORRUPT, NEEDS_ROWS, NEEDS_TEXT

cpdef enum Kind:  # of a kept value. Text is kept as its start in `text`, shifted left by 32, plus its length.
    ABSENT, WHOLE, SINGLE, REAL, TEXT


@cython.final
cdef class Walker:
    """Appends a row for each record and each wanted item. The last column of `values` is the record's own row."""

    cdef public Py_ssize_t rows, text_bytes  # in use
    cdef int64_t[:, ::1] values
    cdef uint8_t[:, ::1] kinds
    cdef uint8_t[::1] text
    cdef const uint8_t[::1] data
    cdef Py_ssize_t at, end  # in `data`; `at` never passes `end`
    cdef Py_ssize_t row  # that values go to
    # For each open array or map, the items left in its block, and where the last one began.
    cdef int64_t[::1] items_left, item_start

    def __init__(self, values, kinds, text):
        self.items_left, self.item_start = np.zeros((2, MAX_NESTING + 1), np.int64)
        self.write_to(values, kinds, text)

    def write_to(self, int64_t[:, ::1] values, uint8_t[:, ::1] kinds, uint8_t[::1] text):
        self.values, self.kinds, self.text = values, kinds, text

    def walk(
        self,
        const int64_t[:, ::1] steps,
        const uint8_t[::1] data,
        Py_ssize_t start,
        Py_ssize_t end,
        Py_ssize_t records,
        bint stop_early,
    ):
        """Returns a Status, as a number. Unless that is DONE, it has added nothing."""
        if not 0 <= start <= end <= len(data):
            raise ValueError(f"bytes {start} to {end} are not within the {len(data)} given")
        cdef Py_ssize_t rows = self.rows, text_bytes = self.text_bytes
        cdef Status status = DONE
        self.data, self.at, self.end = data, start, end
        with nogil:
            while records > 0 and status == DONE:
                status = self._record(steps, stop_early)
                records -= 1
        self.data = None
        if status == DONE and self.at != end:
            status = CORRUPT
        if status != DONE:
            self.rows, self.text_bytes = rows, text_bytes
        return <int>status

    cdef Status _record(self, const int64_t[:, ::1] steps, bint stop_early) noexcept nogil:
        cdef Py_ssize_t own = self.rows, step = 0, loop = -1
        cdef int64_t code, a, number = 0
        cdef Status status = self._new_row(own)
        while status == DONE:
            code, a = steps[step, 0], steps[step, 1]
            step += 1
            if code == OPTIONALS:
                status = self._optionals(a, steps[step - 1, 2])
            elif code == OPTIONAL:
                status = self._optional(a, steps[step - 1, 2])
            elif code == JUMP:
                step = a
            elif code == FLOAT:
                status = self._fixed(4, a, SINGLE)
            elif code == DOUBLE:
                status = self._fixed(8, a, REAL)
            elif code == BOOLEAN:
                status = self._fixed(1, a, WHOLE)
            elif code == SKIP:
                status = self._skip(a)
            elif code == STRING:
                status = self._string(a)
            elif code == LONG:
                status = self._long(&number)
                self._keep(a, number, WHOLE)
            elif code == UNION:
                status = self._long(&number)
                if 0 <= number < a:
                    step = steps[step + number, 1]
                elif status == DONE:
                    status = CORRUPT
            elif code == LOOP:
                loop += 1
                self.items_left[loop], self.item_start[loop], step = 0, -1, a
            elif code == REPEAT:
                if self.items_left[loop] == 0:
                    status = self._block(&self.items_left[loop])
                if self.items_left[loop] == 0:
                    loop -= 1
                elif self.item_start[loop] == self.at:
                    # The last item took no bytes, so the rest of its block take none, however many they claim to be.
                    self.items_left[loop], self.item_start[loop], step = 0, -1, step - 1
                else:
                    self.items_left[loop] -= 1
                    self.item_start[loop], step = self.at, a
            elif code == WORD:
                self._keep(a, self.text_bytes << 32, TEXT)
            elif code == LETTER:
                status = self._letter(a, steps[step - 1, 2])
            elif code == ITEM:
                status = self._new_row(own)
            elif code == OWN:
                self.row = own
            elif code == ENOUGH and stop_early:
                self.at = self.end
                break
            elif code == END:
                break
        return status

    cdef inline Status _new_row(self, Py_ssize_t own) noexcept nogil:
        if self.rows == len(self.kinds):
            return NEEDS_ROWS
        self.row = self.rows
        self.rows += 1
        self.values[self.row, self.kinds.shape[1]] = own
        for slot in range(self.kinds.shape[1]):
            self.kinds[self.row, slot] = ABSENT
        return DONE

    cdef inline void _keep(self, int64_t slot, int64_t value, Kind kind) noexcept nogil:
        if slot >= 0:
            self.values[self.row, slot], self.kinds[self.row, slot] = value, kind

    cdef inline Status _skip(self, int64_t size) noexcept nogil:
        if size > self.end - self.at:
            return TRUNCATED
        self.at += size
        return DONE

    cdef inline Status _optional(self, int64_t filled_branch, int64_t size) noexcept nogil:
        if self.at == self.end:
            return TRUNCATED
        cdef uint8_t branch = self.data[self.at]
        if branch != 0 and branch != 2:
            return CORRUPT
        return self._skip(1 + size if branch == 2 * filled_branch else 1)

    cdef inline Status _optionals(self, int64_t count, int64_t sizes) noexcept nogil:
        cdef Py_ssize_t at = self.at
        cdef Status status = DONE
        if 9 * count > self.end - at:  # near the end, each read needs its own check
            while sizes and status == DONE:
                status, sizes = self._optional(1, sizes & 15), sizes >> 4
            return status
        while sizes:
            if self.data[at] == 2:
                at += 1 + (sizes & 15)
            elif self.data[at] == 0:
                at += 1
            else:
                return CORRUPT
            sizes >>= 4
        self.at = at
        return DONE

    cdef inline Status _fixed(self, Py_ssize_t size, int64_t slot, Kind kind) noexcept nogil:
        cdef uint64_t bits = 0
        if slot >= 0 and size <= self.end - self.at:
            for i in range(size):
                bits |= <uint64_t>self.data[self.at + i] << 8 * i
            self._keep(slot, <int64_t>bits, kind)
        return self._skip(size)

    cdef inline Status _long(self, int64_t *number) noexcept nogil:
        cdef uint64_t zigzag = 0
        cdef int shift
        for shift in range(0, 64, 7):
            if self.at == self.end:
                return TRUNCATED
            byte = self.data[self.at]
            self.at += 1
            zigzag |= <uint64_t>(byte & 127) << shift
            if byte < 128:
                number[0] = <int64_t>(zigzag >> 1) ^ -<int64_t>(zigzag & 1)
                return DONE
        return CORRUPT

    cdef inline Status _string(self, int64_t slot) noexcept nogil:
        cdef int64_t size = 0
        cdef Status status = self._long(&size)
        if status != DONE:
            return status
        if size < 0:
            return CORRUPT
        if slot >= 0 and size <= self.end - self.at:
            if size > len(self.text) - self.text_bytes:
                return NEEDS_TEXT
            self._keep(slot, self.text_bytes << 32 | size, TEXT)
            for i in range(size):
                self.text[self.text_bytes + i] = self.data[self.at + i]
            self.text_bytes += size
        return self._skip(size)

    cdef inline Status _letter(self, int64_t slot, int64_t byte) noexcept nogil:
        if self.text_bytes == len(self.text):
            return NEEDS_TEXT
        self.text[self.text_bytes] = <uint8_t>byte
        self.text_bytes += 1
        self.values[self.row, slot] += 1
        return DONE

    cdef inline Status _block(self, int64_t *items) noexcept nogil:
        """Reads how many items the next block of an array or map has."""
        cdef int64_t count = 0, size = 0
        cdef Status status = self._long(&count)
        if status == DONE and count < 0:  # the block's size in bytes follows
            status = CORRUPT if count < -(<int64_t>1 << 62) else self._long(&size)
        if status == DONE:
            items[0] = -count if count < 0 else count
        return status
