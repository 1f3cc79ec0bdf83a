"""Reads objects' detections.

A step appends its rows to the log of each page, which costs one key for the page and not one for each detection.
A log is soon sealed into one chunk for each of its objects. An object's history is its chunks, plus its rows in
its page's log from entry `log_from` on. Rows that it left earlier, there or in another page's log, are dead.
"""

import numpy as np

from stream_xmatch._base.arrays import Array, Ints, distinct, find, join, ranges
from stream_xmatch._core.records import ROW
from stream_xmatch._store import keys
from stream_xmatch._store.packing import unpack
from stream_xmatch._store.pages import Pages


def numbered_keys(prefix: bytes, owners: Array, counts: Array) -> list[bytes]:
    counts = counts.astype(np.int64)
    return keys.pack(prefix, np.repeat(owners, counts), ranges(np.zeros_like(counts), counts))


def read_logs(pages: Pages, objects: Array, home: Ints) -> tuple[Array, Ints]:
    """The objects' rows that are still in logs, and for each row its index in `objects`."""
    names = distinct(home)
    entries = pages.log_lengths(names)
    # Most of a log is other objects' rows, and a small table of ids' low bits rules those out cheaply.
    wanted = np.zeros(2**16, bool)
    wanted[objects["id"] & 0xFFFF] = True
    rows, counts = unpack(pages.db.require_all(numbered_keys(keys.LOG, names, entries)), ROW, wanted)
    order = np.argsort(objects["id"])
    at = find(objects["id"][order], rows["object"])
    mine, index = np.flatnonzero(at >= 0), order[at[at >= 0]]
    entry = np.repeat(np.arange(len(counts)), counts)[mine]
    live = np.repeat(names, entries)[entry] == home[index]
    live &= ranges(np.zeros_like(entries), entries)[entry] >= objects["log_from"][index]
    return rows.take(mine[live]), index[live]


def read_history(pages: Pages, objects: Array, home: Ints) -> tuple[Array, Ints]:
    """All the objects' rows, and for each row its index in `objects`."""
    chunks, counts = unpack(pages.db.require_all(numbered_keys(keys.CHUNK, objects["id"], objects["chunks"])), ROW)
    sealed = np.repeat(np.repeat(np.arange(len(objects)), objects["chunks"]), counts)
    recent, index = read_logs(pages, objects, home)
    return join([chunks, recent], ROW), np.concatenate([sealed, index])
