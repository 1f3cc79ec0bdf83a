"""The records of records.py, as compiled code sees them. The fields are explained there."""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t


cdef extern from "Python.h":
    const double ARCSEC "((1.0 / 3600) * (Py_MATH_PI / 180))"
    const double DENSITY_STEP "0.5"

cdef enum:
    RECENT_EXPOSURES = 64  # the bits of Summary.recent
    BAND_BYTES = 16

cdef enum:  # traits
    TAILED = 1
    MOVES = 2
    TIMED = 4  # some member has a time
    UNDATED = 8  # some member has none
    STILL = 16  # its members lie at rest in two places, one after the other, which is no motion

cdef packed struct Row:
    int64_t id, object, exposure_id, alias, runner_up
    double ra, dec, mjd, ra_err, dec_err, corr
    float probability, runner_up_probability
    uint32_t exposure
    uint16_t survey, flags
    float pmra, pmdec, pmra_err, pmdec_err
    float flux, flux_err
    char[BAND_BYTES] band
    float middle
    uint32_t marks
    float ra_offset, dec_offset
    int64_t carried

cdef packed struct Summary:  # OBJECT
    int64_t id, alias
    double x, y, z, mx, my, axx, axy, ayy, chi2, ln_k, first_mjd, last_mjd
    uint64_t recent
    int32_t n, members
    uint32_t version, last_exposure, chunks
    float extent, reach, margin, credit
    uint16_t log_from
    uint8_t flags, path
    uint8_t density, pairing
    uint16_t traits
    int32_t measured
    double extra, txx, txy, tyx, tyy, vxx, vxy, vyy, ux, uy

cdef packed struct Description:
    double x, y, z, ra, dec, ra_err, dec_err, corr, ln_bayes, ln_weight, chi2, object_density, pair_density
    double pmra, pmdec, pmra_err, pmdec_err, ref_mjd, mean_mjd, east_speed, north_speed

cdef struct Motion:
    double txx, txy, tyx, tyy, vxx, vxy, vyy, ux, uy

cdef packed struct Fit:
    double mx, my, axx, axy, ayy, chi2, ln_k
    int64_t n

cdef packed struct Sky:
    double x, y, z, lxx, lxy, lyy, ln_k, radius, mjd
    int64_t exposure
    float tails, vx, vy, vx_err, vy_err
    int32_t traits

cdef packed struct Point:
    double x, y, lxx, lxy, lyy, ln_k, epoch, extra
    uint32_t exposure, traits
    float radius, tails, vx, vy, vx_precision, vy_precision

cdef packed struct Vote:
    float x, y, variance
    int32_t landmark

cdef packed struct Score:
    double probability, runner_up_probability
    int64_t runner_up
