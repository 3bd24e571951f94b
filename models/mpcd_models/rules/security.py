"""Security of supply, as the direct constraint that McCormick and Powell (2004) ask for.

    volume(t) >= min(empty + what is drawn from t for the hours asked, duty start) + fire reserve

It has the priority of the margins: it outranks money and operating rules, and yields only to the
limits of the tanks. A plan that begins below it makes it up as fast as it can, and breaks no limit.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpcd_models.problem import Problem
from mpcd_models.profile import Bools, Floats
from mpcd_models.rules.limits import LOWER, Quantity, VolumeLimit
from mpcd_models.rules.priorities import Priority
from mpcd_models.storage import Storage

NAME = "supply_reserve"
WORKING_ROOM = 0.15
"""The share of the band that stays free above the reserve, for pumps to cycle in."""
STEADY_STEP = 0.02
"""A reserve that the PLC keeps is rounded up to a multiple of this share of the band."""


@dataclass(frozen=True, eq=False)
class SupplyReserve:
    """The water that tanks keep against a loss of inflow. Each field but `storage` is by tank."""

    storage: Storage
    lasting_s: Floats
    duty_start_m3: Floats
    """Where today's control starts its duty pump. The hours ask for no more than that."""
    fire_m3: Floats
    suction_m3: Floats
    """What is kept in any case, since below it the PLC would stop the pumps that draw on it."""
    steady: Bools
    """Whether the PLC keeps it by start levels, which must do for any hour if mpcd dies."""

    def volume_m3(self, problem: Problem) -> Floats:
        """[edge of the steps, tank]"""
        plant = problem.plant
        needed_m3 = self.storage.needed_m3(problem.demand_m3h, problem.edges_s, self.lasting_s)
        needed_m3 = np.minimum(needed_m3, self.duty_start_m3) + self.fire_m3
        # In whole steps, so that the PLC's levels need not be moved for each new forecast.
        step_m3 = STEADY_STEP * plant.band_m3
        highest_m3 = np.ceil(needed_m3.max(axis=0) / step_m3) * step_m3
        needed_m3 = np.where(self.steady, highest_m3, needed_m3)
        most_m3 = plant.max_m3 - problem.margin_m3 - WORKING_ROOM * plant.band_m3
        return np.asarray(np.minimum(needed_m3, most_m3))

    def limits(self, problem: Problem) -> Iterator[VolumeLimit]:
        # A margin above a start level keeps the PLC from starting pumps against the plan.
        clear_m3 = self.volume_m3(problem) + self.steady * problem.margin_m3 / 2
        for k, m3 in enumerate(np.maximum(clear_m3, self.suction_m3).T):
            if m3.max() > problem.plant.min_m3[k]:
                yield VolumeLimit(
                    name=NAME,
                    quantity=Quantity("volume_m3", (k,)),
                    side=LOWER,
                    bound=0.0,
                    varying=(problem.edges_s, m3),
                    from_s=0,
                    until_s=problem.duration_s,
                    priority=Priority.MARGIN,
                )
