"""Reads our own Avro events and answers without making Python objects: to write them as JSON, or with less in them.

It follows the steps that `steps.py` makes of the schema, and checks every read against the end of the event.
"""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

import numpy as np
import orjson

from stream_xmatch._base.errors import StoreError


cpdef enum Code:  # A step is (code, a, b). The text from a to b is that of the steps' literals.
    LITERAL  # JSON has the text from a to b here
    LONG, FLOAT, DOUBLE, STRING
    BOOLEAN, ENUM  # of a symbols; the next a steps are their literals
    OPTIONAL  # if it is null, take the next step's literal and go on at a
    LIST  # if it is empty, go on at a
    NEXT  # item: take the next step's literal and go back to a. A list or a map has one block
    END
    UNION  # of a branches; the next a steps jump to them
    JUMP  # to a

cdef enum:  # what a pass does
    MEASURE, WRITE_JSON, DROP_LISTS, DROP_REST

cdef enum:
    LONGEST_NUMBER = 25  # as text, with a comma
    DEEPEST = 2  # of lists inside lists
    SPARE = 32  # bytes beyond each text, so that a short copy may take a fixed length


@cython.final
cdef class Transcoder:
    cdef const int64_t[:, ::1] steps
    cdef const uint8_t[::1] literals, data, real_texts
    cdef const int64_t[::1] bounds
    cdef double[::1] reals  # every floating-point number, in order
    cdef uint8_t[::1] out
    cdef int64_t[::1] out_bounds
    cdef Py_ssize_t at, end, size, real_count, real_at
    cdef bint damaged

    def __init__(self, steps, literals, data, bounds):
        self.steps, self.literals, self.data, self.bounds = steps, literals + bytes(SPARE), data, bounds
        self.out_bounds = np.zeros(len(bounds), np.int64)

    def as_json_lines(self):
        """The lines, and where each starts. orjson spells the numbers, so they are those that it would write."""
        self.reals = np.empty(len(self.data) // 4 + 1)
        self._run(MEASURE)
        reals = self.reals.base[:self.real_count]
        self.real_texts = orjson.dumps(reals, option=orjson.OPT_SERIALIZE_NUMPY)
        self.out, self.real_at = np.empty(self.size + len(self.real_texts) + SPARE, np.uint8), 1
        self._run(WRITE_JSON)
        return self.out.base[:self.size], self.out_bounds.base

    def without_lists(self):
        """The same events with every list empty, and where each starts."""
        self.out = np.empty(len(self.data) + SPARE, np.uint8)
        self._run(DROP_LISTS)
        return self.out.base[:self.size], self.out_bounds.base

    def without_the_rest(self):
        """The same events without the fields that the steps do not cover, and where each starts."""
        self.out = np.empty(len(self.data) + SPARE, np.uint8)
        self._run(DROP_REST)
        return self.out.base[:self.size], self.out_bounds.base

    cdef _run(self, int task):
        self.size = 0
        with nogil:
            for event in range(len(self.bounds) - 1):
                if not self.damaged:
                    self._event(event, task)
                    self.out_bounds[event + 1] = self.size
        if self.damaged:
            raise StoreError("the outbox is damaged: an event does not follow its schema")

    cdef void _event(self, Py_ssize_t event, int task) noexcept nogil:
        cdef Py_ssize_t step = 0, copied
        cdef Py_ssize_t depth = 0
        cdef int64_t code, a, number
        cdef int64_t[DEEPEST + 1] items  # still to come, in each list that it is inside
        self.at, self.end = self.bounds[event], self.bounds[event + 1]
        self.damaged = not (self.end <= len(self.data) and 0 <= self.at <= self.end)
        copied = self.at
        while not self.damaged:
            code, a = self.steps[step, 0], self.steps[step, 1]
            step += 1
            if code == LITERAL:
                self._literal(step - 1, task)
            elif code == FLOAT or code == DOUBLE:
                self._real(code == FLOAT, task)
            elif code == STRING:
                self._string(task)
            elif code == LONG:
                self._whole(self._long(), task)
            elif code == ENUM or code == BOOLEAN:
                number = self._long() if code == ENUM else self._byte()
                self.damaged |= not 0 <= number < a
                self._literal(step + number * (not self.damaged), task)
                step += a
            elif code == OPTIONAL:
                number = self._byte()
                if number == 0:
                    self._literal(step, task)
                    step = a
                else:
                    self.damaged |= number != 2  # the second branch, zigzag coded
                    step += 1
            elif code == LIST:
                if task == DROP_LISTS:
                    self._copy(copied, self.at)
                items[depth] = self._long()
                self.damaged |= items[depth] < 0 or depth == DEEPEST
                if items[depth]:
                    depth += 1
                else:
                    step, copied = a, self.at - 1
            elif code == NEXT:
                items[depth - 1] -= 1
                if items[depth - 1]:
                    self._literal(step, task)
                    step = a
                else:
                    self.damaged |= self._byte() != 0
                    step, copied, depth = step + 1, self.at - 1, depth - 1
            elif code == UNION:
                number = self._long()
                self.damaged |= not 0 <= number < a
                step += number
            elif code == JUMP:
                step = a
            else:
                self.damaged = self.at != self.end and task != DROP_REST
                if task in (DROP_LISTS, DROP_REST):
                    self._copy(copied if task == DROP_LISTS else self.bounds[event], self.at)
                return

    cdef inline bint _has(self, int64_t size) noexcept nogil:
        self.damaged |= not 0 <= size <= self.end - self.at
        return not self.damaged

    cdef inline uint8_t _byte(self) noexcept nogil:
        if not self._has(1):
            return 0
        self.at += 1
        return self.data[self.at - 1]

    cdef inline int64_t _long(self) noexcept nogil:
        cdef uint64_t zigzag = 0
        cdef int shift
        for shift in range(0, 64, 7):
            byte = self._byte()
            zigzag |= <uint64_t>(byte & 127) << shift
            if byte < 128:
                break
        return <int64_t>(zigzag >> 1) ^ -<int64_t>(zigzag & 1)

    cdef inline void _put(self, uint8_t byte) noexcept nogil:
        self.out[self.size] = byte
        self.size += 1

    cdef inline void _copy(self, Py_ssize_t start, Py_ssize_t end) noexcept nogil:
        if end > start:
            self.size += end - start
            # Going by the last byte lets a build with bounds checks see an overrun.
            memcpy(&self.out[self.size - 1] - (end - start - 1), &self.data[start], end - start)

    cdef inline void _literal(self, Py_ssize_t step, int task) noexcept nogil:
        cdef Py_ssize_t start = self.steps[step, 1], size = self.steps[step, 2] - start
        if task == WRITE_JSON:
            for piece in range((size + SPARE - 1) // SPARE):
                done = piece * SPARE
                memcpy(&self.out[self.size + done + SPARE - 1] - (SPARE - 1), &self.literals[start + done], SPARE)
        if task in (MEASURE, WRITE_JSON):
            self.size += size

    cdef inline void _real(self, bint single, int task) noexcept nogil:
        cdef float narrow
        cdef Py_ssize_t size = 4 if single else 8
        if not self._has(size):
            return
        if task == MEASURE:
            if single:
                memcpy(&narrow, &self.data[self.at], 4)
                self.reals[self.real_count] = narrow
            else:
                memcpy(&self.reals[self.real_count], &self.data[self.at], 8)
            self.real_count += 1
        elif task == WRITE_JSON:
            self._next_real_text()
        self.at += size

    cdef inline void _next_real_text(self) noexcept nogil:
        cdef Py_ssize_t start = self.real_at, size = 1
        while self.real_texts[start + size] != c"," and self.real_texts[start + size] != c"]":
            size += 1
        self.size, self.real_at = self.size + size, start + size + 1
        memcpy(&self.out[self.size - 1] - (size - 1), &self.real_texts[start], size)

    cdef inline void _whole(self, int64_t value, int task) noexcept nogil:
        cdef uint8_t[LONGEST_NUMBER] digits
        cdef Py_ssize_t count = 0
        cdef uint64_t rest = -<uint64_t>value if value < 0 else <uint64_t>value
        if task == MEASURE:
            self.size += LONGEST_NUMBER
        elif task == WRITE_JSON:
            if value < 0:
                self._put(c"-")
            while rest or not count:
                digits[count] = c"0" + rest % 10
                count, rest = count + 1, rest // 10
            while count:
                count -= 1
                self._put(digits[count])

    cdef inline void _string(self, int task) noexcept nogil:
        """Without its quotes."""
        cdef int64_t size = self._long()
        cdef bint plain = True
        if not self._has(size):
            return
        self.at += size
        if task in (DROP_LISTS, DROP_REST):
            return
        for i in range(self.at - size, self.at):
            plain &= (self.data[i] >= 32) & (self.data[i] != c'"') & (self.data[i] != c"\\")
        if task == MEASURE:
            self.size += size if plain else 6 * size
        elif plain:
            self._copy(self.at - size, self.at)
        else:
            for i in range(self.at - size, self.at):
                self._escaped(self.data[i])

    cdef void _escaped(self, uint8_t byte) noexcept nogil:
        cdef const char *special = b'"\\\b\f\n\r\t'
        cdef const char *letters = b'"\\bfnrt'
        cdef const char *digits = b"0123456789abcdef"
        for k in range(7):
            if byte == special[k]:
                self._put(c"\\")
                self._put(letters[k])
                return
        if byte >= 32:
            self._put(byte)
            return
        self._put(c"\\")
        self._put(c"u")
        for shift in range(12, -1, -4):
            self._put(digits[byte >> shift & 15])
