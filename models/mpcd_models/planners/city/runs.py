"""The cheapest runs of one group while all others stay as they are, by dynamic programming.

What the group has pumped so far decides the level of both its tanks. So of all the ways to reach
a slot in one state with about the same volume pumped, only the cheapest is followed further.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpcd_models.profile import Bools, Floats, Ints

MOST_WAYS = 30_000
"""To be compared in one slot; a large table of states gets fewer cells."""


class Quota(NamedTuple):
    """sum_i weights[i] * (volume pumped until edges[i]) <= most"""

    edges: list[int]
    weights: list[float]
    most: float
    penalty: float

    def cost(self, amount: Floats) -> Floats:
        return np.asarray(self.penalty * np.maximum(amount - self.most, 0))


@dataclass(frozen=True)
class Task:
    edges_s: Ints
    may_switch: Bools
    volume_m3: Floats
    """[slot, state]"""
    cost: Floats
    """[slot, state]"""
    knots_m3: Floats
    """[slot, knot]: volumes pumped, between which `penalties` runs straight."""
    penalties: Floats
    quotas: list[Quota]
    starts: Ints
    """[state before, state after]"""
    start_cost: float
    dwell_s: Ints
    """[state before, state after]: how long the new state must last."""
    short_penalty: float
    """The penalty for leaving it sooner."""
    before: int | None
    """None for a schedule that repeats."""
    guide_m3: Floats
    """By slot, the volume pumped near which to search."""
    cell_m3: float
    cells: int
    """On each side of the guide."""


def cheapest_states(task: Task, start_prices: Floats) -> Ints:
    """By slot. `start_prices` are by slot too, and come on top of what a start costs."""
    slots, count = task.cost.shape
    cells = max(min(task.cells, MOST_WAYS // (2 * count**2)), 2)
    cell_m3 = task.cell_m3 * max(task.cells / cells, 1) ** 0.5
    changes, every = 1.0 - np.eye(count), np.arange(count)
    timed = task.dwell_s.max() > np.diff(task.edges_s).min()
    due: dict[int, list[Quota]] = {}
    for quota in task.quotas:
        due.setdefault(max(quota.edges), []).append(quota)
    needed_until = {edge: last for last in sorted(due) for q in due[last] for edge in q.edges}

    state = every if task.before is None else np.array([task.before])
    cost, pumped_m3 = np.zeros(len(state)), np.zeros(len(state))
    # Where the schedule repeats, its first and last spells are each long enough by themselves.
    free_s = task.dwell_s.max(axis=0) if task.before is None else np.zeros(1, dtype=int)
    remembered_m3 = {0: pumped_m3} if 0 in needed_until else {}
    floors_m3 = task.guide_m3 - (cells + 0.5) * cell_m3
    table, trail = np.empty((2 * cells + 1) * count, dtype=int), []
    for t, second in enumerate(task.edges_s[:-1].tolist()):
        switching = task.starts * (start_prices[t] + task.start_cost) + task.cost[t]
        if not task.may_switch[t] and t:
            switching[changes > 0] = np.inf
        if task.before is None and timed:
            switching += task.short_penalty * (task.dwell_s > task.edges_s[-1] - second)
        volume_m3 = pumped_m3[:, None] + task.volume_m3[t]
        total = np.interp(volume_m3, task.knots_m3[t], task.penalties[t])
        total += switching[state]
        total += cost[:, None]
        if timed:
            total += changes[state] * (task.short_penalty * (free_s > second))[:, None]
        for quota in due.get(t + 1, ()):
            amount = sum(
                weight * (volume_m3 if edge > t else remembered_m3[edge][:, None])
                for edge, weight in zip(quota.edges, quota.weights, strict=True)
            )
            total += quota.cost(np.asarray(amount))
        cell = ((volume_m3 - floors_m3[t]) / cell_m3).astype(int)
        place = np.minimum(np.maximum(cell, 0), 2 * cells) * count + every
        # Of several ways to one place, the cheapest is written last.
        order = total.ravel().argsort()[::-1]
        table.fill(-1)
        table[place.ravel()[order]] = order
        kept = table[table >= 0]
        parent, after = np.divmod(kept, count)
        if timed:
            free_s = np.maximum(free_s[parent], second + task.dwell_s[state[parent], after])
        state, cost, pumped_m3 = after, total.ravel()[kept], volume_m3.ravel()[kept]
        if needed_until:
            remembered_m3 = {
                e: m3[parent] for e, m3 in remembered_m3.items() if needed_until[e] > t
            }
            remembered_m3 |= {t + 1: pumped_m3} if t + 1 in needed_until else {}
        trail.append(kept)

    states, way = np.empty(slots, dtype=int), int(cost.argmin())
    for t in reversed(range(slots)):
        way, states[t] = divmod(int(trail[t][way]), count)
    return states


def cost_of(task: Task, states: Ints) -> float:
    """With penalties, as `cheapest_states` reckons them."""
    slots, seconds = np.arange(len(states)), task.edges_s
    before = np.r_[states[-1] if task.before is None else task.before, states[:-1]]
    pumped_m3 = np.r_[0, task.volume_m3[slots, states].cumsum()]
    cost = task.cost[slots, states].sum() + task.start_cost * task.starts[before, states].sum()
    cost += sum(map(np.interp, pumped_m3[1:], task.knots_m3, task.penalties))
    for quota in task.quotas:
        cost += quota.cost(pumped_m3[quota.edges] @ quota.weights)
    t = np.flatnonzero(states != before)
    following_s = np.r_[seconds[t], seconds[t[:1]] + seconds[-1]][1:]
    short = following_s - seconds[t] < task.dwell_s[before[t], states[t]]
    return float(cost + task.short_penalty * short[: None if task.before is None else -1].sum())
