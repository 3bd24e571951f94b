"""Tanks, sources and the stations that pump between them."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar, cast

import numpy as np

from mpcd_models.calendar import Calendar
from mpcd_models.profile import Bools, Floats, Ints
from mpcd_models.windows import Window

Amount = TypeVar("Amount", float, Floats)
LEVEL_TOLERANCE_M = 0.001
"""By how much an EPANET run may miss a level or a pressure."""
SPEED_TOLERANCE = 0.006
"""A drive that shows a speed this near to a state's is in that state."""


@dataclass(frozen=True)
class VolumeCurve:
    """Stored volume against water level, straight between its points and beyond its ends."""

    levels_m: tuple[float, ...]
    volumes_m3: tuple[float, ...]

    @classmethod
    def cylinder(cls, diameter_m: float) -> "VolumeCurve":
        return cls((0.0, 1.0), (0.0, float(np.pi) * diameter_m**2 / 4))

    def scaled(self, share: float) -> "VolumeCurve":
        return VolumeCurve(self.levels_m, tuple(share * m3 for m3 in self.volumes_m3))

    def volume_m3(self, level_m: Amount) -> Amount:
        return _along(level_m, self.levels_m, self.volumes_m3)

    def level_m(self, volume_m3: Amount) -> Amount:
        return _along(volume_m3, self.volumes_m3, self.levels_m)


def _along(x: Amount, xs: tuple[float, ...], ys: tuple[float, ...]) -> Amount:
    if len(xs) == 2:
        return ys[0] + (x - xs[0]) * ((ys[1] - ys[0]) / (xs[1] - xs[0]))
    first, last = _along(x, xs[:2], ys[:2]), _along(x, xs[-2:], ys[-2:])
    y = np.where(x < xs[0], first, np.where(x > xs[-1], last, np.interp(x, xs, ys)))
    return cast(Amount, y if y.ndim else float(y))


@dataclass(frozen=True)
class Tank:
    """A store of water and the band that it is to stay in."""

    name: str
    min_m3: float
    max_m3: float
    curve: VolumeCurve | None = None
    triggers_m3: tuple[float, float] | None = None
    """Under level control, the duty pump starts below the first and stops above the second."""
    flow_weight: float = 0.0
    """Money per m3 that it gains or loses over a step. It steers plans towards a steady level;
    nobody bills it."""
    min_turnover: float = 0.0
    """In each 24 h, its lowest volume is to be this share below its highest."""
    feeds_only: bool = False
    """Whether only pumps and valves draw from it, so that any demand seen is an error of theirs."""

    @property
    def band_m3(self) -> float:
        return self.max_m3 - self.min_m3

    @property
    def shape(self) -> VolumeCurve:
        assert self.curve, f"tank {self.name} is known by volume alone"
        return self.curve

    def raised(self, volume_m3: float, by_m: float) -> float:
        return self.shape.volume_m3(self.shape.level_m(volume_m3) + by_m)


@dataclass(frozen=True)
class Source:
    """A well field, treatment works or bulk supply."""

    name: str
    max_flow_m3h: float = np.inf
    min_flow_m3h: float = 0.0
    """The least mean flow in a step."""
    max_change_m3h: float = np.inf
    """The greatest change in the mean flow from one step to the next."""
    cost_per_m3: float = 0.0


@dataclass(frozen=True)
class Zone:
    """Customers who share the same tanks. It goes by the name of the first."""

    name: str
    tanks: tuple[str, ...]


@dataclass(frozen=True)
class DirectZone:
    """Customers with no storage: pumps must at all times bring what they and onward pumps draw.

    What is left over goes to `tank`, so the zone's water and demand are counted as that tank's.
    """

    name: str
    tank: str
    share: float
    """This zone's share of the demand that is counted as the tank's."""


@dataclass(frozen=True)
class State:
    """What a station delivers and draws while exactly these pumps run."""

    pumps: frozenset[str]
    flow_m3h: float
    power_kw: float
    speeds: frozenset[tuple[str, float]] = frozenset()
    """The speeds of the pumps that run below their full speed."""

    @cached_property
    def settings(self) -> dict[str, float]:
        return dict.fromkeys(self.pumps, 1.0) | dict(self.speeds)

    def speed_gap(self, settings: Mapping[str, float]) -> float:
        """The largest difference from these speeds. A pump that is off counts as at full speed."""
        gaps = (abs((settings.get(pump) or 1.0) - own) for pump, own in self.settings.items())
        return max(gaps, default=0.0)


