"""The weighted mean of points in one tangent plane, kept so that a point joins or leaves in constant time."""

from libc.math cimport sqrt

from stream_xmatch._core.records cimport Fit, Point


cdef struct Pull:  # what a point would do to a fit
    double shift_x, shift_y  # of the mean
    double rise  # of chi2
    double det  # of the new inverse covariance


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
