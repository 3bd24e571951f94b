"""A plan on tables of states. If time runs out before there is one, it is level control's."""

from mpcd_models.formulation.kept import KeptModels
from mpcd_models.planners import level_control, linear
from mpcd_models.planners.linear.horizon import Horizon
from mpcd_models.planners.tables.plant import Arrange, TablePlant, by_tank
from mpcd_models.problem import Deadline, OutOfTime, Plan, Problem
from mpcd_models.rules.catalogue import limits_of


def plan(
    problem: Problem,
    deadline: Deadline,
    models: KeptModels,
    solve: linear.Solve,
    arrange: Arrange = by_tank,
) -> Plan:
    plant = TablePlant(Horizon(problem, limits_of(problem)), arrange)
    try:
        solution = solve(plant.linear, models, deadline)
    except OutOfTime:
        return level_control.plan(problem)
    return Plan(plant.schedule(solution.states), solution.label, solution.gap)
