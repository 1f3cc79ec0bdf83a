"""Writes association events as Avro, straight from arrays. Tests hold it to `schemas/association_event.avsc`."""

cimport cython
from libc.math cimport NAN, isnan, sqrt
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

from stream_xmatch._core.records cimport BAND_BYTES, Description, Row, Sky, Summary

import numpy as np

from stream_xmatch._base.arrays import offsets
from stream_xmatch._core import detections, photometry, records
from stream_xmatch._core.proofs import PROOFS


cpdef enum EventType:
    CREATED, UPDATED, MERGED

cdef enum:
    ENTRIES_PER_EVENT = 500  # a larger change goes out as several versions, so that none outgrows a Kafka message
    # The most that each takes, apart from text.
    EVENT_BYTES = 340
    ENTRY_BYTES = 512

cdef enum:  # an event's lists
    ADDED, REMOVED, RESCORED, POINTS

cdef int TAI = detections.TAI, DUPLICATE = records.DUPLICATE, HAS_ALIAS = records.HAS_ALIAS
cdef int PROVED = records.PROVED, SOLAR = records.SOLAR | records.BODY, NO_ID = records.NO_ID
cdef unsigned KINDS = photometry.DIFFERENCE | photometry.TOTAL, FORCED = photometry.FORCED, FLAGGED = photometry.FLAGGED
cdef unsigned HAS_MIDDLE = photometry.HAS_MIDDLE, COUNTS = photometry.COUNTS

cdef packed struct Change:  # encode.CHANGE
    int64_t slot, type, members, added, removed, rescored, split_from, merged_into, proof, points

cdef packed struct Entry:  # encode.ENTRY
    int64_t row, other, survey, id, exposure_id, alias, corrected


