"""Tangent planes. Their axes point east and north, and their unit is the arcsecond."""

from libc.math cimport sqrt

from stream_xmatch._core.records cimport ARCSEC, Sky


cdef struct Vector:
    double x, y, z

cdef struct Plane:
    Vector origin, east, north

cdef struct Symmetric:  # a 2 by 2 matrix
    double xx, xy, yy


cdef inline double dot(Vector a, Vector b) noexcept nogil:
    return a.x * b.x + a.y * b.y + a.z * b.z


cdef inline Vector minus(Vector a, Vector b) noexcept nogil:
    return Vector(a.x - b.x, a.y - b.y, a.z - b.z)


cdef inline double chord(Vector a, Vector b) noexcept nogil:
    """The straight distance between two unit vectors, which for neighbours is their angle in radians."""
    return sqrt(dot(minus(a, b), minus(a, b)))


cdef inline Vector direction(const Sky *sky) noexcept nogil:
    return Vector(sky.x, sky.y, sky.z)


cdef inline Plane plane_at(Vector origin) noexcept nogil:
    cdef double length = sqrt(origin.x * origin.x + origin.y * origin.y)
    cdef Vector east = Vector(0, 1, 0)  # at a pole, any direction serves
    if length > 0:
        east = Vector(-origin.y / length, origin.x / length, 0)
    cdef Vector north = Vector(-origin.z * east.y, origin.z * east.x, origin.x * east.y - origin.y * east.x)
    return Plane(origin, east, north)


cdef inline Symmetric turned(Symmetric matrix, Vector own_east, const Plane *plane) noexcept nogil:
    """A matrix in the axes of `plane`. Near a pole, east turns appreciably between neighbours."""
    cdef double cos = dot(own_east, plane.east), sin = dot(own_east, plane.north)
    cdef double norm = 1 / (cos * cos + sin * sin)
    cdef double cc = cos * cos * norm, cs = cos * sin * norm, ss = sin * sin * norm
    return Symmetric(
        cc * matrix.xx - 2 * cs * matrix.xy + ss * matrix.yy,
        cs * (matrix.xx - matrix.yy) + (cc - ss) * matrix.xy,
        ss * matrix.xx + 2 * cs * matrix.xy + cc * matrix.yy,
    )


cdef inline double epoch_of(double mjd) noexcept nogil:
    """Julian years since 2000."""
    return (mjd - 51544.5) * (1 / 365.25)


cdef inline double mjd_of(double epoch) noexcept nogil:
    return 51544.5 + epoch * 365.25


cdef inline Vector unproject(double x, double y, const Plane *plane) noexcept nogil:
    cdef double east = x * ARCSEC, north = y * ARCSEC
    cdef double up = sqrt(1 - east * east - north * north)
    return Vector(
        up * plane.origin.x + east * plane.east.x + north * plane.north.x,
        up * plane.origin.y + east * plane.east.y + north * plane.north.y,
        up * plane.origin.z + north * plane.north.z,
    )
