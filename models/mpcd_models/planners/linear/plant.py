"""The linear plant: what each state of each group of pumps does, in each slot of a horizon.

    rate[slot] = base[slot] + sum over groups of (change[slot, state]
                 + per_m3[slot, state] (volume - around[slot]))

A rate is a tank's inflow, the cost per hour, or the headroom to the nearest limit of pressure.
Tables of states give a plant without slopes, and an EPANET model gives one around a run of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpcd_models.plant import Station
from mpcd_models.problem import Problem
from mpcd_models.profile import Bools, Floats, Ints
from mpcd_models.rules.limits import TOLERANCE_M3
from mpcd_models.rules.run_times import locked_until_s

COST, HEADROOM = -2, -1
"""Where cost and headroom stand among the rates. Before them comes each tank's inflow."""
AMPLE_HEADROOM = 5.0
"""Headroom, in metres of pressure, is capped at this, since more makes no difference."""
MOST_STATES = 32
"""Pumps that fill the same tanks are planned as one group, up to so many states."""


@dataclass(frozen=True)
class Group:
    """Pumps and valves that fill the same tanks, and whose runs are chosen together."""

    tanks: tuple[int, ...]
    """The tanks that the group fills. It is empty for pumps that only keep up a pressure."""
    kinds: tuple[tuple[int, ...], ...]
    """Links that stand in for each other. Pumps have their places in `Plant.pumps`."""
    counts: Ints
    """[state, kind]: how many run."""
    before: int
    """The state at second 0."""
    allowed: Bools
    """[slot, state]: whether it keeps the holds."""
    too_soon: Bools
    """[slot, state]: whether it cuts short a run or a rest that is under way."""
    running: Floats
    """[slot, state]: its share in the running plan."""
    change: Floats
    """[slot, state, rate]"""
    per_m3: Floats
    when_full: Floats
    """Both [slot, state, own tank, rate]: the change per m3 in the tank, and when it is full."""
    readings: Floats
    """[slot, state, quantity of the horizon]: what the state adds to each limited quantity."""
    rates: tuple[tuple[Station, Ints], ...] = ()
    """For each of its stations with limits on changes: by state, a number for the rate."""

    @cached_property
    def moves(self) -> Bools:
        """By quantity of the horizon: whether the group's state changes it."""
        return np.asarray(np.ptp(self.readings, axis=1).max(axis=0) > TOLERANCE_M3)


@dataclass(frozen=True)
class LinearPlant:
    groups: list[Group]
    """Those furthest downstream come first, since their draw is demand to the others."""
    base: Floats
    """[slot, rate]"""
    readings: Floats
    """[slot, quantity of the horizon]"""
    around_m3: Floats
    """[edge, tank]"""
    full_m3: Floats
    """By tank: where it turns water away. It is infinite for a tank that would overflow."""
    fault_price: float = 0.0
    """The penalty for an hour in which a metre of pressure is lacking."""
    reading_error: float = 0.0
    """The share by which a power or a flow may be above what the plant says."""
    lateness: Floats | float = 0.5
    """By slot: how far into it, as a share, the levels are taken that set its flows."""
    exact: bool = False
    """Whether the evaluator will find just what the plant says."""


def limited_rates(
    problem: Problem, links: Sequence[int], settings: Floats
) -> tuple[tuple[Station, Ints], ...]:
    """A group's `rates`, from `settings[state, one of its links]`."""
    plant, found = problem.plant, []
    for station in (station for station in plant.stations if station.change_limits):
        if own := [i for i, link in enumerate(links) if plant.links[link] in station.pumps]:
            found.append((station, np.unique(settings[:, own], return_inverse=True, axis=0)[1]))
    return tuple((station, rates.ravel()) for station, rates in found)


def allowed_counts(
    problem: Problem, edges_s: Ints, kinds: tuple[tuple[int, ...], ...], counts: Ints, held: Floats
) -> tuple[Bools, Bools]:
    """A group's `allowed`, by `held[slot, link]`, and its `too_soon`."""
    pumps, until_s = len(problem.plant.pumps), np.zeros(held.shape[1])
    until_s[:pumps] = locked_until_s(problem)
    locked = np.isnan(held) & (edges_s[:-1, None] < until_s)
    kept = np.where(locked, np.pad(problem.running_before, (0, held.shape[1] - pumps)), held)
    given, fits = np.array([held, kept]), np.ones((2, len(held), len(counts)), dtype=bool)
    for kind, own in zip(kinds, counts.T, strict=True):
        on, off = (test(given[..., kind], 0).sum(axis=2) for test in (np.greater, np.equal))
        fits &= (own >= on[..., None]) & (own <= len(kind) - off[..., None])
    return fits[0], fits[0] & ~fits[1]
