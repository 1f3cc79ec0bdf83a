"""The surveys' own ids for an object: the index that finds it by each, and the list that it shows."""

from collections.abc import Callable, Mapping
from dataclasses import astuple, dataclass
from itertools import pairwise

import numpy as np

from stream_xmatch._base.arrays import Array, Bools, Ints, distinct, join, lengths, offsets, order_by, ranges, runs
from stream_xmatch._base.hashing import spread
from stream_xmatch._base.limits import MAX_ALIASES
from stream_xmatch._core.records import HAS_ALIAS, TEXT_ALIAS
from stream_xmatch._core.sky import vectors_of
from stream_xmatch._store import keys
from stream_xmatch._store.filing import grouped
from stream_xmatch._store.history import read_history
from stream_xmatch._store.names import Names, namespace
from stream_xmatch._store.pages import Pages
from stream_xmatch._store.store import Store, Transaction

_ALIAS = np.dtype([("space", "<u4"), ("number", "<i8")])
_HAS_MORE = 2  # a bit of OBJECT.alias, whose others are a hash of its last alias


def _aliases_in(rows: Array, owner: Ints) -> tuple[Array, Ints]:
    named = np.flatnonzero((rows["flags"] & HAS_ALIAS != 0) & (owner >= 0))
    aliases = np.empty(len(named), _ALIAS)
    aliases["space"] = namespace(rows["survey"][named], rows["flags"][named] & TEXT_ALIAS)
    aliases["number"] = rows["alias"][named]
    return aliases, owner[named]


def _tags(aliases: Array) -> Ints:
    """Never 0."""
    return np.asarray(spread(spread(np.ascontiguousarray(aliases["number"])) + aliases["space"]) & ~_HAS_MORE | 1)


def _once(aliases: Array, owner: Ints) -> tuple[Array, Ints]:
    """By owner."""
    order = order_by(owner, aliases["space"], aliases["number"])
    order = order[runs(owner[order], aliases["space"][order], aliases["number"][order])[:-1]]
    return aliases.take(order), owner[order]


def _first_few(aliases: Array, owner: Ints) -> tuple[Array, Ints]:
    aliases, owner = _once(aliases, owner)
    kept = np.arange(len(owner)) - np.searchsorted(owner, owner) < MAX_ALIASES
    return aliases.compress(kept), owner[kept]


def _listed(values: list[bytes | None], history: Callable[[Ints], tuple[Array, Ints]]) -> tuple[Array, Ints]:
    """Earlier releases kept no lists, so a missing one comes from its object's rows."""
    present = [value or b"" for value in values]
    aliases, owner = join(present, _ALIAS), np.repeat(np.arange(len(values)), lengths(present, _ALIAS))
    if not len(missing := np.flatnonzero([value is None for value in values])):
        return aliases, owner
    more, index = _aliases_in(*history(missing))
    return _first_few(join([aliases, more], _ALIAS), np.append(owner, missing[index]))


def put_aliases(
    txn: Transaction,
    objects: Array,
    rows: Array,
    owner: Ints,
    anew: Bools,
    history: Callable[[Ints], tuple[Array, Ints]],
) -> None:
    """`rows` have joined objects, or are all the rows of those whose lists are made `anew`.

    One whose `owner` is -1 is skipped. Nothing is written while an object's alias stays the same.
    """
    was_named = objects["alias"] != 0
    objects["alias"][anew] = 0
    aliases, slots = _aliases_in(rows, owner)
    tag, before = _tags(aliases), objects["alias"][slots]
    is_new = tag != before & ~_HAS_MORE
    extended = distinct(slots[is_new & (before != 0)])
    objects["alias"][slots] = tag | before & _HAS_MORE
    nameless = objects["id"][was_named & (objects["alias"] == 0)]
    txn.delete_all(keys.pack(keys.NAMES, nameless))
    txn.aliases.update(dict.fromkeys(nameless.tolist(), b""))
    if not is_new.any():
        return
    aliases, slots = _once(aliases.compress(is_new), slots[is_new])
    txn.put_all(
        keys.pack(keys.ALIAS, aliases["space"] & 1, aliases["number"], objects["id"][slots]), [b""] * len(slots)
    )
    old, index = _listed(
        txn.db.get_all(keys.pack(keys.NAMES, objects["id"][extended])), lambda at: history(extended[at])
    )
    slots, values = grouped(*_first_few(join([old, aliases], _ALIAS), np.append(extended[index], slots)))
    txn.put_all(keys.pack(keys.NAMES, objects["id"][slots]), values)
    objects["alias"][slots] = objects["alias"][slots] & ~_HAS_MORE | (lengths(values, _ALIAS) > 1) * _HAS_MORE
    txn.aliases.update(zip(objects["id"][slots].tolist(), values, strict=True))


