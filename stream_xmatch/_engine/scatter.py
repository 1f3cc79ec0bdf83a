"""Warns, once a run, when detections scatter far more than the model allows, and names the likely cause."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from stream_xmatch._base.arrays import Array, Bools, Ints, join
from stream_xmatch._core.objective import place
from stream_xmatch._core.records import DUPLICATE, MOVES, ROW, TAILED
from stream_xmatch._core.sky import vectors_of
from stream_xmatch._core.solve.links import overlaps
from stream_xmatch._core.summary import anchors, describe, mean_vectors, summarise
from stream_xmatch._engine.density import Estimate
from stream_xmatch._engine.working_set import WorkingSet

log = logging.getLogger(__name__)

# With right errors, at most 1.1% of objects scatter. The fixed allowance is for chance in a short run.
_ALARMING_SHARE, _ALLOWANCE = 0.10, 10
_NEAR_ARCSEC, _WATCHED_DETECTIONS = 0.5, 200_000
_SAMPLE, _HISTORIES = 1000, 50  # objects of a step that are looked at, and that are read to find the cause
_SHOWS_MOTION = 4  # detections; any two lie on a line
_EXPLAINED = 0.6  # of chi2; by chance a line takes a third at most
_FAR_DENSER = 8  # steps
_POOR_ARCSEC, _POOR_FACTOR = 5.0, 20
_ERRORS = (
    "The errors look too small, which cuts objects apart. --error-floor ARCSEC widens them, and "
    "`stream-xmatch calibrate` fits a floor, a scale and tails"
)


def _scatters(objects: Array, work: WorkingSet) -> Bools:
    """Whose chi2 is both 3 sigma out, by Wilson and Hilferty's cube root, and twice what its errors allow."""
    freedom = 2 * objects["n"] - 2
    allowed = np.where(objects["traits"] & TAILED, 16, 1)  # such an object may well be four times as noisy
    reduced = describe(objects, work.prior)["chi2"] / (freedom * allowed)
    result: Bools = (reduced > 2) & (np.cbrt(reduced) > 1 - 2 / (9 * freedom) + 2.29 * np.sqrt(2 / (9 * freedom)))
    return result


def _near_misses(work: WorkingSet) -> int:
    """New detections left alone right beside an object of another exposure."""
    slots = work.linkable()
    objects = work.objects
    precise = objects["ln_k"] > -2 * np.log(_NEAR_ARCSEC / 20)
    alone = ((objects["version"] == 0) & (objects["n"] == 1) & precise)[slots]
    if not alone.any():
        return 0
    pairs = overlaps(anchors(objects, slots), np.full(len(slots), _NEAR_ARCSEC / 2), alone, most=16)[0]
    near = np.zeros(len(slots), bool)
    exposure = objects["last_exposure"][slots[pairs]]
    near[pairs[exposure[:, 0] != exposure[:, 1]]] = True
    return int((near & alone).sum())


def _motion_explains(work: WorkingSet, slots: Ints) -> bool:
    """Whether a straight track accounts for most of the scatter of most of these objects."""
    objects = work.objects.take(slots)
    slots = slots[(objects["n"] >= _SHOWS_MOTION) & (objects["traits"] & MOVES == 0)][:_HISTORIES]
    if not len(slots):
        return False
    unread, held = slots[~work.opened[slots]], work.members(slots)
    stored, index = work.history(unread) if len(unread) else (np.empty(0, ROW), unread)
    rows = join([stored, work.rows.take(held)], ROW)
    owner = np.searchsorted(slots, np.concatenate([unread[index], work.owner[held]]))
    matched = np.concatenate([stored["flags"] & DUPLICATE == 0, work.matched[held]])
    moving = {name: replace(survey, motion=True) for name, survey in work.model.surveys.items()}
    refitted, sky = work.objects.take(slots), place(rows, replace(work.model, surveys=moving))
    summarise(refitted, np.arange(len(slots)), sky, np.arange(len(rows)), owner, matched)
    fits = describe(refitted, work.prior)
    explained = np.nan_to_num((fits["pmra"] / fits["pmra_err"]) ** 2 + (fits["pmdec"] / fits["pmdec_err"]) ** 2)
    return bool(np.median(explained / refitted["chi2"]) > _EXPLAINED)


