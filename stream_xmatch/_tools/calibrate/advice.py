"""The settings to advise. Where tails are heavy they are those that matching would learn, and else the fit itself."""

from dataclasses import replace

import numpy as np

from stream_xmatch._base.arrays import Array, Floats
from stream_xmatch._base.limits import MAX_ERROR_ARCSEC, MIN_ERROR_ARCSEC
from stream_xmatch._core.settings import LEARNABLE, Model, SurveyModel
from stream_xmatch._engine.astrometry.whole import learn_and_register
from stream_xmatch._tools.calibrate.fit import Fit
from stream_xmatch._tools.calibrate.residuals import Errors

HEAVY = 10.0  # degrees of freedom, under which tails are worth modelling


def rounded(errors: Errors, quoted: Floats) -> Errors:
    """Three digits at most, and 0 for a term that hardly matters to any detection."""
    low, high = np.quantile(quoted, [0.001, 0.999]) * errors.scale
    floor = 0.0 if errors.floor < low / 4 else min(max(errors.floor, MIN_ERROR_ARCSEC), MAX_ERROR_ARCSEC)
    scale = 0.0 if high < errors.floor / 4 else errors.scale
    return Errors(*(float(f"{value:.3g}") for value in (floor, scale)))


def advise(rows: Array, fit: Fit, quoted: Floats, in_use: SurveyModel) -> tuple[Errors, float]:
    """The errors and their tails, for one survey's ROW records."""
    if fit.freedom < HEAVY:
        rows = rows.copy()
        rows["survey"], rows["exposure"] = 0, np.unique(rows["exposure_id"], return_inverse=True)[1]
        rows["ra_offset"] = rows["dec_offset"] = 0
        fresh = SurveyModel(duplicate_radius=in_use.duplicate_radius, motion=None, register=True, learns=LEARNABLE)
        (learnt,) = learn_and_register(rows, Model(surveys={"": fresh}, learns=True)).surveys.values()
        if replace(learnt, motion=None, times=None) != fresh:
            return Errors(learnt.error_floor, learnt.error_scale), learnt.tails
    return rounded(fit.errors, quoted), 0.0
