"""The paper's integer program on OR-Tools: choose disjoint associations of the greatest total weight."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stream_xmatch._base.arrays import Bools, Floats, Ints, offsets

# Small programs share one LP, up to the size at which the simplex method starts to lose by it.
_SHARED_COLUMNS = 600
# Limits are counts and never times, so that the same input gives the same answer.
_PARAMETERS = {
    "glop": "max_number_of_iterations: 200000 use_preprocessing: false",
    "scip": "limits/gap = 0\nlimits/totalnodes = 2000\nmisc/catchctrlc = FALSE\nseparating/maxroundsroot = 10",
}
_SOLVING = threading.Lock()  # OR-Tools does not promise that SCIP is safe in threads


@dataclass(frozen=True)
class Columns:
    """Candidate associations among `points` detections. A detection in none that is chosen stands alone."""

    points: int
    members: Ints
    sizes: Ints
    weights: Floats

    def labels(self, chosen: Bools) -> Ints:
        labels = np.arange(self.points)
        taken = np.repeat(chosen, self.sizes)
        labels[self.members[taken]] = np.repeat(self.members[offsets(self.sizes)[:-1]], self.sizes)[taken]
        return labels


@dataclass(frozen=True)
class Choice:
    chosen: Bools
    optimal: bool  # among the columns given
    branched: bool  # the LP was fractional


def load_solver() -> tuple[Any, Any]:
    """OR-Tools' helper and its kind of matrix. They are slow to import, and many commands never need them."""
    from ortools.linear_solver.python import model_builder_helper
    from scipy.sparse import csc_matrix

    return model_builder_helper, csc_matrix


def _run(programs: Sequence[Columns], solver_name: str) -> tuple[list[Floats], bool]:
    helper, csc_matrix = load_solver()
    rows = offsets(np.array([program.points for program in programs]))
    members = np.concatenate([program.members + row for program, row in zip(programs, rows, strict=False)])
    weights = np.concatenate([program.weights for program in programs])
    sizes = np.concatenate([program.sizes for program in programs])
    # Detections that are in the very same columns make one constraint. Deep objects have hundreds of those.
    fingerprints = np.bincount(members, np.repeat(np.random.default_rng(0).random(len(sizes)), sizes), rows[-1])
    is_kept = np.zeros(rows[-1], bool)
    is_kept[np.unique(fingerprints, return_index=True)[1]] = True
    size, kept = int(is_kept.sum()), is_kept[members]
    entries = np.ones(kept.sum()), (np.cumsum(is_kept) - 1)[members[kept]], offsets(kept)[offsets(sizes)]
    matrix = csc_matrix(entries, shape=(size, len(weights))).tocsr()
    model = helper.ModelBuilderHelper()
    model.fill_model_from_sparse_data(
        np.zeros(len(weights)), np.ones(len(weights)), weights, np.full(size, -np.inf), np.ones(size), matrix
    )
    model.set_maximize(True)
    if solver_name == "scip":
        for column in range(len(weights)):
            model.set_var_integrality(column, True)
    solver = helper.ModelSolverHelper(solver_name)
    solver.set_solver_specific_parameters(_PARAMETERS[solver_name])
    with _SOLVING:
        solver.solve(model)
    values = solver.variable_values() if solver.has_solution() else np.zeros(len(weights))
    is_feasible = bool(np.bincount(members, np.repeat(values, sizes)).max() < 1 + 1e-6)  # or two fingerprints met
    ends = np.cumsum([len(program.weights) for program in programs])
    return np.split(values, ends[:-1]), is_feasible and solver.status() == helper.SolveStatus.OPTIMAL


def _shares(programs: Sequence[Columns]) -> Iterator[Sequence[Columns]]:
    start = size = 0
    for end, program in enumerate(programs, 1):
        size += len(program.weights)
        if size >= _SHARED_COLUMNS or end == len(programs):
            yield programs[start:end]
            start, size = end, 0


def choose(programs: Sequence[Columns]) -> Iterator[Choice]:
    """Solves independent programs. An integral optimum of the LP is a proof; the rest go to branch and bound."""
    for share in _shares(programs):
        solutions, optimal = _run(share, "glop")
        for program, values in zip(share, solutions, strict=True):
            if optimal and np.abs(values - np.round(values)).max() < 1e-7:
                yield Choice(values > 0.5, optimal=True, branched=False)
            else:
                (whole,), finished = _run([program], "scip")
                yield Choice(whole > 0.5, optimal=finished, branched=True)
