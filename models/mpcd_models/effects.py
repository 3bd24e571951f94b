"""What pumps and valves do to each tank, in one form for tables of states and for EPANET models.

The guard and the supervisor go by this, and so need not know which kind of site they protect.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Set
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mpcd_models.plant import Plant
from mpcd_models.profile import Bools, Floats

if TYPE_CHECKING:
    from mpcd_models.hydraulics.influence import Influence

STRONGER = 1.25
"""A pump without a meter may give this much more than its table or its model says."""


class Running(NamedTuple):
    pumps: Set[str]
    speeds: Mapping[str, float]


class Ends(NamedTuple):
    """The tanks that one station affects."""

    drawn: list[int]
    filled: list[int]
    """The tanks that it fills. Its water goes on to the next of them when one is full."""
    spilling: list[int]
    """The filled tanks that would overflow, and so pass nothing on."""


class Effects(ABC):
    exact: bool
    """Whether a pump's flow is known before it runs. If not, the level has to show it."""
    complete: bool
    """Whether the PLC can have no pump or valve beside these."""
    rests_full: bool
    """Whether a full tank shuts its inlet, and takes no harm."""
    foresight_h: float
    """For how long a tank's present net flow says something of where it is going."""
    signs: Floats
    """[station, tank]: 1 where it fills the tank, and -1 where it draws it down."""
    ends: list[Ends]
    """The tanks at the two ends of each station."""
    feeders: list[list[str]]
    """By tank: the pumps and valves that fill it."""
    fastest_m3h: Floats
    """[(into, out of), tank]: the greatest flow that pumps can cause."""
    least_kw: Mapping[str, float]
    """The least power of each pump that has no table."""
    boosters: frozenset[int]
    """Stations that keep up a pressure which no reading shows."""

    @abstractmethod
    def change_m3h(self, k: int, now: Running, then: Running) -> float:
        """What a switch adds to tank k's net inflow, at the least."""

    @abstractmethod
    def spare_m3h(self, k: int, now: Running, held: Mapping[str, float], filling: bool) -> float:
        """How much the pumps that are not `held` could yet add to tank k's net inflow by starting
        feeders and stopping onward pumps, or else take from it by stopping feeders."""


class TableEffects(Effects):
    exact, complete, rests_full, foresight_h = True, False, False, math.inf

    def __init__(self, plant: Plant) -> None:
        self.signs, self.least_kw, self.boosters = plant.into_zones, {}, frozenset()
        self._stations = plant.zone_stations
        self.ends = [Ends(_tanks(own < 0), _tanks(own > 0), []) for own in self.signs]
        for ends, station in zip(self.ends, plant.stations, strict=True):
            # A booster whose surplus returns to the tank that it draws from has no net effect.
            if station.draws_from in plant.tank_names and not ends.drawn:
                ends.drawn.append(plant.tank_names.index(station.draws_from))
        self.feeders = [
            [p for s, sign in own if sign > 0 for p in s.pumps] for own in self._stations
        ]
        capacity_m3h = np.array([station.capacity_m3h for station in plant.stations])
        self.fastest_m3h = np.array([capacity_m3h @ (self.signs == sign) for sign in (1, -1)])

    def change_m3h(self, k: int, now: Running, then: Running) -> float:
        return sum(
            sign * (station.state_of(*then).flow_m3h - station.state_of(*now).flow_m3h)
            for station, sign in self._stations[k]
        )

    def spare_m3h(self, k: int, now: Running, held: Mapping[str, float], filling: bool) -> float:
        spare_m3h = 0.0
        for station, sign in self._stations[k]:
            flows_m3h = [[s.flow_m3h for s in group.states_with(held)] for group in station.groups]
            present_m3h = station.state_of(*now).flow_m3h
            if filling and sign > 0:
                spare_m3h += sum(map(max, flows_m3h)) - present_m3h
            elif filling or sign > 0:
                spare_m3h += (present_m3h - sum(map(min, flows_m3h))) * (1 if filling else STRONGER)
        return spare_m3h


class ModelEffects(Effects):
    exact, complete, rests_full, foresight_h = False, True, True, 1 / 6

    def __init__(self, plant: Plant, influence: "Influence") -> None:
        self._pumps, m3h = plant.pumps, influence.inflow_m3h
        self.signs = np.sign(m3h[: len(plant.pumps)])
        masks = zip(self.signs < 0, influence.outlets, influence.overflows, strict=False)
        self.ends = [Ends(*map(_tanks, own)) for own in masks]
        self.feeders = [list(compress(influence.links, own > 0)) for own in m3h.T]
        # Its pumps have no one capacity, and customers take a part of what several give.
        self.fastest_m3h = np.array([(sign * m3h).max(axis=0) for sign in (1, -1)])
        self.least_kw = dict(zip(influence.links, influence.power_kw.tolist(), strict=True))
        self.boosters = frozenset(i for i, ends in enumerate(self.ends) if not ends.filled)
        # A booster may give nothing alone, and a pump little beside all the others.
        both_m3h = np.array([influence.alone_m3h, influence.together_m3h]) * (m3h != 0)
        self._starting_m3h: list[list[float]] = both_m3h.min(axis=0).T.tolist()
        # A start that falls short shows in the level, but a stop too many costs a whole rest.
        stopping_m3h = -both_m3h - (STRONGER - 1) * np.abs(both_m3h)
        self._stopping_m3h: list[list[float]] = stopping_m3h.min(axis=0).T.tolist()

    def change_m3h(self, k: int, now: Running, then: Running) -> float:
        return sum(
            (self._starting_m3h if pump in then.pumps else self._stopping_m3h)[k][p]
            for p, pump in enumerate(self._pumps)
            if (pump in now.pumps) != (pump in then.pumps)
        )

    def spare_m3h(self, k: int, now: Running, held: Mapping[str, float], filling: bool) -> float:
        """Infinite if any free pump could help, since a model's pump has no one capacity."""
        for pump, sign in zip(self._pumps, self.signs[:, k].tolist(), strict=True):
            runs = pump in now.pumps
            helps = runs != filling if sign > 0 else sign < 0 and runs and filling
            if helps and pump not in held:
                return math.inf
        return 0.0


def _tanks(marked: Bools) -> list[int]:
    return list(np.flatnonzero(marked).tolist())
