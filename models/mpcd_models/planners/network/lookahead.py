"""Rounding to a coarse grid, by beam search on EPANET itself.

On a grid of half an hour or more one slot can fill a good part of a tank, which is too large a move
for a linear model. The relaxation's levels and prices for water only guide the search.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product
from math import ceil, prod

import numpy as np

from mpcd_models.hydraulics.calibration import Calibration
from mpcd_models.hydraulics.groups import PumpGroup, State, combined
from mpcd_models.hydraulics.linearise import Step
from mpcd_models.planners.network.beam import Beam
from mpcd_models.planners.network.cost_to_go import CostToGo, SlotMoves
from mpcd_models.planners.network.model import LinearSolution
from mpcd_models.planners.network.rota import staffed
from mpcd_models.planners.network.slot import Slot
from mpcd_models.planners.network.trials import Trials
from mpcd_models.profile import Bools, Floats, Ints

MOST_COMBINATIONS = 48
FOLLOWED = 4
"""Of the combinations, so many are simulated for each schedule in the beam, on average."""
STRAYING = 0.05
"""Price of being a whole band off the relaxation, in mean costs of a step for each group."""
FINALISTS = 40
DOOMED = 0.8
"""So much of the price of a broken limit behind the best, a schedule goes to the back."""


class Lookahead:
    def __init__(
        self,
        trials: Trials,
        calibration: Calibration,
        groups: list[PumpGroup],
        steps: list[Step],
        relaxed: LinearSolution,
        water_value: Floats,
        clearance_m3: Floats,
    ) -> None:
        self._trials, self._calibration, self._groups = trials, calibration, groups
        self._steps, self._relaxed, self._water_value = steps, relaxed, water_value
        self._penalties = penalties = trials.penalties.narrowed(clearance_m3)
        self._kinds = [list(kind) for group in groups for kind in group.kinds]
        pumps = trials.problem.plant.start_costs
        valves = len(trials.decisions) - len(trials.problem.max_starts)
        allowed = penalties.start_limit.allowed_so_far(trials.slots_s[:-1])
        allowed = np.pad(allowed, ((0, 0), (0, valves)), constant_values=np.inf)
        self._allowed = np.column_stack([allowed[:, kind].sum(axis=1) for kind in self._kinds])
        """[slot, kind]: starts."""
        self._start_costs = np.pad(pumps, (0, valves))[[kind[0] for kind in self._kinds]]
        self._counted = np.isfinite(self._allowed[0]) | (self._start_costs > 0)
        self._sums = [
            (total, rows.terms[0].weights, rows.most + total.tolerance * (not total.price))
            for total in penalties.limits.sums
            for rows in [total.constraint(trials.problem, trials.slots_s)]
        ]
        self.moves: list[SlotMoves] = []
        """By slot, all that were simulated."""

    def timetables(self, seconds: float, earlier: list[list[SlotMoves]]) -> Iterator[Floats]:
        """The best that can be found in about so long, best first.

        The moves of `earlier` searches, if any are given, guide it in place of the relaxation.
        """
        trials, beam, slots = self._trials, self._first_beam(), len(self._trials.step_of)
        end_s, solves, trail = trials.seconds_left() - seconds, FOLLOWED, []
        water_value = self._water_value[trials.step_of]
        to_go = CostToGo(earlier, self._calibration.band_m3, water_value) if earlier else None
        for i in range(slots):
            slot = Slot(trials, self._calibration, self._penalties, i, self._sums)
            before_s, before = trials.seconds_left(), beam
            beam, parents, chosen = self._extend(beam, slot, solves)
            each_s = max(before_s - trials.seconds_left(), 1e-6) / len(parents)
            solves = max(int((trials.seconds_left() - end_s) / (slots - i) / each_s), FOLLOWED)
            cost = beam.cost + slot.penalty(beam.volume_m3)
            spent = cost - before.cost[parents]
            self.moves.append(SlotMoves(before.volume_m3, parents, beam.volume_m3, spent))
            if slot.is_last:
                kept: Ints = np.argsort(cost)[:FINALISTS]
            else:
                score = cost + to_go.after(i, beam.volume_m3) if to_go else self._score(beam, slot)
                kept = self._spread(beam, score, bool(to_go))[: ceil(solves / FOLLOWED)]
            beam = replace(beam, cost=cost).take(kept)
            trail.append((parents[kept], chosen[kept]))
        return (staffed(trials, self._groups, timetable) for timetable in _traced_back(trail))

    def _first_beam(self) -> Beam:
        running = self._counts(self._trials.was_on[None])
        return Beam(
            cost=np.zeros(1),
            volume_m3=self._trials.problem.initial_m3[None],
            running=running,
            first=running,
            starts=np.zeros_like(running),
            # The peaks that the relaxation pays for are taken as paid.
            peaks_kw=np.array([self._relaxed.peaks_kw]),
            sums=np.zeros((1, sum(len(most) for *_, most in self._sums))),
        )

    def _counts(self, decided: Floats | Bools) -> Ints:
        """[row, kind]"""
        return np.column_stack([(decided[:, kind] > 0).sum(axis=1) for kind in self._kinds])

    def _combinations(self, t: int) -> Floats:
        """All, if they are few; otherwise those of the relaxation and one change from them."""
        tables, shares = self._steps[t].tables, self._relaxed.shares[t]
        ranked = [
            [tb.states[s] for s in np.argsort(-u)] for tb, u in zip(tables, shares, strict=True)
        ]
        joint: list[tuple[State, ...]] = list(islice(product(*ranked), MOST_COMBINATIONS))
        if prod(map(len, ranked)) > MOST_COMBINATIONS:
            used = [
                states[: np.count_nonzero(u > 1e-3)]
                for states, u in zip(ranked, shares, strict=True)
            ]
            joint = list(islice(product(*used), MOST_COMBINATIONS))
            joint += [
                (*joint[0][:g], s, *joint[0][g + 1 :]) for g, own in enumerate(ranked) for s in own
            ]
        return np.array([combined(self._groups, states) for states in dict.fromkeys(joint)])

    def _extend(self, beam: Beam, slot: Slot, solves: int) -> tuple[Beam, Ints, Floats]:
        """The most promising continuations, simulated; the row and the settings of each."""
        past, options = self._trials.problem.past, self._combinations(slot.step)
        if past and past.grid_lag_s and not slot.index:
            options = 1.0 * self._trials.was_on[None]
        parents, option = np.divmod(np.arange(len(beam.cost) * len(options)), len(options))
        grown = beam.take(parents)
        excess = self._switch(grown, slot, self._counts(options)[option])
        rows = np.flatnonzero(excess == excess.min())
        if len(rows) > solves:
            slot.guess(guess := grown.take(rows), options, option[rows])
            rows = rows[self._spread(guess, self._score(guess, slot))[:solves]]
        grown, decided = grown.take(rows), options[option[rows]]
        slot.simulate(grown, decided)
        return grown, parents[rows], decided

    def _switch(self, beam: Beam, slot: Slot, running: Ints) -> Floats:
        """Sets each row's pumps running, and pays for the starts. Returns how many are too many."""
        repeats = not self._trials.problem.past
        if repeats and not slot.index:
            beam.running = beam.first = running
        started = np.maximum(running - beam.running, 0)
        if repeats and slot.is_last:
            started += np.maximum(beam.first - running, 0)
        beam.running, beam.starts = running, beam.starts + started
        excess = np.clip(beam.starts - self._allowed[slot.index], 0, started).sum(axis=1)
        beam.cost += started @ self._start_costs + excess * self._penalties.typical_cost
        return np.asarray(excess)

    def _score(self, beam: Beam, slot: Slot) -> Floats:
        """The cost so far, with the water in store at the relaxation's value."""
        problem, relaxed = self._trials.problem, self._relaxed
        end_s = self._trials.slots_s[slot.index + 1]
        planned_m3 = [np.interp(end_s, problem.edges_s, m3) for m3 in relaxed.volume_m3.T]
        surplus_m3 = beam.volume_m3 - planned_m3
        price = STRAYING * self._penalties.typical_cost * len(self._groups) / len(self._steps)
        return np.asarray(
            beam.cost
            + slot.penalty(beam.volume_m3)
            - surplus_m3 @ self._water_value[slot.step]
            # The way back to the relaxation's level is flow too.
            + np.abs(surplus_m3) @ problem.plant.flow_weights
            + price * np.square(surplus_m3 / self._calibration.band_m3).sum(axis=1)
        )

    def _spread(self, beam: Beam, score: Floats, informed: bool = False) -> Ints:
        fill = (beam.volume_m3 - self._trials.problem.plant.min_m3) / self._calibration.band_m3
        doomed = score > score.min() + self._penalties.per_start * DOOMED
        return beam.spread(score, doomed, fill, self._counted, informed)


def _traced_back(trail: list[tuple[Ints, Floats]]) -> Floats:
    """[finalist, slot, decision], from each slot's rows in the slot before and their settings."""
    rows: Ints = np.arange(len(trail[-1][0]))
    columns = []
    for parents, chosen in reversed(trail):
        columns.append(chosen[rows])
        rows = parents[rows]
    return np.stack(columns[::-1], axis=1)
