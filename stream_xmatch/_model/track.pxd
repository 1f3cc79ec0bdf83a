"""An object's running fit with heavy tails and motion. With neither, it is exactly the fit of bayes.pxd.

    ln W = (the Gaussian ln W of the members as weighted) + sum (nu/2) (ln u - u + 1) + the bonus of its pose

**Tails.** A member's inverse covariance is multiplied by its weight u. An object with any such member may also have
all its variances multiplied by s^2, at a cost of NOISY * ln s^2.

**Motion.** Position is linear in time. The velocity has a Gaussian prior of one of three widths, or is zero, and is
integrated out. The **pose** is the best of those four, with its best s.
"""

from libc.math cimport INFINITY, exp, isnan, log, sqrt

from stream_xmatch._model cimport bayes
from stream_xmatch._model.plane cimport Symmetric
from stream_xmatch._model.records cimport MOVES, TAILED, TIMED, UNDATED, Fit, Motion, Point, Prior


cdef extern from *:
    const double NOISY "0.6"
    const double MOST_VARIANCE "64.0"  # the limit of s^2
    const double UNDATED_YEARS "10.0"  # the uncertainty in the epoch of a detection that has none

cdef enum:
    SPEEDS = 3

cdef struct Pose:
    double vx, vy  # arcsec a year; 0 at rest
    double speed_variance  # on each axis, over s^2
    double variance  # s^2
    double chi2  # about the track
    double bonus  # to ln W, over an object at rest with s = 1
    bint moving

cdef struct Track:
    Fit fit  # as if at rest
    Motion motion
    double extra  # the members' `extra`
    double first, last  # epochs
    int traits
    int measured  # members with a motion of their own
    Pose pose  # as of the last `settle`

cdef struct Offset:
    double x, y


cdef inline double speed_width(int kind) noexcept nogil:
    """In arcsec a year."""
    return 0.02 if kind == 0 else 0.15 if kind == 1 else 1.0


cdef inline double ln_speed_odds(int kind) noexcept nogil:
    """Against being at rest."""
    return -2.3 if kind == 0 else -4.0 if kind == 1 else -5.0


cdef inline Pose at_rest(double chi2) noexcept nogil:
    return Pose(vx=0, vy=0, speed_variance=0, variance=1, chi2=chi2, bonus=0, moving=False)


cdef inline void clear(Track *track, int traits) noexcept nogil:
    track.fit, track.pose = bayes.empty(), at_rest(0)
    track.motion = Motion(txx=0, txy=0, tyx=0, tyy=0, vxx=0, vxy=0, vyy=0, ux=0, uy=0)
    track.extra, track.first, track.last = 0, INFINITY, -INFINITY
    track.traits, track.measured = traits, 0


cdef inline bint is_plain(int traits) noexcept nogil:
    return traits & (TAILED | MOVES) == 0


cdef inline bint is_bounded(const Track *track) noexcept nogil:
    """Whether its ln W is at least that of its members as Gaussians at rest, which is what the bounds speak of."""
    return not (track.traits & TAILED or track.measured or (track.pose.moving and track.traits & UNDATED))


cdef inline double mean_epoch(const Track *track) noexcept nogil:
    return (track.motion.txx + track.motion.tyy) / 2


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


cdef inline void _update_measured(Track *track, const Point *point, int sign) noexcept nogil:
    """A member's own motion measures the velocity."""
    cdef double wx = sign * <double>point.vx_precision, wy = sign * <double>point.vy_precision
    track.measured += sign
    track.motion.vxx += wx
    track.motion.vyy += wy
    track.motion.ux += wx * point.vx
    track.motion.uy += wy * point.vy
    track.fit.chi2 += wx * point.vx * point.vx + wy * point.vy * point.vy


cdef inline void add(Track *track, const Point *point) noexcept nogil:
    """Adds a point as it is weighted. One with no time is taken at the mean epoch. Call `settle` afterwards."""
    track.traits |= point.traits
    if isnan(point.epoch):
        track.traits |= UNDATED
    else:
        if not track.traits & TIMED:
            track.motion.txx = track.motion.tyy = point.epoch
        elif track.traits & MOVES:
            _update_motion(&track.motion, &track.fit, point, 1)
        else:  # roughly, in case a member that moves should come
            track.motion.txx = track.motion.tyy = (min(track.first, point.epoch) + max(track.last, point.epoch)) / 2
        track.traits |= TIMED
        track.first, track.last = min(track.first, point.epoch), max(track.last, point.epoch)
    bayes.add(&track.fit, point)
    track.extra += point.extra
    if point.vx_precision > 0:
        _update_measured(track, point, 1)


