"""Damping against cycling, and what else makes the iteration settle inside the limits.

The paper's iteration can cycle, since a linear programme leaps between corners that cost nearly
the same. Here each change of the schedule has a price. It rises with every iteration, and faster
after one that brought nothing better.
"""

import numpy as np

from mpcd_models.planners.network.penalties import Trial
from mpcd_models.planners.network.trials import Trials
from mpcd_models.planners.papers.ielgp.duties import CombinedPumps
from mpcd_models.planners.papers.ielgp.flows import DutyFlows
from mpcd_models.profile import HOUR_S, Floats
from mpcd_models.rules.priorities import Priority

FIRST_MOVE_PENALTY, SETTLING, MOST_MOVE_PENALTY = 0.005, 0.1, 5.0
RISE, STEEP_RISE = 1.3, 2.0
CUSHION_S = 45
"""A tank keeps from its limits what its pumps bring in this time."""
MOST_GROWTH = 0.005
"""The most that a cushion grows in one iteration, as a share of the band."""
START_BREACH, START_RISE = 10, 4
"""The penalty for a start too many, as a multiple of the search's, and its rise each time."""
MOST_START_BREACH = 100
"""The most that penalty rises to, in typical costs of a plan."""


class Damping:
    def __init__(self, trials: Trials, duties: CombinedPumps, flows: DutyFlows) -> None:
        self._trials, self._duties, problem = trials, duties, trials.problem
        self.move_penalty = SETTLING / 4 if problem.previous else FIRST_MOVE_PENALTY
        """The price of changing one pump for one step, as a share of its typical cost."""
        m3h = np.abs(flows.stored_m3).max(axis=1) / problem.step_hours[:, None]
        self.cushion_m3: Floats = np.median(m3h, axis=0) * CUSHION_S / HOUR_S
        """By tank."""
        self.floor_m3 = np.full(flows.floor_m3.shape, -np.inf)
        """[step, tank]: raised floors that a run has fallen through, kept for good."""
        self.spare_starts = np.zeros(len(duties.kinds))
        """By kind: kept back from a pool of starts that its pumps could not share evenly."""
        self.start_breach = START_BREACH * trials.penalties.per_start
        self._least_growth_m3, self._best_merit = self.cushion_m3 / 2, np.inf

    @property
    def settling(self) -> bool:
        """Whether changes are so small that a broken limit calls for a thicker cushion."""
        return self.move_penalty > SETTLING

    def learn(self, trial: Trial, flows: DutyFlows) -> None:
        trials, plant = self._trials, self._trials.problem.plant
        rise = RISE if trial.merit < self._best_merit else STEEP_RISE
        self.move_penalty = min(self.move_penalty * rise, MOST_MOVE_PENALTY)
        self._best_merit = min(trial.merit, self._best_merit)
        breach_m3 = trials.penalties.breach_m3(trial.run)
        if self.settling:
            most_m3 = MOST_GROWTH * plant.band_m3
            growth_m3 = np.minimum(np.maximum(breach_m3, self._least_growth_m3), most_m3)
            self.cushion_m3 = self.cushion_m3 + (breach_m3 > 0) * growth_m3
            fallen = flows.lowest_m3 < flows.floor_m3
            np.maximum(self.floor_m3, flows.floor_m3, where=fallen, out=self.floor_m3)
        # By the timetable, since the run also counts a pump that a full tank stops and starts.
        excess = trials.penalties.excess_starts(trial.timetable, trials.slots_s[:-1])
        if excess.any() and trial.keeps(Priority.DAMAGE):
            self.start_breach = min(
                self.start_breach * START_RISE, MOST_START_BREACH * trials.penalties.typical_cost
            )
        for i, kind in self._duties.pump_kinds.items():
            self.spare_starts[i] += len(kind) > 1 and excess[kind].any()
