"""A price, which nobody bills, for a steady level: weight * |volume[t] - volume[t-1]|"""

from collections.abc import Iterator

import numpy as np

from mpcd_models.problem import Problem
from mpcd_models.rules.limits import LOWER, UPPER, Quantity, SumLimit


def limits(problem: Problem) -> Iterator[SumLimit]:
    plant, modelled = problem.plant, problem.hydraulics is not None
    for k in np.flatnonzero(plant.flow_weights).tolist():
        # With tables of states, a tank gains what the pumps bring beyond its demand.
        net = (
            Quantity("inflow_m3h", (k,)) if modelled else Quantity.net_flow(plant.into_zones[:, k])
        )
        for side in (UPPER, LOWER):
            yield SumLimit(
                name="flow_weight",
                quantity=net,
                side=side,
                seconds=np.c_[problem.edges_s[:-1], problem.edges_s[1:]],
                weights=np.array([-1.0, 1.0]),
                bound=0.0 if modelled else problem.step_demand_m3[:, k],
                each_step=True,
                price=float(plant.flow_weights[k]),
            )
