"""Keeps the frame at the mean of the exposures, or at a reference catalog.

An exposure is registered to the objects before it, and so takes on the offset of the first. Where most offsets then
agree, it is the frame that is off. Whole objects are moved to mend that, which changes no match.
"""

import numpy as np

from stream_xmatch._base.arrays import Array, Floats, Groups, Ints, distinct, join
from stream_xmatch._core.objective import place
from stream_xmatch._core.records import ARCSEC, MOVES, ROW
from stream_xmatch._core.sky import DAYS_IN_A_YEAR, vectors_of
from stream_xmatch._core.summary import anchors
from stream_xmatch._engine.astrometry.offsets import shift
from stream_xmatch._engine.working_set import WorkingSet
from stream_xmatch._engine.writable_set import WritableSet

_WITNESSES = 8  # objects whose histories show the offsets of a place
_WORTH_MOVING = 0.15  # of a typical error
_REFERENCE_FINER = 2.0
_TREND_EXPOSURES, _TREND_WITNESSES, _TREND_SIGMAS = 4, 3, 5.0
_BEYOND_ARCSEC = 120.0  # from a detection, that objects still go with it


def _history(work: WorkingSet, slots: Ints) -> Array:
    unread = slots[~work.opened[slots]]
    return join([work.rows.take(work.members(slots)), work.history(unread)[0] if len(unread) else work.rows[:0]], ROW)


def _centre(offsets: Floats, error: float) -> tuple[Floats, float]:
    """The mean of those that are no outliers, and its error."""
    apart = np.hypot(*(offsets - np.median(offsets, axis=0)).T)
    usual = offsets[apart <= 3 * np.median(apart) + _WORTH_MOVING * error]
    return usual.mean(axis=0), float(np.sqrt(usual.var(axis=0).mean() / len(usual)))


def _trend(offsets: Floats, years: Floats, error: float) -> Floats:
    """In arcsec a year, or zero. Offsets that follow a line in time are a motion that all the sources share."""
    dated = ~np.isnan(years)
    if dated.sum() < _TREND_EXPOSURES or not (span := np.ptp(years[dated])):
        return np.zeros(2)
    offsets, years = offsets[dated] - offsets[dated].mean(axis=0), years[dated] - years[dated].mean()
    speed = years @ offsets / (years @ years)
    scatter = ((offsets - np.outer(years, speed)) ** 2).sum() / (2 * len(years) - 4)
    # One odd exposure at either end makes a slope too, so the other halves must show it as well.
    late = years > np.median(years)
    step = np.median(offsets[late], axis=0) - np.median(offsets[~late], axis=0) if late.any() else np.zeros(2)
    is_steady = step @ speed > 0.25 * span * (speed @ speed)
    is_plain = speed @ speed * (years @ years) > _TREND_SIGMAS**2 * scatter and np.hypot(*speed) * span > error / 2
    return np.asarray(speed * (is_plain and is_steady))


class _Drift:
    """How far the frame of some objects is from where it should be, at each time."""

    def __init__(self, work: WorkingSet, slots: Ints) -> None:
        rows = _history(work, slots)
        sky, exposures = place(rows, work.model), Groups.by(rows["exposure"].astype(np.int64))
        # The witnesses may lie in different parts of an exposure. The middle one by offset stands for it.
        order = np.lexsort([rows["ra_offset"] + rows["dec_offset"], rows["exposure"]])
        middle = order[exposures.bounds[:-1] + exposures.sizes // 2]
        offsets, survey = np.column_stack([rows["ra_offset"], rows["dec_offset"]])[middle], rows["survey"][middle]
        errors = np.exp(-np.add.reduceat(sky["ln_k"][order], exposures.bounds[:-1]) / exposures.sizes / 2)
        self._offset, self._speed, self._mjd, error = np.zeros(2), np.zeros(2), 0.0, float(np.median(errors))

        finest = int(np.argmin(errors))
        others = errors[survey != survey[finest]]
        if len(others) == len(errors) - 1 > 0 and np.median(others) > _REFERENCE_FINER * errors[finest]:
            self._offset = offsets[finest].astype(float)
        elif len(errors) > 2 or survey[0] != survey[-1]:  # of two visits, either may be the bad one
            mjd = sky["mjd"][middle]
            if len(slots) >= _TREND_WITNESSES and (sky["traits"] & MOVES).all() and not np.isnan(mjd).all():
                self._mjd = float(np.nanmean(mjd))
                self._speed = _trend(offsets, (mjd - self._mjd) / DAYS_IN_A_YEAR, error)
            centre, centre_error = _centre(offsets - self.at(mjd), error)
            if self._speed.any() or np.hypot(*centre) > max(centre_error, _WORTH_MOVING * error):
                self._offset = centre

    def __bool__(self) -> bool:
        return bool(self._offset.any() or self._speed.any())

    def at(self, mjd: Floats) -> Floats:
        return self._offset + np.outer(np.nan_to_num(mjd - self._mjd) / DAYS_IN_A_YEAR, self._speed)


def _around(work: WorkingSet, exposure: Ints, part: Ints) -> Ints:
    """The objects whose nearest detection of this exposure is one of this part."""
    from scipy.spatial import KDTree

    vectors = vectors_of(work.sky.take(exposure))
    work.load_near(vectors_of(work.sky.take(part)), np.full(len(part), _BEYOND_ARCSEC))
    slots = work.linkable()
    nearest = KDTree(vectors.T).query(anchors(work.objects, slots).T, distance_upper_bound=_BEYOND_ARCSEC * ARCSEC)[1]
    return slots.compress(np.append(np.isin(exposure, part), False)[nearest])


def recentre(work: WritableSet) -> bool:
    """Looks at the frame wherever new detections have an offset. Returns whether it moved."""
    new = work.rows[: work.new]
    if not (new["ra_offset"].any() or new["dec_offset"].any()):
        return False
    offset = np.column_stack([new["ra_offset"], new["dec_offset"]]).view(np.int64).ravel()
    seen, has_moved = np.zeros(len(work.objects), bool), False
    for exposure in reversed(list(Groups.by(new["exposure"].astype(np.int64)))):
        for part in Groups.by(offset[exposure], exposure):
            slots = distinct(work.owner[part])
            slots = slots[work.objects["n"][slots] > 1]
            if not offset[part[0]] or not len(slots) or seen[slots].mean() > 0.5:
                continue
            seen[slots] = True
            if drift := _Drift(work, slots[np.argsort(-work.objects["n"][slots], kind="stable")[:_WITNESSES]]):
                work.open(slots := _around(work, exposure, part))
                rows = work.members(slots)
                shift(edited := work.rows.take(rows), np.arange(len(rows)), -drift.at(work.sky["mjd"][rows]))
                work.edit(rows, edited)
                has_moved = True
    return has_moved
