"""Runs for one group in a hurry: it stays in its state until that would leave a corridor.

The corridor is of the volume pumped. It keeps the tanks within their limits, and the group near
its share of the LP. Quotas are kept only as far as that share keeps them.
"""

import numpy as np

from mpcd_models.planners.city.runs import Task
from mpcd_models.profile import Bools, Floats, Ints


def states_within(task: Task, usable: Bools, reach_m3: float) -> Ints:
    """By slot. `usable` is [slot, state], and `reach_m3` is on each side of the guide."""
    low_m3, high_m3 = (side.tolist() for side in _corridor(task, usable, reach_m3))
    planned_m3 = np.diff(task.guide_m3, prepend=0)
    preferred = np.abs(task.volume_m3 - planned_m3[:, None]).argsort(axis=1)
    state = int(preferred[0, 0]) if task.before is None else task.before
    free_s = int(task.dwell_s[:, state].max()) if task.before is None else 0
    # Where the schedule repeats, its last spell must be long enough too.
    last_s = task.edges_s[-1] - (task.dwell_s.max() if task.before is None else 0)
    states, pumped_m3, allowed = [], 0.0, np.isfinite(task.cost).tolist()
    slots = task.edges_s.tolist(), task.volume_m3.tolist(), usable.tolist(), task.may_switch
    for t, (second, m3, fit, may_switch) in enumerate(zip(*slots, strict=False)):
        content = fit[state] and low_m3[t] <= pumped_m3 + m3[state] <= high_m3[t]
        if not allowed[t][state] or (not content and may_switch and free_s <= second <= last_s):
            outside = {
                s: max(low_m3[t] - pumped_m3 - m3[s], pumped_m3 + m3[s] - high_m3[t], 0)
                for s in preferred[t].tolist()
                if fit[s]
            }
            before, state = state, min(outside, key=outside.__getitem__)
            free_s = second + int(task.dwell_s[before, state])
        pumped_m3 += m3[state]
        states.append(state)
    return np.array(states)


def _corridor(task: Task, usable: Bools, reach_m3: float) -> tuple[Floats, Floats]:
    """By slot, the least and the most from which all later limits can still be kept."""
    safe = task.penalties <= task.penalties.min(axis=1, keepdims=True) * (1 + 1e-9)
    floor_m3 = np.where(safe, task.knots_m3, np.inf).min(axis=1)
    ceiling_m3 = np.where(safe, task.knots_m3, -np.inf).max(axis=1)
    low_m3 = (task.guide_m3 - reach_m3).clip(floor_m3, ceiling_m3)
    high_m3 = (task.guide_m3 + reach_m3).clip(floor_m3, ceiling_m3)
    most_m3 = np.where(usable, task.volume_m3, 0).max(axis=1).cumsum()
    least_m3 = np.where(usable, task.volume_m3, np.inf).min(axis=1).cumsum()
    low_m3 = most_m3 + np.maximum.accumulate((low_m3 - most_m3)[::-1])[::-1]
    high_m3 = least_m3 + np.minimum.accumulate((high_m3 - least_m3)[::-1])[::-1]
    return np.minimum(low_m3, high_m3), high_m3