IDLE = State(frozenset(), 0.0, 0.0)


@dataclass(frozen=True)
class Group:
    """Pumps that affect each other, with their allowed states; the first state is `IDLE`."""

    states: tuple[State, ...]

    @classmethod
    def of_unknown_duty(cls, pump: str) -> "Group":
        """For a pump whose flow and power only a hydraulic model can tell."""
        return cls((IDLE, State(frozenset([pump]), np.nan, np.nan)))

    @cached_property
    def pumps(self) -> tuple[str, ...]:
        return tuple(sorted({pump for state in self.states for pump in state.pumps}))

    @cached_property
    def by_pumps(self) -> dict[frozenset[str], list[State]]:
        """The states of each combination, the slowest first. Only drives give it several."""
        found: dict[frozenset[str], list[State]] = {}
        for state in sorted(self.states, key=lambda state: sum(state.settings.values())):
            found.setdefault(state.pumps, []).append(state)
        return found

    @cached_property
    def has_drives(self) -> bool:
        return any(state.speeds for state in self.states)

    def state_of(self, running: Set[str], settings: Mapping[str, float] | None = None) -> State:
        """The state with these pumps running; for an unlisted combination, its largest part.

        Without `settings` it is the fastest. Between two listed speeds it is interpolated.
        """
        if not (listed := self.by_pumps.get(frozenset(running).intersection(self.pumps))):
            parts = (state for state in self.states if state.pumps <= running)
            listed = self.by_pumps[max(parts, key=lambda s: (len(s.pumps), s.flow_m3h)).pumps]
        if len(listed) == 1 or not settings:
            return listed[-1]
        nearest = min(listed, key=lambda state: state.speed_gap(settings))
        if nearest.speed_gap(settings) <= SPEED_TOLERANCE:
            return nearest
        speeds = {pump: settings.get(pump) or 1.0 for pump in nearest.pumps}
        totals = [sum(state.settings.values()) for state in listed]
        flow_m3h, power_kw = (
            float(np.interp(sum(speeds.values()), totals, figures))
            for figures in ([s.flow_m3h for s in listed], [s.power_kw for s in listed])
        )
        return State(nearest.pumps, flow_m3h, power_kw, frozenset(speeds.items()))

    def at(self, settings: Mapping[str, float]) -> "Group":
        """With one state for each combination: the nearest to these speeds."""
        if not self.has_drives:
            return self
        own = self.by_pumps.values()
        return Group(tuple(min(states, key=lambda s: s.speed_gap(settings)) for states in own))

    def settings_of(self, states: Sequence[State]) -> Floats:
        """[state, pump]"""
        return np.array([[state.settings.get(p, 0.0) for p in self.pumps] for state in states])

    def states_with(self, held: Mapping[str, float]) -> list[State]:
        """The states that leave held pumps as they are. If none does, those held on run alone."""
        on = frozenset(pump for pump in self.pumps if held.get(pump))
        states = [state for state in self.states if state.pumps & held.keys() == on]
        if on and self.has_drives:
            gaps = {s: s.speed_gap(s.settings | dict(held)) for s in states}
            least = {s.pumps: min(gaps[other] for other in self.by_pumps[s.pumps]) for s in states}
            states = [state for state in states if gaps[state] == least[state.pumps]]
        return states or [replace(self.state_of(on), pumps=on)]


@dataclass(frozen=True)
class Stage:
    """A step of a station's own level control, which follows the tank that the station feeds."""

    turns: tuple[State, ...]
    """The states that take turns, from one start of the stage to the next."""
    levels_m3: tuple[float, float]
    """The volume below which the stage starts, and that above which it stops."""
    periods: tuple[tuple[Window, tuple[float, float]], ...]
    """Other levels by time; the first window that applies counts."""
    calendar: Calendar


