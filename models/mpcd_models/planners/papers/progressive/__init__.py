"""The progressive mixed-integer method, with which McCormick and Powell 2004 compare annealing.

The paper gives only its name and that it starts from the LP. The windows are chosen here.
"""

import pyomo.core as pyo

from mpcd_models.planners import city, level_control
from mpcd_models.planners.papers.progressive.windows import Windows
from mpcd_models.planners.settings import TableSettings
from mpcd_models.planners.tables.model import TableModel
from mpcd_models.planners.tables.states import state_tables, to_schedule
from mpcd_models.problem import Deadline, Plan, Problem
from mpcd_models.rules.catalogue import limits_of

GAP, EARLY_GAP = 0.004, 0.02
"""What all windows together may give away, as a share of the relaxation's cost."""


def objection(problem: Problem) -> str | None:
    return "cannot plan so many pumps over so many steps" if city.suits(problem) else None


def plan(problem: Problem, deadline: Deadline) -> Plan:
    if problem.hydraulics:
        from mpcd_models.planners.papers.progressive import network  # other sites need no EPANET

        return network.plan(problem, deadline)
    limits = limits_of(problem)
    model = TableModel(problem, state_tables(problem, limits), limits)
    windows = Windows(model.solver, [[x for own in step for x in own] for step in model.in_state])

    def seconds_left() -> float:
        return deadline() - TableSettings.solver_reserve_s

    relaxed = model.solver.solve(seconds_left())
    if relaxed is None or relaxed.bound is None:
        return level_control.plan(problem)
    scale = abs(pyo.value(model.model.cost)) or 1.0
    gap = scale * (EARLY_GAP if problem.effort.stop_early else GAP)
    if not (whole := windows.fix_all(seconds_left, gap, problem.effort.iterations)):
        return level_control.plan(problem)
    schedule = to_schedule(problem, model.groups, model.states)
    return Plan(schedule, "progressive", max(whole.objective - relaxed.bound, 0) / scale)
