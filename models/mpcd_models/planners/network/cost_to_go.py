"""What the rest of the horizon costs from given levels, by dynamic programming for each zone.

On a coarse grid that cost is far from linear: a little less water may call for a whole slot's more
pumping, or for a start that is not left. Each group of pumps is planned against the total volume of
the tanks that it fills, on the linear model. The other groups do as in the relaxation, and what
this one does to their tanks is priced at the water's value.

A charge or a rule on power or flow ties the zones and slots together. Only the relaxation knows it,
so there it costs to stray from the relaxation's levels.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod

import numpy as np

from mpcd_models.hydraulics.linearise import Step, StepTable
from mpcd_models.planners.network.beam import Beam
from mpcd_models.planners.network.model import LinearSolution
from mpcd_models.planners.network.penalties import Penalties
from mpcd_models.planners.network.trials import Trials
from mpcd_models.profile import Bools, Floats, Ints

CELLS, MOST_ENTRIES = 240, 60_000
"""Along a zone's volume; and for one slot, beyond which starts are not foreseen."""
BEYOND = 0.1
"""Of the band: how far the cells reach past each limit."""
STRAYING = 0.05
"""Price of being a whole band off the relaxation, in mean costs of a step for each group."""


@dataclass(frozen=True)
class Relaxed:
    """The linear model and its solution, laid onto the slots."""

    trials: Trials
    steps: list[Step]
    solution: LinearSolution
    water_value: Floats
    """[step, tank]"""

    @cached_property
    def volume_m3(self) -> Floats:
        """[edge of a slot, tank]"""
        slots_s, edges_s = self.trials.slots_s, self.trials.problem.edges_s
        return np.column_stack([np.interp(slots_s, edges_s, v) for v in self.solution.volume_m3.T])

    @cached_property
    def value(self) -> Floats:
        """[slot, tank]"""
        return np.asarray(self.water_value[self.trials.step_of])

    @cached_property
    def part(self) -> Floats:
        """By slot: its share of its step."""
        trials = self.trials
        return np.asarray(np.diff(trials.slots_s) / np.diff(trials.problem.edges_s)[trials.step_of])

    def carry(self, slot: int) -> Floats:
        """[tank, tank]: where a surplus at the slot's start is at its end."""
        carry = self.steps[self.trials.step_of[slot]].carry
        return np.asarray(self.part[slot] * carry + (1 - self.part[slot]) * np.eye(len(carry)))

    def surplus_m3(self, slot: int, g: int) -> Floats:
        """[state, tank]: what each of a group's states leaves at the slot's end."""
        t, carry = self.trials.step_of[slot], self.carry(slot)
        stored_m3 = self.steps[t].tables[g].stored_m3
        more_m3 = self.part[slot] * (stored_m3 - self.solution.shares[t][g] @ stored_m3)
        return np.asarray(more_m3 @ (carry + np.eye(len(carry))).T / 2)


class CostToGo:
    def __init__(self, relaxed: Relaxed, penalties: Penalties, starts: Floats, blur: float) -> None:
        """`starts` are those allowed to each kind of pump. `blur` is the share of a band by which
        the linear model may be wrong, so that a limit which it misses by less may still be kept."""
        self._relaxed, self._zones, first = relaxed, list[_Zone](), 0
        fills_m3 = np.mean([list(map(_filled_m3, step.tables)) for step in relaxed.steps], axis=0)
        limits, tables = penalties.limits, relaxed.steps[0].tables
        tied = bool(limits.rates or limits.peaks or limits.sums)
        self._straying = tied * STRAYING * penalties.typical_cost * len(tables) / len(relaxed.steps)
        for g, table in enumerate(() if tied else tables):
            kinds = np.arange(first, first := first + len(table.states[0][0]))
            if (own := (fills_m3.argmax(axis=0) == g) & (fills_m3[g] > 0)).any():
                self._zones.append(_Zone(relaxed, penalties, g, own, kinds, starts[kinds], blur))

    def after(self, slot: int, beam: Beam) -> Floats:
        """By row, from the slot's end, but for a constant."""
        surplus_m3 = beam.volume_m3 - self._relaxed.volume_m3[slot + 1]
        plant = self._relaxed.trials.problem.plant
        cost = self._straying * np.square(surplus_m3 / plant.band_m3).sum(axis=1)
        cost += np.abs(surplus_m3) @ plant.flow_weights  # the way back is flow too
        cost += sum(zone.after(slot, beam, surplus_m3) for zone in self._zones)
        return np.asarray(cost - surplus_m3 @ self._relaxed.value[slot])


