"""The order of work, and the time that each part gets."""

from dataclasses import replace

from mpcd_models.evaluate import Outcome, evaluate
from mpcd_models.planners import level_control
from mpcd_models.planners.city import pumping
from mpcd_models.planners.city.duties import Duties
from mpcd_models.planners.city.first_day import first_day, first_day_s
from mpcd_models.planners.city.layout import Layout
from mpcd_models.planners.city.peaks import whole_peaks
from mpcd_models.planners.city.steps import slot_s
from mpcd_models.problem import Deadline, Plan, Planner, Problem
from mpcd_models.profile import HOUR_S

PEAKS_SHARE, DETAIL_SHARE, BOUND_SHARE, WORK_SHARE = 0.55, 0.5, 0.3, 0.92
"""Of the time that is left as each begins."""
MOST_PASSES = 4
WORTH_A_PASS = 0.0002
"""The share of the cost that the last pass must have saved."""
DETAIL_S = 0.0025
"""For each group and step of the first day. With less time, the detailed planner is not asked."""
LEAST_PEAKS_SHARE, LAYOUT_PER_LP = 0.1, 1.5
"""Laying out a slot takes about so many times as long as a step of the LP."""
GRAVE = ("tank_low", "supply")


def by_pump(problem: Problem, deadline: Deadline, detailed: Planner | None) -> Plan:
    duties, deadline = Duties(problem.plant), _part(deadline, WORK_SHARE)
    before_s = deadline()
    # In closed loop the time is short, and nobody reads the bound.
    bound = None if problem.past else pumping.bound(problem, _part(deadline, BOUND_SHARE))
    # The time that the bound took tells how much the rest needs on this machine.
    left_s, slots_per_step = deadline(), problem.step_hours.max() * HOUR_S / slot_s(problem)
    needed_s = (before_s - left_s) * (1.5 + LAYOUT_PER_LP * slots_per_step)
    share = min(PEAKS_SHARE, max(LEAST_PEAKS_SHARE, 1 - needed_s / max(left_s, 1e-9)))
    most_kw = whole_peaks(problem, duties, _part(deadline, share))
    shares = pumping.per_pump(problem, deadline, room=True, most_kw=most_kw)
    if not shares or not (layout := Layout(problem, duties, shares, most_kw)).lay(deadline):
        return replace(level_control.plan(problem), bound=bound)
    best, name = _improved(problem, layout, deadline), "lp"
    day = first_day(problem, shares.volume_m3(problem, duties, first_day_s(problem)), best)
    if detailed and deadline() > DETAIL_S * len(duties.idle) * len(day.step_hours):
        made = detailed(day, _part(deadline, DETAIL_SHARE))
        if made.planner != "level":
            layout.begin_with(made.schedule)
            joined = _improved(problem, layout, deadline)
            if _rank(joined) < _rank(best):
                best, name = joined, f"lp+{made.planner}"
    return _plan(best, name, bound)


def by_station(problem: Problem, deadline: Deadline) -> Plan:
    deadline = _part(deadline, WORK_SHARE)
    shares = pumping.per_station(problem, deadline, room=True)
    duties = Duties(problem.plant)
    if not shares or not (layout := Layout(problem, duties, shares, None)).lay(deadline):
        return level_control.plan(problem)
    return _plan(_improved(problem, layout, deadline), "lp-stations", None)


def _part(deadline: Deadline, share: float) -> Deadline:
    kept_s = (1 - share) * min(max(deadline(), 0), 1e9)
    return lambda: deadline() - kept_s


def _improved(problem: Problem, layout: Layout, deadline: Deadline) -> Outcome:
    best = evaluate(problem, layout.schedule())
    for _ in range(MOST_PASSES):
        if deadline() <= 0:
            break
        layout.improve(deadline, steady_too=bool(best.violations))
        before, best = best, min(best, evaluate(problem, layout.schedule()), key=_rank)
        if not before.violations and before.cost - best.cost <= WORTH_A_PASS * abs(best.cost):
            break
    return best


def _rank(outcome: Outcome) -> tuple[int, int, int, float]:
    kinds = [violation.kind for violation in outcome.violations]
    grave = sum(kind in GRAVE for kind in kinds)
    return grave, len(kinds) - kinds.count("tank_end"), len(kinds), outcome.cost


def _plan(outcome: Outcome, name: str, bound: float | None) -> Plan:
    gap = None
    if bound is not None and outcome.cost and not outcome.violations:
        gap = max(outcome.cost - bound, 0) / abs(outcome.cost)
    return Plan(outcome.schedule, name, gap, bound)
