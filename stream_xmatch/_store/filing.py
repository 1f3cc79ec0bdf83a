"""Writes a step's objects and rows into pages, logs and chunks."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from stream_xmatch._base.arrays import Array, Bools, Ints, distinct, find, order_by, runs
from stream_xmatch._base.hashing import spread
from stream_xmatch._core.sky import vectors_of
from stream_xmatch._store import cells, keys
from stream_xmatch._store.history import numbered_keys, read_logs
from stream_xmatch._store.packing import pack_groups
from stream_xmatch._store.pages import HEADER, SPLIT, Pages
from stream_xmatch._store.store import Transaction

PAGE_OBJECTS = 128
# A log is sealed at a length in this range. It differs by page, so that pages of equal age do not all fall due.
SEAL_FROM, SEAL_SPREAD = 8, 16
# This many rows for one object are worth a key of their own.
_DIRECT_ROWS = 8
# A value must fit into a message of a changelog.
_CHUNK_ROWS = 4096


@dataclass(frozen=True)
class Changes:
    """Every object of the loaded pages, and the new ones. One with no members has ended."""

    objects: Array
    changed: Bools
    rewritten: Bools  # `rows` holds its whole history, where for the others it holds additions
    old_home: Ints  # -1 for a new object
    home: Ints
    rows: Array
    owner: Ints  # of each row, or -1 for one that is not to be written


def grouped(records: Array, group: Ints) -> tuple[Ints, list[bytes]]:
    """The distinct groups in order, and each one's records as plain bytes."""
    order = order_by(group)
    bounds = runs(group[order])
    data = records.take(order).view(np.uint8).data
    ends = (bounds * records.itemsize).tolist()
    return group[order[bounds[:-1]]], [data[start:end].tobytes() for start, end in pairwise(ends)]


def _add_chunks(txn: Transaction, objects: Array, rows: Array, owner: Ints, chosen: Ints) -> None:
    order = chosen[order_by(owner[chosen])]
    bounds = runs(owner[order])
    piece = (np.arange(len(order)) - np.repeat(bounds[:-1], np.diff(bounds))) // _CHUNK_ROWS
    names, values = pack_groups(rows, owner[order] << 32 | piece, order)
    slots = names >> 32
    txn.put_all(keys.pack(keys.CHUNK, objects["id"][slots], objects["chunks"][slots] + (names & 0xFFFFFFFF)), values)
    objects["chunks"] += np.bincount(slots, minlength=len(objects)).astype(np.uint32)


def _split_full_pages(objects: Array, home: Ints, slots: Ints) -> Ints:
    """Moves the objects of overfull pages down, and returns the pages that were split."""
    split = [np.empty(0, np.int64)]
    while True:
        names, index, counts = np.unique(home[slots], return_inverse=True, return_counts=True)
        full = (counts > PAGE_OBJECTS) & cells.can_split(names)
        if not full.any():
            return np.concatenate(split)
        split.append(names[full])
        slots = slots[full[index]]
        cell = cells.finest_cells(vectors_of(objects.take(slots)))
        home[slots] = cells.page_of(home[slots] >> 56, cells.child_order(home[slots]), cell)


def _seal(txn: Transaction, pages: Pages, changes: Changes, sealed: Ints, moved: Bools) -> None:
    """Makes chunks of the logs of `sealed`, and of the rows that moved objects have in the logs of their old pages."""
    objects = changes.objects
    slots = np.flatnonzero(((find(sealed, changes.old_home) >= 0) | moved) & ~changes.rewritten)
    rows, index = read_logs(pages, objects.take(slots), changes.old_home[slots])
    _add_chunks(txn, objects, rows, slots[index], np.arange(len(rows)))
    objects["log_from"][slots] = 0
    txn.delete_all(numbered_keys(keys.LOG, sealed, pages.log_lengths(sealed)))
    pages.logs.update(dict.fromkeys(sealed.tolist(), 0))


def file_changes(txn: Transaction, pages: Pages, changes: Changes) -> None:
    objects, old_home, home = changes.objects, changes.old_home, changes.home.copy()
    alive, stored = objects["members"] > 0, old_home >= 0
    dirty = distinct(np.concatenate([home[changes.changed & alive], old_home[changes.changed & stored]]))
    slots = np.flatnonzero(alive & (find(dirty, home) >= 0))
    split = _split_full_pages(objects, home, slots)

    replaced = np.flatnonzero(changes.rewritten & stored)
    txn.delete_all(numbered_keys(keys.CHUNK, objects["id"][replaced], objects["chunks"][replaced]))
    objects["chunks"][replaced] = 0

    moved = alive & stored & (home != old_home)
    due = pages.log_lengths(dirty) >= SEAL_FROM + (spread(dirty) >> 40) % SEAL_SPREAD
    emptied = find(distinct(home[slots]), dirty) < 0
    sealed = dirty[due | emptied]
    if len(sealed) or moved.any():
        _seal(txn, pages, changes, sealed, moved)
    for page in distinct(home[slots]).tolist():
        pages.logs.setdefault(page, 0)
    fresh = np.flatnonzero(moved | (changes.rewritten & alive))
    objects["log_from"][fresh] = pages.log_lengths(home[fresh])

    written = np.flatnonzero(changes.owner >= 0)
    owner = changes.owner[written]
    direct = (changes.rewritten | (np.bincount(owner, minlength=len(objects)) >= _DIRECT_ROWS))[owner]
    _add_chunks(txn, objects, changes.rows, changes.owner, written[direct])
    names, values = pack_groups(changes.rows, home[owner[~direct]], written[~direct])
    txn.put_all(keys.pack(keys.LOG, names, pages.log_lengths(names)), values)
    for page in names.tolist():
        pages.logs[page] += 1

    # An emptied page is kept. A changelog forgets old deletions, so a stale disk might never learn of this one.
    txn.put_all(keys.pack(keys.PAGE, dirty[emptied]), [HEADER.pack(0)] * int(emptied.sum()))
    txn.put_all(keys.pack(keys.PAGE, split), [HEADER.pack(SPLIT)] * len(split))
    names, values = pack_groups(objects, home[slots], slots)
    headers = map(HEADER.pack, pages.log_lengths(names).tolist())
    txn.put_all(keys.pack(keys.PAGE, names), list(map(bytes.__add__, headers, values)))
    tiers = home[slots] >> 56
    for tier in distinct(tiers).tolist():
        txn.totals.reach[tier] = max(txn.totals.reach[tier], float(objects["reach"][slots[tiers == tier]].max()))
