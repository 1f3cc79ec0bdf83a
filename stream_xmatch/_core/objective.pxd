"""The objective: the score of an object, ln W, and the reach within which two things can interact.

    ln W = sum of its members' worth - its cost - chi2 / 2 + what tails and motion add

    worth = ln (2 k_i / N)                                        k_i = sqrt(det L_i), in radians
    cost  = ln (2 K / N) - ln (n-1)! + (what a first pair pays)   K = sqrt(det sum L_i)

L_i is a member's inverse covariance. An object of one detection has ln W = 0.

**Tails.** L_i is multiplied by a weight u, which adds (nu/2) (ln u - u + 1). An object with any such member may also
have all its variances multiplied by s^2, at a cost of NOISY * ln s^2.

**Motion.** The velocity is zero, or has a Gaussian prior of one of three widths and is integrated out. The best of
those four counts, with its best s. A fast star is a near one, so it may also have as much s as its parallax explains.
Members that lie at rest in one place, and later in another, may not move at all: fitter.pyx finds those.

Everything that scores or bounds an object calls this module. docs/proofs.md says what the bounds assume of it.
"""

from libc.math cimport INFINITY, hypot, isnan, log, sqrt

from stream_xmatch._core cimport gaussian
from stream_xmatch._core cimport running_fit as running
from stream_xmatch._core.plane cimport Symmetric
from stream_xmatch._core.records cimport DENSITY_STEP, MOVES, STILL, TAILED, UNDATED, Fit, Point, Summary
from stream_xmatch._core.running_fit cimport MotionFit, RunningFit


cdef extern from *:
    const double NOISY "0.6"
    const double MOST_VARIANCE "64.0"  # the limit of s^2
    const double PARALLAX_YEARS "0.15"  # of a star's own motion, that its parallax may amount to on each axis
    const double UNDATED_YEARS "10.0"  # the uncertainty in the epoch of a detection that has none
    const double FITTED_YEARS "10.0"  # before and after its detections, an object is looked for along its motion
    const double MOST_TRAVEL "600.0"  # arcsec, in such a search

cdef enum:
    SPEEDS = 3
    NEGLIGIBLE = -12  # a join this bad is so improbable that its logarithms are not worth computing

cdef struct Prior:  # objective.pyx explains the fields
    double join, size, pair


# The priors.

cdef inline Prior prior_from(object prior):
    return Prior(prior.join, prior.size, prior.pair)


cdef inline Prior prior_of(const Summary *obj, Prior least) noexcept nogil:
    """With the densities that were learnt for it."""
    return Prior(join=least.join - obj.density * DENSITY_STEP, size=least.size, pair=obj.pairing * DENSITY_STEP)


cdef inline double _ln_gamma(Py_ssize_t n) noexcept nogil:
    """ln (n-1)!, by Stirling's series if n is large. The C library's is slow, and writes to a global."""
    cdef double product = 1, inverse = 1.0 / n, square = inverse * inverse
    cdef Py_ssize_t factor
    if n >= 20:
        product = (1 / 12.0 - (1 / 360.0 - (1 / 1260.0 - square / 1680) * square) * square) * inverse
        return (n - 0.5) * log(n) - n + 0.9189385332046727 + product
    for factor in range(2, n):
        product *= factor
    return log(product)


cdef inline double size_bonus(Py_ssize_t n, Prior prior) noexcept nogil:
    return _ln_gamma(n) if prior.size else 0


cdef inline double size_gain(Py_ssize_t members, Prior prior) noexcept nogil:
    """The most that the size bonus rises by, when one joins up to this many members."""
    return prior.size * log(max(members, 1))


cdef inline double speed_width(int kind) noexcept nogil:
    """In arcsec a year."""
    return 0.02 if kind == 0 else 0.15 if kind == 1 else 1.0


cdef inline double ln_speed_odds(int kind) noexcept nogil:
    """Against being at rest."""
    return -2.3 if kind == 0 else -4.0 if kind == 1 else -5.0


