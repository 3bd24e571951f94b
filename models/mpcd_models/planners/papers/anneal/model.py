"""The linear model that is annealed, after equations 1 to 11 of McCormick and Powell 2004.

A schedule is `states[slice, group]`, with the states of all groups numbered in one sequence. Each
state adds to a few signals: money, water stored, power, flow and pumps running. Every charge and
limit is then a row `price * max(weighted sum of signals - bound, 0)`.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mpcd_models.problem import Problem
from mpcd_models.profile import Bools, Floats, Ints

MOST_NUMBERS = 5_000_000


class Part(IntEnum):
    """Of the objective: the cost, and penalties that are eased or stiffened together."""

    COST = 0
    RULES = 1
    LEVELS = 2
    END = 3
    SWITCHING = 4


OWN = 2
"""The first signals are what the states add to `COST` and `RULES` by themselves."""


class Signals:
    """Where each stands among all. A kind is a pump, or several that stand in for each other."""

    def __init__(self, tanks: int, gauges: int, kinds: int) -> None:
        ends = np.cumsum([OWN, tanks, gauges, kinds, kinds]).tolist()
        self.volume, self.gauge, self.running, self.started = map(slice, ends, ends[1:])
        self.count: int = ends[-1]


@dataclass(frozen=True)
class PeakRows:
    rows: slice
    signal: int
    slices: Ints
    """Those that count towards it."""
    free_kw: float
    price: float


@dataclass(frozen=True)
class Charges:
    weights: csr_array
    """[row, slice and signal]"""
    bounds: Floats
    prices: Floats
    """[part, row]"""
    linear: Floats
    """[part, slice and signal]: prices without a bound."""
    peaks: list[PeakRows]


@dataclass(frozen=True)
class Spill:
    """A tank that may rest full."""

    tank: int
    top_m3: float
    stored_m3: Floats
    """By tank, for each m3 that it turns away."""


class Carry:
    """V[t] = carry[t] V[t-1] + stored[t], by pairs of slices, pairs of pairs and so on."""

    def __init__(self, carry: Floats) -> None:
        self._levels = []
        while pairs := len(carry) // 2:
            self._levels.append((carry[1::2].copy(), carry[2::2].copy()))
            carry = carry[1::2] @ carry[: 2 * pairs : 2]

    def accumulate(self, stored_m3: Floats, level: int = 0) -> None:
        """In place, in [slice, tank, schedule]."""
        if level < len(self._levels):
            into_odd, into_even = self._levels[level]
            odd, even = stored_m3[1::2], stored_m3[::2]
            odd += into_odd @ even[: len(odd)]
            self.accumulate(odd, level + 1)
            even[1:] += into_even @ odd[: len(into_even)]


@dataclass(frozen=True)
class LinearModel:
    edges_s: Ints
    blocks: Ints
    """The edges, by number, at which pumps may switch; with the first and the last."""
    firsts: Ints
    """The first state of each group, and then the number of all."""
    allowed: Bools
    """[slice, state]"""
    signals: Signals
    effects: Floats
    """[slice, state, signal]"""
    offset: Floats
    """[slice, signal]: what is there whatever the states."""
    charges: Charges
    running_before: Floats | None
    """By kind. None for a schedule that repeats."""
    carry: Carry | None = None
    """Where levels affect flows."""
    spills: tuple[Spill, ...] = ()

    @cached_property
    def group_of(self) -> Ints:
        return np.repeat(np.arange(len(self.firsts) - 1), np.diff(self.firsts))

    @cached_property
    def block_allows(self) -> Bools:
        """[block, state]"""
        return np.logical_and.reduceat(self.allowed, self.blocks[:-1])

    @property
    def neighbours(self) -> int:
        """Equation 13."""
        return int(self.block_allows.sum())

    def nearest(self, distance: Floats) -> Ints:
        """The schedule of allowed states with the least `distance[slice, state]`."""
        by_block = np.add.reduceat(distance + 1e9 * ~self.allowed, self.blocks[:-1])
        chosen = [own.argmin(axis=1) for own in np.hsplit(by_block, self.firsts[1:-1])]
        return np.repeat(np.column_stack(chosen) + self.firsts[:-1], np.diff(self.blocks), axis=0)

    def totals(self, states: Ints) -> Floats:
        """[slice, signal]"""
        return np.asarray(self.offset + self.effects[np.c_[: len(states)], states].sum(axis=1))

    def assess(self, totals: Floats) -> tuple[Floats, Floats]:
        """[part, schedule] without the peaks, and [peak, schedule] in kW above what is free.

        `totals[slice, signal, schedule]` is left with volumes in place of the water stored.
        """
        charges, volume_m3 = self.charges, totals[:, self.signals.volume]
        if self.carry:
            self.carry.accumulate(volume_m3)
        else:
            np.cumsum(volume_m3, axis=0, out=volume_m3)
        for spill in self.spills:
            turned_m3 = np.maximum.accumulate(
                np.maximum(volume_m3[:, spill.tank] - spill.top_m3, 0)
            )
            volume_m3 += spill.stored_m3[:, None] * turned_m3[:, None]
        if (running := totals[:, self.signals.running]).size:
            started = totals[:, self.signals.started]
            before = running[-1] if self.running_before is None else self.running_before[:, None]
            started[0], started[1:] = running[0] - before, running[1:] - running[:-1]
            np.maximum(started, 0, out=started)
        flat = totals.reshape(-1, totals.shape[-1])
        excess = charges.weights @ flat
        excess -= charges.bounds[:, None]
        np.maximum(excess, 0, out=excess)
        peaks_kw = np.empty((len(charges.peaks), flat.shape[1]))
        for kw, peak in zip(peaks_kw, charges.peaks, strict=True):
            excess[peak.rows].max(axis=0, out=kw)
        return charges.prices @ excess + charges.linear @ flat, peaks_kw


def fits(problem: Problem, parts: int) -> bool:
    """Whether the model, with each step in so many parts, is about `MOST_NUMBERS` or smaller."""
    plant = problem.plant
    states = sum(len(group.states) for group in plant.groups)
    signals = len(plant.tanks) + 2 * len(plant.pumps)
    return parts * len(problem.step_hours) * states * signals <= MOST_NUMBERS


def slice_edges_s(problem: Problem, parts: int) -> Ints:
    """Each step in so many parts, at the nearest points of the grid. The steps' own edges stay.

    Where that would make the model too large, the steps are left whole.
    """
    edges_s, grid_s, lag_s = problem.edges_s, problem.rules.grid_s, problem.grid_lag_s
    parts = parts if fits(problem, parts) else 1
    wanted_s = edges_s[:-1, None] + np.diff(edges_s)[:, None] * np.arange(parts) / parts
    points_s = np.rint((wanted_s + lag_s) / grid_s).astype(int) * grid_s - lag_s
    return np.union1d(edges_s, points_s.clip(0, problem.duration_s))