def _filled_m3(table: StepTable) -> Floats:
    """By tank: what the group's strongest state adds to its weakest."""
    power_kw = table.power_kw.sum(axis=1)
    return np.asarray(table.stored_m3[power_kw.argmax()] - table.stored_m3[power_kw.argmin()])


class _Zone:
    def __init__(
        self,
        relaxed: Relaxed,
        penalties: Penalties,
        g: int,
        tanks: Bools,
        kinds: Ints,
        starts: Floats,
        blur: float,
    ) -> None:
        self._relaxed, self._penalties, self._g, self._tanks = relaxed, penalties, g, tanks
        plant = relaxed.trials.problem.plant
        band_m3 = plant.band_m3[tanks].sum()
        self._shape, self._blur_m3 = tanks * plant.band_m3 / band_m3, blur * band_m3
        """The first says how a surplus is shared among the tanks."""
        self._planned_m3 = relaxed.volume_m3[:, tanks].sum(axis=1)
        low_m3 = penalties.low_m3[tanks].sum()
        high_m3 = np.minimum(penalties.high_m3, plant.max_m3)[tanks].sum()
        self._grid_m3 = np.linspace(low_m3 - BEYOND * band_m3, high_m3 + BEYOND * band_m3, CELLS)
        self._full_m3 = high_m3 if np.isinf(penalties.high_m3[tanks]).all() else np.inf

        counts = [counts for step in relaxed.steps for counts, _ in step.tables[g].states]
        limited, most = np.isfinite(starts), np.max(counts, axis=0)
        limited &= prod(most[limited] + 1) * prod(starts[limited] + 1) * CELLS <= MOST_ENTRIES
        self._limited, self._kinds = limited, kinds[limited]
        self._most_running, self._most_starts = most[limited], starts[limited].astype(int)

        to_go = self._breach(penalties.end_m3[tanks].sum() - self._grid_m3)
        to_go = np.tile(to_go, (prod(self._most_running + 1), prod(self._most_starts + 1), 1))
        self._to_go = [to_go]
        """By slot, from its end: [pumps running, starts made, cell]."""
        outside = self._breach(low_m3 - self._grid_m3)
        outside += self._breach(self._grid_m3 - high_m3) * np.isinf(self._full_m3)
        for slot in range(len(relaxed.part) - 1, 0, -1):
            self._to_go.insert(0, self._before(slot, self._to_go[0] + outside + self._timed(slot)))

    def _breach(self, depth_m3: Floats) -> Floats:
        penalties, likely = self._penalties, np.clip(depth_m3 / self._blur_m3, 0, 1) ** 2
        sure_m3 = np.maximum(depth_m3 - self._blur_m3, 0)
        return np.asarray(
            penalties.per_m3[self._tanks].min() * sure_m3 + penalties.per_start * likely
        )

    def _timed(self, slot: int) -> Floats:
        """By cell at the slot's end: the penalty for reserves, margins and other timed limits."""
        relaxed, penalty = self._relaxed, np.zeros(CELLS)
        surplus_m3, second = (
            self._grid_m3 - self._planned_m3[slot + 1],
            relaxed.trials.slots_s[slot + 1],
        )
        for limit in self._penalties.limits.volumes:
            if self._tanks[k := limit.tank] and limit.from_s <= second <= limit.until_s:
                room_m3 = (limit.bound - relaxed.volume_m3[slot + 1, k]) / self._shape[k]
                penalty += self._breach(limit.side * (surplus_m3 - room_m3))
        return penalty

    def _place(self, volume_m3: Floats) -> tuple[Ints, Floats]:
        """The cell below, and the share of the way to the next."""
        first_m3, second_m3 = self._grid_m3[:2]
        place = ((volume_m3 - first_m3) / (second_m3 - first_m3)).clip(0, CELLS - 1.001)
        return place.astype(int), place % 1

    def _moves(self, slot: int) -> tuple[Floats, Floats]:
        """[state, cell]: the volume at the slot's end, and the cost of getting there."""
        relaxed, own = self._relaxed, self._tanks
        step, part = relaxed.steps[relaxed.trials.step_of[slot]], relaxed.part[slot]
        table, bought = step.tables[self._g], relaxed.value[slot] * ~own
        pumped_m3, carried = relaxed.surplus_m3(slot, self._g), relaxed.carry(slot) @ self._shape
        surplus_m3 = self._grid_m3 - self._planned_m3[slot]
        ends_m3 = (
            self._planned_m3[slot + 1] + (pumped_m3 @ own)[:, None] + carried @ own * surplus_m3
        )
        ends_m3 = np.minimum(ends_m3, self._full_m3)
        cost = (part * (table.cost + table.penalty) - pumped_m3 @ bought)[:, None]
        cost = cost + (part * step.level_cost @ self._shape - carried @ bought) * surplus_m3
        beyond_m3 = np.abs(ends_m3 - ends_m3.clip(*self._grid_m3[[0, -1]]))
        return ends_m3, cost + self._penalties.per_m3[own].min() * beyond_m3

    def _before(self, slot: int, onward: Floats) -> Floats:
        """The cost to go from the slot's start, given that from its end."""
        ends_m3, cost = self._moves(slot)
        (below, share), best = self._place(ends_m3), np.full(onward.shape, np.inf)
        running, made = _all_counts(self._most_running), _all_counts(self._most_starts)
        table = self._relaxed.steps[self._relaxed.trials.step_of[slot]].tables[self._g]
        for s, counts in enumerate(np.array([c for c, _ in table.states])[:, self._limited]):
            after = onward[_index(counts, self._most_running)]
            after = (
                cost[s] + after[:, below[s]] * (1 - share[s]) + after[:, below[s] + 1] * share[s]
            )
            starts = made + np.maximum(counts - running, 0)[:, None]
            excess = np.maximum(starts - self._most_starts, 0).sum(axis=-1, keepdims=True)
            option = after[_index(starts, self._most_starts)] + self._penalties.per_start * excess
            np.minimum(best, option, out=best)
        return best

    def after(self, slot: int, beam: Beam, surplus_m3: Floats) -> Floats:
        """What the water's value leaves out."""
        own_m3, to_go = surplus_m3 @ self._tanks, self._to_go[slot]
        below, share = self._place(own_m3 + self._planned_m3[slot + 1])
        running = _index(beam.running[:, self._kinds], self._most_running)
        made = _index(beam.starts[:, self._kinds], self._most_starts)
        cost = to_go[running, made, below] * (1 - share) + to_go[running, made, below + 1] * share
        return np.asarray(cost + self._relaxed.value[slot] @ self._shape * own_m3)


def _all_counts(most: Ints) -> Ints:
    return np.array(list(product(*map(range, most + 1))), dtype=int)


def _index(counts: Ints, most: Ints) -> Ints:
    """Of each row among `_all_counts`."""
    strides = np.cumprod([1, *most[:0:-1] + 1])[::-1][: len(most)]
    return np.asarray(np.minimum(counts, most) @ strides, dtype=int)
