"""Matches detections that link to no others, from nothing and in memory, so that their order does not matter."""

from dataclasses import dataclass

import numpy as np

from stream_xmatch._arrays import Array, Bools, Ints, order_by
from stream_xmatch._engine.arrival import arrive
from stream_xmatch._engine.counters import Counters
from stream_xmatch._engine.draft import Draft
from stream_xmatch._engine.effort import Effort
from stream_xmatch._engine.held import HeldExposures
from stream_xmatch._engine.learning import drifted
from stream_xmatch._engine.outcome import final_rows
from stream_xmatch._engine.review import review
from stream_xmatch._engine.scatter import Scatter, poor_error
from stream_xmatch._store.dictionary import Texts
from stream_xmatch._store.store import Store, Transaction


@dataclass(frozen=True)
class Refusal:
    rows: Ints
    code: str
    reason: str


@dataclass(frozen=True)
class Matched:
    objects: Array  # each has for its id the number of its first row, plus 1
    counters: Counters
    scatter: Scatter
    poor_error: float  # as `poor_error` gives it
    refusals: list[Refusal]


class _Arrivals:
    def __init__(self, rows: Array, numbers: Ints) -> None:
        self.numbers = numbers[order_by(rows["exposure"][numbers].astype(np.int64))]
        self.rows = rows.take(self.numbers)
        self.refusals: list[Refusal] = []

    def refuse(self, faulty: Bools, code: str, reason: str) -> None:
        self.refusals.append(Refusal(self.numbers[faulty], code, reason))
        self.numbers, self.rows = self.numbers[~faulty], self.rows.compress(~faulty)


def match_at_once(store: Store, rows: Array, numbers: Ints, budget: int) -> Matched:
    """Gives the rows of these numbers their objects and scores, in place. The store holds no object."""
    arrivals, draft, counters = _Arrivals(rows, numbers), Draft(Transaction(store), Texts(store.db)), Counters()
    arrive(draft, arrivals, HeldExposures(), counters)
    thorough = Effort(budget, thorough=True, proves_deeply=True)
    exposure = draft.sky["exposure"]
    if np.count_nonzero(exposure[1:] != exposure[:-1]) > 1:  # of two exposures, the first placing is already the best
        counters += _review(draft, Effort(budget, learns=False))
    draft.begin_again()
    # An object's disc is centred on its first detection until now, and so would link by the order of the catalogs.
    draft.resummarise(np.flatnonzero(draft.objects["n"] > 1))
    draft.make_due(draft.linkable())
    owners = draft.owner.copy()
    counters += _review(draft, thorough)
    scatter = Scatter.of(draft)
    draft.begin_again()
    if (draft.owner != owners).any():  # then the densities were learnt from another partition
        draft.make_due(drifted(draft))
        counters += _review(draft, thorough)

    first = np.full(len(draft.objects), len(rows))
    np.minimum.at(first, draft.owner, arrivals.numbers)
    living = np.flatnonzero(draft.objects["members"] > 0)
    rows.put(arrivals.numbers, final_rows(draft, first + 1, np.ones(len(draft.rows), bool), 0)[0])
    objects = draft.objects.take(living)
    objects["id"], objects["version"], counters.created = first[living] + 1, 1, len(living)
    return Matched(objects, counters, scatter, poor_error(draft), arrivals.refusals)


def _review(draft: Draft, effort: Effort) -> Counters:
    counters = Counters()
    if draft.touched.any():
        review(draft, effort, counters)
    return counters
