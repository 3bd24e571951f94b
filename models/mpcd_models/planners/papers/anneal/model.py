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
    """The parts of the objective: the cost, and classes of penalties that stiffen separately."""

    COST = 0
    RULES = 1
    LEVELS = 2
    END = 3
    SWITCHING = 4


class Signals:
    """The column of each signal. Column 0 is the cost.

    Gauges are the powers and flows that have limits. A kind is a set of identical pumps.
    """

    def __init__(self, tanks: int, gauges: int, kinds: int) -> None:
        self.headroom, ends = 1, np.cumsum([2, tanks, gauges, kinds, kinds]).tolist()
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
    cost: Floats
    """By slice and signal: the price of each unit, without any bound."""
    peaks: list[PeakRows]


@dataclass(frozen=True)
class Spill:
    """A tank that may rest full."""

    tank: int
    top_m3: float
    stored_m3: Floats
    """By tank, for each m3 that it turns away."""
    price: float
    """Of each such m3, which is high where it leaves a pump without flow."""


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
    carry: Carry | None
    """Where levels affect flows."""
    spills: tuple[Spill, ...]
    correction_m3: Floats | None = None
    """[slice, tank, 1]: added to the volumes, so that the model repeats its calibration run."""

    @cached_property
    def group_of(self) -> Ints:
        return np.repeat(np.arange(len(self.firsts) - 1), np.diff(self.firsts))

    @cached_property
    def block_allows(self) -> Bools:
        """[block, state]"""
        return np.logical_and.reduceat(self.allowed, self.blocks[:-1])

    @property
    def neighbours(self) -> int:
        """The size of the neighbourhood, by the paper's equation 13."""
        return int(self.block_allows.sum())

    def nearest(self, hours: Floats) -> Ints:
        """The schedule that spends about `hours[slice, state]` in each state, by whole blocks.

        What rounding takes from a state in one block is owed to it in the next.
        """
        wanted, chosen = np.add.reduceat(hours, self.blocks[:-1]), []
        owed, groups = np.zeros(wanted.shape[1]), self.firsts[1:-1]
        for own, allowed in zip(wanted, self.block_allows, strict=True):
            owed += own
            claims = np.where(allowed, np.where(own > 0, owed, -1e9), -np.inf)
            chosen.append(self.firsts[:-1] + [each.argmax() for each in np.split(claims, groups)])
            owed[chosen[-1]] -= np.add.reduceat(own, self.firsts[:-1])
        return np.repeat(chosen, np.diff(self.blocks), axis=0)

    def totals(self, states: Ints) -> Floats:
        """[slice, signal]"""
        return np.asarray(self.offset + self.effects[np.c_[: len(states)], states].sum(axis=1))

    def fill(self, volume_m3: Floats) -> Floats:
        """Turns the water stored, [slice, tank, schedule], into volumes in place.

        Returns the price of what full tanks turn away, by schedule.
        """
        if self.carry:
            self.carry.accumulate(volume_m3)
        else:
            np.cumsum(volume_m3, axis=0, out=volume_m3)
        price = np.zeros(volume_m3.shape[-1])
        for spill in self.spills:
            turned_m3 = np.maximum.accumulate((volume_m3[:, spill.tank] - spill.top_m3).clip(0))
            volume_m3 += spill.stored_m3[:, None] * turned_m3[:, None]
            price += spill.price * turned_m3[-1]
        if self.correction_m3 is not None:
            volume_m3 += self.correction_m3
        return price

    def assess(self, totals: Floats) -> tuple[Floats, Floats]:
        """[part, schedule] without the peaks, and [peak, schedule] in kW above what is free.

        `totals[slice, signal, schedule]` is left with volumes in place of the water stored.
        """
        charges, spilling = self.charges, self.fill(totals[:, self.signals.volume])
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
        parts = charges.prices @ excess
        parts[Part.COST] += charges.cost @ flat
        parts[Part.RULES] += spilling
        return parts, peaks_kw


def fits(problem: Problem, parts: int) -> bool:
    """Whether the model, with each step in so many parts, is about `MOST_NUMBERS` or smaller."""
    plant = problem.plant
    states = sum(len(group.states) for group in plant.groups)
    signals = len(plant.tanks) + 2 * len(plant.pumps)
    return parts * len(problem.step_hours) * states * signals <= MOST_NUMBERS
