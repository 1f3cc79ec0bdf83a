"""An object's running fit: the sums from which objective.pxd gives its position, its motion and its score.

Position is linear in time. With no tails and no motion, it is exactly the fit of gaussian.pxd.
"""

from libc.math cimport INFINITY, exp, isnan, sqrt

from stream_xmatch._core cimport gaussian
from stream_xmatch._core.records cimport MOVES, TAILED, TIMED, UNDATED, Fit, Motion, Point


cdef struct MotionFit:
    double vx, vy  # arcsec a year; 0 at rest
    double speed_variance  # on each axis, over s^2
    double variance  # s^2
    double chi2  # about the track
    double bonus  # to ln W, over an object at rest with s = 1
    bint moving

cdef struct RunningFit:
    Fit fit  # as if at rest
    Motion motion
    double extra  # the members' `extra`
    double first, last  # epochs
    int traits
    int measured  # members with a motion of their own
    MotionFit fitted  # as of the last `settle`

cdef struct Offset:
    double x, y


cdef inline MotionFit at_rest(double chi2) noexcept nogil:
    return MotionFit(vx=0, vy=0, speed_variance=0, variance=1, chi2=chi2, bonus=0, moving=False)


cdef inline void clear(RunningFit *sums, int traits) noexcept nogil:
    sums.fit, sums.fitted = gaussian.empty(), at_rest(0)
    sums.motion = Motion(txx=0, txy=0, tyx=0, tyy=0, vxx=0, vxy=0, vyy=0, ux=0, uy=0)
    sums.extra, sums.first, sums.last = 0, INFINITY, -INFINITY
    sums.traits, sums.measured = traits, 0


cdef inline bint is_plain(int traits) noexcept nogil:
    return traits & (TAILED | MOVES) == 0


cdef inline double mean_epoch(const RunningFit *sums) noexcept nogil:
    return (sums.motion.txx + sums.motion.tyy) / 2


cdef inline void _update_motion(Motion *motion, const Fit *others, const Point *point, double sign) noexcept nogil:
    """What a point adds to the velocity's normal equations, as Welford's method has it. A sign of -1 takes it out.

    With D its epoch less that of the others' mean, and d its offset, that is D'KD and D'Kd for K = (A^-1 + L^-1)^-1.
    """
    cdef double xx = others.axx + point.lxx, xy = others.axy + point.lxy, yy = others.ayy + point.lyy
    cdef double inverse = 1 / (xx * yy - xy * xy)
    # The point's share of the mean, (A + L)^-1 L.
    cdef double sxx = (yy * point.lxx - xy * point.lxy) * inverse, sxy = (yy * point.lxy - xy * point.lyy) * inverse
    cdef double syx = (xx * point.lxy - xy * point.lxx) * inverse, syy = (xx * point.lyy - xy * point.lxy) * inverse
    cdef double kxx = others.axx * sxx + others.axy * syx, kxy = others.axx * sxy + others.axy * syy
    cdef double kyy = others.axy * sxy + others.ayy * syy
    cdef double dxx = point.epoch - motion.txx, dxy = -motion.txy, dyx = -motion.tyx, dyy = point.epoch - motion.tyy
    cdef double kdxx = kxx * dxx + kxy * dyx, kdxy = kxx * dxy + kxy * dyy
    cdef double kdyx = kxy * dxx + kyy * dyx, kdyy = kxy * dxy + kyy * dyy
    cdef double dx = point.x - others.mx, dy = point.y - others.my
    motion.vxx += sign * (dxx * kdxx + dyx * kdyx)
    motion.vxy += sign * (dxx * kdxy + dyx * kdyy)
    motion.vyy += sign * (dxy * kdxy + dyy * kdyy)
    motion.ux += sign * (kdxx * dx + kdyx * dy)
    motion.uy += sign * (kdxy * dx + kdyy * dy)
    if sign > 0:
        motion.txx += sxx * dxx + sxy * dyx
        motion.txy += sxx * dxy + sxy * dyy
        motion.tyx += syx * dxx + syy * dyx
        motion.tyy += syx * dxy + syy * dyy


cdef inline void _update_measured(RunningFit *sums, const Point *point, int sign) noexcept nogil:
    """A member's own motion measures the velocity."""
    cdef double wx = sign * <double>point.vx_precision, wy = sign * <double>point.vy_precision
    sums.measured += sign
    sums.motion.vxx += wx
    sums.motion.vyy += wy
    sums.motion.ux += wx * point.vx
    sums.motion.uy += wy * point.vy
    sums.fit.chi2 += wx * point.vx * point.vx + wy * point.vy * point.vy


