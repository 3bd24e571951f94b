"""The limits of a site's one tank, as bounds on the volume that has been pumped so far."""

import numpy as np

from mpcd_models.planners.one_tank.table import Table
from mpcd_models.profile import HOUR_S, Floats
from mpcd_models.rules.limits import LOWER, UPPER, VolumeLimit
from mpcd_models.rules.priorities import Priority


class Corridor:
    """The volume is linear between its moments, so a limit that holds at each holds throughout."""

    def __init__(self, table: Table, tolerance_m3: float = 0.0) -> None:
        problem, edges_s = table.problem, table.edges_s
        limits = [limit for limit in table.limits if isinstance(limit, VolumeLimit)]
        ends_s = [limit.edges_s for limit in limits]
        seconds = np.concatenate([edges_s, problem.demand_m3h.edges_s, *ends_s])
        seconds = np.unique(seconds.clip(0, problem.duration_s))
        drawn_m3 = problem.demand_m3h.mean_over(seconds)[:, 0] * np.diff(seconds) / HOUR_S
        self.unpumped_m3 = problem.initial_m3[0] - np.cumsum(drawn_m3)
        """By moment: what the tank would hold if no pump ran."""
        self.step = np.searchsorted(edges_s, seconds[1:]) - 1
        """The step that each moment lies in, or ends."""
        self.share = (seconds[1:] - edges_s[self.step]) / np.diff(edges_s)[self.step]
        """How far into that step it lies."""
        tightest: dict[tuple[int, int], Floats] = {}
        for limit in limits:
            if limit.priority is not None:
                during = (seconds >= limit.from_s) & (seconds <= limit.until_s)
                most_m3 = np.where(
                    during, limit.side * limit.bound_at(seconds) + tolerance_m3, np.inf
                )
                key = limit.side, limit.priority
                tightest[key] = np.minimum(tightest.get(key, np.inf), most_m3[1:])
        self.sides, self.priorities = np.transpose(list(tightest))
        self.bounds_m3 = self.sides[:, None] * np.array([*tightest.values()]) - self.unpumped_m3
        """[limit, moment]: the tightest bound for each of those sides and priorities."""

    def down_to(self, priority: Priority) -> tuple[Floats, Floats]:
        """By moment, the least and the most that keep all limits of at least that priority."""
        counted = self.priorities >= priority
        lower, upper = (self.bounds_m3[counted & (self.sides == side)] for side in (LOWER, UPPER))
        return lower.max(axis=0), upper.min(axis=0)
