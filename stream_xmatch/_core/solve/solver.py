"""Solves groups of detections whose whole history is at hand: exactly where the budget allows, else by search.

Each stage is one compiled loop over the problems that are still open. What no proof settles goes to OR-Tools.
"""

import math
from dataclasses import astuple, dataclass
from operator import add

import numpy as np

from stream_xmatch._base.arrays import Array, Bools, Floats, Ints
from stream_xmatch._core.objective import Priors
from stream_xmatch._core.records import MOVES, TAILED
from stream_xmatch._core.sky import vectors_of
from stream_xmatch._core.solve.cuts import best_left_whole
from stream_xmatch._core.solve.enumeration import MAX_POINTS
from stream_xmatch._core.solve.improver import Improver, Problem
from stream_xmatch._core.solve.pairing import pair_all
from stream_xmatch._core.solve.pricing import priced_out
from stream_xmatch._core.solve.scoring import score_all
from stream_xmatch._core.solve.tolerances import SAFE_MARGIN
from stream_xmatch._core.summary import project_groups

_COLUMNS_FOR_A_LOOK = 2  # of the budget, for each time that pricing may look at each detection


@dataclass(frozen=True)
class Tally:
    programs: int = 0  # handed to OR-Tools
    branched: int = 0  # of those, with a fractional LP
    # How many problems each route settled.
    by_bound: int = 0
    by_assignment: int = 0
    by_program: int = 0
    unopposed: int = 0  # no rival grouping came near

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*map(add, astuple(self), astuple(other)))


@dataclass(frozen=True)
class Solution:
    labels: Ints  # of each detection; no two problems share one
    scores: Array
    proved: Bools  # of each problem
    margin: Floats  # of each problem that is one object, else -inf
    tally: Tally


class _Problems:
    def __init__(self, sky: Array, bounds: Ints, labels: Ints, whole: Bools, prior: Priors, budget: int) -> None:
        self._bounds, self._whole, self._prior, self._budget = bounds, whole, prior, budget
        self._starts, self._sizes = bounds[:-1], np.diff(bounds)
        self._points, self._labels = project_groups(sky, bounds, vectors_of(sky.take(self._starts))), labels.copy()
        self._traits = np.bitwise_or.reduceat(self._points["traits"], self._starts) & (TAILED | MOVES)
        self._improver = Improver(int(self._sizes.max()), prior, budget)
        self._proved, self._margin = np.zeros(len(whole), bool), np.full(len(whole), -math.inf)
        self._settled, self._assigned, self._programmed = np.zeros((3, len(whole)), bool)

    def _problem(self, i: int) -> Problem:
        rows = slice(self._bounds[i], self._bounds[i + 1])
        return Problem(self._points[rows], self._labels[rows], bool(self._whole[i]))

    def lone(self) -> Bools:
        """Those that are one object."""
        result: Bools = np.maximum.reduceat(self._labels, self._starts) == 0
        return result

    def settle_lone(self, wanted: Ints) -> None:
        """Looks for a bound that shows each of these objects best left whole, the cheapest first."""
        margin, arrays = self._margin, (self._points, self._bounds)
        margin[wanted] = self._improver.bounds.margins(*arrays, wanted)
        self._settled[wanted] = margin[wanted] > SAFE_MARGIN
        wanted = wanted[~self._settled[wanted] & (self._traits[wanted] != 0)]
        if len(wanted):
            self._settled[wanted] = best_left_whole(*arrays, wanted, self._prior)
        self._proved |= self._whole & self._settled

    def improve(self, hurried: bool) -> None:
        """Those that no bound settles."""
        improver, arrays = self._improver, (self._points, self._labels, self._bounds)
        left = np.flatnonzero(~self._settled)
        paired = pair_all(improver.search, *arrays, left)
        self._assigned[left[paired]] = True
        self._proved[left[paired]], left = self._whole[left[paired]], left[~paired]
        improver.search.converge_all(*arrays, left)
        problems = [self._problem(i) for i in left.tolist()]
        improver.improve(problems, hurried)
        self._proved[left] = [problem.proved for problem in problems]
        self._programmed[left] = [problem.programmed for problem in problems]

    def prove_apart(self) -> None:
        """Those of several objects, at any depth."""
        for i in np.flatnonzero(self._whole & ~self._proved & ~self.lone() & (self._traits & TAILED == 0)).tolist():
            problem = self._problem(i)
            self._proved[i] = self._improver.bounds.separated(problem.points, problem.labels)

    def price(self) -> None:
        """The Gaussian ones that are still unproved."""
        hopeful = self._whole & ~self._proved & (self._traits == 0) & (self._sizes <= MAX_POINTS)
        bounds, effort = self._improver.bounds, self._budget // _COLUMNS_FOR_A_LOOK
        for i in np.flatnonzero(hopeful).tolist():
            own = self._problem(i).points, self._problem(i).labels
            self._proved[i] = priced_out(*own, bounds.prices(*own), bounds.sound(*own), self._prior, effort)

    def solution(self) -> Solution:
        improver, first_label = self._improver, np.repeat(self._starts, self._sizes)
        scores = score_all(improver.search, self._points, self._labels, self._bounds)
        self._margin[~self.lone()] = -math.inf
        scores["runner_up"] += np.where(scores["runner_up"] >= 0, first_label, 0)
        return Solution(self._labels + first_label, scores, self._proved, self._margin, self._tally())

    def _tally(self) -> Tally:
        rest = ~self._assigned & ~self._programmed
        bounded = rest & (self._settled | self._proved)
        routes = bounded, self._assigned, self._programmed, rest & ~bounded
        return Tally(self._improver.programs, self._improver.branched, *(int(route.sum()) for route in routes))


def solve(
    sky: Array,
    bounds: Ints,
    labels: Ints,
    whole: Bools,
    prior: Priors,
    budget: int,
    prices: bool = False,
    hurried: bool = False,
) -> Solution:
    """Improves the partition `labels`, and never worsens it.

    Problem i is `sky[bounds[i]:bounds[i + 1]]`, in order of exposure, and its labels are 0, 1, 2... Only a `whole`
    one, which links to nothing outside itself, can be proved. With `prices`, the costliest proof is tried too.
    If `hurried`, the search in a tangle of many objects is cut short.
    """
    problems = _Problems(sky, bounds, labels, whole, prior, budget)
    # Most problems are one object, whose margin settles it.
    lone = problems.lone()
    problems.settle_lone(np.flatnonzero(lone))
    problems.improve(hurried)
    problems.settle_lone(np.flatnonzero(problems.lone() & ~lone))
    problems.prove_apart()
    if prices:
        problems.price()
    return problems.solution()
