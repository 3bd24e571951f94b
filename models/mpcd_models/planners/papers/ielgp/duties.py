"""The paper's variables, and the way between them and a timetable.

Identical pumps become combined pumps: one running, two running and so on. A duty is a combined
pump at full speed or, with drives, at its lowest; u[t,j] is the share of step t spent on duty j.

Fixed speed: the g-th pump runs for x[g] = the sum of u over duties of g pumps or more, which keeps
equations 9 and 11. Drives: b = u[slow] + u[full] and x = lowest * u[slow] + u[full], which keeps
equations 5 to 7. A scheduled valve, which the paper leaves open, is a pump without power.
"""

from dataclasses import dataclass

import numpy as np

from mpcd_models.planners.network.feeders import Kind
from mpcd_models.planners.network.rota import staffed
from mpcd_models.planners.network.trials import Trials
from mpcd_models.profile import Bools, Floats, Ints, Profile

LOWEST_SPEED = 0.7
"""The paper's law for a drive's power holds only above this speed."""


@dataclass(frozen=True)
class DutyShares:
    shares: Floats
    """[step, duty]"""
    late: Bools
    """[step, decision]: runs up to the end of the step, and not from its beginning."""


class CombinedPumps:
    def __init__(self, trials: Trials, kinds: list[Kind]) -> None:
        self._trials, self._kinds = trials, kinds
        self.kinds = [list(kind.decisions) for kind in kinds]
        pumps = len(trials.problem.plant.pumps)
        self.pump_kinds = {i: kind for i, kind in enumerate(self.kinds) if kind[0] < pumps}
        self.least_speeds = [max(kind.min_speed, LOWEST_SPEED) for kind in kinds]
        rows = [
            (i, count, slow)
            for i, kind in enumerate(self.kinds)
            for count in range(1, len(kind) + 1)
            for slow in range(1 + (self.least_speeds[i] < 1))
        ]
        self.kind, self.count, slow = np.array(rows).T
        self.slow = slow.astype(bool)
        """These three by duty. A slow duty comes next after the same pumps at full speed."""
        self.runs = np.zeros((len(rows), len(trials.decisions)))
        """[duty, decision]: 1 for the first pumps of the kind."""
        for j, (i, count, _) in enumerate(rows):
            self.runs[j, self.kinds[i][:count]] = 1
        self.held = trials.held_over(trials.problem.edges_s)
        """[step, decision]"""
        self.slots = np.bincount(trials.step_of, minlength=len(self.held))
        """By step."""

    def shares(self, timetable: Floats, speeds: Floats) -> Floats:
        """[step, duty], for duties that run at `speeds[step, duty]`."""
        on = np.zeros((len(timetable), len(self.kind)))
        for j, (i, count) in enumerate(zip(self.kind, self.count, strict=True)):
            settings = timetable[:, self.kinds[i]]
            on[:, j] = np.count_nonzero(settings, axis=1) == count
            if self.slow[j]:
                on[:, j] *= (1 - settings.max(axis=1)) / (1 - speeds[self._trials.step_of, j])
                on[:, j - 1] -= on[:, j]
        return Profile(self._trials.slots_s, on).mean_over(self._trials.problem.edges_s)

    def timetable(self, choice: DutyShares, speeds: Floats) -> Floats:
        step, slots = self._trials.step_of, self.slots[:, None]
        running = choice.shares @ self.runs
        speed = (choice.shares * speeds) @ self.runs / np.maximum(running, 1e-9)
        lengths = _rounded(running * slots, self.slots)
        place = np.arange(len(step))[:, None] - np.searchsorted(step, step)[:, None]
        on = np.where(choice.late[step], slots[step] - 1 - place, place) < lengths[step]
        timetable = on * np.clip(speed.round(3), self._trials.min_speed, 1)[step]
        timetable = np.where(np.isnan(self.held[step]), timetable, self.held[step])
        return staffed(self._trials, self._kinds, timetable)


def _rounded(lengths: Floats, most: Ints) -> Floats:
    """[step, decision] in whole slots. What one part-step run gains, the next gives back."""
    whole, owed = lengths.round(), np.zeros(lengths.shape[1])
    for t, wanted in enumerate(lengths):
        part = np.abs(wanted - whole[t]) > 1e-4
        whole[t, part] = (wanted + owed).round().clip(0, most[t])[part]
        owed += wanted - whole[t]
    return whole
