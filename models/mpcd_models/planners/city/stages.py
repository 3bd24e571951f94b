"""The order of work, and the time that each part gets."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mpcd_models.evaluate import Outcome, evaluate
from mpcd_models.planners import level_control
from mpcd_models.planners.city import pumping
from mpcd_models.planners.city.draft import Draft
from mpcd_models.planners.city.duties import Duties
from mpcd_models.planners.city.first_day import first_day, first_day_s
from mpcd_models.planners.city.layout import Layout
from mpcd_models.planners.city.peaks import whole_peaks
from mpcd_models.planners.city.steps import affordable_edges_s, slot_s
from mpcd_models.problem import Deadline, Plan, Planner, Problem
from mpcd_models.rules.turnover import as_tank_limits

WORK_SHARE, BOUND_SHARE, LAY_SHARE, DETAIL_SHARE = 0.95, 0.3, 0.8, 0.5
"""Of the time that is left as each begins."""
PEAKS_SHARES = (0.25, 0.6)
"""The least and the most. Between them, the peaks get what the layout leaves."""
LAYOUT_S, LEAST_S = 1e-4, 1.5e-5
"""For each group and slot: ample for the layout, and too little for even a hasty plan."""
MOST_PASSES = 4
WORTH_A_PASS = 0.0002
"""The share of the cost that the last pass must have saved."""
DETAIL_S = 0.0025
"""For each group and step of the first day. With less time, the detailed planner is not asked."""
GOOD_GAP = 0.02
"""A week that keeps every limit and is not known to be further from the bound needs no detail."""
GRAVE = ("tank_low", "supply")


class _Rank(NamedTuple):
    """The lower the better. The first three count violations."""

    grave: int
    before_end: int
    broken: int
    cost: float
    """With the flow weights."""


def by_pump(problem: Problem, deadline: Deadline, detailed: Planner | None) -> Plan:
    duties, deadline = Duties(problem.plant), _part(deadline, WORK_SHARE)
    slots = len(problem.plant.groups) * problem.duration_s / slot_s(problem)
    if deadline() < LEAST_S * slots:
        return level_control.plan(problem)
    # In closed loop the time is short, and nobody reads the bound.
    bound = None if problem.past else pumping.bound(problem, _part(deadline, BOUND_SHARE))
    problem = as_tank_limits(problem)
    share = float(np.clip(1 - LAYOUT_S * slots / max(deadline(), 1e-9), *PEAKS_SHARES))
    most_kw = whole_peaks(problem, duties, deadline, _part(deadline, share))
    edges_s = affordable_edges_s(problem)
    shares = pumping.per_pump(problem, edges_s, deadline, room=True, most_kw=most_kw)
    if not shares:
        return replace(level_control.plan(problem), bound=bound)
    layout = Layout(Draft(problem, duties, shares, most_kw))
    layout.lay(_part(deadline, LAY_SHARE))
    best, name = _improved(problem, layout, deadline), "lp"
    if detailed and (best.violations or (_gap(best, bound) or 0) > GOOD_GAP):
        day = first_day(problem, shares.volume_m3(problem, duties, first_day_s(problem)), best)
        if head := _promising(detailed, day, deadline, _rank(problem, best)):
            layout.draft.begin_with(head.schedule)
            joined = _improved(problem, layout, deadline)
            if _rank(problem, joined) < _rank(problem, best):
                best, name = joined, f"lp+{head.planner}"
    return _plan(problem, best, name, bound)


def by_station(problem: Problem, deadline: Deadline) -> Plan:
    problem, deadline = as_tank_limits(problem), _part(deadline, WORK_SHARE)
    shares = pumping.per_station(problem, affordable_edges_s(problem), deadline, room=True)
    if not shares:
        return level_control.plan(problem)
    layout = Layout(Draft(problem, Duties(problem.plant), shares, None))
    layout.lay(_part(deadline, LAY_SHARE))
    return _plan(problem, _improved(problem, layout, deadline), "lp-stations", None)


def _part(deadline: Deadline, share: float) -> Deadline:
    kept_s = (1 - share) * min(max(deadline(), 0), 1e9)
    return lambda: deadline() - kept_s


def _improved(problem: Problem, layout: Layout, deadline: Deadline) -> Outcome:
    best, rank = evaluate(problem, layout.draft.schedule()), partial(_rank, problem)
    for _ in range(MOST_PASSES):
        if deadline() <= 0:
            break
        layout.improve(deadline, {violation.subject for violation in best.violations})
        before, best = best, min(best, evaluate(problem, layout.draft.schedule()), key=rank)
        saved = rank(before).cost - rank(best).cost
        if not before.violations and saved <= WORTH_A_PASS * abs(best.cost):
            break
    return best


def _promising(detailed: Planner, day: Problem, deadline: Deadline, week: _Rank) -> Plan | None:
    """The detailed plan for the day, if there is time and it breaks no more than the week."""
    if deadline() <= DETAIL_S * len(day.plant.groups) * len(day.step_hours):
        return None
    made = detailed(day, _part(deadline, DETAIL_SHARE))
    rank = _rank(day, evaluate(day, made.schedule))
    no_worse = (rank.grave, rank.before_end) <= (week.grave, week.before_end)
    return made if no_worse and made.planner != "level" else None


def _rank(problem: Problem, outcome: Outcome) -> _Rank:
    kinds = [violation.kind for violation in outcome.violations]
    grave = sum(kind in GRAVE for kind in kinds)
    moved_m3 = np.abs(np.diff(outcome.trajectory.volume_m3, axis=0)).sum(axis=0)
    weighed = outcome.cost + float(moved_m3 @ problem.plant.flow_weights)
    return _Rank(grave, len(kinds) - kinds.count("tank_end"), len(kinds), weighed)


def _gap(outcome: Outcome, bound: float | None) -> float | None:
    if bound is None or not outcome.cost or outcome.violations:
        return None
    return max(outcome.cost - bound, 0) / abs(outcome.cost)


def _plan(problem: Problem, outcome: Outcome, name: str, bound: float | None) -> Plan:
    """Level control stands in only where it leaves fewer tanks and zones short of water."""
    if grave := _rank(problem, outcome).grave:
        level = level_control.plan(problem)
        if _rank(problem, evaluate(problem, level.schedule)).grave < grave:
            return replace(level, bound=bound)
    return Plan(outcome.schedule, name, _gap(outcome, bound), bound)
