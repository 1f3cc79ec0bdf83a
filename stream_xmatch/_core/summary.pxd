"""Keeps an object's summary: the OBJECT record that stands in for its history."""

from libc.math cimport NAN, isnan
from libc.stdint cimport int64_t, uint64_t

from stream_xmatch._core cimport objective
from stream_xmatch._core cimport running_fit as running
from stream_xmatch._core.plane cimport Vector, chord, direction, epoch_of
from stream_xmatch._core.records cimport (
    ARCSEC, MOVES, RECENT_EXPOSURES, TAILED, TIMED, UNDATED, Fit, Motion, Sky, Summary
)
from stream_xmatch._core.running_fit cimport RunningFit


cdef inline Vector anchor(const Summary *obj) noexcept nogil:
    return Vector(obj.x, obj.y, obj.z)


cdef inline void load(const Summary *obj, RunningFit *sums) noexcept nogil:
    """Its track, settled."""
    running.clear(sums, obj.traits)
    sums.fit = Fit(mx=obj.mx, my=obj.my, axx=obj.axx, axy=obj.axy, ayy=obj.ayy, chi2=obj.chi2, ln_k=obj.ln_k, n=obj.n)
    sums.fitted.chi2, sums.extra, sums.measured = obj.chi2, obj.extra, obj.measured
    if not isnan(obj.first_mjd):
        sums.first, sums.last = epoch_of(obj.first_mjd), epoch_of(obj.last_mjd)
    if obj.traits & MOVES:
        sums.motion = Motion(obj.txx, obj.txy, obj.tyx, obj.tyy, obj.vxx, obj.vxy, obj.vyy, obj.ux, obj.uy)
    elif isnan(obj.first_mjd):
        sums.traits |= UNDATED * (obj.n > 0)
    else:
        sums.motion.txx = sums.motion.tyy = (sums.first + sums.last) / 2
        sums.traits |= TIMED
    objective.settle(sums)


cdef inline void save(Summary *obj, const RunningFit *sums) noexcept nogil:
    """What an object does not use stays zero, and so takes no room in the store."""
    cdef Motion motion = Motion(txx=0, txy=0, tyx=0, tyy=0, vxx=0, vxy=0, vyy=0, ux=0, uy=0)
    obj.mx, obj.my = sums.fit.mx, sums.fit.my
    obj.axx, obj.axy, obj.ayy = sums.fit.axx, sums.fit.axy, sums.fit.ayy
    obj.chi2, obj.ln_k, obj.n = sums.fit.chi2, sums.fit.ln_k, sums.fit.n
    obj.extra, obj.measured, obj.traits = sums.extra, sums.measured, sums.traits & TAILED
    if sums.traits & MOVES:
        motion, obj.traits = sums.motion, sums.traits
    obj.txx, obj.txy, obj.tyx, obj.tyy = motion.txx, motion.txy, motion.tyx, motion.tyy
    obj.vxx, obj.vxy, obj.vyy, obj.ux, obj.uy = motion.vxx, motion.vxy, motion.vyy, motion.ux, motion.uy


cdef inline void restart(Summary *obj, Vector origin) noexcept nogil:
    """Empties a summary and anchors it anew."""
    cdef RunningFit nothing
    running.clear(&nothing, 0)
    save(obj, &nothing)
    obj.x, obj.y, obj.z = origin.x, origin.y, origin.z
    obj.members = obj.last_exposure = obj.recent = 0
    obj.extent = obj.reach = 0
    obj.first_mjd = obj.last_mjd = NAN


cdef inline float rounded_up(double radius) noexcept nogil:
    return radius * (1 + 1e-6)


cdef inline void cover(Summary *obj, const Sky *sky) noexcept nogil:
    """Counts a member, whether or not it takes part in the fit."""
    cdef double distance = chord(direction(sky), anchor(obj)) / ARCSEC
    obj.extent = max(obj.extent, rounded_up(distance))
    obj.reach = max(obj.reach, rounded_up(distance + sky.radius))
    obj.members += 1
    if not isnan(sky.mjd):
        if not obj.first_mjd <= sky.mjd:
            obj.first_mjd = sky.mjd
        if not obj.last_mjd >= sky.mjd:
            obj.last_mjd = sky.mjd


cdef inline void cover_fit(Summary *obj, const RunningFit *sums) noexcept nogil:
    """Lets a moving object reach along its track."""
    if sums.fitted.moving:
        obj.reach = max(obj.reach, obj.extent + objective.travel(sums))


cdef inline void hold_exposure(Summary *obj, int64_t exposure) noexcept nogil:
    cdef int64_t ahead = exposure - obj.last_exposure
    if ahead > 0:
        obj.recent = obj.recent << ahead if ahead < RECENT_EXPOSURES else 0
        obj.last_exposure = exposure
    if ahead > -RECENT_EXPOSURES:
        obj.recent |= <uint64_t>1 << max(-ahead, 0)
