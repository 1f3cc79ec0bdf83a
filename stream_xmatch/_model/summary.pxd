"""Keeps an object's summary: the OBJECT record that stands in for its history."""

from libc.math cimport NAN, isnan
from libc.stdint cimport int64_t, uint64_t

from stream_xmatch._model cimport bayes
from stream_xmatch._model.plane cimport Vector, chord, direction
from stream_xmatch._model.records cimport ARCSEC, RECENT_EXPOSURES, Fit, Point, Sky, Summary


cdef inline Vector anchor(const Summary *obj) noexcept nogil:
    return Vector(obj.x, obj.y, obj.z)


cdef inline Fit fit_of(const Summary *obj) noexcept nogil:
    return Fit(mx=obj.mx, my=obj.my, axx=obj.axx, axy=obj.axy, ayy=obj.ayy, chi2=obj.chi2, ln_k=obj.ln_k, n=obj.n)


cdef inline void set_fit(Summary *obj, Fit fit) noexcept nogil:
    obj.mx, obj.my = fit.mx, fit.my
    obj.axx, obj.axy, obj.ayy = fit.axx, fit.axy, fit.ayy
    obj.chi2, obj.ln_k, obj.n = fit.chi2, fit.ln_k, fit.n


cdef inline void restart(Summary *obj, Vector origin) noexcept nogil:
    """Empties a summary and anchors it anew."""
    set_fit(obj, bayes.empty())
    obj.x, obj.y, obj.z = origin.x, origin.y, origin.z
    obj.members = obj.last_exposure = obj.recent = 0
    obj.extent = obj.reach = 0
    obj.first_mjd = obj.last_mjd = NAN


cdef inline void cover(Summary *obj, const Sky *sky) noexcept nogil:
    """Counts a member, whether or not it takes part in the fit."""
    cdef double distance = chord(direction(sky), anchor(obj)) / ARCSEC
    cdef double round_up = 1 + 1e-6  # radii are stored in single precision
    obj.extent = max(obj.extent, distance * round_up)
    obj.reach = max(obj.reach, (distance + sky.radius) * round_up)
    obj.members += 1
    if not isnan(sky.mjd):
        if not obj.first_mjd <= sky.mjd:
            obj.first_mjd = sky.mjd
        if not obj.last_mjd >= sky.mjd:
            obj.last_mjd = sky.mjd


cdef inline void absorb(Summary *obj, const Sky *sky, const Point *point) noexcept nogil:
    """Adds a member to the fit. `point` is `sky` in the object's plane."""
    cdef Fit fit = fit_of(obj)
    bayes.add(&fit, point)
    set_fit(obj, fit)
    cover(obj, sky)
    cdef int64_t ahead = sky.exposure - obj.last_exposure
    if ahead > 0:
        obj.recent = obj.recent << ahead if ahead < RECENT_EXPOSURES else 0
        obj.last_exposure = sky.exposure
    if ahead > -RECENT_EXPOSURES:
        obj.recent |= <uint64_t>1 << max(-ahead, 0)
