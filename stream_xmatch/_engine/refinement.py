"""The passes of `refine`: stored objects, re-solved with no new detection."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from stream_xmatch._arrays import Ints
from stream_xmatch._engine.draft import Draft
from stream_xmatch._engine.duplicates import redo_duplicates_near
from stream_xmatch._engine.learning import drifted
from stream_xmatch._engine.screening import errors_out_of_range
from stream_xmatch._errors import SettingsError
from stream_xmatch._model.records import PROVED
from stream_xmatch._model.settings import Model
from stream_xmatch._store.pages import next_pages
from stream_xmatch._store.queries import Cone, histories, objects_in_cone
from stream_xmatch._store.store import Store

_STEP_DETECTIONS = 100_000


@dataclass(frozen=True)
class Region:
    pages: Ints
    cone: Cone | None


def regions(store: Store, cone: Cone | None) -> Iterator[Region]:
    """The store or a cone, a step's worth at a time. Steps may change the store in between."""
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
        yield Region(pages, cone)
        after = int(pages[-1])


def check_errors(store: Store, model: Model) -> None:
    """Refuses settings under which a stored detection would be unusable, before anything changes."""
    for _, rows, _ in histories(store):
        faulty, reason = errors_out_of_range(rows, model)
        if faulty.any():
            raise SettingsError(f"these settings do not fit a stored detection: {reason(int(np.argmax(faulty)))}")


def _restate(draft: Draft, region: Region) -> None:
    """Summarises a region's objects under new settings."""
    slots = draft.load_pages(region.pages)
    draft.open(slots)
    draft.resummarise(slots)
    none = np.zeros(len(slots), np.uint8)
    draft.set_densities(slots, none, none)  # the last pass learns them afresh, if the new settings do
    draft.remodelled = True


def _redo_duplicates(draft: Draft, region: Region) -> None:
    """Applies a new duplicate radius to a region's objects."""
    draft.load_pages(region.pages)
    redo_duplicates_near(draft, draft.linkable())


def _reopen(draft: Draft, region: Region) -> None:
    """Makes due all objects in a region's cone, or else those that are unproved or whose densities have changed."""
    draft.load_pages(region.pages)
    slots = draft.linkable()
    objects = draft.objects.take(slots)
    chosen = objects["flags"] & PROVED == 0 if region.cone is None else region.cone.holds(objects, draft.prior)
    draft.make_due(slots[chosen])
    if region.cone is None:
        draft.make_due(drifted(draft))


def _reopen_all(draft: Draft, region: Region) -> None:
    draft.load_pages(region.pages)
    draft.make_due(draft.linkable())


@dataclass(frozen=True)
class Pass:
    """One trip through the store, a region to a step."""

    prepare: Callable[[Draft, Region], None]
    reviews: bool  # what `prepare` touched
    remodelling: bool  # some summaries may be in the old terms, so no proof stands


RESTATE = Pass(_restate, reviews=False, remodelling=True)
REDO_DUPLICATES = Pass(_redo_duplicates, reviews=True, remodelling=True)
REGROUP = Pass(_reopen_all, reviews=True, remodelling=True)
REOPEN = Pass(_reopen, reviews=True, remodelling=False)
