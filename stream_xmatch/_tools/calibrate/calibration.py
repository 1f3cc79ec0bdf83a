"""One survey's calibration, from its sample to its advice."""

from dataclasses import dataclass

import numpy as np

from stream_xmatch._base.arrays import Floats
from stream_xmatch._base.errors import InputError
from stream_xmatch._base.limits import MIN_ERROR_ARCSEC
from stream_xmatch._core.objective import priors_of
from stream_xmatch._core.records import HAS_ALIAS
from stream_xmatch._core.settings import SurveyModel
from stream_xmatch._tools.calibrate.advice import advise
from stream_xmatch._tools.calibrate.cuts import Cuts
from stream_xmatch._tools.calibrate.fit import Fit, core, fit
from stream_xmatch._tools.calibrate.motion import find_motions
from stream_xmatch._tools.calibrate.regroup import regroup
from stream_xmatch._tools.calibrate.residuals import Errors, Tracks
from stream_xmatch._tools.calibrate.sample import Samples

_LEAST_OBJECTS, _LEAST_DETECTIONS = 5, 100


@dataclass(frozen=True)
class Calibration:
    survey: str
    seen: int  # detections in the input
    sampled: int
    least: int  # exposures that make an object well observed
    regrouped: bool  # or else grouped by the survey's object ids
    tracks: Tracks  # with their motions taken out
    speeds: Floats  # of those that move, in mas a year
    fit: Fit
    cuts: Cuts
    in_use: SurveyModel
    advised: Errors
    tails: float  # advised


def _enough(tracks: Tracks) -> bool:
    return tracks.objects >= _LEAST_OBJECTS and len(tracks) >= _LEAST_DETECTIONS


def calibrate(samples: Samples, survey: str, least: int, ignore_ids: bool) -> Calibration:
    sample, settings = samples.surveys[survey], samples.model.surveys[survey]
    rows = sample.rows()
    named = rows[(rows["flags"] & HAS_ALIAS != 0) & (not ignore_ids)]
    tracks = Tracks.gather(named, named["alias"], least)
    regrouped = not _enough(tracks)
    if regrouped:
        tracks = regroup(rows, least, settings.duplicate_radius)
    if not _enough(tracks):
        raise InputError(
            f"survey {survey!r} has {tracks.objects:,} objects seen in {least} or more exposures, with {len(tracks):,} "
            f"detections, and a fit needs {_LEAST_OBJECTS} with {_LEAST_DETECTIONS}; give more data, add "
            "--with-history for alerts, or lower --min-exposures"
        )
    if np.quantile(np.hypot(*tracks.xy), 0.7) < MIN_ERROR_ARCSEC / 10:
        raise InputError(
            f"the detections of survey {survey!r} have no scatter; do the columns hold objects' mean positions?"
        )
    motions = find_motions(tracks, core(tracks)[0])
    tracks, speeds = motions.tracks, motions.speeds
    fitted = fit(tracks)
    cuts = Cuts(tracks, fitted.errors, priors_of(samples.model).join)
    advised, tails = advise(rows, fitted, tracks.quoted, settings)
    return Calibration(
        survey=survey,
        seen=sample.seen,
        sampled=len(rows),
        least=least,
        regrouped=regrouped,
        tracks=tracks,
        speeds=speeds,
        fit=fitted,
        cuts=cuts,
        in_use=settings,
        advised=advised,
        tails=tails,
    )
