"""Sorts a batch of detections into one or more messages for each partition."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from stream_xmatch._base.arrays import runs
from stream_xmatch._core.detections import DEFAULT_SURVEY, REPLACES, WITHDRAWN, Batch, Detections, Reject
from stream_xmatch._core.settings import Model, Settings
from stream_xmatch._engine.calibration import Calibration
from stream_xmatch._engine.orders import NO_NAME, unusable_withdrawals
from stream_xmatch._engine.screening import unusable_rows
from stream_xmatch._io.alerts.compact import encode_batch, encode_rows, frame, with_surveys
from stream_xmatch._run.shard.shard_messages import NOTICES
from stream_xmatch._run.shard.tiling import Tiling

MESSAGE_ROWS = 2000
# Whether an error may be missing, or a motion matters, depends on the workers' settings, so that is left to them.
_LENIENT = Calibration(Settings(missing_error=1.0, motion=False))


def routable(batch: Batch) -> tuple[Detections, list[Reject], dict[int, tuple[str, str]]]:
    """Sets aside what no settings could make usable, while its packet is still at hand. Returns the faults too."""
    detections, faults = batch.detections, dict[int, tuple[str, str]]()
    is_order = detections.flags & WITHDRAWN != 0
    for faulty, code, reason in unusable_rows(detections, _LENIENT.covering(Model(), detections), routed=True):
        for row in np.flatnonzero(faulty & ~is_order).tolist():
            faults.setdefault(row, (code, reason(row)))
    faults |= dict.fromkeys(unusable_withdrawals(detections).tolist(), ("id", NO_NAME))
    rejects = list(batch.rejects)
    for row, (code, cause) in sorted(faults.items()):
        assert batch.trace is not None  # every decoded batch has one
        origin, payload = batch.trace(row)
        rejects.append(Reject(origin, code, cause, payload))
    if faults:
        kept = detections[np.delete(np.arange(len(detections)), list(faults))]
        detections = with_surveys(kept, list(kept.surveys), kept.survey, DEFAULT_SURVEY)  # drops unusable names
    return detections, rejects, faults


def by_partition(detections: Detections, tiling: Tiling) -> Iterator[tuple[int, int, bytes]]:
    """The partition, the number of detections and the bytes of each message.

    Any partition may hold the detection that a withdrawal or a correction is for, so all are told, and first.
    """
    if (is_notice := (detections.flags & (WITHDRAWN | REPLACES) != 0) & ~detections.are_points).any():
        notices = detections[is_notice]
        for start in range(0, len(notices), MESSAGE_ROWS):
            message = NOTICES + encode_batch(own := notices[start : start + MESSAGE_ROWS])
            yield from ((partition, len(own), message) for partition in range(tiling.partitions))
        detections = detections[detections.flags & WITHDRAWN == 0]
    if not len(detections):
        return
    home = tiling.home(detections.ra, detections.dec)
    order = np.argsort(home, kind="stable")
    rows, starts = encode_rows(detections[order])
    for first, last in pairwise(runs(home[order]).tolist()):
        for start in range(first, last, MESSAGE_ROWS):
            end = min(last, start + MESSAGE_ROWS)
            yield int(home[order[first]]), end - start, frame(rows[starts[start] : starts[end]], end - start)