# Gaussian objects at rest.

cdef inline double worth(const Point *point, Prior prior) noexcept nogil:
    return prior.join + point.ln_k


cdef inline double cost(Py_ssize_t n, double ln_precision, Prior prior) noexcept nogil:
    """Of an object of n members, whose mean has this ln K."""
    return prior.join + ln_precision - size_bonus(n, prior) + (prior.pair if n > 1 else 0)


cdef inline double gaussian_weight(const Fit *fit, Prior prior) noexcept nogil:
    if fit.n < 2:
        return 0
    return fit.n * prior.join + fit.ln_k - cost(fit.n, log(gaussian.determinant(fit)) / 2, prior) - fit.chi2 / 2


cdef inline double gaussian_gain(const Fit *fit, const Point *point, Prior prior) noexcept nogil:
    """The rise in ln W if the point joined a fit that is not empty, or -inf if that is negligible."""
    cdef gaussian.Pull pull = gaussian.pull_of(fit, point)
    cdef double base = worth(point, prior) - pull.rise / 2
    if not base > NEGLIGIBLE - log(1e6):
        return -INFINITY
    cdef double count = fit.n if prior.size else 1
    return base + log(count * count * gaussian.determinant(fit) / pull.det) / 2 - (prior.pair if fit.n == 1 else 0)


# Tails and motion.

cdef inline Symmetric velocity_covariance(const RunningFit *sums, int kind) noexcept nogil:
    """Over s^2."""
    cdef double prior = 1 / (speed_width(kind) * speed_width(kind))
    cdef double xx = sums.motion.vxx + prior, xy = sums.motion.vxy, yy = sums.motion.vyy + prior
    cdef double inverse = 1 / (xx * yy - xy * xy)
    return Symmetric(yy * inverse, -xy * inverse, xx * inverse)


cdef inline MotionFit in_motion(const RunningFit *sums, int kind) noexcept nogil:
    """The velocity under one prior. The scale and the bonus are left to `_rate`."""
    cdef Symmetric covariance = velocity_covariance(sums, kind)
    cdef MotionFit fitted = running.at_rest(0)
    fitted.vx = covariance.xx * sums.motion.ux + covariance.xy * sums.motion.uy
    fitted.vy = covariance.xy * sums.motion.ux + covariance.yy * sums.motion.uy
    fitted.speed_variance = sqrt(covariance.xx * covariance.yy - covariance.xy * covariance.xy)
    fitted.chi2 = max(sums.fit.chi2 - fitted.vx * sums.motion.ux - fitted.vy * sums.motion.uy, 0.0)
    fitted.moving = True
    return fitted


cdef inline double _most_variance(const RunningFit *sums, const MotionFit *fitted) noexcept nogil:
    """The limit of s^2. Parallax needs a year to show in full, and a catalog of motions has taken it out."""
    cdef double most = MOST_VARIANCE if sums.traits & TAILED else 1
    if not fitted.moving or sums.measured:
        return most
    cdef double precision = min(sums.fit.axx + sums.fit.ayy, 12 * (sums.motion.vxx + sums.motion.vyy))
    cdef double parallax2 = PARALLAX_YEARS * PARALLAX_YEARS * (fitted.vx * fitted.vx + fitted.vy * fitted.vy)
    return max(most, 1 + parallax2 * precision / (2 * sums.fit.n))


cdef inline void _rate(const RunningFit *sums, MotionFit *fitted) noexcept nogil:
    """Chooses the scale, and gives the bonus from the scatter alone."""
    cdef double cost = sums.fit.n - 1 + sums.measured + NOISY
    fitted.bonus = (sums.fit.chi2 - fitted.chi2) / 2
    if fitted.chi2 > 2 * cost:
        fitted.variance = min(fitted.chi2 / (2 * cost), _most_variance(sums, fitted))
        fitted.bonus += fitted.chi2 / 2 * (1 - 1 / fitted.variance) - cost * log(fitted.variance)


