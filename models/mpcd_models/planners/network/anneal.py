"""Simulated annealing on the simulator itself, for what no linear model sees."""

import math
from random import Random

import numpy as np

from mpcd_models.hydraulics.groups import PumpGroup
from mpcd_models.planners.network.penalties import Trial
from mpcd_models.planners.network.trials import Trials, fingerprint
from mpcd_models.profile import HOUR_S, Floats

BREACH = 0.002
"""Added for each broken limit, however slightly, as a share of the cost."""
LONGEST_MOVE_H = 3
COOLING, STIFFENING = 0.05, 1.003


class Annealer:
    def __init__(self, trials: Trials, groups: list[PumpGroup]) -> None:
        self._trials, self._random = trials, Random(trials.problem.effort.seed)
        self._group_of = {d: group.decisions for group in groups for d in group.decisions}
        self._kind_of = {d: kind for group in groups for kind in group.kinds for d in kind}
        self._longest = max(LONGEST_MOVE_H * HOUR_S / trials.problem.rules.grid_s, 2)
        self._seen: dict[int, tuple[float, float]] = {}

    def _costs(self, trial: Trial | None) -> tuple[float, float]:
        """The cost, and the penalties."""
        if not trial:
            return np.inf, 0.0
        excess = trial.excess_starts.sum() * self._trials.penalties.per_start
        breaches = BREACH * self._trials.penalties.size(trial.cost) * trial.breaches
        return trial.cost, trial.merit - trial.cost + excess + breaches

    def cool(self, trial: Trial, heat: float, seconds: float) -> None:
        """From a temperature of `heat` times the cost to a small part of that.

        Penalties ease while the limits are kept and stiffen while they are not, so that the search
        keeps crossing the boundary on which the best schedules lie.
        """
        trials, random = self._trials, self._random
        begun_s, (cost, penalty), table = trials.seconds_left(), self._costs(trial), trial.timetable
        excess, stiffness = trials.excess_starts(table).sum(), 1.0
        while (spent := (begun_s - trials.seconds_left()) / seconds) < 1:
            trials.check_time()
            moved = table.copy()
            self._move(moved)
            while random.random() < 0.3:
                self._move(moved)
            trials.conform(moved)
            if (moved_excess := trials.excess_starts(moved).sum()) > excess:
                continue
            if (key := fingerprint(moved)) not in self._seen:
                self._seen[key] = self._costs(trials.attempt(moved))
            new_cost, new_penalty = self._seen[key]
            temperature = heat * trials.penalties.size(trial.cost) * COOLING**spent
            worse = new_cost - cost + stiffness * (new_penalty - penalty)
            if worse <= -temperature * math.log(1 - random.random()):
                table, cost, penalty, excess = moved, new_cost, new_penalty, moved_excess
            stiffness *= STIFFENING if penalty > 0 else STIFFENING**-3
            stiffness = min(max(stiffness, 0.01), 10)

    def _size(self) -> int:
        return int((self._longest + 1) ** self._random.random())

    def _move(self, table: Floats) -> None:
        random = self._random
        d = random.randrange(table.shape[1])
        column, roll = table[:, d], random.random()
        edges, before = _edges(column), np.count_nonzero(column)
        i = random.randrange(len(edges) - 1)
        first, last = edges[i], edges[i + 1]
        if roll < 0.5 and len(edges) > 2:
            self._shift_switch(table, d, random.choice(edges[1:-1]))
        elif roll < 0.6:
            column[first:last] = not column[first]
        elif roll < 0.7 and len(self._kind_of[d]) > 1:
            self._swap_twins(table, d, first, last)
            return
        elif roll < 0.8 and column[first] and self._trials.min_speed[d] < 1:
            self._change_speed(table[first:last], d)
        else:
            self._flip_some(column)
        self._give_back(table, d, int(np.count_nonzero(column) - before))

    def _shift_switch(self, table: Floats, d: int, slot: int) -> None:
        by = self._size() * self._random.choice((-1, 1))
        together = [o for o in self._group_of[d] if table[slot, o] != table[slot - 1, o]]
        for other in together if self._random.random() < 0.5 else [d]:
            _delay(table[:, other], slot, by)

    def _swap_twins(self, table: Floats, d: int, first: int, last: int) -> None:
        pair = [d, self._random.choice([other for other in self._kind_of[d] if other != d])]
        last = self._random.choice((last, len(table)))
        table[first:last, pair] = table[first:last, pair[::-1]]

    def _change_speed(self, rows: Floats, d: int) -> None:
        """For the rows of one run, with the drives that run beside it."""
        least = self._trials.min_speed
        speed = round(min(max(rows[0, d] + self._random.gauss(0, 0.02), least[d]), 1), 3)
        for other in self._group_of[d]:
            run = rows[:, other]
            run[(run > 0) & (least[other] <= speed < 1 or other == d)] = speed

    def _flip_some(self, column: Floats) -> None:
        """At the start, at the end or anywhere."""
        random, slots = self._random, len(column)
        slot = random.choice((0, random.randrange(slots), random.randrange(slots), -1))
        span = slice(-self._size(), None) if slot < 0 else slice(slot, slot + self._size())
        column[span] = not column[slot]

    def _give_back(self, table: Floats, d: int, gained: int) -> None:
        """Most good moves keep the water pumped, by giving the time back at another switch."""
        random = self._random
        giver = table[:, random.choice((d, *self._kind_of[d], *self._group_of[d]))]
        if gained and random.random() < 0.65 and len(edges := _edges(giver)) > 2:
            slot = random.choice(edges[1:-1])
            _delay(giver, slot, gained if giver[slot] else -gained)


def _edges(column: Floats) -> list[int]:
    return [0, *(np.flatnonzero(column[1:] != column[:-1]) + 1).tolist(), len(column)]


def _delay(column: Floats, slot: int, by: int) -> None:
    if by > 0:
        column[slot : slot + by] = column[slot - 1]
    else:
        column[max(slot + by, 0) : slot] = column[slot]
