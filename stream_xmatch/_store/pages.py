"""Reads pages: the summaries of the objects in one cell, as one value."""

import struct
from collections.abc import Iterator, Sequence

import numpy as np

from stream_xmatch._base.arrays import Array, Floats, Ints, distinct, find
from stream_xmatch._core.records import OBJECT
from stream_xmatch._store import cells, keys
from stream_xmatch._store.database import Database
from stream_xmatch._store.packing import unpack

HEADER = struct.Struct("<q")  # the length of the page's log, or SPLIT
SPLIT = -1


class Pages:
    """The pages that one step has read. Each `load` returns only objects not returned before, with their pages."""

    def __init__(self, db: Database, reach: Sequence[float]) -> None:
        self.db, self._reach = db, list(reach)
        self.logs: dict[int, int] = {}  # each known page's header; 0 too where it does not exist

    def log_lengths(self, pages: Ints) -> Ints:
        return np.array([self.logs[page] for page in pages.tolist()], np.int64)

    def _read(self, pages: Ints, found: list[tuple[int, bytes]]) -> Ints:
        """Returns those of `pages` that are split."""
        unread = [page for page in pages.tolist() if page not in self.logs]
        for page, value in zip(unread, self.db.get_all(keys.pack(keys.PAGE, np.array(unread, np.int64))), strict=True):
            self.logs[page] = 0 if value is None else HEADER.unpack_from(value)[0]
            if value is not None:
                found.append((page, value[HEADER.size :]))
        return pages.compress(self.log_lengths(pages) == SPLIT)

    @staticmethod
    def _objects(found: list[tuple[int, bytes]]) -> tuple[Array, Ints]:
        objects, counts = unpack([value for _, value in found], OBJECT)
        return objects, np.repeat(np.array([page for page, _ in found], np.int64), counts)

    def load(self, pages: Ints) -> tuple[Array, Ints]:
        found: list[tuple[int, bytes]] = []
        self._read(pages, found)
        return self._objects(found)

    def load_near(self, vectors: Floats, radius_arcsec: Floats) -> tuple[Array, Ints]:
        """At least every object whose reach meets one of the discs."""
        found: list[tuple[int, bytes]] = []
        for tier, reach in enumerate(self._reach):
            if reach and len(radius_arcsec):
                cover = cells.Cover(tier, vectors, radius_arcsec + reach)
                split = self._read(cover.roots(), found)
                while len(split):
                    split = self._read(cover.children(split), found)
        return self._objects(found)

    def load_homes(self, vectors: Floats, reach: Array) -> tuple[Ints, tuple[Array, Ints]]:
        """The pages where objects with these anchors belong, and what those pages hold."""
        found: list[tuple[int, bytes]] = []
        tier, cell = cells.tier_of(reach), cells.finest_cells(vectors)
        home = cells.page_of(tier, cells.root_order(tier), cell)
        while len(split := self._read(distinct(home), found)):
            deeper = find(split, home) >= 0
            home[deeper] = cells.page_of(tier[deeper], cells.child_order(home[deeper]), cell[deeper])
        return home, self._objects(found)


def walk(db: Database, after: int = -1) -> Iterator[tuple[int, Array]]:
    """Each page past `after` that holds objects, with them."""
    for key, value in db.scan(keys.PAGE, keys.key(keys.PAGE, after + 1)):
        if len(value) > HEADER.size:
            yield keys.numbers_of(key)[0], unpack([value[HEADER.size :]], OBJECT)[0]


def next_pages(db: Database, after: int, detections: int) -> Ints:
    """The next pages past `after` that together hold about this many detections."""
    pages = []
    for page, objects in walk(db, after):
        pages.append(page)
        detections -= int(objects["members"].sum())
        if detections <= 0:
            break
    return np.array(pages, np.int64)
