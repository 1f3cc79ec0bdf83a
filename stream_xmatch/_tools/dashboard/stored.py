"""The pages from a store alone. Each object is held as one change that brings all its members."""

import time
from collections.abc import Iterator, Sequence
from itertools import chain, pairwise
from typing import Any

import numpy as np

from stream_xmatch._base.arrays import Array, Ints, offsets, order_by
from stream_xmatch._base.control import Control
from stream_xmatch._core.objective import covariances, priors_of
from stream_xmatch._store import queries
from stream_xmatch._store.history import read_history
from stream_xmatch._store.pages import Pages
from stream_xmatch._store.queries import Cone
from stream_xmatch._store.store import Store
from stream_xmatch._store.tables import detection_table, object_table
from stream_xmatch._tools.dashboard.changes import Added, Change, Photometry, Summary
from stream_xmatch._tools.dashboard.object_page import NotHeld
from stream_xmatch._tools.dashboard.recent import RecentEvents
from stream_xmatch._tools.dashboard.search import MOST_HITS, Hit, Position
from stream_xmatch._tools.dashboard.snapshots import StoreSnapshots
from stream_xmatch._tools.inspect.lookup import cone_table, objects_table, resolve
from stream_xmatch._tools.inspect.report import living, records

_NO_EVENT = {"type": "created", "step": 0} | dict.fromkeys(
    ("split_from", "merged_into", "received_at_ms", "decided_at_ms")
)
_NEAR_ARCSEC, _MOST_NEAR = 10.0, 8
_REST_FOR_EACH_SECOND = 10  # that reading the store took


def _summary(row: dict[str, Any]) -> Summary:
    return Summary._make(map((_NO_EVENT | row).__getitem__, Summary._fields))


def _changes(store: Store, objects: Array, rows: Array, owner: Ints) -> Iterator[Change]:
    rows = rows.take(order_by(owner, rows["mjd"], rows["exposure"]))
    members = records(detection_table(store, rows))
    xx, xy, yy = covariances(rows, store.model)
    for member, *used in zip(members, *map(np.ndarray.tolist, (xx**0.5, yy**0.5, xy / (xx * yy) ** 0.5)), strict=True):
        member.update(zip(("ra_err_arcsec", "dec_err_arcsec", "ra_dec_corr"), used, strict=True), moved_from=None)
    bounds = pairwise(offsets(np.bincount(owner, minlength=len(objects))).tolist())
    for row, (start, end) in zip(records(object_table(store, objects)), bounds, strict=True):
        own = members[start:end]
        added = [Added._make(map(member.__getitem__, Added._fields)) for member in own]
        measured = (member for member in own if member["band"] or member["flux_njy"] is not None)
        photometry = [Photometry._make(map(member.__getitem__, Photometry._fields)) for member in measured]
        yield Change(_summary(row), added, [], [], photometry)


class StoreFollower:
    """Keeps the objects of the front page and the lists. Searches and objects' pages do not depend on it."""

    def __init__(self, snapshots: StoreSnapshots, recent: RecentEvents, control: Control) -> None:
        self._snapshots, self._recent, self._control = snapshots, recent, control
        self._shown: object = None

    def run(self) -> None:
        while True:
            began = time.monotonic()
            self.look()
            self._control.sleep(max(1.0, _REST_FOR_EACH_SECOND * (time.monotonic() - began)))

    def look(self) -> None:
        with self._snapshots.stores() as stores:
            if (steps := [(store.id, store.totals.steps) for store in stores]) != self._shown:
                self._recent.take_over(self._read(stores))
                self._shown = steps
        problem = self._snapshots.problem
        self._recent.report("waiting" if problem else "current", problem and f"Cannot read the store again: {problem}")

    def _read(self, stores: Sequence[Store]) -> RecentEvents:
        recent = RecentEvents(self._recent.source, self._recent.budget_bytes, stored=True)
        total = sum(store.totals.objects for store in stores)
        parts = (_changes(store, *part) for store in stores for part in queries.histories(store))
        for change in chain.from_iterable(parts):
            self._control.sleep(0)
            recent.take(change)
            if recent.history.dropped_objects:
                break
            if self._shown is None:
                self._recent.report("reading", progress=recent.history.objects / total)
        recent.passed_over(total - recent.history.objects)
        return recent


def events_around(stores: Sequence[Store], name: str) -> tuple[RecentEvents, str]:
    """The living object that an id leads to, with its neighbours, and its id."""
    if not (found := resolve(stores, name, "object")[0]):
        raise NotHeld(name)
    store, own, _, centre = living(stores, found[0])
    pages = Pages(store.db, store.totals.reach)
    objects, home = pages.load_near(centre.vector, np.array([max(_NEAR_ARCSEC, float(own["reach"][0]))]))
    apart = np.where(objects["id"] == found[0], -1, centre.separations(objects, priors_of(store.model)))
    nearest = np.argsort(apart)[: _MOST_NEAR + 1]
    objects, home = objects.take(nearest), home[nearest]
    recent = RecentEvents("", 2**62, stored=True)
    for change in _changes(store, objects, *read_history(pages, objects, home)):
        recent.take(change)
    recent.kin = [(relation, str(other)) for _, relation, other in queries.lineage(stores, found[0])]
    return recent, str(found[0])


class StoreFinder:
    def __init__(self, stores: Sequence[Store]) -> None:
        self._stores = stores

    def named(self, name: str) -> Iterator[Hit]:
        found = [(holder, {"by": "object"}) for holder in resolve(self._stores, name, "object")[0]]
        for store in self._stores:
            for survey, holder in queries.holders_of_detection(store, name).items():
                found.append((holder, {"by": "detection", "survey": survey, "detection_id": name}))
            found += [(holder, {"by": "survey_object"}) for holder in queries.holders_of_alias(store, name)]
        for holder, how in found[: MOST_HITS + 1]:
            yield _summary(records(objects_table(self._stores, [holder]))[0]), how

    def near(self, position: Position) -> Iterator[Hit]:
        cone = Cone(*position[:2], max(position[2], 1e-6))
        for row in records(cone_table(self._stores, cone, MOST_HITS + 1)):
            yield _summary(row), {"by": "position", "separation": row["separation_arcsec"]}
