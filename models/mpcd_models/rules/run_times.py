"""The least times for which pumps run and rest."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpcd_models.problem import Problem
from mpcd_models.profile import Bools, Ints


@dataclass(frozen=True)
class Spell:
    """A run or a rest, from the switch at edge `first` to that at edge `last`."""

    first: int
    last: int
    """Before `first` where a schedule that stands alone carries it over its end."""
    running: bool
    length_s: int
    least_s: int

    @property
    def short(self) -> bool:
        return self.length_s < self.least_s


def switch_edges(problem: Problem, p: int, on: Bools) -> Ints:
    """The edges at which pump `p` starts or stops, from `on[interval]`."""
    before = problem.running_before[p] if problem.past else on[-1]
    return np.flatnonzero(on != np.r_[before, on[:-1]])


def spells(problem: Problem, p: int, edges_s: Ints, on: Bools) -> Iterator[Spell]:
    """Those that the schedule both begins and ends."""
    edges = switch_edges(problem, p, on).tolist()
    for first, last in zip(edges, edges[1:] + ([] if problem.past else edges[:1]), strict=False):
        length_s = int((edges_s[last] - edges_s[first]) % edges_s[-1])
        least_s = int(problem.plant.min_down_up_s[int(on[first]), p])
        yield Spell(first, last, bool(on[first]), length_s, least_s)


def owed_s(problem: Problem) -> Ints:
    """By pump, until when the run or rest under way must last. A hold may end it sooner."""
    plant, past = problem.plant, problem.past
    owed = np.zeros(len(plant.pumps), dtype=int)
    for p, pump in enumerate(plant.pumps):
        if past and pump in past.switched_s:
            on = pump in past.running
            against = [
                hold.from_s
                for hold in problem.holds
                if hold.link == pump and hold.until_s > 0 and (hold.setting > 0) != on
            ]
            owed[p] = max(
                min([past.switched_s[pump] + plant.min_down_up_s[int(on), p], *against]), 0
            )
    return owed
