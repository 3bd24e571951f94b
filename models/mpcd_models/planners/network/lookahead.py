"""Rounding to a coarse grid, by beam search on EPANET itself.

On a grid of half an hour or more one slot can fill a good part of a tank, which is too large a move
for a linear model. That model only says which moves to simulate, and what the rest will cost.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product
from math import ceil, prod
from typing import NamedTuple

import numpy as np

from mpcd_models.hydraulics.calibration import Calibration
from mpcd_models.hydraulics.gauges import WORST_LACK_M
from mpcd_models.hydraulics.groups import PumpGroup
from mpcd_models.hydraulics.linearise import StepTable
from mpcd_models.planners.network.beam import Beam
from mpcd_models.planners.network.cost_to_go import CostToGo, Relaxed
from mpcd_models.planners.network.rota import staffed
from mpcd_models.planners.network.slot import Slot
from mpcd_models.planners.settings import NetworkSettings
from mpcd_models.profile import Bools, Floats, Ints

MOST_COMBINATIONS = 256
FOLLOWED, CONSIDERED = 2, 3
"""For each schedule in the beam so many moves are simulated, out of so many times as many."""
SAMPLED = 10
"""For so many of those, one more is simulated to correct the linear model by."""
FINALISTS = 40
SEEN_FAULT = 0.01
"""The share of its penalty that a guess pays for low pressure, which other levels may not have."""
DOOMED = 0.8
"""So much of the price of a broken limit behind the best, a schedule goes to the back."""


class _Options(NamedTuple):
    """By combination of all groups' states, for one slot."""

    decided: Floats
    surplus_m3: Floats
    cost: Floats
    readings: Floats


