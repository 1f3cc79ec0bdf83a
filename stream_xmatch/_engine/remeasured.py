"""Notices exposures that come a second time with new ids. Their detections can only found twins of the first ones."""

import logging

import numpy as np

from stream_xmatch._core.records import ARCSEC, DUPLICATE
from stream_xmatch._core.sky import separation_arcsec, survey_setting, vectors_of
from stream_xmatch._core.summary import anchors
from stream_xmatch._engine.working_set import WorkingSet
from stream_xmatch._store.members import may_hold

log = logging.getLogger(__name__)

_SAMPLE, _FEWEST, _LEAST_SHARE = 16, 3, 0.25
_SIGMAS, _WIDEST_ARCSEC = 3.0, 0.7  # no survey resolves two sources so close


def _has_twins(work: WorkingSet, known_exposures: int) -> bool:
    """Without a duplicate radius, two sets that come together get the warning that advises one."""
    rows = work.rows[: work.new]
    is_seen = (rows["exposure"] <= known_exposures) | (
        survey_setting(work.model, "duplicate_radius", rows["survey"]) > 0
    )
    suspects = np.flatnonzero(is_seen & (work.objects["id"][work.owner[: work.new]] == 0))
    # Those that lie close enough have become duplicates, and are as much a sign of it.
    needed = _LEAST_SHARE * is_seen.sum() - (~work.matched & (work.rows["flags"] & DUPLICATE == 0)).sum()
    if len(suspects) < max(_FEWEST, needed):
        return False
    if needed <= 0:  # what is left to see is whether the rest found twins, which are small
        suspects = suspects[np.argsort(work.objects["n"][work.owner[suspects]], kind="stable")[:_SAMPLE]]
    sample, slots = suspects[:: -(-len(suspects) // _SAMPLE)], work.linkable()
    sky, centres = work.sky.take(sample), anchors(work.objects, slots)
    radius = np.minimum(_SIGMAS * np.sqrt(2 / np.minimum(sky["lxx"], sky["lyy"])), _WIDEST_ARCSEC)
    twins = 0
    for own, row, vector, most in zip(sky, sample, vectors_of(sky).T, radius, strict=True):
        near = np.flatnonzero(np.abs(centres[2] - vector[2]) < 2 * _WIDEST_ARCSEC * ARCSEC)
        near = slots[near[separation_arcsec(centres[:, near], tuple(vector)) <= most]]
        near = near[(near != work.owner[row]) & may_hold(work.objects.take(near), own["exposure"])]
        if len(near):
            held = np.append(
                work.rows["exposure"][work.members(near)], work.history(near[~work.opened[near]])[0]["exposure"]
            )
            twins += own["exposure"] in held
    return bool(twins >= _FEWEST and twins * len(suspects) >= needed * len(sample))


class RemeasuredWatch:
    def __init__(self) -> None:
        self._has_warned = False

    def note(self, work: WorkingSet, known_exposures: int) -> None:
        """The exposures up to that number came in earlier steps."""
        if work.new and not self._has_warned and _has_twins(work, known_exposures):
            self._has_warned = True
            log.warning(
                "many new detections lie on others of the same exposure, and found twin objects. If the same visits "
                "were measured again under new ids, keep each set in a store of its own, or take the exposures out "
                "with `stream-xmatch withdraw --exposure` and read the later set with --replace"
            )
