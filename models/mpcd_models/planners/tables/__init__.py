"""Planning on tables of states, which are a linear plant as they stand.

states   each group's states as arrays
plant    those as the linear plant, on which `planners.linear` finds the runs
bound    what no schedule can beat
"""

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
    solve: linear.Solve = linear.solve,
    arrange: Arrange = by_tank,
) -> Plan:
    plant = TablePlant(Horizon(problem, limits_of(problem)), arrange)
    try:
        solution = solve(plant.linear, models, deadline)
    except OutOfTime:
        return level_control.plan(problem)
    return Plan(plant.schedule(solution.states), solution.label, solution.gap)
