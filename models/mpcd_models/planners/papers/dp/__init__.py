"""The optimum for one tank, by dynamic programming over the volume pumped so far.

It is exact, among schedules that switch between steps, if every state pumps a whole number of
cells in every step and the table of those cells fits its limits. Otherwise cells are coarser and
costs between them are interpolated: the schedule's volumes are still true, but nothing is proved.

    objective   the bill of a `one_tank.Table`, and the penalties
    cells       the volumes at which a cost is kept: exact, coarse, or one after the other
    recursion   backwards for the cost to go, then forwards for the schedule
"""

from dataclasses import replace

import numpy as np

from mpcd_models.evaluate import evaluate
from mpcd_models.planners import level_control, one_tank
from mpcd_models.planners.papers.dp.cells import MOST_ENTRIES, grids
from mpcd_models.planners.papers.dp.objective import Objective
from mpcd_models.planners.papers.dp.recursion import Path, best_path
from mpcd_models.problem import Deadline, Plan, Problem
from mpcd_models.rules.limits import TOLERANCE_M3

FEWEST_CELLS = 100


def objection(problem: Problem) -> str | None:
    if reason := one_tank.objection(problem):
        return reason
    states = one_tank.joint_states(problem.plant)
    most_steps = MOST_ENTRIES // FEWEST_CELLS // states
    if problem.plant.start_costs.any() and len(problem.step_hours) > most_steps:
        return f"has memory for {most_steps} steps of {states} states with start costs"
    return None


def plan(problem: Problem, deadline: Deadline) -> Plan:
    table = one_tank.tabulate(problem)
    if not (path := _solve(Objective(table), deadline)):
        return level_control.plan(problem)
    joined = len(table.hours) < problem.on_grid(problem.edges_s[1:-1]).sum() + 1
    if not path.proved or joined or problem.plant.tanks[0].flow_weight:
        return Plan(table.schedule(path.states), "dp")
    return Plan(table.schedule(path.states), "dp", 0.0, _bound(table, deadline))


def _solve(objective: Objective, deadline: Deadline) -> Path | None:
    paths = [best_path(objective, grid, deadline) for grid in grids(objective)]
    return min(filter(None, paths), key=lambda path: (not path.proved, path.value), default=None)


def _bound(table: one_tank.Table, deadline: Deadline) -> float | None:
    """A lower bound on the cost of any valid schedule, with the evaluator's tolerance.

    Where the grid lets pumps switch inside a step, one that does so may be cheaper.
    """
    problem = table.problem
    grid_s = np.arange(0, problem.duration_s, problem.rules.grid_s)
    if problem.past or not np.isin(grid_s, table.edges_s).all():
        return None
    loose = replace(table, problem=replace(problem, margin_m3=np.zeros(1)))
    path = _solve(Objective(loose, TOLERANCE_M3), deadline)
    return evaluate(problem, table.schedule(path.states)).cost if path and path.proved else None
