"""Bellman's recursion, backwards over the steps, and the schedule that it leads to.

    F[t](v, r) = min_s  starts(r, s) + cost[t, s] + penalty[t](v') + F[t+1](v', s)

v is the volume pumped so far, v' = v + pumped[t, s], and r the state of the step before.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mpcd_models.planners.one_tank import ROUNDING
from mpcd_models.planners.papers.dp.cells import Cells
from mpcd_models.planners.papers.dp.objective import Objective
from mpcd_models.problem import Deadline
from mpcd_models.profile import Floats, Ints

RESERVE_S = 0.05
"""The time kept for the pass forwards, and for writing the schedule."""


@dataclass(frozen=True)
class Path:
    states: Ints
    value: float
    """Its cost and its penalties."""
    proved: bool
    """It keeps every limit and the margin, and no path that does costs less."""


def best_path(objective: Objective, grid: Cells, deadline: Deadline) -> Path | None:
    """None if time runs out before there is any.

    A schedule that repeats pays for the starts from its last state into its first, so each first
    state needs a recursion of its own. Every recursion bounds all the others, and few are run.
    """
    table, best = objective.table, None
    repeats = objective.has_starts and not table.problem.past
    closing: Floats = np.zeros(len(table.running))
    bounds, first = closing - np.inf, None
    while found := _recurse(objective, grid, closing, first, deadline):
        path, by_first = found
        best = path if best is None or path.value < best.value else best
        if not repeats or (first is not None and not grid.exact):
            return best
        # To start pumps by way of another state is never cheaper than to start them at once.
        bounds = np.maximum(bounds, by_first - closing)
        if first is not None:
            bounds[first] = np.inf
        first = int(bounds.argmin())
        if bounds[first] >= best.value - ROUNDING:
            return best
        closing = table.switch_cost[:, first]
    return best and replace(best, proved=False)


def _recurse(
    objective: Objective, grid: Cells, closing: Floats, first: int | None, deadline: Deadline
) -> tuple[Path, Floats] | None:
    """The best path from state `first`, or from any, and the least value for each first state.

    `closing` is charged for the last state.
    """
    table, steps = objective.table, len(objective.table.hours)
    rows = closing[:, None] if objective.has_starts else np.zeros((1, 1))
    to_go: list[Floats] = [rows + np.zeros(grid.last[-1] - grid.first[-1] + 1)]
    for t in range(steps - 1, 0, -1):
        if deadline() <= RESERVE_S:
            return None
        options = _options(objective, grid, t, to_go[-1])
        if objective.has_starts:
            to_go.append(table.best_after_switch(options))
        else:
            to_go.append(options.min(axis=0)[None])
    return _forwards(objective, grid, to_go[::-1], first)


def _options(objective: Objective, grid: Cells, t: int, after: Floats) -> Floats:
    """[state, cell before step `t`]: the value of running that state, starts apart."""
    table, cell_m3 = objective.table, grid.cell_m3
    after = after + objective.at_end(t, np.arange(grid.first[t], grid.last[t] + 1) * cell_m3)
    cells = np.arange(grid.first[t - 1], grid.last[t - 1] + 1)
    moves = np.where(table.permitted[t], table.pumped_m3[t] / cell_m3, 0)
    whole = (np.rint(moves) if grid.exact else np.floor(moves)).astype(int)
    # Beyond the cells that are kept, the outermost stands in: it has broken a limit already.
    reached = np.arange(cells[0], cells[-1] + whole.max() + 2) - grid.first[t]
    windows = sliding_window_view(after.take(reached, axis=1, mode="clip"), len(cells), axis=1)
    rows = np.arange(len(whole)) % len(after)
    options: Floats = windows[rows, whole]
    if not grid.exact:
        options += (windows[rows, whole + 1] - options) * (moves - whole)[:, None]
    options += (table.cost[t] + objective.state_penalty[t])[:, None]
    inside = objective.inside(t, cells * cell_m3)
    return options if inside is None else options + inside


def _forwards(
    objective: Objective, grid: Cells, to_go: list[Floats], first: int | None
) -> tuple[Path, Floats]:
    """On true volumes, so that the rounding of a coarse grid does not add up."""
    table, past = objective.table, objective.table.problem.past
    rows = np.arange(len(table.running)) % len(to_go[0])
    states: list[int] = []
    pumped_m3, value, kept = 0.0, 0.0, True
    for t, after in enumerate(to_go):
        reached_m3 = pumped_m3 + table.pumped_m3[t]
        penalty = objective.state_penalty[t] + objective.at_end(t, reached_m3)
        if (inside := objective.inside(t, np.array([pumped_m3]))) is not None:
            penalty += inside[:, 0]
        starts = table.switch_cost[states[-1]] if t else table.entry_cost * bool(past)
        place = np.clip(reached_m3 / grid.cell_m3 - grid.first[t], 0, after.shape[1] - 1)
        place = np.rint(place) if grid.exact else place
        below, above = (after[rows, f(place).astype(int)] for f in (np.floor, np.ceil))
        own = table.cost[t] + starts + penalty
        values = own + below + (above - below) * (place % 1)
        if not t:
            by_first = values
        states.append(s := int(values.argmin()) if t or first is None else first)
        pumped_m3, value, kept = reached_m3[s], value + own[s], kept and not penalty[s]
    value += 0 if past else table.switch_cost[states[-1], states[0]]
    return Path(np.array(states), value, grid.exact and kept), by_first