@dataclass(frozen=True)
class Aliases:
    """Those of each of some objects in turn."""

    counts: Ints
    survey: Ints
    is_text: Bools
    number: Ints

    def of(self, objects: Ints) -> "Aliases":
        """-1 is for no object."""
        counts = np.append(self.counts, 0)[objects]
        at = ranges(offsets(self.counts)[objects], counts)
        return Aliases(counts, self.survey[at], self.is_text[at], self.number[at])

    def in_words(self, names: Names) -> list[str | None]:
        """For each object, its names with commas between."""
        texts = iter(names.decode(self.number[self.is_text]))
        words = [
            next(texts).decode() if text else str(n) for n, text in zip(self.number.tolist(), self.is_text, strict=True)
        ]
        return [",".join(words[start:end]) or None for start, end in pairwise(offsets(self.counts).tolist())]


def _as_aliases(aliases: Array, owner: Ints, objects: int) -> Aliases:
    survey, is_text = np.divmod(aliases["space"].astype(np.int64), 2)
    return Aliases(np.bincount(owner, minlength=objects), survey, is_text == 1, aliases["number"])


def aliases_among(rows: Array, owner: Ints, objects: int) -> Aliases:
    return _as_aliases(*_first_few(*_aliases_in(rows, owner)), objects)


def aliases_beside(store: Store, txn: Transaction, rows: Array, now: Array, stored: Array) -> Aliases:
    """Of each row's object, which is given as it is `now` and as it is `stored`. Most have just the row's own."""
    own, named = _aliases_in(rows, np.arange(len(rows)))
    is_sole = _tags(own) == now["alias"][named]
    others = np.setdiff1d(np.flatnonzero(now["alias"]), named[is_sole], assume_unique=True)
    _, first, index = np.unique(now["id"][others], return_index=True, return_inverse=True)
    listed = aliases_of(store, stored.take(others[first]), txn.aliases)
    sole = _as_aliases(own.compress(is_sole), np.arange(is_sole.sum()), 0)
    place = np.full(len(rows), -1)
    place[others], place[named[is_sole]] = index, len(first) + np.arange(len(sole.counts))
    return Aliases(*map(np.append, astuple(listed), astuple(sole))).of(place)


def aliases_of(store: Store, objects: Array, changed: Mapping[int, bytes] | None = None) -> Aliases:
    """Of OBJECT records as they are stored. `changed` are the lists of a step that is not committed yet."""

    def history(at: Ints) -> tuple[Array, Ints]:
        pages, own = Pages(store.db, store.totals.reach), objects.take(at)
        return read_history(pages, own, pages.load_homes(vectors_of(own), own["reach"])[0])

    ids, changed = objects["id"].tolist(), changed or {}
    values: list[bytes | None] = [changed.get(each, b"") for each in ids]
    asked = [at for at in np.flatnonzero(objects["alias"]).tolist() if ids[at] not in changed]
    for at, value in zip(asked, store.db.get_all(keys.pack(keys.NAMES, objects["id"][asked])), strict=True):
        values[at] = value
    return _as_aliases(*_listed(values, history), len(objects))
