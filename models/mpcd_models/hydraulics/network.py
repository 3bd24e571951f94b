"""An EPANET model and the facts about it, as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mpcd_models.plant import Tank, Zone
from mpcd_models.profile import Floats, Ints, Profile


@dataclass(frozen=True)
class Pump:
    name: str
    draws_from: str
    feeds: str
    """Both name zones. A zone without a tank has the name of one of its nodes."""
    prices: tuple[float, ...]
    """Per kWh, for each period of the patterns, repeating."""
    speeds: tuple[float, float] = (1.0, 1.0)
    """The slowest and the fastest at which the model's own controls run it."""
    boosts: bool = False
    """Whether its water can reach no tank or reservoir."""


@dataclass(frozen=True)
class Valve:
    """A valve or pipe that is scheduled."""

    name: str
    follows: str | None
    """The pump that it goes with; None if it is a decision of its own."""
    open_with_pump: bool


@dataclass(frozen=True, eq=False)
class Network:
    inp: bytes = field(repr=False)
    encoding: str
    tanks: tuple[Tank, ...]
    """With the model's own floor and top."""
    initial_m3: Floats
    pumps: tuple[Pump, ...]
    valves: tuple[Valve, ...]
    automatic: tuple[str, ...]
    """Links that stay under the model's own controls."""
    orphans: tuple[str, ...]
    """Links that lose a rule because it also operates a scheduled link."""
    reservoirs: tuple[str, ...]
    nodes: Mapping[str, int]
    links: Mapping[str, int]
    """Both give EPANET's index for each id."""
    customers: tuple[str, ...]
    zones: tuple[Zone, ...]
    zone_junctions: tuple[tuple[int, ...], ...]
    zone_loads: tuple[tuple[tuple[float, tuple[float, ...]], ...], ...]
    """For each zone, pairs of a base demand in m3/h and its pattern."""
    duration_s: int
    clock_s: int
    pattern_start_s: int
    pattern_step_s: int
    hydraulic_step_s: int
    chlorine_mg_l: float | None
    """In one unit of the model's own chemical, if that is chlorine and the model doses it."""
    decays: bool
    """Whether the model has a rate of decay of its own."""
    level_controls: Mapping[str, tuple[int, float, float]] = field(default_factory=dict)
    """Of the links that fill a tank under two simple controls: that tank, and the volumes below
    which they open and above which they close."""
    notes: tuple[str, ...] = ()
    """What was skipped or assumed in reading it."""
    demand_pressures_m: tuple[float, float] | None = None
    """Under pressure-driven demand: where customers get nothing, and where they get it all."""
    overflows: frozenset[str] = frozenset()
    """Tanks that spill at their top, where others shut their inlets."""
    area_shares: Mapping[str, float] = field(default_factory=dict)
    """The share of its area that is left to each tank with a cell out of service."""

    def with_area_shares(self, shares: Mapping[str, float]) -> "Network":
        by_tank = [shares.get(tank.name, 1.0) for tank in self.tanks]
        tanks = tuple(
            replace(t, min_m3=s * t.min_m3, max_m3=s * t.max_m3, curve=t.shape.scaled(s))
            for t, s in zip(self.tanks, by_tank, strict=True)
        )
        controls = {
            link: (k, by_tank[k] * start_m3, by_tank[k] * stop_m3)
            for link, (k, start_m3, stop_m3) in self.level_controls.items()
        }
        smaller = replace(self, tanks=tanks, level_controls=controls, area_shares=dict(shares))
        return replace(smaller, initial_m3=self.initial_m3 * by_tank)

    @cached_property
    def scheduled(self) -> tuple[str, ...]:
        return tuple(pump.name for pump in self.pumps) + tuple(v.name for v in self.valves)

    @cached_property
    def scheduled_indexes(self) -> tuple[int, ...]:
        return tuple(self.links[name] for name in self.scheduled)

    def periods(self, offset_s: int, duration_s: int) -> tuple[Ints, Ints]:
        """The edges of the patterns' periods from `offset_s` into the model, and their numbers."""
        first, late_s = divmod(offset_s + self.pattern_start_s, self.pattern_step_s)
        inner = range(self.pattern_step_s - late_s, duration_s, self.pattern_step_s)
        return np.array([0, *inner, duration_s]), first + np.arange(len(inner) + 1)

    def prices(self, offset_s: int, duration_s: int) -> Profile:
        edges_s, periods = self.periods(offset_s, duration_s)
        columns = [np.take(pump.prices, periods, mode="wrap") for pump in self.pumps]
        return Profile(edges_s, np.column_stack(columns))

    def demand_m3h(self, offset_s: int, duration_s: int) -> Profile:
        edges_s, periods = self.periods(offset_s, duration_s)
        values = np.zeros((len(periods), len(self.zones)))
        for z, loads in enumerate(self.zone_loads):
            for base_m3h, pattern in loads:
                values[:, z] += base_m3h * np.take(pattern, periods, mode="wrap")
        return Profile(edges_s, values)


@dataclass(frozen=True)
class Hydraulics:
    """A network with the limits, the place in time and the corrections of one problem."""

    network: Network
    min_pressure_m: Mapping[str, float]
    """By watched node."""
    offset_s: int | None = None
    """The model's time at second 0, where the model is laid onto the calendar and repeats."""
    pump_strength: Mapping[str, float] = field(default_factory=dict)
    """Flow at any head, as a share of the model's."""
    may_empty: frozenset[str] = frozenset()
    dead_head_allowed_s: Mapping[str, float] = field(default_factory=dict)
    """These two excuse faults that the model's own controls have already."""
    power_ratio: Mapping[str, float] = field(default_factory=dict)
    """A pump's measured power, as a share of the model's."""
    brim_full: frozenset[str] = frozenset()
    """Tanks that are at their top at some moment under the model's own controls."""
    must_not_fill: frozenset[str] = frozenset()
    """Tanks that can overflow, and do not under the own controls."""
    cut_off: frozenset[str] = frozenset()
    """Nodes that lose supply under the own controls, so that no pressure limit guards them."""
    own_speeds: Profile | None = None
    """Each pump's speed under the own controls, from the model's time 0."""

    @property
    def can_lose_water(self) -> bool:
        """Whether water can be withheld or spilt without any pressure limit being broken."""
        return bool(self.network.demand_pressures_m or self.network.overflows or self.cut_off)
