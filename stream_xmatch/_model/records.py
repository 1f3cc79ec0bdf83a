"""Packed records, which records.pxd declares again for compiled code.

ROW and OBJECT are stored as they are, so changing them changes the store's format.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_xmatch._model.settings import Model

ARCSEC = math.radians(1 / 3600)


def _packed(**groups: str) -> np.dtype[np.void]:
    return np.dtype([(name, "<" + code) for code, names in groups.items() for name in names.split()])


# A detection as quoted, with its place in the partition. `alias` is the survey's object id. A text id is
# held as its code in the store's dictionary. `exposure` counts the store's exposures in order of first sight.
ROW = _packed(
    i8="id object exposure_id alias runner_up",
    f8="ra dec mjd ra_err dec_err corr",
    f4="probability runner_up_probability",
    u4="exposure",
    u2="survey flags",
)
# Bits of ROW.flags, above those of `Detections.flags`.
DUPLICATE, TEXT_ID, TEXT_EXPOSURE, HAS_ALIAS, TEXT_ALIAS = 256, 512, 1024, 2048, 4096

# A weighted mean (mx, my) in a tangent plane, in arcsec, with its inverse covariance and the sum of members' ln k.
_FIT = "mx my axx axy ayy chi2 ln_k"
FIT = _packed(f8=_FIT, i8="n")

# Everything about an object that extending it needs. Its fit is in the tangent plane at the anchor (x, y, z).
#   extent, reach   arcsec from the anchor to the farthest member, and to the far edge of any member's linking disc
#   recent          bit i says that it holds exposure `last_exposure - i`
#   margin          a lower bound on what any cut of it would lose
#   pressure        work earned toward re-reading its history
#   n, members      detections without and with duplicates
#   chunks, log_from, alias   bookkeeping of the store
OBJECT = _packed(
    i8="id alias",
    f8=f"x y z {_FIT} first_mjd last_mjd",
    u8="recent",
    i4="n members",
    u4="version last_exposure chunks",
    f4="extent reach margin pressure",
    u2="log_from",
    u1="flags path",
)
RECENT_EXPOSURES = 64
# Bits of OBJECT.flags. OVER_BUDGET saves trying the exact path again, since components only grow.
PROVED, SOLAR, OVER_BUDGET = 1, 2, 4
CLEAR, EXACT, DEEP = 0, 1, 2
PATHS = ("clear", "exact", "deep")

# What a summary says of its object: the mean, as a unit vector and in degrees, its error in arcsec, ln B and ln W.
DESCRIPTION = _packed(f8="x y z ra dec ra_err dec_err corr ln_bayes ln_weight")

# A detection under the model: unit vector, inverse covariance (east, north; per arcsec^2) and linking radius.
SKY = _packed(f8="x y z lxx lxy lyy ln_k radius mjd", i8="exposure")
# The same in a tangent plane.
POINT = _packed(f8="x y lxx lxy lyy ln_k", i8="exposure")
# How sure a match is. `runner_up` is an index of objects, or -1.
SCORE = _packed(f8="probability runner_up_probability", i8="runner_up")


class Prior(NamedTuple):
    """The priors, as the core takes them."""

    join: float  # ln(2 / N), plus the change of k's unit from arcsec to radians
    size: float  # 1 with the size prior, else 0

    @classmethod
    def of(cls, model: Model) -> "Prior":
        return cls(math.log(2 / ARCSEC**2) - model.ln_n, float(model.size_prior))