@dataclass(frozen=True)
class Station:
    """Pumps on one meter that move water from a zone or source into a zone."""

    name: str
    draws_from: str | None
    feeds: str
    groups: tuple[Group, ...]
    start_cost: float = 0.0
    min_speed: float = 1.0
    """As a share of `full_speed`. Below 1 for pumps with a variable-speed drive."""
    min_run_s: int = 0
    min_rest_s: int = 0
    of_valves: bool = False
    """Its "pumps" are transfer valves, which use no power and do not wear."""
    full_speed: float = 1.0
    """The fastest that a model's pump runs, relative to the speed of its curve."""
    boosts: bool = False
    """A model's pump whose water can reach no storage, so its flow is whatever customers draw."""
    change_limits: tuple[tuple[int, int], ...] = ()
    """Each is a span in seconds, and how often it may change its rate in any such span."""
    stages: tuple[Stage, ...] = field(default=(), compare=False)
    """Today's control, where it is known. Plans do not depend on it."""

    @cached_property
    def pumps(self) -> tuple[str, ...]:
        return tuple(pump for group in self.groups for pump in group.pumps)

    @cached_property
    def has_drives(self) -> bool:
        """Whether its tables list several speeds. On a model, `min_speed` tells that."""
        return any(group.has_drives for group in self.groups)

    def state_of(self, running: Set[str], settings: Mapping[str, float] | None = None) -> State:
        """The state of all groups together. Pumps in an unlisted combination are left out."""
        own = frozenset(running).intersection(self.pumps)
        if settings and self.has_drives:
            return _together([group.state_of(own, settings) for group in self.groups])
        if own not in self._met:
            self._met[own] = _together([group.state_of(own) for group in self.groups])
        return self._met[own]

    def settings_for(self, running: Set[str], flow_m3h: float) -> dict[str, float]:
        """Under flow control, the settings of the running pumps' state nearest to this flow."""
        listed = self.groups[0].by_pumps.get(frozenset(running).intersection(self.pumps), [IDLE])
        return min(listed, key=lambda state: abs(state.flow_m3h - flow_m3h)).settings

    def at(self, settings: Mapping[str, float]) -> "Station":
        """The station with its drives fixed at the listed speeds that are nearest to these."""
        if not self.has_drives:
            return self
        return replace(self, groups=tuple(group.at(settings) for group in self.groups))

    @cached_property
    def _met(self) -> dict[frozenset[str], State]:
        """The states that have been asked for: a daemon asks for the same few at every reading."""
        return {}

    def allows(self, running: Set[str]) -> bool:
        return self.state_of(running).pumps == running & set(self.pumps)

    @cached_property
    def capacity_m3h(self) -> float:
        return float(sum(np.max([s.flow_m3h for s in group.states]) for group in self.groups))


def _together(states: Sequence[State]) -> State:
    return State(
        frozenset().union(*(state.pumps for state in states)),
        sum(state.flow_m3h for state in states),
        sum(state.power_kw for state in states),
        frozenset().union(*(state.speeds for state in states)),
    )


