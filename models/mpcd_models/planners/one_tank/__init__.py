"""What the methods for one tank (`faa`, `dp`) and the PLC's planner share. It loads no solver.

table       what each joint state of the pumps delivers, costs and breaks in each step
corridor    the tank's limits, as bounds on the volume pumped so far
"""

import numpy as np

from mpcd_models.planners.one_tank.table import ROUNDING, Table, joint_states, tabulate
from mpcd_models.problem import Problem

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
        "max_starts": problem.rules.max_starts is not None,
        "a min_run or min_rest of more than a step": plant.min_down_up_s.max() > longest_s,
        "min_turnover": plant.tanks[0].min_turnover > 0,
        "peak charges": any(meter.peaks for meter in problem.meters),
        "blocks of kWh": any(meter.tiers for meter in problem.meters),
        "a source's max_daily": bool(problem.source_caps),
        "a source's max_change": any(s.max_change_m3h < np.inf for s in plant.sources),
    }
    named = [name for name, found in spanning.items() if found]
    return f"cannot plan for {', nor for '.join(named)}" if named else None
