"""Packed records, which records.pxd declares again for compiled code.

ROW and OBJECT are stored as they are. A field may be added only at the end, and must mean nothing when it is zero.
"""

import math

import numpy as np

from stream_xmatch._core.photometry import PHOTOMETRY

ARCSEC = math.radians(1 / 3600)


def _packed(before: np.dtype[np.void] | None = None, **groups: str) -> np.dtype[np.void]:
    fields = [(name, "<" + code) for code, names in groups.items() for name in names.split()]
    return np.dtype([*(before.descr if before else ()), *fields])


# A detection as quoted, with its place in the partition. `alias` is the survey's object id. A text id is
# held as its code in the store's dictionary. `exposure` counts the store's exposures in order of first sight.
ROW = _packed(
    i8="id object exposure_id alias runner_up",
    f8="ra dec mjd ra_err dec_err corr",
    f4="probability runner_up_probability",
    u4="exposure",
    u2="survey flags",
)
# Its own motion, in mas a year. The errors are 0 if it has none, and NaN if it is quoted without them.
ROW = _packed(ROW, f4="pmra pmdec pmra_err pmdec_err")
ROW = np.dtype(ROW.descr + PHOTOMETRY.descr)
# Its exposure's offset, in arcsec east and north. It is matched at its reported position less that.
ROW = _packed(ROW, f4="ra_offset dec_offset")
# The code of the JSON text that holds the fields which it carries, or 0.
ROW = _packed(ROW, i8="carried")
# Bits of ROW.flags, above those of `Detections.flags`.
DUPLICATE, TEXT_ID, TEXT_EXPOSURE, HAS_ALIAS, TEXT_ALIAS, NO_ID = 256, 512, 1024, 2048, 4096, 8192

# Its object began with it. It is NEAR_BODY and alone in its object, and so is taken for that body.
FOUNDER, IS_BODY = 16384, 32768

# A weighted mean (mx, my) in a tangent plane, in arcsec, with its inverse covariance and the sum of members' ln k.
_FIT = "mx my axx axy ayy chi2 ln_k"
FIT = _packed(f8=_FIT, i8="n")

# Everything about an object that extending it needs. Its fit is in the tangent plane at the anchor (x, y, z).
#   extent, reach   arcsec from the anchor to the farthest member, and to the far edge of any member's linking disc
#   recent          bit i says that it holds exposure `last_exposure - i`
#   margin          a lower bound on what any cut of it would lose
#   credit          work earned toward re-reading its history
#   n, members      detections without and with duplicates
#   chunks, log_from, alias   bookkeeping of the store
OBJECT = _packed(
    i8="id alias",
    f8=f"x y z {_FIT} first_mjd last_mjd",
    u8="recent",
    i4="n members",
    u4="version last_exposure chunks",
    f4="extent reach margin credit",
    u2="log_from",
    u1="flags path",
)
#   density, pairing   in steps of DENSITY_STEP: its ln N over the model's, and what a first pair pays beyond that
#   traits             of any of its members
#   measured           members with a motion of their own
#   extra              what the members' weights and own motions add to ln W
#   t, v, u            the epoch of its mean, and the matrix and vector of its velocity's normal equations
OBJECT = _packed(OBJECT, u1="density pairing", u2="traits", i4="measured", f8="extra txx txy tyx tyy vxx vxy vyy ux uy")
RECENT_EXPOSURES = 64
DENSITY_STEP = 0.5
# Traits: it has heavy tails, it may move, or it would but for lying at rest in two places.
TAILED, MOVES, STILL = 1, 2, 16
# Bits of OBJECT.flags. OVER_BUDGET saves trying the exact path again, until a withdrawal shrinks the component.
# GLOBAL or RESTRICTED is the kind of a proof. A SOLAR object links to nothing, and a BODY, whose one row IS_BODY, may.
PROVED, SOLAR, OVER_BUDGET, GLOBAL, RESTRICTED, BODY = 1, 2, 4, 8, 16, 32
CLEAR, EXACT, DEEP = 0, 1, 2
PATHS = ("clear", "exact", "deep")

# What a summary says of its object: its position at `ref_mjd`, as a unit vector and in degrees, the error of that in
# arcsec, densities per square degree, and its motion in mas a year. The speeds are the fitted ones, in arcsec a year.
DESCRIPTION = _packed(
    f8="x y z ra dec ra_err dec_err corr ln_bayes ln_weight chi2 object_density pair_density "
    "pmra pmdec pmra_err pmdec_err ref_mjd mean_mjd east_speed north_speed"
)

# A detection under the model: unit vector, inverse covariance (east, north; per arcsec^2), linking radius, degrees of
# freedom, and own motion in arcsec a year.
SKY = _packed(f8="x y z lxx lxy lyy ln_k radius mjd", i8="exposure", f4="tails vx vy vx_err vy_err", i4="traits")
# The same in a tangent plane, with its time in years. `extra` is what it adds to ln W besides its Gaussian terms.
POINT = _packed(
    f8="x y lxx lxy lyy ln_k epoch extra", u4="exposure traits", f4="radius tails vx vy vx_precision vy_precision"
)
# A detection's place less that of a landmark, in arcsec east and north. The variance is infinite if there is none.
VOTE = _packed(f4="x y variance", i4="landmark")
# How sure a match is. `runner_up` is an index of objects, or -1.
SCORE = _packed(f8="probability runner_up_probability", i8="runner_up")