cdef inline int64_t _event_count(const Change *change) noexcept nogil:
    cdef int64_t entries = change.added + change.removed + change.rescored + change.points
    return max(1, (entries + ENTRIES_PER_EVENT - 1) // ENTRIES_PER_EVENT)


def event_counts(const Change[::1] changes):
    """How many events each change takes."""
    cdef int64_t[::1] counts = np.empty(len(changes), np.int64)
    for i in range(len(changes)):
        counts[i] = _event_count(&changes[i])
    return counts.base


@cython.final
cdef class _Output:
    """Avro's primitive types. A union's first branch is null."""

    cdef uint8_t[::1] data
    cdef Py_ssize_t size

    cdef inline void byte(self, uint8_t value) noexcept nogil:
        self.data[self.size] = value
        self.size += 1

    cdef inline void raw(self, const void *source, Py_ssize_t size) noexcept nogil:
        self.size += size
        # Going by the last byte lets a build with bounds checks see an overrun.
        memcpy(&self.data[self.size - 1] - (size - 1), source, size)

    cdef inline void integer(self, int64_t value) noexcept nogil:
        cdef uint64_t rest = (<uint64_t>value << 1) ^ <uint64_t>(value >> 63)
        while rest > 127:
            self.byte(rest & 127 | 128)
            rest >>= 7
        self.byte(rest)

    cdef inline void single(self, float value) noexcept nogil:
        self.raw(&value, 4)

    cdef inline void real(self, double value) noexcept nogil:
        self.raw(&value, 8)

    cdef inline bint present(self, bint is_present) noexcept nogil:
        self.byte(2 if is_present else 0)
        return is_present

    cdef void decimal(self, int64_t value) noexcept nogil:
        """An integer as a string."""
        cdef uint8_t[20] text
        cdef Py_ssize_t start = 20
        cdef uint64_t rest = -<uint64_t>value if value < 0 else <uint64_t>value
        while rest or start == 20:
            start -= 1
            text[start] = c"0" + rest % 10
            rest //= 10
        if value < 0:
            start -= 1
            text[start] = c"-"
        self.integer(20 - start)
        self.raw(&text[start], 20 - start)

    cdef inline void object_or_null(self, int64_t object_id) noexcept nogil:
        if self.present(object_id > 0):
            self.decimal(object_id)

    cdef inline void real_or_null(self, double value) noexcept nogil:
        if self.present(not isnan(value)):
            self.real(value)

    cdef inline void single_or_null(self, double value) noexcept nogil:
        if self.present(not isnan(value)):
            self.single(value)

    cdef inline void time_or_null(self, int64_t milliseconds) noexcept nogil:
        if self.present(milliseconds >= 0):
            self.integer(milliseconds)


@cython.final
cdef class _EventWriter:
    cdef _Output out
    cdef int64_t[::1] bounds
    cdef Py_ssize_t events, entries_used, proof_texts, kind_texts
    cdef Py_ssize_t[4] lists  # the entries at which those of the present event begin
    cdef const Entry[::1] entries
    cdef const Row[::1] rows
    cdef const Sky[::1] sky
    cdef const uint8_t[::1] text
    cdef const int64_t[::1] text_bounds
    cdef int64_t step, first_sequence, received_at_ms, decided_at_ms
    cdef bint counts

    def __init__(self, Py_ssize_t events, entries, stamp):
        self.entries, self.rows, self.sky = entries.items, entries.rows, entries.sky
        self.step, self.first_sequence, self.counts = stamp.step, stamp.first_sequence, stamp.counts
        self.received_at_ms, self.decided_at_ms = stamp.times_ms or (-1, -1)
        text, self.proof_texts = [*entries.text, *map(str.encode, PROOFS)], len(entries.text)
        self.kind_texts = len(text)
        text += [(kind or "").encode() for kind in photometry.FLUX_KINDS]
        lengths = np.array([*map(len, text), 0])  # the last stands for no text
        self.text, self.text_bounds = b"".join(text), offsets(lengths)
        times = {"survey": 4, "id": 4, "exposure_id": 3, "alias": 3}  # that an entry may spell each out
        text_bytes = sum([count * lengths[entries.items[name]].sum() for name, count in times.items()])
        self.out, self.bounds = _Output(), np.zeros(events + 1, np.int64)
        self.out.data = np.empty(events * EVENT_BYTES + len(self.entries) * ENTRY_BYTES + text_bytes, np.uint8)

    cdef void change(self, const Change *change, const Summary *obj, const Description *description) noexcept nogil:
        cdef int64_t pieces = _event_count(change), members = change.members, kind, room, count
        cdef int64_t[4] left = [change.added, change.removed, change.rescored, change.points]
        for piece in range(pieces):
            kind = change.type if piece == (0 if change.type == CREATED else pieces - 1) else <int64_t>UPDATED
            self.out.integer(kind)
            self.out.decimal(obj.id)
            self.out.integer(obj.version - pieces + 1 + piece)
            self.out.integer(self.step)
            self.out.integer(self.first_sequence + self.events * self.counts)
            room = ENTRIES_PER_EVENT
            for which in range(4):
                self.lists[which] = self.entries_used
                count = min(left[which], room)
                if which == POINTS:
                    self.entries_used += count
                else:
                    self.entry_list(which, count)
                left[which] -= count
                room -= count
                members += count if which == ADDED else -count if which == REMOVED else 0
            self.out.object_or_null(change.split_from if kind == CREATED else 0)
            self.out.object_or_null(change.merged_into if kind == MERGED else 0)
            self.summary(obj, description, members)
            self.out.time_or_null(self.received_at_ms)
            self.out.time_or_null(self.decided_at_ms)
            self.motion_and_densities(description)
            self.photometry_list()
            self.out.present(True)
            self.name(0, self.proof_texts + change.proof)
            self.point_list()
            self.corrected_list()
            self.events += 1
            self.bounds[self.events] = self.out.size

    cdef void entry_list(self, int which, int64_t count) noexcept nogil:
        if count:
            self.out.integer(count)
        for _ in range(count):
            entry = &self.entries[self.entries_used]
            row = &self.rows[entry.row]
            self.entries_used += 1
            self.name(0, entry.survey)
            self.name(row.id, entry.id)
            if which == ADDED:
                self.detection(entry, row)
                self.out.integer(row.flags & TAI != 0)
                self.score(row)
                self.out.object_or_null(entry.other)
            elif which == REMOVED and entry.other:
                self.out.decimal(entry.other)
            elif which == REMOVED:
                self.out.integer(0)  # an empty text
            else:
                self.score(row)
        self.out.integer(0)

    cdef inline void name(self, int64_t number, int64_t text) noexcept nogil:
        if text < 0:
            self.out.decimal(number)
            return
        cdef int64_t start = self.text_bounds[text], size = self.text_bounds[text + 1] - start
        self.out.integer(size)
        if size:
            self.out.raw(&self.text[start], size)

    cdef void detection(self, const Entry *entry, const Row *row) noexcept nogil:
        cdef const Sky *sky = &self.sky[entry.row]
        cdef double det = sky.lxx * sky.lyy - sky.lxy * sky.lxy
        self.name(row.exposure_id, entry.exposure_id)
        if self.out.present(row.flags & HAS_ALIAS != 0):
            self.name(row.alias, entry.alias)
        self.out.real(row.ra)
        self.out.real(row.dec)
        self.out.single(sqrt(sky.lyy / det))
        self.out.single(sqrt(sky.lxx / det))
        self.out.single(0.0 - sky.lxy / sqrt(sky.lxx * sky.lyy))
        self.out.real_or_null(row.mjd)

    cdef void corrected_list(self) noexcept nogil:
        cdef Py_ssize_t count = 0
        for i in range(self.lists[RESCORED], self.lists[POINTS]):
            count += self.entries[i].corrected
        if count:
            self.out.integer(count)
            for i in range(self.lists[RESCORED], self.lists[POINTS]):
                entry = &self.entries[i]
                if entry.corrected:
                    self.name(0, entry.survey)
                    self.name(self.rows[entry.row].id, entry.id)
                    self.detection(entry, &self.rows[entry.row])
        self.out.integer(0)

    cdef void score(self, const Row *row) noexcept nogil:
        self.out.single(row.probability)
        self.out.object_or_null(row.runner_up)
        self.out.single(row.runner_up_probability)
        self.out.byte(row.flags & DUPLICATE != 0)

    cdef void summary(self, const Summary *obj, const Description *description, int64_t members) noexcept nogil:
        self.out.real(description.ra)
        self.out.real(description.dec)
        self.out.single(description.ra_err)
        self.out.single(description.dec_err)
        self.out.single(description.corr)
        self.out.integer(members)
        self.out.integer(obj.n)
        self.out.real_or_null(obj.first_mjd)
        self.out.real_or_null(obj.last_mjd)
        self.out.real(description.ln_bayes)
        self.out.real(description.ln_weight)
        self.out.real(description.chi2)
        self.out.byte(obj.flags & PROVED != 0)
        self.out.integer(obj.path)
        self.out.byte(obj.flags & SOLAR != 0)

    cdef void motion_and_densities(self, const Description *description) noexcept nogil:
        self.out.real_or_null(description.pmra)
        self.out.real_or_null(description.pmdec)
        self.out.single_or_null(description.pmra_err)
        self.out.single_or_null(description.pmdec_err)
        self.out.real_or_null(description.ref_mjd)
        self.out.single_or_null(description.object_density)
        self.out.single_or_null(description.pair_density)

    cdef inline bint stays(self, Py_ssize_t entry) noexcept nogil:
        return not self.lists[REMOVED] <= entry < self.lists[RESCORED]

    cdef inline bint has_photometry(self, Py_ssize_t entry) noexcept nogil:
        cdef const Row *row = &self.rows[self.entries[entry].row]
        return (row.flux_err != 0 or row.band[0] != 0) and self.stays(entry) and entry < self.lists[POINTS]

    cdef inline bint is_point(self, Py_ssize_t entry) noexcept nogil:
        cdef const Row *row = &self.rows[self.entries[entry].row]
        if entry >= self.lists[POINTS]:
            return True
        return (row.flux_err != 0 or row.flux != 0 or row.marks != 0) and self.stays(entry)

    cdef void photometry_list(self) noexcept nogil:
        cdef Py_ssize_t count = 0
        for i in range(self.lists[ADDED], self.entries_used):
            count += self.has_photometry(i)
        if count:
            self.out.integer(count)
            for i in range(self.lists[ADDED], self.entries_used):
                if self.has_photometry(i):
                    self.photometry_entry(&self.entries[i], &self.rows[self.entries[i].row])
        self.out.integer(0)

    cdef void photometry_entry(self, const Entry *entry, const Row *row) noexcept nogil:
        self.name(0, entry.survey)
        self.name(row.id, entry.id)
        self.brightness(row)

    cdef void point_list(self) noexcept nogil:
        cdef Py_ssize_t count = 0
        for i in range(self.lists[ADDED], self.entries_used):
            count += self.is_point(i)
        if count:
            self.out.integer(count)
            for i in range(self.lists[ADDED], self.entries_used):
                if self.is_point(i):
                    self.point(&self.entries[i], &self.rows[self.entries[i].row], i < self.lists[POINTS])
        self.out.integer(0)

    cdef void point(self, const Entry *entry, const Row *row, bint is_detection) noexcept nogil:
        self.name(0, entry.survey)
        self.out.byte(is_detection)
        if self.out.present(not row.flags & NO_ID):
            self.name(row.id, entry.id)
        self.name(row.exposure_id, entry.exposure_id)
        if self.out.present(row.flags & HAS_ALIAS != 0):
            self.name(row.alias, entry.alias)
        self.out.real_or_null(row.mjd)
        self.out.real_or_null(row.mjd + <double>row.middle / 86400 if row.marks & HAS_MIDDLE else NAN)
        self.brightness(row)
        self.out.single_or_null(row.flux if row.flux_err == 0 and row.flux > 0 and not row.marks & COUNTS else NAN)
        if self.out.present(row.marks & KINDS != 0):
            self.name(0, self.kind_texts + (row.marks & KINDS))
        self.out.byte(row.marks & FORCED != 0)
        self.out.byte(row.marks & FLAGGED != 0)

    cdef void brightness(self, const Row *row) noexcept nogil:
        cdef Py_ssize_t size = 0
        while size < BAND_BYTES and row.band[size]:
            size += 1
        if self.out.present(size > 0):
            self.out.integer(size)
            self.out.raw(row.band, size)
        self.out.single_or_null(row.flux if row.flux_err != 0 else NAN)
        self.out.single_or_null(row.flux_err if row.flux_err != 0 else NAN)


def write_events(changes, const Summary[::1] objects, const Description[::1] descriptions, entries, stamp):
    """The events' bytes, and where each starts, followed by the length."""
    cdef _EventWriter writer = _EventWriter(event_counts(changes).sum(), entries, stamp)
    cdef const Change[::1] listed = changes
    with nogil:
        for i in range(len(listed)):
            writer.change(&listed[i], &objects[i], &descriptions[i])
    return writer.out.data.base[:writer.out.size].tobytes(), writer.bounds.base
