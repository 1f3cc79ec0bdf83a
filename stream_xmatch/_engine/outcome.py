"""Compares a finished working set with what is stored: the differences become events and writes.

It reads the working set, and changes only the transaction.
"""

import numpy as np

from stream_xmatch._base.arrays import Array, Bools, Ints, join, order_by
from stream_xmatch._core.events import EventBlock
from stream_xmatch._core.proofs import proofs_of
from stream_xmatch._core.records import (
    BODY,
    DUPLICATE,
    FOUNDER,
    IS_BODY,
    OBJECT,
    ROW,
    SCORE,
    TEXT_ALIAS,
    TEXT_EXPOSURE,
    TEXT_ID,
)
from stream_xmatch._core.summary import describe
from stream_xmatch._engine.counters import Counters
from stream_xmatch._engine.identity import commonest
from stream_xmatch._engine.working_set import WorkingSet
from stream_xmatch._events import encode
from stream_xmatch._events.avro_writer import EventType, event_counts
from stream_xmatch._store import cells, directory
from stream_xmatch._store.aliases import put_aliases
from stream_xmatch._store.filing import Changes, file_changes
from stream_xmatch._store.store import Transaction

# Less probable than this, a runner-up is not named.
_LEAST_RUNNER_UP = 1e-4
_KEPT_WHEN_ENDED = ("ra", "dec", "ra_err", "dec_err", "corr", "pmra", "pmdec", "pmra_err", "pmdec_err", "ref_mjd")


def _name_new_objects(ids: Ints, owner: Ints, txn: Transaction) -> None:
    """Ids follow the order of arrival. Each partition has its own remainder."""
    slots, first = np.unique(owner[ids[owner] == 0], return_index=True)
    totals, stride = txn.totals, max(txn.totals.partitions, 1)
    counts = totals.highest_seeded // stride + totals.last_object + 1 + np.arange(len(slots))
    ids[slots[np.argsort(first)]] = counts * stride + totals.partition
    totals.last_object += len(slots)


def final_rows(work: WorkingSet, ids: Ints, moved: Bools, least_change: float) -> tuple[Array, Bools]:
    """The rows with their objects and scores, and which of them stay in their object with a changed score or flux."""
    rows, scores = join([work.rows], ROW), join([work.scores], SCORE)
    followers = np.flatnonzero(~work.matched)
    if len(followers):
        scores.put(followers, scores.take(work.leaders_of(followers)))
    rival = scores["runner_up"]
    rival = np.where((rival >= 0) & (work.objects["members"] == 0)[rival], work.heir[rival], rival)
    named = (rival >= 0) & (rival != work.owner) & (scores["runner_up_probability"] >= _LEAST_RUNNER_UP)
    runner_up = np.where(named, ids[rival], 0)
    is_body = (work.objects["flags"] & BODY != 0)[work.owner]
    flags = rows["flags"] & (0xFFFF ^ DUPLICATE ^ IS_BODY) | ~work.matched * DUPLICATE | is_body * IS_BODY
    scored = scores["probability"] >= 0
    differs = np.abs(scores["probability"] - rows["probability"]) >= least_change
    differs |= (runner_up != rows["runner_up"]) & (scores["runner_up_probability"] >= least_change)
    rescored: Bools = ~moved & ((scored & differs) | (flags != rows["flags"]) | work.amended)
    write = scored & (moved | rescored)
    np.copyto(rows["runner_up"], runner_up, where=write)
    for name in ("probability", "runner_up_probability"):
        np.copyto(rows[name], scores[name], where=write, casting="same_kind")
    rows["flags"], rows["object"] = flags, ids[work.owner]
    return rows, rescored


def _differ(rows: Array, before: Array, at: Ints) -> Bools:
    names = ("probability", "runner_up", "runner_up_probability", "flags")
    return np.asarray(np.any([rows[name][at] != before[name][at] for name in names], axis=0))


