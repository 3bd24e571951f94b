"""The limits of a site's one tank, as bounds on the volume that has been pumped so far."""

from dataclasses import dataclass

import numpy as np

from mpcd_models.planners.one_tank.table import Table
from mpcd_models.profile import HOUR_S, Floats, Ints
from mpcd_models.violations import planned_top_m3

BAND, RULES, MARGIN = range(3)
"""Each kind of limit includes those before it. The end target counts among the rules."""


@dataclass(frozen=True)
class Corridor:
    """The volume is linear between its moments, so a limit that holds at each holds throughout."""

    step: Ints
    """The step that each moment lies in, or ends."""
    share: Floats
    """How far into that step it lies."""
    unpumped_m3: Floats
    """What the tank would hold then if no pump ran."""
    least_m3: Floats
    most_m3: Floats
    """Both are [kind, moment], and are volumes pumped."""


def corridor(table: Table, tolerance_m3: float = 0.0) -> Corridor:
    problem, edges_s = table.problem, table.edges_s
    ends_s = [second for limit in problem.tank_limits for second in (limit.from_s, limit.until_s)]
    seconds = np.unique([*edges_s, *problem.demand_m3h.edges_s, *ends_s])
    seconds = seconds[(seconds >= 0) & (seconds <= problem.duration_s)]
    drawn_m3 = problem.demand_m3h.mean_over(seconds)[:, 0] * np.diff(seconds) / HOUR_S
    seconds, tank = seconds[1:], problem.plant.tanks[0]

    least_m3 = np.full((3, len(seconds)), float(tank.min_m3))
    most_m3 = np.full_like(least_m3, planned_top_m3(problem)[0])
    for limit in problem.tank_limits:
        during = (seconds >= limit.from_s) & (seconds <= limit.until_s)
        least_m3[RULES:, during] = np.maximum(least_m3[RULES:, during], limit.min_m3)
        most_m3[RULES:, during] = np.minimum(most_m3[RULES:, during], limit.max_m3)
    least_m3[MARGIN] += problem.margin_m3[0]
    most_m3[MARGIN] -= problem.margin_m3[0]
    least_m3[RULES:, -1] = np.maximum(least_m3[RULES:, -1], problem.end_m3[0])

    unpumped_m3 = problem.initial_m3[0] - np.cumsum(drawn_m3)
    step = np.searchsorted(edges_s, seconds) - 1
    return Corridor(
        step,
        (seconds - edges_s[step]) / np.diff(edges_s)[step],
        unpumped_m3,
        least_m3 - unpumped_m3 - tolerance_m3,
        most_m3 - unpumped_m3 + tolerance_m3,
    )