cdef inline bint may_move(const RunningFit *sums) noexcept nogil:
    return sums.traits & (MOVES | STILL) == MOVES


cdef inline double motion_gain(const RunningFit *sums) noexcept nogil:
    """The most that a motion takes off chi2 / 2. The widest prior fits best."""
    return (sums.fit.chi2 - in_motion(sums, SPEEDS - 1).chi2) / 2


cdef inline void settle(RunningFit *sums) noexcept nogil:
    """Brings the motion fit up to date."""
    cdef MotionFit fitted
    cdef int kind
    if running.is_plain(sums.traits):
        return
    sums.fitted = running.at_rest(sums.fit.chi2)
    _rate(sums, &sums.fitted)
    if not may_move(sums) or motion_gain(sums) < -ln_speed_odds(0):
        return
    for kind in range(SPEEDS):
        fitted = in_motion(sums, kind)
        _rate(sums, &fitted)
        fitted.bonus += ln_speed_odds(kind) + log(fitted.speed_variance / (speed_width(kind) * speed_width(kind)))
        if fitted.bonus > sums.fitted.bonus:
            sums.fitted = fitted


cdef inline double member_weight(const RunningFit *sums, const Point *point) noexcept nogil:
    """The u that suits a member, which is given unweighted."""
    cdef const Fit *fit = &sums.fit
    cdef double leverage = fit.ayy * point.lxx - 2 * fit.axy * point.lxy + fit.axx * point.lyy
    leverage /= gaussian.determinant(fit)  # the trace of L A^-1
    return (point.tails + 2) / (point.tails + running.misfit(sums, point) + leverage)


cdef inline Point weighted(const Point *point, double u) noexcept nogil:
    cdef Point result = running.scaled(point, u)
    if u != 1:
        ln_u = log(u)
        result.ln_k += ln_u
        result.extra += point.tails / 2 * (ln_u - u + 1)
    return result


cdef inline Point smeared(const Point *point, const MotionFit *fitted) noexcept nogil:
    """A point with no time could be anywhere along a moving object's track, so its error is drawn out that way."""
    cdef Point result = point[0]
    if not fitted.moving or not isnan(point.epoch):
        return result
    cdef double vx = fitted.vx * UNDATED_YEARS, vy = fitted.vy * UNDATED_YEARS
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
    cdef RunningFit sums
    running.clear(&sums, 0)
    running.add(&sums, point)
    settle(&sums)
    return sums.fitted.bonus - sums.fit.chi2 / 2


cdef inline RunningFit joined(const RunningFit *sums, const Point *point) noexcept nogil:
    cdef RunningFit result = sums[0]
    running.add(&result, point)
    settle(&result)
    return result


cdef inline Point as_member(const RunningFit *sums, const Point *point) noexcept nogil:
    """How a point would be weighted if it joined a settled track, whose members keep their weights."""
    cdef Point own = smeared(point, &sums.fitted), trial
    cdef RunningFit together
    if not own.tails or sums.fit.n == 0:
        return own
    cdef double u = (own.tails + 2) / (own.tails + running.outsider_misfit(sums, &own))
    # One point can change the motion fit of a young object.
    for _ in range(2 if sums.fit.n < 8 else 0):
        trial = running.scaled(&own, u)
        together = joined(sums, &trial)
        u = member_weight(&together, &own)
    return weighted(&own, u)


# Any object.

cdef inline double weight(const RunningFit *sums, Prior prior) noexcept nogil:
    """ln W, of a settled track."""
    if sums.fit.n < 2:
        return 0
    return gaussian_weight(&sums.fit, prior) + sums.extra + sums.fitted.bonus


