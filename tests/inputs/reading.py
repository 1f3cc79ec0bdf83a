"""Shorthand for the tests of inputs."""

import numpy as np

from stream_xmatch._core.detections import TAGS, TAI
from stream_xmatch._io.alerts.messages import MessageDecoder
from stream_xmatch._io.batches import join_batches
from stream_xmatch._io.files import read_file
from stream_xmatch._io.options import ReadOptions

PLAIN = "detection_id,exposure_id,ra,dec,sigma\n"


def load(path, **options):
    return join_batches(chunk.batch for chunk in read_file(path, ReadOptions(**options), 100_000))


def decode(payloads, **options):
    return MessageDecoder(ReadOptions(**options)).decode(payloads, lambda i: f"message {i}")


def positions(batch):
    """The detections without the forced fluxes and limits."""
    return batch.detections[np.flatnonzero(~batch.detections.are_points)]


def ids(batch):
    return batch.detections.detection_id.values()


def codes(batch):
    return [reject.code for reject in batch.rejects]


def rows(detections):
    """Every column of every detection, with None for NaN so that rows compare equal."""
    d = getattr(detections, "detections", detections)
    numbers = [np.where(np.isnan(c), None, c).tolist() for c in (d.ra, d.dec, d.ra_err, d.dec_err, d.corr, d.mjd)]
    names = [column.values() for column in (d.detection_id, d.exposure_id, d.survey_object_id)]
    return list(zip([d.surveys[i] for i in d.survey], *names, *numbers, (d.flags & (TAGS | TAI)).tolist(), strict=True))
