"""What the methods for one tank (`faa`, `dp`) and the PLC's planner share. It loads no solver.

table       what each joint state of the pumps delivers, costs and breaks in each step
corridor    the tank's limits, as bounds on the volume pumped so far
"""

import numpy as np

from mpcd_models.planners.one_tank.table import ROUNDING, Table, joint_states, tabulate
from mpcd_models.problem import Problem
from mpcd_models.rules.catalogue import limits_of
from mpcd_models.rules.limits import SumLimit

__all__ = ["ROUNDING", "Table", "joint_states", "objection", "tabulate"]

MOST_STATES = 256


def objection(problem: Problem) -> str | None:
    plant = problem.plant
    if problem.hydraulics:
        return "needs tables of states, and this site has an EPANET model"
    if len(plant.tanks) != 1:
        return f"plans one tank, and this site has {len(plant.tanks)}"
    count = joint_states(plant)
    if count > MOST_STATES:
        return f"takes at most {MOST_STATES} combinations of pumps, and this site has {count}"
    longest_s = max(np.diff(problem.edges_s).max(), problem.rules.grid_s)
    spanning = {
        "max_starts": np.isfinite(problem.max_starts).any(),
        "a min_run or min_rest of more than a step": plant.min_down_up_s.max() > longest_s,
        "min_turnover": plant.tanks[0].min_turnover > 0,
    }
    for limit in (limit for limit in limits_of(problem) if isinstance(limit, SumLimit)):
        if not limit.each_step or limit.seconds.shape[1] > 2:
            spanning[limit.title or limit.name] = True
    named = [name for name, found in spanning.items() if found]
    return f"cannot plan for {', nor for '.join(named)}" if named else None
