"""The weight of an object, kept as a running fit so that a detection joins or leaves in constant time.

    ln B = (n-1) ln 2 + sum ln k_i - ln sqrt(det sum L_i) - chi2 / 2        k_i = sqrt(det L_i), in radians
    ln W = ln B + ln (n-1)! - (n-1) ln N - (what a first pair pays besides)

A fit and its points are in one tangent plane.
"""

from libc.math cimport INFINITY, log, sqrt

from stream_xmatch._model.records cimport Fit, Point, Prior


cdef enum:
    NEGLIGIBLE = -12  # a join this bad is so improbable that its logarithms are not worth computing

cdef struct Pull:  # what a point would do to a fit
    double shift_x, shift_y  # of the mean
    double rise  # of chi2
    double det  # of the new inverse covariance


cdef inline double ln_gamma(Py_ssize_t n) noexcept nogil:
    """ln (n-1)!, by Stirling's series if n is large. The C library's is slow, and writes to a global."""
    cdef double product = 1, inverse = 1.0 / n, square = inverse * inverse
    cdef Py_ssize_t factor
    if n >= 20:
        product = (1 / 12.0 - (1 / 360.0 - (1 / 1260.0 - square / 1680) * square) * square) * inverse
        return (n - 0.5) * log(n) - n + 0.9189385332046727 + product
    for factor in range(2, n):
        product *= factor
    return log(product)


cdef inline Fit empty() noexcept nogil:
    return Fit(mx=0, my=0, axx=0, axy=0, ayy=0, chi2=0, ln_k=0, n=0)


cdef inline double determinant(const Fit *fit) noexcept nogil:
    return fit.axx * fit.ayy - fit.axy * fit.axy


cdef inline Pull pull_of(const Fit *fit, const Point *point) noexcept nogil:
    cdef double dx = point.x - fit.mx, dy = point.y - fit.my
    cdef double xx = fit.axx + point.lxx, xy = fit.axy + point.lxy, yy = fit.ayy + point.lyy
    cdef double det = xx * yy - xy * xy
    cdef double vx = point.lxx * dx + point.lxy * dy, vy = point.lxy * dx + point.lyy * dy
    cdef double sx = (yy * vx - xy * vy) / det, sy = (xx * vy - xy * vx) / det
    # This form subtracts no large numbers, however unequal the errors are.
    cdef double rise = (fit.axx * dx + fit.axy * dy) * sx + (fit.axy * dx + fit.ayy * dy) * sy
    return Pull(shift_x=sx, shift_y=sy, rise=rise, det=det)


cdef inline void add(Fit *fit, const Point *point) noexcept nogil:
    cdef Pull pull = pull_of(fit, point)
    fit.mx += pull.shift_x
    fit.my += pull.shift_y
    fit.axx += point.lxx
    fit.axy += point.lxy
    fit.ayy += point.lyy
    fit.chi2 += pull.rise
    fit.ln_k += point.ln_k
    fit.n += 1


cdef inline void remove(Fit *fit, const Point *point) noexcept nogil:
    """Undoes `add` as far as `gain` needs. It leaves chi2 and ln k stale, so refit before `weight`."""
    if fit.n == 1:
        fit[0] = empty()
        return
    fit.n -= 1
    fit.axx -= point.lxx
    fit.axy -= point.lxy
    fit.ayy -= point.lyy
    cdef double dx = point.x - fit.mx, dy = point.y - fit.my, det = determinant(fit)
    cdef double vx = point.lxx * dx + point.lxy * dy, vy = point.lxy * dx + point.lyy * dy
    fit.mx -= (fit.ayy * vx - fit.axy * vy) / det
    fit.my -= (fit.axx * vy - fit.axy * vx) / det


cdef inline double surprise(const Fit *fit, const Point *point) noexcept nogil:
    """Half the rise in chi2 if the point joined. For true members it is exponential with mean 1."""
    return pull_of(fit, point).rise / 2


cdef inline double gain(const Fit *fit, const Point *point, Prior prior) noexcept nogil:
    """The rise in ln W if the point joined a fit that is not empty, or -inf if that is negligible."""
    cdef Pull pull = pull_of(fit, point)
    cdef double base = prior.join + point.ln_k - pull.rise / 2
    if not base > NEGLIGIBLE - log(1e6):
        return -INFINITY
    cdef double count = fit.n if prior.size else 1
    return base + log(count * count * determinant(fit) / pull.det) / 2 - (prior.pair if fit.n == 1 else 0)


cdef inline double most_gain(const Point *point, Py_ssize_t members, Prior prior) noexcept nogil:
    """The most that a point could gain by joining up to this many members, wherever they lie."""
    return prior.join + point.ln_k + prior.size * log(max(members, 1))


cdef inline double weight(const Fit *fit, Prior prior) noexcept nogil:
    """ln W."""
    if fit.n < 2:
        return 0
    cdef double result = (fit.n - 1) * prior.join + fit.ln_k - log(determinant(fit)) / 2 - fit.chi2 / 2 - prior.pair
    return result + ln_gamma(fit.n) if prior.size else result


cdef inline double residual(const Fit *fit, const Point *point) noexcept nogil:
    """A member's share of chi2 / 2."""
    cdef double dx = point.x - fit.mx, dy = point.y - fit.my
    return (point.lxx * dx * dx + 2 * point.lxy * dx * dy + point.lyy * dy * dy) / 2


cdef inline double greatest_precision(const Point *point) noexcept nogil:
    """The larger eigenvalue of the point's inverse covariance."""
    cdef double unequal = point.lxx - point.lyy
    return (point.lxx + point.lyy) / 2 + sqrt(unequal * unequal / 4 + point.lxy * point.lxy)


cdef inline double least_precision(const Point *point) noexcept nogil:
    return (point.lxx * point.lyy - point.lxy * point.lxy) / greatest_precision(point)