cdef inline void remove(Track *track, const Point *point) noexcept nogil:
    """Undoes `add`, to within rounding, but that the traits and the span of time stay. Call `settle` afterwards."""
    if track.fit.n == 1:
        clear(track, 0)
        return
    bayes.remove(&track.fit, point)
    if is_plain(track.traits):
        return
    track.fit.chi2 = max(track.fit.chi2 - bayes.pull_of(&track.fit, point).rise, 0.0)
    track.fit.ln_k -= point.ln_k
    track.extra -= point.extra
    if point.vx_precision > 0:
        _update_measured(track, point, -1)
    if track.traits & MOVES and not isnan(point.epoch):
        _withdraw_epoch(&track.motion, &track.fit, point)
        _update_motion(&track.motion, &track.fit, point, -1)


cdef inline void _withdraw_epoch(Motion *motion, const Fit *others, const Point *point) noexcept nogil:
    """The mean epoch loses A^-1 L D."""
    cdef double inverse = 1 / bayes.determinant(others)
    cdef double dxx = point.epoch - motion.txx, dxy = -motion.txy, dyx = -motion.tyx, dyy = point.epoch - motion.tyy
    cdef double lxx = point.lxx * dxx + point.lxy * dyx, lxy = point.lxx * dxy + point.lxy * dyy
    cdef double lyx = point.lxy * dxx + point.lyy * dyx, lyy = point.lxy * dxy + point.lyy * dyy
    motion.txx -= (others.ayy * lxx - others.axy * lyx) * inverse
    motion.txy -= (others.ayy * lxy - others.axy * lyy) * inverse
    motion.tyx -= (others.axx * lyx - others.axy * lxx) * inverse
    motion.tyy -= (others.axx * lyy - others.axy * lxy) * inverse


cdef inline Symmetric velocity_covariance(const Track *track, int kind) noexcept nogil:
    """Over s^2."""
    cdef double prior = 1 / (speed_width(kind) * speed_width(kind))
    cdef double xx = track.motion.vxx + prior, xy = track.motion.vxy, yy = track.motion.vyy + prior
    cdef double inverse = 1 / (xx * yy - xy * xy)
    return Symmetric(yy * inverse, -xy * inverse, xx * inverse)


cdef inline Pose in_motion(const Track *track, int kind) noexcept nogil:
    """The velocity under one prior. The scale and the bonus are left to `_rate`."""
    cdef Symmetric covariance = velocity_covariance(track, kind)
    cdef Pose pose = at_rest(0)
    pose.vx = covariance.xx * track.motion.ux + covariance.xy * track.motion.uy
    pose.vy = covariance.xy * track.motion.ux + covariance.yy * track.motion.uy
    pose.speed_variance = sqrt(covariance.xx * covariance.yy - covariance.xy * covariance.xy)
    pose.chi2 = max(track.fit.chi2 - pose.vx * track.motion.ux - pose.vy * track.motion.uy, 0.0)
    pose.moving = True
    return pose


cdef inline void _rate(const Track *track, Pose *pose) noexcept nogil:
    """Chooses the scale, and gives the bonus from the scatter alone."""
    cdef double cost = track.fit.n - 1 + track.measured + NOISY
    pose.bonus = (track.fit.chi2 - pose.chi2) / 2
    if track.traits & TAILED and pose.chi2 > 2 * cost:
        pose.variance = min(pose.chi2 / (2 * cost), MOST_VARIANCE)
        pose.bonus += pose.chi2 / 2 * (1 - 1 / pose.variance) - cost * log(pose.variance)


cdef inline void settle(Track *track) noexcept nogil:
    """Brings the pose up to date."""
    cdef Pose pose
    cdef int kind
    if is_plain(track.traits):
        return
    track.pose = at_rest(track.fit.chi2)
    _rate(track, &track.pose)
    # The widest prior fits best, so if that gains too little, none can win.
    if not track.traits & MOVES or (track.fit.chi2 - in_motion(track, SPEEDS - 1).chi2) / 2 < -ln_speed_odds(0):
        return
    for kind in range(SPEEDS):
        pose = in_motion(track, kind)
        _rate(track, &pose)
        pose.bonus += ln_speed_odds(kind) + log(pose.speed_variance / (speed_width(kind) * speed_width(kind)))
        if pose.bonus > track.pose.bonus:
            track.pose = pose


cdef inline double weight(const Track *track, Prior prior) noexcept nogil:
    """ln W, of a settled track."""
    if track.fit.n < 2:
        return 0
    return bayes.weight(&track.fit, prior) + track.extra + track.pose.bonus


cdef inline Offset position(const Track *track, double epoch) noexcept nogil:
    cdef const Motion *motion = &track.motion
    cdef double vx = track.pose.vx, vy = track.pose.vy
    if not track.pose.moving or isnan(epoch):
        return Offset(track.fit.mx, track.fit.my)
    return Offset(
        track.fit.mx + (epoch - motion.txx) * vx - motion.txy * vy,
        track.fit.my + (epoch - motion.tyy) * vy - motion.tyx * vx,
    )


