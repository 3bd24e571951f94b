"""The order of work, and the time that each part gets."""

from dataclasses import replace
from functools import partial

import numpy as np

from mpcd_models.evaluate import Outcome, evaluate
from mpcd_models.planners import level_control
from mpcd_models.planners.city import pumping
from mpcd_models.planners.city.draft import DraftSchedule
from mpcd_models.planners.city.duties import Duties
from mpcd_models.planners.city.first_day import first_day, first_day_s
from mpcd_models.planners.city.layout import RunLayout
from mpcd_models.planners.city.peaks import whole_peaks
from mpcd_models.planners.city.steps import affordable_edges_s, slot_s
from mpcd_models.planners.settings import CitySettings
from mpcd_models.problem import Deadline, Plan, Planner, Problem
from mpcd_models.rules import flow_weight
from mpcd_models.rules.priorities import Priority, severity


def by_pump(problem: Problem, deadline: Deadline, detailed: Planner | None) -> Plan:
    duties, deadline = Duties(problem.plant), _part(deadline, CitySettings.work_share)
    slots = len(problem.plant.groups) * problem.duration_s / slot_s(problem)
    if deadline() < CitySettings.least_layout_s * slots:
        return level_control.plan(problem)
    # A controller is short of time, and nobody reads its bound.
    bound = (
        None
        if problem.effort.stop_early
        else pumping.bound(problem, _part(deadline, CitySettings.bound_share))
    )
    share = float(
        np.clip(
            1 - CitySettings.layout_s * slots / max(deadline(), 1e-9), *CitySettings.peaks_shares
        )
    )
    most_kw = whole_peaks(problem, duties, deadline, _part(deadline, share))
    edges_s = affordable_edges_s(problem)
    shares = pumping.per_pump(problem, edges_s, deadline, room=True, most_kw=most_kw)
    if not shares:
        return replace(level_control.plan(problem), bound=bound)
    layout = RunLayout(DraftSchedule(problem, duties, shares, most_kw))
    layout.lay(_part(deadline, CitySettings.layout_share))
    best, name = _improved(problem, layout, deadline), "lp"
    if detailed and (best.violations or (_gap(best, bound) or 0) > CitySettings.good_gap):
        day = first_day(problem, shares.volume_m3(problem, duties, first_day_s(problem)), best)
        if head := _promising(detailed, day, deadline, best):
            layout.draft.begin_with(head.schedule)
            joined = _improved(problem, layout, deadline)
            if _rank(problem, joined) < _rank(problem, best):
                best, name = joined, f"lp+{head.planner}"
    return Plan(best.schedule, name, _gap(best, bound), bound)


def by_station(problem: Problem, deadline: Deadline) -> Plan:
    deadline = _part(deadline, CitySettings.work_share)
    shares = pumping.per_station(problem, affordable_edges_s(problem), deadline, room=True)
    if not shares:
        return level_control.plan(problem)
    layout = RunLayout(DraftSchedule(problem, Duties(problem.plant), shares, None))
    layout.lay(_part(deadline, CitySettings.layout_share))
    return Plan(_improved(problem, layout, deadline).schedule, "lp-stations")


def _part(deadline: Deadline, share: float) -> Deadline:
    kept_s = (1 - share) * min(max(deadline(), 0), 1e9)
    return lambda: deadline() - kept_s


def _improved(problem: Problem, layout: RunLayout, deadline: Deadline) -> Outcome:
    best, rank = evaluate(problem, layout.draft.schedule()), partial(_rank, problem)
    for _ in range(CitySettings.most_passes):
        if deadline() <= 0:
            break
        layout.improve(deadline, {violation.subject for violation in best.violations})
        before, best = best, min(best, evaluate(problem, layout.draft.schedule()), key=rank)
        saved = rank(before)[1] - rank(best)[1]
        if not before.violations and saved <= CitySettings.worth_a_pass * abs(best.cost):
            break
    return best


def _promising(detailed: Planner, day: Problem, deadline: Deadline, week: Outcome) -> Plan | None:
    """The detailed plan for the day, if there is time and it breaks no more than the week."""
    if deadline() <= CitySettings.detail_s * len(day.plant.groups) * len(day.step_hours):
        return None
    made = detailed(day, _part(deadline, CitySettings.detail_share))
    ours, theirs = (
        severity(v for v in outcome.violations if v.priority > Priority.END_TARGET)
        for outcome in (evaluate(day, made.schedule), week)
    )
    return made if ours <= theirs and made.planner != "level" else None


def _rank(problem: Problem, outcome: Outcome) -> tuple[tuple[int, ...], float]:
    """The lower the better: the violations by priority, and the cost with the flow weights."""
    weighed = sum(limit.cost(outcome.trajectory) for limit in flow_weight.limits(problem))
    return severity(outcome.violations), outcome.cost + weighed


def _gap(outcome: Outcome, bound: float | None) -> float | None:
    if bound is None or not outcome.cost or outcome.violations:
        return None
    return max(outcome.cost - bound, 0) / abs(outcome.cost)
