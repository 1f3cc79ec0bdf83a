"""Re-solves groups of objects from their history, and moves their detections into the solution's groups."""

from dataclasses import dataclass

import numpy as np

from stream_xmatch._arrays import Bools, Groups, Ints, distinct, in_parts, offsets, order_by, ranges
from stream_xmatch._engine.draft import Draft
from stream_xmatch._engine.effort import Effort
from stream_xmatch._engine.identity import commonest, inherit
from stream_xmatch._engine.planning import Problems
from stream_xmatch._engine.scene import Scene
from stream_xmatch._model.records import SCORE, TAILED, Prior
from stream_xmatch._solve.solver import Solution, Work, solve
from stream_xmatch._threads import in_threads

_JOB_ROWS = 8000  # for one thread
_TAIL_PROOF_COST = 8


@dataclass(frozen=True)
class Regrouped:
    slots: Ints  # the objects that came of it
    problem: Ints  # of each of those
    proved: Bools  # of each problem
    work: Work


def regroup(draft: Draft, problems: Problems, effort: Effort) -> Regrouped:
    slots = np.sort(problems.slots.members)
    draft.open(slots)
    rows, problem, labels = _participants(draft, problems.slots)
    solution = _solve(draft, problems, Groups(rows, offsets(np.bincount(problem))), labels, effort)

    # A label is the number of a row of its problem.
    groups = np.flatnonzero(np.bincount(solution.labels))
    density, pairing = (draft.objects[name][problems.slots.firsts][problem[groups]] for name in ("density", "pairing"))
    slot_of = np.full(len(rows), -1)
    slot_of[solution.labels] = draft.owner[rows]
    changed = _changed(draft, problems.slots, rows, problem, groups, slot_of[solution.labels])
    if changed.any():
        moving, labels = changed[problem], solution.labels[changed[problem]]
        slot_of[labels] = _move(draft, np.sort(problems.slots.only(changed).members), rows[moving], labels)[labels]
    draft.resummarise(distinct(np.concatenate([slots, slot_of[groups]])))

    scores = solution.scores
    scores["runner_up"] = np.where(scores["runner_up"] >= 0, slot_of[scores["runner_up"]], -1)
    draft.set_scores(rows, scores)
    draft.set_densities(slot_of[groups], density, pairing)
    draft.set_reviewed(slot_of[groups], solution.margin[problem[groups]])
    return Regrouped(slot_of[groups], problem[groups], solution.proved, solution.work)


def _changed(scene: Scene, problems: Groups, rows: Ints, problem: Ints, groups: Ints, a_partners_slot: Ints) -> Bools:
    """The problems whose ids must be given out anew: their groups differ, or a stored detection has left its object."""
    changed: Bools = np.bincount(problem[groups]) != problems.sizes
    changed[problem[a_partners_slot != scene.owner[rows]]] = True
    displaced = problems.group_of(len(scene.objects))[scene.owner[(scene.origin >= 0) & (scene.origin != scene.owner)]]
    changed[displaced[displaced >= 0]] = True
    return changed


def _solve(scene: Scene, problems: Problems, rows: Groups, labels: Ints, effort: Effort) -> Solution:
    """A problem has the prior of its first object. Those that share one are solved together, in jobs."""
    count, sizes = len(rows), rows.sizes
    labels, scores = labels.copy(), np.empty(len(labels), SCORE)
    proved, margin = np.empty(count, bool), np.empty(count)

    def run(job: tuple[Prior, Ints]) -> Solution:
        prior, alike = job
        places = ranges(rows.bounds[alike], sizes[alike])
        sky, bounds = scene.sky.take(rows.members[places]), offsets(sizes[alike])
        part = solve(sky, bounds, labels[places], problems.whole[alike], prior, effort.budget, effort.proves_deeply)
        runner_up = part.scores["runner_up"]
        runner_up[:] = np.where(runner_up >= 0, places[runner_up], -1)
        labels[places], proved[alike], margin[alike] = places[part.labels], part.proved, part.margin
        scores.put(places, part.scores)
        return part

    size = _JOB_ROWS // _TAIL_PROOF_COST if effort.proves_deeply and (scene.sky["traits"] & TAILED).any() else _JOB_ROWS
    by_prior = scene.by_prior(problems.slots.firsts)
    jobs = [(prior, part) for prior, alike in by_prior for part in in_parts(alike, sizes[alike], size)]
    parts = in_threads(run, jobs) if len(labels) > size else list(map(run, jobs))
    return Solution(labels, scores, proved, margin, sum((part.work for part in parts), Work()))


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
    slot_of = inherit(draft.origin[stored], label_of[stored], draft.objects["id"], int(labels.max()) + 1)
    groups = distinct(labels)
    unnamed = groups[slot_of[groups] < 0]
    slot_of[unnamed] = draft.new_slots(len(unnamed))

    # A score may name an object that was founded in this step, and ends here unpublished.
    tentative = members[draft.objects["id"][draft.owner[members]] == 0]
    draft.set_heirs(*commonest(draft.owner[tentative], slot_of[label_of[tentative]], np.arange(len(draft.objects))))
    draft.move(members, slot_of[label_of[members]])
    return slot_of
