"""The part of the sky that one step works on, for stages that only look at it."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from stream_xmatch._base.arrays import Array, Floats, Groups, Ints, join
from stream_xmatch._core.objective import Priors, place, priors_of
from stream_xmatch._core.records import DUPLICATE, OBJECT, ROW, SCORE, SKY, SOLAR
from stream_xmatch._core.settings import Model
from stream_xmatch._core.summary import anchors, describe
from stream_xmatch._store.history import read_history
from stream_xmatch._store.names import Names
from stream_xmatch._store.pages import Pages
from stream_xmatch._store.store import Transaction


class _ReadOnly:
    """Shows the array `_NAME` through a view that refuses writes."""

    def __set_name__(self, _: type, name: str) -> None:
        self._name = "_" + name

    def __get__(self, work: Any, _: type) -> Array:
        view: Array = getattr(work, self._name).view()
        view.flags.writeable = False
        return view


def _more(array: Array, count: int, value: int) -> Array:
    return np.concatenate([array, np.full(count, value, array.dtype)])


class WorkingSet:
    """Objects, each in a slot, and detections, each in a row: the new ones first, then the histories that were opened.

    It may be read, and more of the store brought into it. Only a `WritableSet` changes who belongs where.
    An object with id 0 is not stored yet, and one with no members has ended or was never used.
    """

    # For each slot.
    objects = _ReadOnly()  # OBJECT records
    before = _ReadOnly()  # the same, as stored
    home = _ReadOnly()  # the page that it came from, or -1
    opened = _ReadOnly()  # all its members are in `rows`
    surrounded = _ReadOnly()  # every object that it reaches is loaded
    touched = _ReadOnly()  # its component must be looked at
    transferred = _ReadOnly()  # it is leaving for another store, or came from one
    heir = _ReadOnly()  # the slot that an ended object merged into
    # For each row.
    rows = _ReadOnly()  # ROW records, as stored or as they arrived
    sky = _ReadOnly()  # SKY records
    scores = _ReadOnly()  # SCORE records; `runner_up` is a slot, and a probability of -1 keeps the stored score
    owner = _ReadOnly()  # its slot, or -1
    origin = _ReadOnly()  # the slot that it was stored in, or -1
    matched = _ReadOnly()  # it is no duplicate
    amended = _ReadOnly()  # it is stored, and has been edited
    corrected = _ReadOnly()  # that edit came from its input

    def __init__(self, model: Model, names: Names, pages: Pages | None = None) -> None:
        """Without `pages` there is no store behind it, as in `match`."""
        self.model, self.prior, self.names, self._pages = model, priors_of(model), names, pages
        self.new = 0  # how many rows are new detections
        self.remodelled = False  # new settings change the summary of every touched object
        self._objects, self._before = np.empty(0, OBJECT), np.empty(0, OBJECT)
        self._rows, self._sky, self._scores = np.empty(0, ROW), np.empty(0, SKY), np.empty(0, SCORE)
        self._home, self._heir, self._owner, self._origin = np.empty((4, 0), np.int64)
        self._opened, self._surrounded, self._touched, self._transferred = np.empty((4, 0), bool)
        self.points, self.point_slots = np.empty(0, ROW), np.empty(0, np.int64)  # new ones, for these objects' events
        self._matched, self._amended, self._corrected = np.empty((3, 0), bool)
        self.gone, self.gone_from = np.empty(0, ROW), np.empty(0, np.int64)  # stored rows taken out, and their slots

    @classmethod
    def of(cls, txn: Transaction) -> Self:
        return cls(txn.model, txn.names, Pages(txn.db, txn.totals.reach))

    @property
    def pages(self) -> Pages:
        assert self._pages is not None
        return self._pages

    def linkable(self) -> Ints:
        return np.flatnonzero((self._objects["members"] > 0) & (self._objects["flags"] & SOLAR == 0))

    def grown(self) -> Array:
        """The touched objects that may reach farther than their members' own discs did when those arrived."""
        slots = self.linkable()
        objects = self._objects.take(slots := slots[self._touched[slots]])
        if self.remodelled:
            return objects
        objects = objects.compress((objects["reach"] > self._before["reach"][slots]) | self._transferred[slots])
        described = describe(objects, self.prior)
        return objects.compress((described["east_speed"] != 0) | (described["north_speed"] != 0))

    def members(self, slots: Ints) -> Ints:
        """The rows that these objects hold."""
        chosen = np.zeros(len(self._objects) + 1, bool)  # the last stands for no owner
        chosen[slots] = True
        return np.flatnonzero(chosen[self._owner])

    def by_prior(self, slots: Ints) -> Iterator[tuple[Priors, Ints]]:
        """Each prior that these objects have, with the indices in `slots` of those that have it."""
        density, pairing = self._objects["density"][slots].astype(np.int64), self._objects["pairing"][slots]
        for alike in Groups.by(density << 8 | pairing):
            yield self.prior.learnt(int(density[alike[0]]), int(pairing[alike[0]])), alike

    def leaders_of(self, followers: Ints) -> Ints:
        """For each duplicate, the member of its object that takes part for its exposure."""
        rows = self.members(self._owner[followers])
        rows = rows[self._matched[rows]]
        places = self._owner << 32 | self._sky["exposure"]
        order = np.argsort(places[rows])
        leaders: Ints = rows[order[np.searchsorted(places[rows[order]], places[followers])]]
        return leaders

    def load_pages(self, pages: Ints) -> Ints:
        """Returns the slots of the objects that this brought in."""
        return self._add_objects(*self.pages.load(pages))

    def load_near(self, vectors: Floats, radius_arcsec: Floats) -> bool:
        """Returns whether that found more objects."""
        return self._pages is not None and len(self._add_objects(*self._pages.load_near(vectors, radius_arcsec))) > 0

    def load_homes(self, slots: Ints) -> Ints:
        """Returns the pages where these objects now belong."""
        homes, others = self.pages.load_homes(anchors(self._objects, slots), self._objects["reach"][slots])
        self._add_objects(*others)
        return homes

    def surround(self, slots: Ints) -> bool:
        """Loads all that these objects reach. Returns whether that found more."""
        self._surrounded[slots] = True
        return self.load_near(anchors(self._objects, slots), self._objects["reach"][slots].astype(float))

    def history(self, slots: Ints) -> tuple[Array, Ints]:
        """The stored rows of distinct objects, and for each its index in `slots`. They stay out of the working set."""
        return read_history(self.pages, self._before.take(slots), self._home[slots])

    def open(self, slots: Ints) -> None:
        """Brings in the histories of distinct objects."""
        slots = slots[~self._opened[slots]]
        if len(slots):
            rows, index = self.history(slots)
            self._add_rows(rows, place(rows, self.model), slots[index])
            self._opened[slots] = True

    def _add_objects(self, objects: Array, home: Ints) -> Ints:
        if len(objects):
            self._objects = join([self._objects, objects], OBJECT)
        return self._add_slots(objects, home)

    def _add_slots(self, before: Array, home: Ints) -> Ints:
        """All that goes with more objects, but for their present summaries."""
        count, first = len(before), len(self._before)
        if count:
            self._before = join([self._before, before], OBJECT)
            self._home, self._heir = np.concatenate([self._home, home]), _more(self._heir, count, -1)
            self._opened = np.concatenate([self._opened, home < 0])
            self._touched, self._surrounded = _more(self._touched, count, 0), _more(self._surrounded, count, 0)
            self._transferred = _more(self._transferred, count, 0)
        return first + np.arange(count)

    def _add_rows(self, rows: Array, sky: Array, origin: Ints) -> None:
        scores = np.zeros(len(rows), SCORE)
        scores["probability"] = scores["runner_up"] = -1
        self._rows, self._sky = join([self._rows, rows], ROW), join([self._sky, sky], SKY)
        self._scores = join([self._scores, scores], SCORE)
        self._owner, self._origin = np.concatenate([self._owner, origin]), np.concatenate([self._origin, origin])
        self._matched = np.concatenate([self._matched, rows["flags"] & DUPLICATE == 0])
        self._amended, self._corrected = _more(self._amended, len(rows), 0), _more(self._corrected, len(rows), 0)