cdef inline double position_variance(const Track *track, double epoch) noexcept nogil:
    """Roughly, on each axis, over s^2."""
    cdef double years = 0 if isnan(epoch) else epoch - mean_epoch(track)
    cdef double at_mean = (track.fit.axx + track.fit.ayy) / (2 * bayes.determinant(&track.fit))
    return at_mean + years * years * track.pose.speed_variance


cdef inline double misfit(const Track *track, const Point *point) noexcept nogil:
    """The square of a point's distance from the track, in its own errors times s."""
    cdef Offset expected = position(track, point.epoch)
    cdef double dx = point.x - expected.x, dy = point.y - expected.y
    return (point.lxx * dx * dx + 2 * point.lxy * dx * dy + point.lyy * dy * dy) / track.pose.variance


cdef inline double outsider_misfit(const Track *track, const Point *point) noexcept nogil:
    """The same for a point that is no member, allowing for the error of the track."""
    return misfit(track, point) / (1 + position_variance(track, point.epoch) * (point.lxx + point.lyy) / 2)


cdef inline double member_weight(const Track *track, const Point *point) noexcept nogil:
    """The u that suits a member, which is given unweighted."""
    cdef const Fit *fit = &track.fit
    cdef double leverage = fit.ayy * point.lxx - 2 * fit.axy * point.lxy + fit.axx * point.lyy
    leverage /= bayes.determinant(fit)  # the trace of L A^-1
    return (point.tails + 2) / (point.tails + misfit(track, point) + leverage)


cdef inline Point scaled(const Point *point, double u) noexcept nogil:
    """Enough of `weighted` to fit a track, though not to give its ln W."""
    cdef Point result = point[0]
    result.lxx, result.lxy, result.lyy = u * point.lxx, u * point.lxy, u * point.lyy
    return result


cdef inline Point weighted(const Point *point, double u) noexcept nogil:
    cdef Point result = scaled(point, u)
    if u != 1:
        ln_u = log(u)
        result.ln_k += ln_u
        result.extra += point.tails / 2 * (ln_u - u + 1)
    return result


cdef inline Point smeared(const Point *point, const Pose *pose) noexcept nogil:
    """A point with no time could be anywhere along a moving object's track, so its error is drawn out that way."""
    cdef Point result = point[0]
    if not pose.moving or not isnan(point.epoch):
        return result
    cdef double vx = pose.vx * UNDATED_YEARS, vy = pose.vy * UNDATED_YEARS
    cdef double wx = point.lxx * vx + point.lxy * vy, wy = point.lxy * vx + point.lyy * vy
    cdef double stretch = 1 + vx * wx + vy * wy
    cdef double det = point.lxx * point.lyy - point.lxy * point.lxy
    result.lxx = (point.lxx + det * vy * vy) / stretch
    result.lxy = (point.lxy - det * vx * vy) / stretch
    result.lyy = (point.lyy + det * vx * vx) / stretch
    result.ln_k -= log(stretch) / 2
    return result


cdef inline double lone_bonus(const Point *point) noexcept nogil:
    """The bonus, less chi2/2, that a point with a motion of its own has by itself."""
    cdef Track track
    clear(&track, 0)
    add(&track, point)
    settle(&track)
    return track.pose.bonus - track.fit.chi2 / 2


cdef inline Track joined(const Track *track, const Point *point) noexcept nogil:
    cdef Track result = track[0]
    add(&result, point)
    settle(&result)
    return result


cdef inline Point as_member(const Track *track, const Point *point) noexcept nogil:
    """How a point would be weighted if it joined a settled track, whose members keep their weights."""
    cdef Point own = smeared(point, &track.pose), trial
    cdef Track together
    if not own.tails or track.fit.n == 0:
        return own
    cdef double u = (own.tails + 2) / (own.tails + outsider_misfit(track, &own))
    # One point can change the pose of a young object.
    for _ in range(2 if track.fit.n < 8 else 0):
        trial = scaled(&own, u)
        together = joined(track, &trial)
        u = member_weight(&together, &own)
    return weighted(&own, u)


cdef inline double gain(const Track *track, const Point *member, Prior prior) noexcept nogil:
    """The rise in ln W if a weighted point joined a settled track that is not empty."""
    if is_plain(track.traits | member.traits):
        return bayes.gain(&track.fit, member, prior)
    cdef Track together = joined(track, member)
    cdef double count = track.fit.n if prior.size else 1
    cdef double sharpening = bayes.determinant(&track.fit) / bayes.determinant(&together.fit)
    cdef double result = prior.join + member.ln_k + member.extra + log(count * count * sharpening) / 2
    result += together.pose.bonus - track.pose.bonus - (together.fit.chi2 - track.fit.chi2) / 2
    if track.fit.n == 1:  # whose ln W is 0, whatever weight it was left with
        result += track.extra + track.pose.bonus - track.fit.chi2 / 2 - prior.pair
    return result


cdef inline double typical_error(const Track *track) noexcept nogil:
    """Of a member, in arcsec."""
    return exp(-track.fit.ln_k / track.fit.n / 2) * sqrt(track.pose.variance)
