"""Keeps an object's summary: the OBJECT record that stands in for its history."""

from libc.math cimport NAN, hypot, isnan, sqrt
from libc.stdint cimport int64_t, uint64_t

from stream_xmatch._model cimport track as tracking
from stream_xmatch._model.plane cimport Vector, chord, direction, epoch_of
from stream_xmatch._model.records cimport (
    ARCSEC,
    DENSITY_STEP,
    MOVES,
    RECENT_EXPOSURES,
    TAILED,
    TIMED,
    UNDATED,
    Fit,
    Motion,
    Prior,
    Sky,
    Summary,
)
from stream_xmatch._model.track cimport Track


cdef enum:
    FITTED_YEARS = 10  # before its first detection and after its last, an object is looked for along its track


cdef inline Vector anchor(const Summary *obj) noexcept nogil:
    return Vector(obj.x, obj.y, obj.z)


cdef inline Prior prior_of(const Summary *obj, Prior least) noexcept nogil:
    """With the densities that were learnt for it."""
    return Prior(join=least.join - obj.density * DENSITY_STEP, size=least.size, pair=obj.pairing * DENSITY_STEP)


cdef inline void load(const Summary *obj, Track *track) noexcept nogil:
    """Its track, settled."""
    tracking.clear(track, obj.traits)
    track.fit = Fit(mx=obj.mx, my=obj.my, axx=obj.axx, axy=obj.axy, ayy=obj.ayy, chi2=obj.chi2, ln_k=obj.ln_k, n=obj.n)
    track.pose.chi2, track.extra, track.measured = obj.chi2, obj.extra, obj.measured
    if not isnan(obj.first_mjd):
        track.first, track.last = epoch_of(obj.first_mjd), epoch_of(obj.last_mjd)
    if obj.traits & MOVES:
        track.motion = Motion(obj.txx, obj.txy, obj.tyx, obj.tyy, obj.vxx, obj.vxy, obj.vyy, obj.ux, obj.uy)
    elif isnan(obj.first_mjd):
        track.traits |= UNDATED * (obj.n > 0)
    else:
        track.motion.txx = track.motion.tyy = (track.first + track.last) / 2
        track.traits |= TIMED
    tracking.settle(track)


cdef inline void save(Summary *obj, const Track *track) noexcept nogil:
    """What an object does not use stays zero, and so takes no room in the store."""
    cdef Motion motion = Motion(txx=0, txy=0, tyx=0, tyy=0, vxx=0, vxy=0, vyy=0, ux=0, uy=0)
    obj.mx, obj.my = track.fit.mx, track.fit.my
    obj.axx, obj.axy, obj.ayy = track.fit.axx, track.fit.axy, track.fit.ayy
    obj.chi2, obj.ln_k, obj.n = track.fit.chi2, track.fit.ln_k, track.fit.n
    obj.extra, obj.measured, obj.traits = track.extra, track.measured, track.traits & TAILED
    if track.traits & MOVES:
        motion, obj.traits = track.motion, track.traits
    obj.txx, obj.txy, obj.tyx, obj.tyy = motion.txx, motion.txy, motion.tyx, motion.tyy
    obj.vxx, obj.vxy, obj.vyy, obj.ux, obj.uy = motion.vxx, motion.vxy, motion.vyy, motion.ux, motion.uy


cdef inline void restart(Summary *obj, Vector origin) noexcept nogil:
    """Empties a summary and anchors it anew."""
    cdef Track nothing
    tracking.clear(&nothing, 0)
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


cdef inline void cover_track(Summary *obj, const Track *track) noexcept nogil:
    """Lets a moving object reach along its track."""
    cdef double speed
    if track.pose.moving:
        speed = hypot(track.pose.vx, track.pose.vy) + 2 * sqrt(track.pose.speed_variance * track.pose.variance)
        obj.reach = max(obj.reach, obj.extent + min(speed * FITTED_YEARS, 600.0) + 5 * tracking.typical_error(track))


cdef inline void hold_exposure(Summary *obj, int64_t exposure) noexcept nogil:
    cdef int64_t ahead = exposure - obj.last_exposure
    if ahead > 0:
        obj.recent = obj.recent << ahead if ahead < RECENT_EXPOSURES else 0
        obj.last_exposure = exposure
    if ahead > -RECENT_EXPOSURES:
        obj.recent |= <uint64_t>1 << max(-ahead, 0)