def _chance_explains(work: WorkingSet, slots: Ints) -> bool:
    """Whether these are mostly shallow, where the sky is far denser than the settings say."""
    if work.model.learns or np.median(work.objects["n"][slots]) >= _SHOWS_MOTION:
        return False
    learnt = Estimate(work).at(mean_vectors(work.objects, slots))
    # Errors that are too small leave most true pairs in place, and chance pairs are few beside the singles.
    depth = work.objects["n"][work.linkable()]
    return learnt is not None and bool(np.median(learnt.density) >= _FAR_DENSER and (depth == 1).mean() > 0.5)


def _cause(work: WorkingSet, slots: Ints) -> str:
    if _motion_explains(work, slots):
        return "They look like moving stars, which are cut apart unless you give --motion"
    if _chance_explains(work, slots):
        return "They look like chance matches in a denser sky than is assumed; give --object-density auto"
    objects = work.objects.take(slots)
    spans_years = np.nanmedian(np.append(objects["last_mjd"] - objects["first_mjd"], 0)) > 365
    may_move = spans_years and np.median(objects["n"]) < _SHOWS_MOTION and not (objects["traits"] & MOVES).all()
    return _ERRORS + ". Or the sources have moved in the years between, which --motion allows" * bool(may_move)


def poor_error(work: WorkingSet) -> float:
    """That of a new position which is far poorer than its survey's, and so links everything around it. Else 0."""
    ln_k, survey = work.sky["ln_k"][: work.new], work.rows["survey"][: work.new]
    error = float(np.exp(-ln_k.min(initial=np.inf) / 2))
    if error <= _POOR_ARCSEC:
        return 0.0
    return error * bool(error > _POOR_FACTOR * np.exp(-np.median(ln_k[survey == survey[np.argmin(ln_k)]]) / 2))


@dataclass(frozen=True)
class Scatter:
    """Of a sample of the objects that a working set has touched."""

    objects: int
    scattering: int
    cause: str  # if they are too many

    @classmethod
    def of(cls, work: WorkingSet) -> "Scatter":
        slots = np.flatnonzero(work.touched & (work.objects["n"] > 1))
        slots = slots[:: len(slots) // _SAMPLE + 1]
        scattering = slots[_scatters(work.objects.take(slots), work)]
        alarming = len(scattering) > _ALARMING_SHARE * len(slots)
        return cls(len(slots), len(scattering), _cause(work, scattering) if alarming else "")


class ScatterWatch:
    def __init__(self) -> None:
        self._objects = self._scattering = self._detections = self._near_misses = 0
        self._warned = self._warned_of_poor = False

    def note(self, work: WorkingSet) -> None:
        if not self._warned:
            self.add(Scatter.of(work))

    def add(self, scatter: Scatter) -> None:
        self._objects, self._scattering = self._objects + scatter.objects, self._scattering + scatter.scattering
        if scatter.cause and not self._warned and self._scattering > _ALARMING_SHARE * self._objects + _ALLOWANCE:
            sign = f"{self._scattering / self._objects:.0%} of objects scatter beyond 3 sigma, where 1% should"
            self._warn(sign, scatter.cause)

    def note_misses(self, work: WorkingSet) -> None:
        """Errors a thousand times too small give no matches at all, and so no scatter."""
        if self._warned or self._detections >= _WATCHED_DETECTIONS:
            return
        self._detections, self._near_misses = self._detections + work.new, self._near_misses + _near_misses(work)
        if self._near_misses > 0.4 * self._detections + _ALLOWANCE and self._is_sparse(work):
            share = self._near_misses / self._detections
            self._warn(f"{share:.0%} of detections match nothing, with an object within 0.5 arcsec", _ERRORS)

    @staticmethod
    def _is_sparse(work: WorkingSet) -> bool:
        """In a field as crowded as adaptive optics shows, everything has a neighbour, even in its own exposure."""
        sky = work.sky[: work.new]
        radius = np.full(len(sky), _NEAR_ARCSEC / 2)
        group = overlaps(vectors_of(sky), radius, np.zeros(len(sky), bool), within=sky["exposure"])[1]
        return len(np.unique(group)) > 0.8 * len(sky)

    def _warn(self, sign: str, cause: str) -> None:
        self._warned = True
        log.warning("%s. %s", sign, cause)

    def note_poor_error(self, error: float) -> None:
        if error and not self._warned_of_poor:
            self._warned_of_poor = True
            log.warning(
                "a detection has an error of %.0f arcsec, far above its survey's. It links the objects around it, "
                "which may keep them from being proved; --max-error %g sets such detections aside",
                error,
                _POOR_ARCSEC,
            )
