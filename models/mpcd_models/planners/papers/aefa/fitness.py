"""The objective (equation 1), and what the search pays for breaking a limit.

The paper discards a schedule that breaks one. Nearly every random schedule does, so here it is
penalised by how far, which shows the charges the way back.

The paper keeps the tanks' total at the end within 10% of that at the start. Here each tank's end
target decides what is valid, and the 10% is only a light penalty.
"""

import numpy as np

from mpcd_models.planners.network.penalties import Trial
from mpcd_models.planners.network.trials import Trials, fingerprint
from mpcd_models.problem import OutOfTime, Problem
from mpcd_models.profile import Floats
from mpcd_models.rules.priorities import Priority

STORED = 0.1
"""The paper's limit on the change in total stored volume, either way."""
STORED_WEIGHT = 0.04
"""A m3 beyond that, as a share of a m3 beyond a tank's own limits, which must outrank it."""
BREACH = 0.01
"""Added for each broken limit, however slightly, as a share of a typical cost."""


def stored_excess_m3(problem: Problem, end_m3: Floats) -> float:
    """How far the tanks together end outside |Vs - Ve| / Ve <= 10% (equation 8).

    Vs is the sum of the end targets. For a plan that stands alone those are the starting volumes,
    as in the paper; in closed loop a limit tied to the present volumes would let them drift.
    """
    target_m3 = np.where(np.isfinite(problem.end_m3), problem.end_m3, problem.initial_m3).sum()
    total_m3 = end_m3.sum()
    return float(max(target_m3 / (1 + STORED) - total_m3, total_m3 - target_m3 / (1 - STORED), 0))


class Fitness:
    """Scores timetables, and simulates each only once."""

    def __init__(self, trials: Trials) -> None:
        self._trials = trials
        self._scores: dict[int, tuple[float, float]] = {}

    def knows(self, timetable: Floats) -> bool:
        return fingerprint(timetable) in self._scores

    def score(self, timetable: Floats) -> tuple[float, float]:
        """The cost of energy, starts and peaks, and the penalty."""
        if self._trials.seconds_left() <= 0:
            raise OutOfTime
        if (key := fingerprint(timetable)) not in self._scores:
            trial = self._trials.attempt(timetable)
            self._scores[key] = self._parted(trial) if trial else (np.inf, np.inf)
        return self._scores[key]

    def _parted(self, trial: Trial) -> tuple[float, float]:
        penalties = self._trials.penalties
        stored_m3 = stored_excess_m3(self._trials.problem, trial.run.volume_m3[-1])
        penalty = (
            STORED_WEIGHT * penalties.per_tank(Priority.END_TARGET).mean() * stored_m3
            + BREACH * penalties.typical_cost * trial.breaches
            + penalties.per_start * trial.excess_starts.sum()
        )
        # What a valid schedule pays for its margins is a price, which must not stiffen.
        cost = trial.merit if trial.valid else trial.cost
        return cost, float(penalty + trial.merit - cost)
