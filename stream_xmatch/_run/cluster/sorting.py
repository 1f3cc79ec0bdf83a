"""Sorts a batch of detections into one or more messages for each partition."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from stream_xmatch._base.arrays import runs
from stream_xmatch._core.detections import DEFAULT_SURVEY, Batch, Detections, Reject
from stream_xmatch._core.settings import Model, Settings
from stream_xmatch._engine.calibration import Calibration
from stream_xmatch._engine.screening import unusable_rows
from stream_xmatch._io.alerts.compact import encode_rows, frame, with_surveys
from stream_xmatch._run.shard.tiling import Tiling

MESSAGE_ROWS = 2000
# Whether an error may be missing, or a motion matters, depends on the workers' settings, so that is left to them.
_LENIENT = Calibration(Settings(missing_error=1.0, motion=False))


def routable(batch: Batch) -> tuple[Detections, list[Reject]]:
    """Sets aside what no settings could make usable, while its packet is still at hand."""
    detections, faults = batch.detections, dict[int, tuple[str, str]]()
    for faulty, code, reason in unusable_rows(detections, _LENIENT.covering(Model(), detections), routed=True):
        for row in np.flatnonzero(faulty).tolist():
            faults.setdefault(row, (code, reason(row)))
    rejects = list(batch.rejects)
    for row, (code, cause) in sorted(faults.items()):
        assert batch.trace is not None  # every decoded batch has one
        origin, payload = batch.trace(row)
        rejects.append(Reject(origin, code, cause, payload))
    if faults:
        kept = detections[np.delete(np.arange(len(detections)), list(faults))]
        detections = with_surveys(kept, list(kept.surveys), kept.survey, DEFAULT_SURVEY)  # drops unusable names
    return detections, rejects


def by_partition(detections: Detections, tiling: Tiling) -> Iterator[tuple[int, int, bytes]]:
    """The partition, the number of detections and the bytes of each message."""
    if not len(detections):
        return
    home = tiling.home(detections.ra, detections.dec)
    order = np.argsort(home, kind="stable")
    rows, starts = encode_rows(detections[order])
    for first, last in pairwise(runs(home[order]).tolist()):
        for start in range(first, last, MESSAGE_ROWS):
            end = min(last, start + MESSAGE_ROWS)
            yield int(home[order[first]]), end - start, frame(rows[starts[start] : starts[end]], end - start)
