"""Re-solves groups of objects from their history, and moves their detections into the solution's groups."""

from dataclasses import dataclass

import numpy as np

from stream_xmatch._arrays import Bools, Groups, Ints, distinct, offsets, order_by
from stream_xmatch._engine.draft import Draft
from stream_xmatch._engine.effort import Effort
from stream_xmatch._engine.identity import commonest, inherit
from stream_xmatch._engine.planning import Problems
from stream_xmatch._engine.scene import Scene
from stream_xmatch._model.records import SCORE
from stream_xmatch._solve.solver import Solution, solve


@dataclass(frozen=True)
class Regrouped:
    slots: Ints  # the objects that came of it
    problem: Ints  # of each of those
    proved: Bools  # of each problem
    programs: int
    branched: int


def regroup(draft: Draft, problems: Problems, effort: Effort) -> Regrouped:
    slots = np.sort(problems.slots.members)
    draft.open(slots)
    rows, problem, labels = _participants(draft, problems.slots)
    solution = _solve(draft, problems, Groups(rows, offsets(np.bincount(problem))), labels, effort)

    firsts = draft.objects.take(problems.slots.firsts)
    slot_of = _move(draft, slots, rows, solution.labels)
    scores = solution.scores
    scores["runner_up"] = np.where(scores["runner_up"] >= 0, slot_of[scores["runner_up"]], -1)
    draft.set_scores(rows, scores)
    # A label is the number of a row of its problem.
    groups = distinct(solution.labels)
    draft.set_densities(slot_of[groups], firsts["density"][problem[groups]], firsts["pairing"][problem[groups]])
    draft.set_reviewed(slot_of[groups], solution.margin[problem[groups]])
    return Regrouped(slot_of[groups], problem[groups], solution.proved, solution.programs, solution.branched)


def _solve(scene: Scene, problems: Problems, rows: Groups, labels: Ints, effort: Effort) -> Solution:
    """A problem has the prior of its first object. Those that share one are solved together."""
    count, places = len(rows), Groups(np.arange(len(labels)), rows.bounds)
    labels, scores = labels.copy(), np.empty(len(labels), SCORE)
    proved, margin, programs, branched = np.empty(count, bool), np.empty(count), 0, 0
    for prior, alike in scene.by_prior(problems.slots.firsts):
        own = places.only(np.isin(np.arange(count), alike))
        sky = scene.sky.take(rows.members[own.members])
        part = solve(
            sky, own.bounds, labels[own.members], problems.whole[alike], prior, effort.budget, effort.proves_tails
        )
        runner_up = part.scores["runner_up"]
        runner_up[:] = np.where(runner_up >= 0, own.members[runner_up], -1)
        labels[own.members], proved[alike], margin[alike] = own.members[part.labels], part.proved, part.margin
        scores.put(own.members, part.scores)
        programs, branched = programs + part.programs, branched + part.branched
    return Solution(labels, scores, proved, margin, programs, branched)


def _participants(scene: Scene, problems: Groups) -> tuple[Ints, Ints, Ints]:
    """The rows that take part, by problem and then by exposure, with each one's problem and its label there."""
    problem_of, label_of = problems.group_of(len(scene.objects)), np.zeros(len(scene.objects), np.int64)
    label_of[problems.members] = np.arange(len(problems.members)) - np.repeat(problems.bounds[:-1], problems.sizes)
    rows = np.flatnonzero((problem_of[scene.owner] >= 0) & scene.matched)
    rows = rows[order_by(problem_of[scene.owner[rows]] << 32 | scene.sky["exposure"][rows])]
    return rows, problem_of[scene.owner[rows]], label_of[scene.owner[rows]]


def _move(draft: Draft, slots: Ints, rows: Ints, labels: Ints) -> Ints:
    """Gives each label an old slot or a new one, and moves the members of `slots` there. Returns each label's slot."""
    members = draft.members(slots)
    followers = members[~draft.matched[members]]
    label_of = np.empty(len(draft.rows), np.int64)
    label_of[rows] = labels
    label_of[followers] = label_of[draft.leaders_of(followers)]

    # An id that is not part of this re-solve stays where it is.
    free = np.append(draft.objects["members"] == 0, False)  # the last stands for no origin
    free[slots] = True
    stored = members[free[draft.origin[members]]]
    slot_of = inherit(draft.origin[stored], label_of[stored], draft.objects["id"], len(rows))
    groups = distinct(labels)
    unnamed = groups[slot_of[groups] < 0]
    slot_of[unnamed] = draft.new_slots(len(unnamed))

    # A score may name an object that was founded in this step, and ends here unpublished.
    tentative = members[draft.objects["id"][draft.owner[members]] == 0]
    draft.set_heirs(*commonest(draft.owner[tentative], slot_of[label_of[tentative]], np.arange(len(draft.objects))))
    draft.move(members, slot_of[label_of[members]])
    draft.resummarise(distinct(np.concatenate([slots, slot_of[groups]])))
    return slot_of