class Outcome:
    def __init__(self, work: WorkingSet, txn: Transaction, least_change: float) -> None:
        self._work, self._txn = work, txn
        self._home = self._find_homes()
        self._objects = join([work.objects], OBJECT)  # a copy, which gets ids, versions and the store's bookkeeping
        _name_new_objects(self._objects["id"], work.owner, txn)
        moved = work.owner != work.origin
        self._added, self._removed = np.flatnonzero(moved), np.flatnonzero(moved & (work.origin >= 0))
        self._losers = np.append(work.origin[self._removed], work.gone_from)  # the slot that each removed row was in
        self._rows, rescored = final_rows(work, self._objects["id"].copy(), moved, least_change)
        self._rescored = np.flatnonzero(rescored)
        self._mark_founders()
        self._changes = self._list_changes()

    def _mark_founders(self) -> None:
        """Of the rows that a new object begins with, the one of the first exposure."""
        work, flags = self._work, self._rows["flags"]
        flags[self._removed] &= 0xFFFF ^ FOUNDER
        rows = self._added[(work.before["members"][work.owner[self._added]] == 0) & work.matched[self._added]]
        first = np.full(len(self._objects), np.iinfo(np.int64).max)
        np.minimum.at(first, work.owner[rows], work.sky["exposure"][rows])
        flags[rows[work.sky["exposure"][rows] == first[work.owner[rows]]]] |= FOUNDER

    def _find_homes(self) -> Ints:
        work = self._work
        objects, before = work.objects, work.before
        shifted = (objects["x"] != before["x"]) | (objects["y"] != before["y"]) | (objects["z"] != before["z"])
        shifted |= cells.tier_of(objects["reach"]) != work.home >> 56
        self._shifted = slots = np.flatnonzero(shifted & (objects["members"] > 0))
        homes = work.load_homes(slots)
        home = work.home.copy()
        home[slots] = homes
        return home

    def _list_changes(self) -> Array:
        """One CHANGE for each object with news, in order of id."""
        work = self._work
        objects, before, size = self._objects, work.before, len(self._objects)
        added = np.bincount(work.owner[self._added], minlength=size)
        removed = np.bincount(self._losers, minlength=size)
        rescored = np.bincount(work.owner[self._rescored], minlength=size)
        self._rewritten = removed + rescored > 0
        proofs = proofs_of(objects, work.model)
        restated = (proofs != proofs_of(before, work.model)) | (work.touched & work.remodelled)
        restated |= (objects["density"] != before["density"]) | (objects["pairing"] != before["pairing"])
        # With tails or motion, a fresh fit of the same members is not quite the running one.
        refitted = np.flatnonzero(work.opened & (objects["traits"] != 0))
        for name in ("axx", "chi2", "vxx"):
            restated[refitted] |= ~np.isclose(objects[name][refitted], before[name][refitted], rtol=1e-6, atol=1e-6)
        restated &= ~work.transferred | (objects["members"] > 0)  # one that leaves is its next owner's to publish
        points = np.bincount(work.point_slots, minlength=size)
        slots = np.flatnonzero(((added + points > 0) | self._rewritten | restated) & (objects["id"] > 0))
        slots = slots[np.argsort(objects["id"][slots])]

        split_from, merged_into = np.zeros(size, np.int64), np.zeros(size, np.int64)
        left, joined, ids = work.origin[self._removed], work.owner[self._removed], objects["id"]
        child, parent = commonest(joined, left, ids)
        split_from[child] = np.where(before["version"][child] == 0, ids[parent], 0)
        parent, child = commonest(left, joined, ids)
        merged_into[parent] = np.where(objects["members"][parent] == 0, ids[child], 0)

        changes = np.empty(len(slots), encode.CHANGE)
        changes["slot"], changes["members"], changes["proof"] = slots, before["members"][slots], proofs[slots]
        changes["added"], changes["removed"], changes["rescored"] = added[slots], removed[slots], rescored[slots]
        changes["points"] = points[slots]
        changes["split_from"], changes["merged_into"] = split_from[slots], merged_into[slots]
        ended = np.where(objects["members"][slots] == 0, EventType.MERGED, EventType.UPDATED)
        changes["type"] = np.where(before["version"][slots] == 0, EventType.CREATED, ended)
        objects["version"][slots] += event_counts(changes).astype(np.uint32)
        return changes

    def count(self, counters: Counters) -> None:
        kinds = np.bincount(self._changes["type"], minlength=3).tolist()
        counters.created, counters.merged = kinds[EventType.CREATED], kinds[EventType.MERGED]
        counters.updated = int(event_counts(self._changes).sum()) - counters.created - counters.merged
        counters.split, counters.moved = int((self._changes["split_from"] > 0).sum()), len(self._removed)
        counters.reread += len(self._work.rows) - self._work.new

    def _entries(self) -> encode.Entries:
        work = self._work
        ids = np.append(self._objects["id"], 0)  # the last stands for no object
        known = self._rows
        if len(work.gone) or len(work.points):
            known = join([known, work.gone, work.points], ROW)
        gone, points = np.split(np.arange(len(self._rows), len(known)), [len(work.gone)])
        rows = np.concatenate([self._added, self._removed, gone, self._rescored, points])
        stayed = np.concatenate([work.owner[self._rescored], work.point_slots])
        holder = np.concatenate([work.owner[self._added], self._losers, stayed])
        other = np.concatenate([work.origin[self._added], work.owner[self._removed], np.full(len(gone), -1), stayed])
        order = order_by(ids[holder])
        items = np.full(len(rows) * encode.ENTRY.itemsize // 8, -1).view(encode.ENTRY)
        items["row"] = rows = rows[order]
        items["other"], items["survey"] = ids[other[order]], known["survey"][rows]
        items["corrected"] = (
            np.isin(rows, self._rescored[work.corrected[self._rescored]]) if work.corrected.any() else 0
        )
        text, flags = [name.encode() for name in work.model.surveys], known["flags"][rows]
        for name, flag in (("id", TEXT_ID), ("exposure_id", TEXT_EXPOSURE), ("alias", TEXT_ALIAS)):
            at = np.flatnonzero(flags & flag)
            if len(at):
                codes, index = np.unique(known[name][rows[at]], return_inverse=True)
                items[name][at] = len(text) + index
                text += work.names.decode(codes)
        return encode.Entries(items, known, work.sky, text)

    def events(self, first_sequence: int, times_ms: tuple[int, int] | None) -> EventBlock:
        work, slots = self._work, self._changes["slot"]
        objects = self._objects.take(slots)
        ended = np.flatnonzero(objects["members"] == 0)
        descriptions = describe(objects, work.prior)
        last = describe(work.before.take(slots[ended]), work.prior)
        for name in _KEPT_WHEN_ENDED:
            descriptions[name][ended] = last[name]
        stamp = encode.Stamp(self._txn.totals.steps, first_sequence, times_ms)
        return encode.encode_events(self._changes, objects, descriptions, self._entries(), stamp)

    @property
    def objects(self) -> Array:
        """Those of the working set, with their ids and versions."""
        return self._objects

    def news(self) -> tuple[Array, Ints, int]:
        """The rows that are new, corrected, moved or rescored, their slots, and how many of the first are new."""
        work, rows = self._work, self._rows
        stayed = self._rescored[work.corrected[self._rescored] | _differ(rows, work.rows, self._rescored)]
        changed = np.sort(np.append(self._added, stayed))
        return rows.take(changed), work.owner[changed], work.new

    def as_stored(self, slots: Ints) -> Array:
        """These objects before the step. A new one has nothing but its id."""
        objects = self._work.before.take(slots)
        objects["id"] = self._objects["id"][slots]
        return objects

    def quiet_arrivals(self) -> Array:
        """The objects that came from another store, and get no event."""
        arrived = self._work.transferred & (self._objects["members"] > 0)
        arrived[self._changes["slot"]] = False
        return self._objects.compress(arrived)

    def write(self) -> None:
        work, txn, changes = self._work, self._txn, self._changes
        objects = self._objects
        # One that is taken in and merged at once must still be known by its id.
        anchored = np.union1d(self._shifted, np.flatnonzero(work.transferred & (work.home < 0)))
        directory.put_anchors(txn, objects.take(anchored))
        rewritten = self._rewritten | work.transferred
        rows, owner = self._rows, np.where(rewritten[work.owner] | (work.owner != work.origin), work.owner, -1)
        anew = work.transferred.copy()
        anew[self._losers] = anew[work.owner[work.corrected]] = True
        put_aliases(txn, objects, rows, owner, anew, work.history)
        emptied = objects["id"][changes["slot"][(changes["type"] == EventType.MERGED) & (changes["merged_into"] == 0)]]
        directory.put_lineage(txn, "emptied", emptied, np.zeros_like(emptied))
        for relation in ("split_from", "merged_into"):
            related = changes.compress(changes[relation] > 0)
            directory.put_lineage(txn, relation, objects["id"][related["slot"]], related[relation])
        changed = work.touched | (objects["flags"] != work.before["flags"])
        changed[changes["slot"]] = True
        file_changes(txn, work.pages, Changes(objects, changed, rewritten, work.home, self._home, rows, owner))