cdef inline void add(RunningFit *sums, const Point *point) noexcept nogil:
    """Adds a point as it is weighted. One with no time is taken at the mean epoch. Call `settle` afterwards."""
    sums.traits |= point.traits
    if isnan(point.epoch):
        sums.traits |= UNDATED
    else:
        if not sums.traits & TIMED:
            sums.motion.txx = sums.motion.tyy = point.epoch
        elif sums.traits & MOVES:
            _update_motion(&sums.motion, &sums.fit, point, 1)
        else:  # roughly, in case a member that moves should come
            sums.motion.txx = sums.motion.tyy = (min(sums.first, point.epoch) + max(sums.last, point.epoch)) / 2
        sums.traits |= TIMED
        sums.first, sums.last = min(sums.first, point.epoch), max(sums.last, point.epoch)
    gaussian.add(&sums.fit, point)
    sums.extra += point.extra
    if point.vx_precision > 0:
        _update_measured(sums, point, 1)


cdef inline void remove(RunningFit *sums, const Point *point) noexcept nogil:
    """Undoes `add`, to within rounding, but that the traits and the span of time stay. Call `settle` afterwards."""
    if sums.fit.n == 1:
        clear(sums, 0)
        return
    gaussian.remove(&sums.fit, point)
    sums.fit.chi2 = max(sums.fit.chi2 - gaussian.pull_of(&sums.fit, point).rise, 0.0)
    sums.fit.ln_k -= point.ln_k
    sums.extra -= point.extra
    if point.vx_precision > 0:
        _update_measured(sums, point, -1)
    if sums.traits & MOVES and not isnan(point.epoch):
        _withdraw_epoch(&sums.motion, &sums.fit, point)
        _update_motion(&sums.motion, &sums.fit, point, -1)


cdef inline void _withdraw_epoch(Motion *motion, const Fit *others, const Point *point) noexcept nogil:
    """The mean epoch loses A^-1 L D."""
    cdef double inverse = 1 / gaussian.determinant(others)
    cdef double dxx = point.epoch - motion.txx, dxy = -motion.txy, dyx = -motion.tyx, dyy = point.epoch - motion.tyy
    cdef double lxx = point.lxx * dxx + point.lxy * dyx, lxy = point.lxx * dxy + point.lxy * dyy
    cdef double lyx = point.lxy * dxx + point.lyy * dyx, lyy = point.lxy * dxy + point.lyy * dyy
    motion.txx -= (others.ayy * lxx - others.axy * lyx) * inverse
    motion.txy -= (others.ayy * lxy - others.axy * lyy) * inverse
    motion.tyx -= (others.axx * lyx - others.axy * lxx) * inverse
    motion.tyy -= (others.axx * lyy - others.axy * lxy) * inverse


cdef inline Offset position(const RunningFit *sums, double epoch) noexcept nogil:
    cdef const Motion *motion = &sums.motion
    cdef double vx = sums.fitted.vx, vy = sums.fitted.vy
    if not sums.fitted.moving or isnan(epoch):
        return Offset(sums.fit.mx, sums.fit.my)
    return Offset(
        sums.fit.mx + (epoch - motion.txx) * vx - motion.txy * vy,
        sums.fit.my + (epoch - motion.tyy) * vy - motion.tyx * vx,
    )


cdef inline double position_variance(const RunningFit *sums, double epoch) noexcept nogil:
    """Roughly, on each axis, over s^2."""
    cdef double years = 0 if isnan(epoch) else epoch - mean_epoch(sums)
    cdef double at_mean = (sums.fit.axx + sums.fit.ayy) / (2 * gaussian.determinant(&sums.fit))
    return at_mean + years * years * sums.fitted.speed_variance


cdef inline double misfit(const RunningFit *sums, const Point *point) noexcept nogil:
    """The square of a point's distance from the track, in its own errors times s."""
    cdef Offset expected = position(sums, point.epoch)
    cdef double dx = point.x - expected.x, dy = point.y - expected.y
    return (point.lxx * dx * dx + 2 * point.lxy * dx * dy + point.lyy * dy * dy) / sums.fitted.variance


cdef inline double outsider_misfit(const RunningFit *sums, const Point *point) noexcept nogil:
    """The same for a point that is no member, allowing for the error of the track."""
    return misfit(sums, point) / (1 + position_variance(sums, point.epoch) * (point.lxx + point.lyy) / 2)


cdef inline Point scaled(const Point *point, double u) noexcept nogil:
    """Enough of `weighted` to fit a track, though not to give its ln W."""
    cdef Point result = point[0]
    result.lxx, result.lxy, result.lyy = u * point.lxx, u * point.lxy, u * point.lyy
    return result


cdef inline double typical_error(const RunningFit *sums) noexcept nogil:
    """Of a member, in arcsec."""
    return exp(-sums.fit.ln_k / sums.fit.n / 2) * sqrt(sums.fitted.variance)
