"""Solves groups of detections whose whole history is at hand: exactly where the budget allows, else by search."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stream_xmatch._arrays import Array, Bools, Floats, Groups, Ints, order_by
from stream_xmatch._model.records import TAILED, Prior
from stream_xmatch._model.sky import vectors_of
from stream_xmatch._model.summary import project_groups
from stream_xmatch._solve.bounds import Bounds
from stream_xmatch._solve.enumeration import MAX_POINTS, Enumerator, OverBudget, greatest_depth, independent_parts
from stream_xmatch._solve.program import Columns, choose
from stream_xmatch._solve.scoring import score_all
from stream_xmatch._solve.search import Search
from stream_xmatch._solve.tail_bounds import TailBounds
from stream_xmatch._solve.tolerances import SAFE_MARGIN, TOLERANCE
from stream_xmatch._solve.trials import Trials

_ROUNDS = 12


@dataclass(frozen=True)
class Solution:
    labels: Ints  # of each detection; no two problems share one
    scores: Array
    proved: Bools  # of each problem
    margin: Floats  # of each problem that is one object, else -inf
    programs: int  # handed to OR-Tools
    branched: int  # of those, with a fractional LP


@dataclass(eq=False)
class _Problem:
    points: Array
    labels: Ints  # improved in place
    whole: bool
    proved: bool = False

    @cached_property
    def traits(self) -> int:
        return int(np.bitwise_or.reduce(self.points["traits"]))


@dataclass(frozen=True)
class _Program:
    """Columns among some rows of a problem."""

    problem: _Problem
    rows: Ints
    columns: Columns


class _Solver:
    def __init__(self, capacity: int, prior: Prior, budget: int, proves_tails: bool) -> None:
        self._capacity, self._prior, self._budget, self._proves_tails = capacity, prior, budget, proves_tails
        self.search, self.bounds = Search(capacity, prior), Bounds(capacity, prior)
        self._trials = Trials(capacity, self.search)
        self.programs = self.branched = 0

    @cached_property
    def _enumerator(self) -> Enumerator:
        return Enumerator(self._capacity, self._budget, self._prior)

    @cached_property
    def _tail_bounds(self) -> TailBounds:
        return TailBounds(self._capacity, self._prior)

    def margins(self, points: Array, bounds: Ints, wanted: Ints, whole: Bools) -> Floats:
        """Of objects, as `Bounds.margins`."""
        margins = self.bounds.margins(points, bounds, wanted)
        if self._proves_tails and (points["traits"] & TAILED).any():
            for k in np.flatnonzero((margins == -math.inf) & whole[wanted]).tolist():
                margins[k] = self._tail_bounds.margin(points[bounds[wanted[k]] : bounds[wanted[k] + 1]])
        return margins

    def improve(self, problems: list[_Problem]) -> None:
        for problem in problems:
            self.search.converge(problem.points, problem.labels)
        self._solve_exactly(problems)
        changed = self._search_deeply([problem for problem in problems if not problem.proved])
        # A better partition rules out more columns, so the budget may suffice now.
        self._solve_exactly(changed)

    def _solve_exactly(self, problems: Iterable[_Problem]) -> None:
        programs = []
        for problem in problems:
            if problem.whole and self._is_small(problem):
                try:
                    programs += self._exact_programs(problem)
                except OverBudget:
                    continue
                problem.proved = True  # unless a program is left unfinished
        self._run(programs)

    def _is_small(self, problem: _Problem) -> bool:
        depth = greatest_depth(self._budget, problem.traits)
        return len(problem.points) <= MAX_POINTS and np.bincount(problem.labels).max() <= depth

    def _prices(self, points: Array, labels: Ints, traits: int) -> Floats:
        """Any shares of the objects' ln W will do. Those of the bounds rule out the most."""
        if not traits:
            return self.bounds.prices(points, labels)
        return (self.search.weights(points, labels) / np.bincount(labels))[labels]

    def _exact_programs(self, problem: _Problem) -> list[_Program]:
        """One for each independent part that no bound proves."""
        parts = independent_parts(problem.points, problem.labels, self._prior)
        self.search.renumber(parts)
        programs = []
        for rows in Groups.by(parts):
            points, labels = problem.points.take(rows), problem.labels[rows]
            self.search.renumber(labels)
            if not problem.traits and self.bounds.separated(points, labels):
                continue
            columns = self._enumerator.columns(points, labels, self._prices(points, labels, problem.traits))
            if columns is None:
                continue
            if len(columns.weights):
                programs.append(_Program(problem, rows, columns))
            else:  # nothing is worth joining
                self._adopt(problem, rows, np.arange(len(rows)))
        return programs

    def _search_deeply(self, problems: list[_Problem]) -> list[_Problem]:
        """Lets the program choose among the present objects and their trials, in rounds. Returns what changed."""
        changed: set[_Problem] = set()
        improving = problems
        for _ in range(_ROUNDS):
            improving = self._run([program for problem in improving if (program := self._trial_program(problem))])
            for problem in improving:
                self.search.converge(problem.points, problem.labels)
            changed.update(improving)
        return [problem for problem in problems if problem in changed]

    def _trial_program(self, problem: _Problem) -> _Program | None:
        proposals = self._trials.propose(problem.points, problem.labels)
        if not proposals:
            return None
        everything = np.arange(len(problem.points))
        members, sizes, weights = [], [], []
        for rows, labels in [(everything, problem.labels), *proposals]:
            members.append(rows[order_by(labels)])
            sizes.append(np.bincount(labels))
            weights.append(self.search.weights(problem.points.take(rows), labels))
        columns = Columns(len(everything), np.concatenate(members), np.concatenate(sizes), np.concatenate(weights))
        return _Program(problem, everything, columns)

    def _run(self, programs: list[_Program]) -> list[_Problem]:
        """Solves each program, and keeps what is better. Returns the problem of each one that was."""
        improved = []
        for program, choice in zip(programs, choose([program.columns for program in programs]), strict=True):
            self.programs += 1
            self.branched += choice.branched
            if not choice.optimal:
                program.problem.proved = False
            if self._adopt(program.problem, program.rows, program.columns.labels(choice.chosen)):
                improved.append(program.problem)
        return improved

    def _adopt(self, problem: _Problem, rows: Ints, labels: Ints) -> bool:
        """Regroups some rows, if that is better."""
        trial = problem.labels.copy()
        trial[rows] = labels + len(trial)
        self.search.renumber(trial)
        objective = self.search.objective
        better = objective(problem.points, trial) > objective(problem.points, problem.labels) + TOLERANCE
        if better:
            problem.labels[:] = trial
        return better


