"""Hands the integer program the problems that the compiled loops leave open: with all columns, or rival groupings."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stream_xmatch._base.arrays import Array, Floats, Groups, Ints
from stream_xmatch._core.objective import Priors
from stream_xmatch._core.solve.bounds import Bounds
from stream_xmatch._core.solve.enumeration import MAX_POINTS, Enumerator, OverBudget, greatest_depth, independent_parts
from stream_xmatch._core.solve.program import Columns, choose
from stream_xmatch._core.solve.search import Search
from stream_xmatch._core.solve.tolerances import TOLERANCE
from stream_xmatch._core.solve.trials import Trials

_ROUNDS, _TANGLE = 12, 12  # the second counts objects


@dataclass(eq=False)
class Problem:
    points: Array
    labels: Ints  # improved in place
    whole: bool
    proved: bool = False
    programmed: bool = False  # OR-Tools has chosen among its columns

    @cached_property
    def traits(self) -> int:
        return int(np.bitwise_or.reduce(self.points["traits"]))


@dataclass(frozen=True)
class _Program:
    """Columns among some rows of a problem."""

    problem: Problem
    rows: Ints
    columns: Columns
    standing: int = 0  # how many of the first columns are the present objects, if they are listed


class Improver:
    """Works on problems of up to `capacity` points."""

    def __init__(self, capacity: int, prior: Priors, budget: int) -> None:
        self._capacity, self._prior, self._budget = capacity, prior, budget
        self.search, self.bounds = Search(capacity, prior), Bounds(capacity, prior)
        self._trials = Trials(capacity, self.search)
        self.programs = self.branched = 0

    @cached_property
    def _enumerator(self) -> Enumerator:
        return Enumerator(self._capacity, self._budget, self._prior)

    def improve(self, problems: list[Problem], hurried: bool = False) -> None:
        """Their labels have converged."""
        self._solve_exactly(problems)
        changed = self._search_deeply([problem for problem in problems if not problem.proved], hurried)
        # A better partition rules out more columns, so the budget may suffice now.
        self._solve_exactly(changed)

    def _solve_exactly(self, problems: Iterable[Problem]) -> None:
        programs = []
        for problem in problems:
            if problem.whole and self._is_small(problem):
                try:
                    programs += self._exact_programs(problem)
                except OverBudget:
                    continue
                problem.proved = True  # unless a program is left unfinished
        self._run(programs)

    def _is_small(self, problem: Problem) -> bool:
        depth = greatest_depth(self._budget, problem.traits)
        return len(problem.points) <= MAX_POINTS and np.bincount(problem.labels).max() <= depth

    def _prices(self, points: Array, labels: Ints, traits: int) -> Floats:
        """Any shares of the objects' ln W will do. Those of the bounds rule out the most."""
        if not traits:
            return self.bounds.prices(points, labels)
        return (self.search.weights(points, labels) / np.bincount(labels))[labels]

    def _exact_programs(self, problem: Problem) -> list[_Program]:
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

    def _search_deeply(self, problems: list[Problem], hurried: bool) -> list[Problem]:
        """Lets the program choose among the present objects and their trials, in rounds. Returns what changed."""
        changed: set[Problem] = set()
        improving = problems
        for _ in range(_ROUNDS):
            improving = self._run([program for problem in improving if (program := self._trial_program(problem))])
            for problem in improving:
                self.search.converge(problem.points, problem.labels)
            changed.update(improving)
            improving = [problem for problem in improving if not hurried or problem.labels.max() < _TANGLE]
        return [problem for problem in problems if problem in changed]

    def _trial_program(self, problem: Problem) -> _Program | None:
        columns = self._trials.columns(problem.points, problem.labels)
        if columns is None:
            return None
        return _Program(problem, np.arange(len(problem.points)), columns, int(problem.labels.max()) + 1)

    def _run(self, programs: list[_Program]) -> list[Problem]:
        """Solves each program, and keeps what is better. Returns the problem of each one that was."""
        improved = []
        for program, choice in zip(programs, choose([program.columns for program in programs]), strict=True):
            self.programs += 1
            self.branched += choice.branched
            program.problem.programmed = True
            if not choice.optimal:
                program.problem.proved = False
            weights = program.columns.weights
            if program.standing and weights[choice.chosen].sum() <= weights[: program.standing].sum() + 10 * TOLERANCE:
                continue
            if self._adopt(program.problem, program.rows, program.columns.labels(choice.chosen)):
                improved.append(program.problem)
        return improved

    def _adopt(self, problem: Problem, rows: Ints, labels: Ints) -> bool:
        """Regroups some rows, if that is better."""
        trial = problem.labels.copy()
        trial[rows] = labels + len(trial)
        self.search.renumber(trial)
        better = (
            self.search.score(problem.points, trial) > self.search.score(problem.points, problem.labels) + TOLERANCE
        )
        if better:
            problem.labels[:] = trial
        return better