cdef inline double gain(const RunningFit *sums, const Point *member, Prior prior) noexcept nogil:
    """The rise in ln W if a weighted point joined a settled track that is not empty."""
    if running.is_plain(sums.traits | member.traits):
        return gaussian_gain(&sums.fit, member, prior)
    cdef RunningFit together = joined(sums, member)
    cdef double count = sums.fit.n if prior.size else 1
    cdef double sharpening = gaussian.determinant(&sums.fit) / gaussian.determinant(&together.fit)
    cdef double result = worth(member, prior) + member.extra + log(count * count * sharpening) / 2
    result += together.fitted.bonus - sums.fitted.bonus - (together.fit.chi2 - sums.fit.chi2) / 2
    if sums.fit.n == 1:  # whose ln W is 0, whatever weight it was left with
        result += sums.extra + sums.fitted.bonus - sums.fit.chi2 / 2 - prior.pair
    return result


cdef inline double surprise(const RunningFit *sums, const Point *point) noexcept nogil:
    """Minus the logarithm of the chance that a true member lies as far out as this."""
    if running.is_plain(sums.traits | point.traits):
        return gaussian.pull_of(&sums.fit, point).rise / 2
    if point.vx_precision > 0:
        return 0  # it carries the object along
    cdef Point own = smeared(point, &sums.fitted)
    cdef double misfit = running.outsider_misfit(sums, &own)
    return point.tails / 2 * log(1 + misfit / point.tails) if point.tails else misfit / 2


cdef inline double sharpness(const RunningFit *sums) noexcept nogil:
    """How much more an offset tells than the errors say. Those with tails are kept wide, to hold clumps together."""
    if not sums.traits & TAILED or sums.fit.n < 2:
        return 1
    cdef double scatter = (sums.fitted.chi2 / (2 * sums.fitted.variance) + 4) / (sums.fit.n - 1 + 4)
    return min(max(0.6 / scatter, 1.0), 4.0)


cdef inline double founding_cost(const RunningFit *sums, Prior prior) noexcept nogil:
    """About what a further object would cost, if it were made of one of this one's members."""
    return cost(1, sums.fit.ln_k / sums.fit.n, prior)


# Bounds on the score.

cdef inline bint is_bounded(const RunningFit *sums) noexcept nogil:
    """Whether its ln W is at least that of its members as Gaussians at rest, which is what the bounds speak of."""
    return not (sums.traits & TAILED or sums.measured or (sums.fitted.moving and sums.traits & UNDATED))


cdef inline double most_gain(const Point *point, Py_ssize_t members, Prior prior) noexcept nogil:
    """The most that a point could gain by joining up to this many members, wherever they lie."""
    return worth(point, prior) + size_gain(members, prior)


cdef inline double most_worth(const Point *point, Prior prior) noexcept nogil:
    """With tails or motion, ln W is at most the sum of these, less the cost at the sum of the members' k."""
    if point.vx_precision > 0:
        return INFINITY
    return worth(point, prior) + (1 / point.tails if point.tails else 0)


# Reach. `place`, in objective.pyx, gives each detection its radius.

cdef inline double paying_radius(const Point *point, double allowance) noexcept nogil:
    """How far a Gaussian point can lie from a mean, if its share of chi2 / 2 is to stay within an allowance."""
    return sqrt(2 * max(allowance, 0.0) / gaussian.least_precision(point))


cdef inline bint are_within(const Point *a, const Point *b, double reach) noexcept nogil:
    cdef double dx = a.x - b.x, dy = a.y - b.y
    return dx * dx + dy * dy <= reach * reach


cdef inline double travel(const RunningFit *sums) noexcept nogil:
    """How far beyond its members a moving object is looked for."""
    cdef const MotionFit *fitted = &sums.fitted
    cdef double speed = hypot(fitted.vx, fitted.vy) + 2 * sqrt(fitted.speed_variance * fitted.variance)
    return min(speed * FITTED_YEARS, MOST_TRAVEL) + 5 * running.typical_error(sums)
