"""Re-solves groups of objects from their history, and moves their detections into the solution's groups."""

from dataclasses import dataclass

import numpy as np

from stream_xmatch._base.arrays import Bools, Groups, Ints, distinct, in_parts, offsets, order_by, ranges
from stream_xmatch._base.threads import in_threads
from stream_xmatch._core.objective import Priors
from stream_xmatch._core.records import SCORE
from stream_xmatch._core.solve.solver import Solution, Tally, solve
from stream_xmatch._engine.effort import Effort
from stream_xmatch._engine.identity import commonest, inherit
from stream_xmatch._engine.planning import Problems
from stream_xmatch._engine.working_set import WorkingSet
from stream_xmatch._engine.writable_set import WritableSet

_JOB_ROWS = 8000  # for one thread


@dataclass(frozen=True)
class Regrouped:
    slots: Ints  # the objects that came of it
    problem: Ints  # of each of those
    proved: Bools  # of each problem
    tally: Tally


def regroup(work: WritableSet, problems: Problems, effort: Effort) -> Regrouped:
    slots = np.sort(problems.slots.members)
    work.open(slots)
    rows, problem, labels = _participants(work, problems.slots)
    solution = _solve(work, problems, Groups(rows, offsets(np.bincount(problem))), labels, effort)

    # A label is the number of a row of its problem.
    groups = np.flatnonzero(np.bincount(solution.labels))
    density, pairing = (work.objects[name][problems.slots.firsts][problem[groups]] for name in ("density", "pairing"))
    slot_of = np.full(len(rows), -1)
    slot_of[solution.labels] = work.owner[rows]
    changed = _changed(work, problems.slots, rows, problem, groups, slot_of[solution.labels])
    if changed.any():
        moving, labels = changed[problem], solution.labels[changed[problem]]
        slot_of[labels] = _move(work, np.sort(problems.slots.only(changed).members), rows[moving], labels)[labels]
    work.resummarise(distinct(np.concatenate([slots, slot_of[groups]])))

    scores = solution.scores
    scores["runner_up"] = np.where(scores["runner_up"] >= 0, slot_of[scores["runner_up"]], -1)
    work.set_scores(rows, scores)
    work.set_densities(slot_of[groups], density, pairing)
    work.set_reviewed(slot_of[groups], solution.margin[problem[groups]])
    return Regrouped(slot_of[groups], problem[groups], solution.proved, solution.tally)


def merge(work: WritableSet, slots: Ints) -> None:
    """Makes one of opened objects that share no exposure, and has it re-solved."""
    rows = work.members(slots)
    rows = rows[work.matched[rows]]
    kept = _move(work, slots, rows, np.zeros(len(rows), np.int64))
    work.resummarise(distinct(np.append(slots, kept)))
    work.make_due(kept)
    work.forget_surroundings(kept)


def _changed(
    work: WorkingSet, problems: Groups, rows: Ints, problem: Ints, groups: Ints, a_partners_slot: Ints
) -> Bools:
    """The problems whose ids must be given out anew: their groups differ, or a stored detection has left its object."""
    changed: Bools = np.bincount(problem[groups]) != problems.sizes
    changed[problem[a_partners_slot != work.owner[rows]]] = True
    displaced = problems.group_of(len(work.objects))[work.owner[(work.origin >= 0) & (work.origin != work.owner)]]
    changed[displaced[displaced >= 0]] = True
    return changed


def _solve(work: WorkingSet, problems: Problems, rows: Groups, labels: Ints, effort: Effort) -> Solution:
    """A problem has the prior of its first object. Those that share one are solved together, in jobs."""
    count, sizes = len(rows), rows.sizes
    labels, scores = labels.copy(), np.empty(len(labels), SCORE)
    proved, margin = np.empty(count, bool), np.empty(count)

    def run(job: tuple[Priors, Ints]) -> Solution:
        prior, alike = job
        places = ranges(rows.bounds[alike], sizes[alike])
        sky, bounds = work.sky.take(rows.members[places]), offsets(sizes[alike])
        whole = problems.whole[alike]
        part = solve(sky, bounds, labels[places], whole, prior, effort.budget, effort.thorough, effort.hurried)
        runner_up = part.scores["runner_up"]
        runner_up[:] = np.where(runner_up >= 0, places[runner_up], -1)
        labels[places], proved[alike], margin[alike] = places[part.labels], part.proved, part.margin
        scores.put(places, part.scores)
        return part

    by_prior = work.by_prior(problems.slots.firsts)
    jobs = [(prior, part) for prior, alike in by_prior for part in in_parts(alike, sizes[alike], _JOB_ROWS)]
    parts = in_threads(run, jobs) if len(labels) > _JOB_ROWS else list(map(run, jobs))
    return Solution(labels, scores, proved, margin, sum((part.tally for part in parts), Tally()))


def _participants(work: WorkingSet, problems: Groups) -> tuple[Ints, Ints, Ints]:
    """The rows that take part, by problem and then by exposure, with each one's problem and its label there."""
    problem_of, label_of = problems.group_of(len(work.objects)), np.zeros(len(work.objects), np.int64)
    label_of[problems.members] = np.arange(len(problems.members)) - np.repeat(problems.bounds[:-1], problems.sizes)
    rows = np.flatnonzero((problem_of[work.owner] >= 0) & work.matched)
    rows = rows[order_by(problem_of[work.owner[rows]] << 32 | work.sky["exposure"][rows])]
    return rows, problem_of[work.owner[rows]], label_of[work.owner[rows]]


def _move(work: WritableSet, slots: Ints, rows: Ints, labels: Ints) -> Ints:
    """Gives each label an old slot or a new one, and moves the members of `slots` there. Returns each label's slot."""
    members = work.members(slots)
    followers = members[~work.matched[members]]
    label_of = np.empty(len(work.rows), np.int64)
    label_of[rows] = labels
    label_of[followers] = label_of[work.leaders_of(followers)]

    # An id that is not part of this re-solve stays where it is.
    free = np.append(work.objects["members"] == 0, False)  # the last stands for no origin
    free[slots] = True
    stored = members[free[work.origin[members]]]
    slot_of = inherit(work.origin[stored], label_of[stored], work.objects["id"], int(labels.max()) + 1)
    groups = distinct(labels)
    unnamed = groups[slot_of[groups] < 0]
    slot_of[unnamed] = work.new_slots(len(unnamed))

    # A score may name an object that was founded in this step, and ends here unpublished.
    tentative = members[work.objects["id"][work.owner[members]] == 0]
    work.set_heirs(*commonest(work.owner[tentative], slot_of[label_of[tentative]], np.arange(len(work.objects))))
    work.move(members, slot_of[label_of[members]])
    return slot_of