@dataclass(frozen=True)
class Plant:
    """Arrays over tanks, stations, sources or pumps follow the order given here."""

    tanks: tuple[Tank, ...]
    stations: tuple[Station, ...]
    sources: tuple[Source, ...] = ()
    valves: tuple[str, ...] = ()
    """Valves and pipes that a schedule opens and closes."""
    shared_zones: tuple[Zone, ...] | None = None
    """By default each tank has a zone of its own."""
    direct_zones: tuple[DirectZone, ...] = ()

    @cached_property
    def zones(self) -> tuple[Zone, ...]:
        if self.shared_zones is None:
            return tuple(Zone(tank.name, (tank.name,)) for tank in self.tanks)
        return self.shared_zones

    @cached_property
    def zone_names(self) -> tuple[str, ...]:
        return tuple(zone.name for zone in self.zones)

    @cached_property
    def zone_of_tanks(self) -> Floats:
        """[tank, zone]: 1 for the zone that a tank stands in."""
        rows = [[name in zone.tanks for zone in self.zones] for name in self.tank_names]
        return np.array(rows, dtype=float)

    @cached_property
    def links(self) -> tuple[str, ...]:
        return self.pumps + self.valves

    @cached_property
    def tank_names(self) -> tuple[str, ...]:
        return tuple(tank.name for tank in self.tanks)

    @cached_property
    def pumps(self) -> tuple[str, ...]:
        return tuple(pump for station in self.stations for pump in station.pumps)

    @cached_property
    def groups(self) -> tuple[Group, ...]:
        return tuple(group for station in self.stations for group in station.groups)

    @cached_property
    def start_costs(self) -> Floats:
        """By pump."""
        return np.array([s.start_cost for s in self.stations for _ in s.pumps], dtype=float)

    @cached_property
    def min_run_s(self) -> Ints:
        """By pump, like `min_rest_s`."""
        return np.array([s.min_run_s for s in self.stations for _ in s.pumps], dtype=int)

    @cached_property
    def min_rest_s(self) -> Ints:
        return np.array([s.min_rest_s for s in self.stations for _ in s.pumps], dtype=int)

    @cached_property
    def min_down_up_s(self) -> Ints:
        """[(rest, run), pump], so that whether a pump runs picks its row."""
        return np.array([self.min_rest_s, self.min_run_s])

    @cached_property
    def min_m3(self) -> Floats:
        return np.array([tank.min_m3 for tank in self.tanks], dtype=float)

    @cached_property
    def empty_m3(self) -> Floats:
        """Where a tank on tables is empty. A volume from some datum may have a minimum below 0."""
        return np.minimum(self.min_m3, 0)

    @cached_property
    def max_m3(self) -> Floats:
        return np.array([tank.max_m3 for tank in self.tanks], dtype=float)

    @cached_property
    def band_m3(self) -> Floats:
        return self.max_m3 - self.min_m3

    @cached_property
    def flow_weights(self) -> Floats:
        return np.array([tank.flow_weight for tank in self.tanks], dtype=float)

    @cached_property
    def max_source_m3h(self) -> Floats:
        return np.array([source.max_flow_m3h for source in self.sources], dtype=float)

    @cached_property
    def into_zones(self) -> Floats:
        """[station, zone]: 1 for the zone that a station feeds, -1 for the one it draws from."""
        passed_on = [[z.tank == name for name in self.zone_names] for z in self.direct_zones]
        onward = np.reshape(passed_on, (-1, len(self.zones)))
        return np.asarray(self._into(self.zone_names) + self.into_direct @ onward)

    @cached_property
    def zone_stations(self) -> list[list[tuple[Station, float]]]:
        """By zone: each station that feeds it (1) or draws from it (-1)."""
        return [
            [(station, sign) for station, sign in zip(self.stations, signs, strict=True) if sign]
            for signs in self.into_zones.T.tolist()
        ]

    @cached_property
    def into_direct(self) -> Floats:
        """[station, direct zone]: 1 for the zone that a station feeds, -1 for that it draws
        from."""
        return self._into([zone.name for zone in self.direct_zones])

    def _into(self, names: Sequence[str]) -> Floats:
        rows = [
            [(s.feeds == name) - (s.draws_from == name) for name in names] for s in self.stations
        ]
        return np.array(rows, dtype=float)

    @cached_property
    def transfer_valves(self) -> frozenset[str]:
        return frozenset(valve for s in self.stations if s.of_valves for valve in s.pumps)

    @cached_property
    def from_sources(self) -> Floats:
        """[station, source]: 1 for the source that a station draws from."""
        rows = [[s.draws_from == source.name for source in self.sources] for s in self.stations]
        return np.array(rows, dtype=float)

    @cached_property
    def water_per_m3(self) -> Floats:
        """By station, what its source charges."""
        return np.asarray(self.from_sources @ [source.cost_per_m3 for source in self.sources])

    @cached_property
    def has_drives(self) -> bool:
        return any(station.has_drives for station in self.stations)

    def at(self, settings: Mapping[str, float]) -> "Plant":
        if not self.has_drives:
            return self
        return replace(self, stations=tuple(station.at(settings) for station in self.stations))

    def has_customers(self, demand: Floats) -> Bools:
        """By tank: whether customers draw on it, from the demand [time, zone]."""
        drawn = self.zone_of_tanks @ demand.sum(axis=0) > 0
        return np.asarray(drawn & [not tank.feeds_only for tank in self.tanks])

    def per_tank(self, by_name: Mapping[str, float]) -> Floats:
        return np.array([by_name[name] for name in self.tank_names], dtype=float)