class Lookahead:
    def __init__(
        self,
        relaxed: Relaxed,
        calibration: Calibration,
        groups: list[PumpGroup],
        clearance_m3: Floats,
        lenient: bool,
    ) -> None:
        """A `lenient` search takes the linear model's limits less seriously, and so tells apart
        schedules whose levels are nearly alike."""
        self._trials = trials = relaxed.trials
        self._relaxed, self._calibration, self._groups = relaxed, calibration, groups
        self._lenient = lenient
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
        blur = NetworkSettings.blurs[lenient]
        self._to_go = CostToGo(relaxed, penalties, self._allowed[-1], blur)

    def timetables(self, seconds: float) -> Iterator[tuple[Floats, Floats]]:
        """The best that can be found in about so long, best first, each with the volumes that it
        is expected to have at the end of each slot."""
        trials, beam, slots = self._trials, self._first_beam(), len(self._trials.step_of)
        end_s, solves, trail = trials.seconds_left() - seconds, 10 * FOLLOWED, []
        for i in range(slots):
            slot = Slot(trials, self._calibration, self._penalties, i, self._sums)
            before_s = trials.seconds_left()
            beam, parents, chosen = self._extend(beam, slot, solves)
            each_s = max(before_s - trials.seconds_left(), 1e-6) / len(parents)
            solves = max(int((trials.seconds_left() - end_s) / (slots - i) / each_s), FOLLOWED)
            cost = beam.cost + slot.penalty(beam.volume_m3)
            if slot.is_last:
                kept: Ints = np.argsort(cost)[:FINALISTS]
            else:
                kept = self._spread(beam, self._score(beam, slot))[: ceil(solves / FOLLOWED)]
            beam = replace(beam, cost=cost).take(kept)
            trail.append((parents[kept], np.c_[chosen[kept], beam.volume_m3]))
        for path in _traced_back(trail):
            timetable, volume_m3 = np.hsplit(path, [len(trials.decisions)])
            yield staffed(trials, self._groups, timetable), volume_m3

    def _first_beam(self) -> Beam:
        running = self._counts(self._trials.was_on[None])
        return Beam(
            cost=np.zeros(1),
            volume_m3=self._trials.problem.initial_m3[None],
            running=running,
            first=running,
            starts=np.zeros_like(running),
            # The peaks that the relaxation pays for are taken as paid.
            peaks_kw=np.array([self._relaxed.solution.peaks_kw]),
            sums=np.zeros((1, sum(len(most) for *_, most in self._sums))),
        )

    def _counts(self, decided: Floats | Bools) -> Ints:
        """[row, kind]"""
        return np.column_stack([(decided[:, kind] > 0).sum(axis=1) for kind in self._kinds])

    def _options(self, slot: Slot) -> _Options:
        """All, if they are few; otherwise those of the relaxation and one change from them."""
        relaxed = self._relaxed
        step, shares = relaxed.steps[slot.step], relaxed.solution.shares[slot.step]
        ranked = [self._unlike(tb, u) for tb, u in zip(step.tables, shares, strict=True)]
        joint = list(islice(product(*ranked), MOST_COMBINATIONS))
        if prod(map(len, ranked)) > MOST_COMBINATIONS:
            used = [own[: (u > 1e-3).sum()] for own, u in zip(ranked, shares, strict=True)]
            joint = list(islice(product(*used), MOST_COMBINATIONS))
            joint += [
                (*joint[0][:g], s, *joint[0][g + 1 :]) for g, own in enumerate(ranked) for s in own
            ]
        off, parts = np.zeros(len(self._trials.decisions)), []
        picks = np.array(list(dict.fromkeys(joint))).T
        for g, (group, table, s) in enumerate(zip(self._groups, step.tables, picks, strict=True)):
            decided = np.array([group.applied(state, off) for state in table.states])
            cost = relaxed.part[slot.index] * (table.cost + SEEN_FAULT * table.penalty)
            parts.append(
                (decided[s], relaxed.surplus_m3(slot.index, g)[s], cost[s], table.readings[s])
            )
        decided, surplus_m3, cost, readings = (
            np.sum(each, axis=0) for each in zip(*parts, strict=True)
        )
        return _Options(decided, surplus_m3, cost, readings + step.readings)

    def _unlike(self, table: StepTable, shares: Floats) -> list[int]:
        """The most used first, without those that cut a zone off or only move an idle valve."""
        states: dict[bytes, int] = {}
        worst = table.penalty.min() + self._penalties.gauges.per_fault_hour * WORST_LACK_M / 2
        for s in np.argsort(-shares, kind="stable").tolist():
            effects = table.stored_m3[s] / self._calibration.band_m3 * 500, table.power_kw[s] * 20
            if table.penalty[s] <= worst:
                states.setdefault((np.concatenate(effects).round() + 0.0).tobytes(), s)
        return list(states.values())

    def _extend(self, beam: Beam, slot: Slot, solves: int) -> tuple[Beam, Ints, Floats]:
        """The most promising continuations, simulated; the row and the settings of each."""
        past, options = self._trials.problem.past, self._options(slot)
        settings = options.decided
        if past and past.grid_lag_s and not slot.index:
            settings = 1.0 * self._trials.was_on[None]
        parents, option = np.divmod(np.arange(len(beam.cost) * len(settings)), len(settings))
        grown = beam.take(parents)
        excess = self._switch(grown, slot, self._counts(settings)[option])
        rows = np.flatnonzero(excess == excess.min())
        if len(rows) > solves:
            self._guess(guess := grown.take(rows), slot, options, option[rows], solves)
            score = self._score(guess, slot)
            likely = np.argsort(score)[: CONSIDERED * solves]
            rows = rows[likely[self._spread(guess.take(likely), score[likely])[:solves]]]
        grown, decided = grown.take(rows), settings[option[rows]]
        slot.simulate(grown, decided)
        return grown, parents[rows], decided

    def _guess(self, beam: Beam, slot: Slot, options: _Options, chosen: Ints, solves: int) -> None:
        relaxed, i = self._relaxed, slot.index
        surplus_m3 = beam.volume_m3 - relaxed.volume_m3[i]
        level_cost = relaxed.part[i] * surplus_m3 @ relaxed.steps[slot.step].level_cost
        ends_m3 = relaxed.volume_m3[i + 1] + surplus_m3 @ relaxed.carry(i).T
        ends_m3 += options.surplus_m3[chosen]
        ends_m3 = slot.corrected(beam, options.decided[chosen], ends_m3, solves // SAMPLED)
        slot.guess(beam, ends_m3, options.cost[chosen] + level_cost, options.readings[chosen])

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
        to_go = 0 if slot.is_last else self._to_go.after(slot.index, beam)
        return np.asarray(beam.cost + slot.penalty(beam.volume_m3) + to_go)

    def _spread(self, beam: Beam, score: Floats) -> Ints:
        fill = (beam.volume_m3 - self._trials.problem.plant.min_m3) / self._calibration.band_m3
        doomed = score > score.min() + self._penalties.per_start * DOOMED
        return beam.spread(score, doomed, fill, self._counted, self._lenient)


def _traced_back(trail: list[tuple[Ints, Floats]]) -> Floats:
    """[finalist, slot, column], from each slot's rows in the slot before and their values."""
    rows: Ints = np.arange(len(trail[-1][0]))
    columns = []
    for parents, chosen in reversed(trail):
        columns.append(chosen[rows])
        rows = parents[rows]
    return np.stack(columns[::-1], axis=1)
