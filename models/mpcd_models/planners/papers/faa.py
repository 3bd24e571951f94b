"""Flow allocation: Salomons and Housh 2020, Table 2.

With every pump off, find the first step that ends too low. Of all moves to a higher flow group, in
that step or before it, make the one that adds the least cost and fits under the top. Repeat.

Where the paper is silent or unclear:
- It groups states by eye. Here a group spans half the flow of the weakest state.
- Its line 13 adds the new state's flow on top of the old one's. Its example replaces it, as here.
- Its line 17 takes a step's first state that fits, which is the cheapest only while prices are
  positive and alike for all pumps. Here it is the cheapest. A move also pays for its starts.
- Its steps are alike. Here costs count by the hour, or a short step would draw every move.
- It has no answer where no move fits under the top; see `_Allocation.best_move`.
"""

import numpy as np

from mpcd_models.planners import level_control
from mpcd_models.planners.one_tank import ROUNDING, Table, objection, tabulate
from mpcd_models.planners.one_tank.corridor import Corridor
from mpcd_models.problem import Deadline, Plan, Problem
from mpcd_models.profile import Bools, Floats, Ints
from mpcd_models.rules.priorities import Priority

__all__ = ["objection", "plan", "sorted_states"]

GROUP_SPAN = 0.5
BAND, RESERVES, ALL = range(3)
KINDS = Priority.DAMAGE, Priority.PLANT_LIMIT, Priority.END_TARGET
"""Each kind of limit includes those before it."""


def plan(problem: Problem, deadline: Deadline) -> Plan:
    allocation = _Allocation(table := tabulate(problem))
    # A move only adds water, so no step that has been mended falls short again.
    for t in range(len(table.hours)):
        while move := allocation.best_move(t):
            if deadline() <= 0:
                return level_control.plan(problem)
            allocation.make(*move)
    return Plan(table.schedule(allocation.states), "faa")


def sorted_states(table: Table) -> tuple[Ints, Ints]:
    """The states in the order of the sorted states table, and each state's flow group."""
    flows_m3h = table.flow_m3h
    span_m3h = GROUP_SPAN * flows_m3h[flows_m3h > 0].min(initial=np.inf)
    firsts_m3h = [0.0]
    for m3h in np.sort(flows_m3h).tolist():
        if m3h > firsts_m3h[-1] + span_m3h:
            firsts_m3h.append(m3h)
    groups = np.searchsorted(firsts_m3h, flows_m3h, side="right") - 1
    return np.lexsort((table.station_kw.sum(axis=1), groups)), groups


class _Allocation:
    def __init__(self, table: Table) -> None:
        self._table = table
        self._order, self._groups = sorted_states(table)
        self._least_m3, self._most_m3 = _bounds_at_step_ends(table)
        breach = np.where(table.permitted, table.breach(), np.inf)
        self._lawful = breach <= breach.min(axis=1, keepdims=True)
        flows_m3h = np.where(self._lawful, table.flow_m3h, np.inf)
        self.states = self._order[flows_m3h[:, self._order].argmin(axis=1)]
        steps = np.arange(len(self.states))
        self._pumped_m3 = np.cumsum(table.pumped_m3[steps, self.states])
        # What a move to each state would add, by step and state.
        self._added_m3, self._added_cost = np.zeros((2, *table.cost.shape))
        self._higher = np.zeros_like(self._lawful)
        for t in range(len(steps)):
            self._price_moves(t)

    def best_move(self, t: int) -> tuple[int, int] | None:
        """The step and state that best mend a shortfall at the end of step `t`.

        Where the paper's move does not fit, any state with more flow will do. After that, each
        limit gives way only to a graver one: the margin below the top to a reserve; a cap, and
        last the top itself, to the tank's minimum. Else the shortfall stays.
        """
        short = self._pumped_m3[t] < self._least_m3[:, t] - ROUNDING
        if not short[ALL]:
            return None
        added_m3, costs = self._added_m3[: t + 1], self._added_cost[: t + 1]
        fits = added_m3 <= self._room_m3(ALL, t) + ROUNDING
        if move := self._least(costs, fits & self._higher[: t + 1]):
            return move
        more = (added_m3 > ROUNDING) & self._table.permitted[: t + 1]
        lawful, over_m3 = more & self._lawful[: t + 1], added_m3 - self._room_m3(RESERVES, t)
        spilt_m3 = added_m3 - self._room_m3(BAND, t)
        for kind, key, moves in (
            (ALL, costs, lawful & fits),
            (RESERVES, costs, lawful & (over_m3 <= ROUNDING)),
            (BAND, costs, more & (spilt_m3 <= ROUNDING)),
            (BAND, spilt_m3, more),
        ):
            if short[kind] and (move := self._least(key, moves)):
                return move
        return None

    def make(self, t: int, state: int) -> None:
        self._pumped_m3[t:] += self._added_m3[t, state]
        self.states[t] = state
        for near in (t - 1, t, t + 1) if self._table.start_costs.any() else (t,):
            self._price_moves(near % len(self.states))

    def _room_m3(self, kind: int, t: int) -> Floats:
        """[step up to `t`, 1]: what can be added then without passing the top ever after."""
        room_m3 = np.minimum.accumulate((self._most_m3[kind] - self._pumped_m3)[::-1])
        return np.asarray(room_m3[::-1][: t + 1, None])

    def _least(self, key: Floats, moves: Bools) -> tuple[int, int] | None:
        """The move with the least `key`. Of equals it is the latest, then the first in order."""
        key = np.where(moves, key, np.inf)
        if (least := key.min()) == np.inf:
            return None
        equal = key <= least + ROUNDING
        t = int(np.flatnonzero(equal)[-1]) // len(self._order)
        return t, int(self._order[equal[t, self._order].argmax()])

    def _price_moves(self, t: int) -> None:
        table, states, last = self._table, self.states, len(self.states) - 1
        cost, repeats = table.cost[t], table.problem.past is None and last > 0
        cost = cost + (table.switch_cost[states[t - 1]] if t or repeats else table.entry_cost)
        if t < last or repeats:
            cost += table.switch_cost[:, states[(t + 1) % len(states)]]
        self._added_cost[t] = (cost - cost[states[t]]) / table.hours[t]
        self._added_m3[t] = table.pumped_m3[t] - table.pumped_m3[t, states[t]]
        self._higher[t] = self._lawful[t] & (self._groups > self._groups[states[t]])


def _bounds_at_step_ends(table: Table) -> tuple[Floats, Floats]:
    """[kind, step]. A limit inside a step is kept by keeping it at both ends of the step."""
    limits = Corridor(table)
    step, share = limits.step, limits.share
    drawn_m3 = np.r_[0, table.problem.initial_m3[0] - limits.unpumped_m3[share == 1]]
    step_m3 = np.diff(drawn_m3)[step]
    before = (share < 1) & (step > 0)

    def tightest(bound_m3: Floats, tighter: np.ufunc) -> Floats:
        # The first step begins with nothing pumped, so there its end alone decides.
        at_end_m3 = np.where(step == 0, bound_m3 / share, bound_m3 + (1 - share) * step_m3)
        ends_m3 = at_end_m3[:, share == 1]
        tighter.at(ends_m3.T, step, at_end_m3.T)
        tighter.at(ends_m3.T, step[before] - 1, (bound_m3 - share * step_m3).T[before])
        return ends_m3

    least_m3, most_m3 = np.stack([limits.down_to(priority) for priority in KINDS], axis=1)
    return tightest(least_m3, np.maximum), tightest(most_m3, np.minimum)
