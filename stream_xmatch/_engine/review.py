"""Looks again at the components that a step touched. rules.pyx decides what each one gets.

It reads summaries, and the histories that are due. It changes members, scores, densities, margins and proofs.
"""

from dataclasses import replace

import numpy as np

from stream_xmatch._arrays import Bools, Groups, Ints
from stream_xmatch._engine import planning
from stream_xmatch._engine.counters import Counters
from stream_xmatch._engine.draft import Draft
from stream_xmatch._engine.effort import Effort
from stream_xmatch._engine.learning import Learning
from stream_xmatch._engine.planning import Plan
from stream_xmatch._engine.regrouping import regroup
from stream_xmatch._engine.renewal import fresh_margins
from stream_xmatch._engine.rules import Action, Rules, verdicts
from stream_xmatch._solve.solver import Work
from stream_xmatch._solve.tolerances import SAFE_MARGIN, STORAGE_LOSS


def review(draft: Draft, effort: Effort, counters: Counters, told: Ints | None = None) -> Work:
    learning = Learning(draft, effort, told)
    learning.apply_to_young()
    plan = planning.plan(draft, effort)
    plan = _renew(draft, plan, learning, counters)
    components, solved_exactly, work = _solve(draft, plan, learning, effort)
    proved, paths = verdicts(plan.actions, plan.closed, solved_exactly)
    draft.set_status(components.members, *Rules(draft, effort).statuses(components, plan.closed, proved, paths))
    counters.components, counters.proved = len(components), int(proved.sum())
    counters.clear, counters.exact, counters.deep = np.bincount(paths, minlength=3).tolist()
    counters.programs, counters.branched = work.programs, work.branched
    return work


def _renew(draft: Draft, plan: Plan, learning: Learning, counters: Counters) -> Plan:
    """Gives lone objects new margins. Returns the plan with those that turn out unsound to be solved."""
    chosen = np.flatnonzero(plan.actions == Action.RENEW)
    if not len(chosen):
        return plan
    slots = plan.components.firsts[chosen]
    learning.apply(Groups.apart(slots))
    margins = fresh_margins(draft, slots)
    sound = margins - STORAGE_LOSS > SAFE_MARGIN
    draft.set_reviewed(slots[sound], margins[sound])
    counters.reread += int(draft.before["members"][slots].sum())
    actions = plan.actions.copy()
    actions[chosen[~sound]] = Action.SOLVE
    return replace(plan, actions=actions)


def _solve(draft: Draft, plan: Plan, learning: Learning, effort: Effort) -> tuple[Groups, Bools, Work]:
    """Returns the components' objects afterwards, and which components a solution proved."""
    problems = planning.problems(draft, plan, effort)
    proved = np.zeros(len(plan.components), bool)
    if not len(problems.slots):
        return plan.components, proved, Work()
    learning.apply(problems.slots)
    result = regroup(draft, problems, effort)
    proved[problems.component[result.proved]] = True
    component_of: Ints = plan.components.group_of(len(draft.objects))
    component_of[result.slots] = problems.component[result.problem]
    living = np.flatnonzero((component_of >= 0) & (draft.objects["members"] > 0))
    return Groups.by(component_of[living], living), proved, result.work
