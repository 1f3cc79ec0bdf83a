"""A look at the first step of a replay, for a fault that would otherwise run through the whole archive."""

import logging

import numpy as np

from stream_xmatch._core.detections import Detections
from stream_xmatch._core.settings import Settings, asked_for
from stream_xmatch._engine.screening import errors_out_of_range, quoted_rows, unusable_rows
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._io.tables.derive import digests
from stream_xmatch._io.tables.mapping import DOUBTFUL_TIME
from stream_xmatch._run.match.repeats import find_repeats
from stream_xmatch._store.store import Store

log = logging.getLogger(__name__)

_SAMPLE = 5000
_MOST_REPORTS = 2.5  # of one source in one exposure, on average. More are other visits.


def warn_of_repeats(detections: Detections, store: Store, settings: Settings, read: ReadOptions) -> None:
    model, sample = store.model, detections[~detections.are_points][:_SAMPLE]
    sample = sample[~np.any([faulty for faulty, _, _ in unusable_rows(sample, model)], axis=0)]
    rows = quoted_rows(sample, model)
    rows["exposure"] = np.unique(digests(sample.exposure_id), return_inverse=True)[1]
    usable = ~errors_out_of_range(rows, model)[0]
    for number, (name, survey) in enumerate(model.surveys.items()):
        own = np.flatnonzero(usable & (rows["survey"] == number))
        if not len(own) or survey.duplicate_radius or "duplicate_radius" in asked_for(settings, name):
            continue
        once = own[np.unique(digests(sample.detection_id[own]), return_index=True)[1]]  # a row may be sent twice
        repeats = find_repeats(rows.take(once), model)
        is_undated = repeats and np.isnan(rows["mjd"][once]).all() and repeats.rows_each > _MOST_REPORTS
        if repeats and (is_undated or (DOUBTFUL_TIME, "") in read.effects):
            log.warning(
                "many detections lie on others of the same exposure, which makes twin objects. Their times look unread "
                "or rounded; start anew with --column mjd=NAME or --column exposure_id=NAME"
            )
            return
        if repeats:
            log.warning(
                "some detections lie on another of the same exposure, which makes twin objects. If they repeat one "
                "source, run `stream-xmatch refine --duplicate-radius %g` on the store; if not, give 0 here",
                repeats.radius_arcsec,
            )
            return
