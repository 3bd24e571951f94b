"""The progressive mixed-integer method, with which McCormick and Powell 2004 compare annealing.

The paper gives only its name and that it starts from the LP. The windows are chosen here.
"""

from collections import defaultdict

import pyomo.core as pyo

from mpcd_models.evaluate import evaluate
from mpcd_models.planners import city, level_control
from mpcd_models.planners.papers.progressive.windows import Windows, relax
from mpcd_models.planners.tables import SOLVER_RESERVE_S
from mpcd_models.planners.tables.choices import choices, to_schedule
from mpcd_models.planners.tables.hinges import hinges
from mpcd_models.planners.tables.limits import limits
from mpcd_models.planners.tables.model import build, get_states
from mpcd_models.problem import Deadline, Plan, Problem

GAP, CLOSED_LOOP_GAP = 0.004, 0.02
"""What all windows together may give away, as a share of the relaxation's cost."""


def objection(problem: Problem) -> str | None:
    return "cannot plan so many pumps over so many steps" if city.suits(problem) else None


def plan(problem: Problem, deadline: Deadline) -> Plan:
    if problem.hydraulics:
        from mpcd_models.planners.papers.progressive import network  # other sites need no EPANET

        return Plan(network.best_schedule(problem, deadline), "progressive")
    groups = choices(problem)
    soft = limits(problem, groups)
    model = build(problem, groups, soft, hinges(problem, groups, soft))
    by_step = defaultdict(list)
    for (t, *_), chosen in model.chosen.items():
        by_step[t].append(chosen)
    relax(model.chosen.values())
    windows = Windows(model, list(by_step.values()))

    def seconds_left() -> float:
        return deadline() - SOLVER_RESERVE_S

    relaxed = windows.solve(seconds_left())
    if relaxed is None or relaxed.bound is None:
        return level_control.plan(problem)
    scale = abs(pyo.value(model.cost)) or 1.0
    gap = scale * (CLOSED_LOOP_GAP if problem.past else GAP)
    if not (whole := windows.fix_all(seconds_left, gap, problem.effort.iterations)):
        return level_control.plan(problem)
    schedule = to_schedule(problem, groups, get_states(model, len(by_step), len(groups)))
    made = Plan(schedule, "progressive", max(whole.objective - relaxed.bound, 0) / scale)
    # A window that was cut short may have fixed anything.
    if endangered := _tanks_endangered(problem, made):
        level = level_control.plan(problem)
        return level if _tanks_endangered(problem, level) < endangered else made
    return made


def _tanks_endangered(problem: Problem, made: Plan) -> int:
    broken = evaluate(problem, made.schedule).violations
    return sum(violation.kind in ("tank_low", "tank_high") for violation in broken)