def solve(
    sky: Array, bounds: Ints, labels: Ints, whole: Bools, prior: Prior, budget: int, proves_tails: bool = False
) -> Solution:
    """Improves the partition `labels`, and never worsens it.

    Problem i is `sky[bounds[i]:bounds[i + 1]]`, in order of exposure, and its labels are 0, 1, 2... Only a `whole`
    one, which links to nothing outside itself, can be proved.
    """
    starts, sizes = bounds[:-1], np.diff(bounds)
    points, labels = project_groups(sky, bounds, vectors_of(sky.take(starts))), labels.copy()
    solver = _Solver(int(sizes.max()), prior, budget, proves_tails)

    # Most problems are one object, whose margin settles it.
    margin = np.full(len(whole), -math.inf)
    lone = np.flatnonzero(np.maximum.reduceat(labels, starts) == 0)
    margin[lone] = solver.margins(points, bounds, lone, whole)
    proved = whole & (margin > SAFE_MARGIN)

    unsettled = {
        i: _Problem(points[bounds[i] : bounds[i + 1]], labels[bounds[i] : bounds[i + 1]], bool(whole[i]))
        for i in np.flatnonzero(margin <= SAFE_MARGIN).tolist()
    }
    solver.improve(list(unsettled.values()))
    now_lone = np.flatnonzero(np.maximum.reduceat(labels, starts) == 0)
    joined = np.setdiff1d(now_lone, lone)
    margin[np.setdiff1d(lone, now_lone)], margin[joined] = -math.inf, solver.margins(points, bounds, joined, whole)
    for i, problem in unsettled.items():
        if problem.labels.any():
            proved[i] = problem.proved or (problem.whole and solver.bounds.separated(problem.points, problem.labels))
        else:
            proved[i] = problem.proved or (problem.whole and margin[i] > SAFE_MARGIN)

    scores, first_label = score_all(solver.search, points, labels, bounds), np.repeat(starts, sizes)
    scores["runner_up"] += np.where(scores["runner_up"] >= 0, first_label, 0)
    return Solution(labels + first_label, scores, proved, margin, solver.programs, solver.branched)
