"""Restates stored objects with no new detection: opens them, edits them, summarises them again and reviews them.

An **edit** does the first three to one step's working set, and `Engine.restate` reviews and commits each.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from stream_xmatch._base.arrays import Ints
from stream_xmatch._base.errors import SettingsError
from stream_xmatch._core.records import PROVED
from stream_xmatch._core.settings import Model
from stream_xmatch._core.sky import survey_setting
from stream_xmatch._engine.duplicates import redo_duplicates_near
from stream_xmatch._engine.learning import drifted
from stream_xmatch._engine.screening import errors_out_of_range
from stream_xmatch._engine.writable_set import WritableSet
from stream_xmatch._store.pages import next_pages
from stream_xmatch._store.queries import Cone, histories, objects_in_cone
from stream_xmatch._store.store import Store

_STEP_DETECTIONS = 100_000

Edit = Callable[[WritableSet], None]


@dataclass(frozen=True)
class Region:
    pages: Ints
    cone: Cone | None


def by_region(edit: Callable[[Region, WritableSet], None], store: Store, cone: Cone | None = None) -> Iterator[Edit]:
    """One edit for each step's worth of the store, or of a cone. Steps may change the store in between."""
    after = -1
    while True:
        if cone is None or cone.wide:
            pages = next_pages(store.db, after, _STEP_DETECTIONS)
        else:
            objects, home = objects_in_cone(store, cone)
            pages, index = np.unique(home[home > after], return_inverse=True)
            sizes = np.cumsum(np.bincount(index, objects["members"][home > after]))
            pages = pages[: np.searchsorted(sizes, _STEP_DETECTIONS) + 1]
        if not len(pages):
            return
        yield partial(edit, Region(pages, cone))
        after = int(pages[-1])


def next_region(store: Store, after: int) -> Region:
    return Region(next_pages(store.db, after, _STEP_DETECTIONS), None)


def check_errors(store: Store, model: Model) -> None:
    """Refuses settings under which a stored detection would be unusable, before anything changes."""
    for _, rows, _ in histories(store):
        faulty, reason = errors_out_of_range(rows, model)
        if faulty.any():
            raise SettingsError(f"these settings do not fit a stored detection: {reason(int(np.argmax(faulty)))}")


def summarise_anew(region: Region, work: WritableSet) -> None:
    """Summarises a region's objects under new settings."""
    slots = work.load_pages(region.pages)
    work.open(slots)
    if len(unregistered := np.flatnonzero(survey_setting(work.model, "register", work.rows["survey"]) == 0)):
        edited = work.rows.take(unregistered)
        has_offset = (edited["ra_offset"] != 0) | (edited["dec_offset"] != 0)
        edited["ra_offset"] = edited["dec_offset"] = 0
        work.edit(unregistered[has_offset], edited.compress(has_offset))
    work.resummarise(slots)
    none = np.zeros(len(slots), np.uint8)
    work.set_densities(slots, none, none)  # the last pass learns them afresh, if the new settings do
    work.remodelled = True


def redo_duplicates(region: Region, work: WritableSet) -> None:
    """Applies a new duplicate radius to a region's objects."""
    work.load_pages(region.pages)
    redo_duplicates_near(work, work.linkable())


def reopen_unproved(region: Region, work: WritableSet) -> None:
    """Makes due all objects in a region's cone, or else those that are unproved or whose densities have changed."""
    work.load_pages(region.pages)
    slots = work.linkable()
    objects = work.objects.take(slots)
    chosen = objects["flags"] & PROVED == 0 if region.cone is None else region.cone.holds(objects, work.prior)
    work.make_due(slots[chosen])
    if region.cone is None:
        work.make_due(drifted(work))


def reopen_all(region: Region, work: WritableSet) -> None:
    work.load_pages(region.pages)
    work.make_due(work.linkable())
