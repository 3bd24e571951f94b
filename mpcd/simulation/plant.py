"""A simulated plant, which moves on to the clock's time whenever it is looked at."""

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from datetime import datetime

import numpy as np

from mpcd.control.clock import Clock
from mpcd.control.supervisor import plc_timeout_s
from mpcd.readings import LevelMoves, Reading
from mpcd.simulation.level_plc import LevelPlc
from mpcd.site.level_setpoints import Levels, SetpointLimits
from mpcd_models import mass_balance
from mpcd_models.planners.level_control import SCAN_S, LevelControl
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Floats
from mpcd_models.schedule import Schedule, running
from mpcd_models.stages import stage_levels
from mpcd_models.trajectory import Trajectory

Present = tuple[Floats, Floats, Sequence[float]]
"""Volumes by tank, flows by station and settings by link."""


class SimulatedPlant(ABC):
    """A plant and its PLC, which follows the setpoints while it is enabled and the heartbeat
    advances, and otherwise runs local control. With a `level_plc`, that alone runs the pumps."""

    def __init__(self, problem: Problem, clock: Clock, sample_s: float) -> None:
        self.problem, self._clock, self._start_s = problem, clock, clock.elapsed_s()
        self._timeout_s = plc_timeout_s(sample_s)
        self._remote_until_s: int | None = None
        self.enabled, self.heartbeat = True, 0
        self.setpoints = dict.fromkeys(problem.plant.links, 0.0)
        self.advice = dict(self.setpoints)
        self.unavailable: dict[str, str] = {}
        self._held: dict[str, float] = {}
        self.level_plc: LevelPlc | None = None
        self._scanned_s = 0
        self.found_running: frozenset[str] | None = None
        """The pumps that were running at the first reading, since an unknown time."""

    @abstractmethod
    def _advance(self, until_s: int) -> None: ...

    @abstractmethod
    def _present(self) -> Present: ...

    @abstractmethod
    def _follow(self, settings: Mapping[str, float]) -> None: ...

    @abstractmethod
    def _go_local(self) -> None: ...

    @abstractmethod
    def _result(self) -> tuple[Schedule, Trajectory]: ...

    @abstractmethod
    def close(self) -> None: ...

    def _catch_up(self) -> int:
        now_s = int(self._clock.elapsed_s() - self._start_s)
        if self._remote_until_s is not None and self._remote_until_s < now_s:
            self._advance(self._remote_until_s)
            self._drop_out()
        while self.level_plc and self._scanned_s + SCAN_S <= now_s:
            self._scanned_s += SCAN_S
            self._advance(self._scanned_s)
            self._scan_levels(self.level_plc)
        self._advance(now_s)
        return now_s

    def _scan_levels(self, plc: LevelPlc) -> None:
        volumes_m3 = zip(self.problem.plant.tank_names, self._present()[0].tolist(), strict=True)
        self.setpoints |= plc.scan(dict(volumes_m3), self._held)
        self._follow(self.setpoints | self._held)

    def steer_by(self, limits: Mapping[str, SetpointLimits]) -> None:
        """Let a PLC with these level setpoints run the pumps, in place of local control."""
        if limits:
            self.level_plc = LevelPlc(self.problem.plant, limits)
            self._follow(self.setpoints)

    def move_levels(self, moves: LevelMoves) -> None:
        assert self.level_plc
        self._catch_up()
        self.level_plc.move(moves)
        self._scan_levels(self.level_plc)

    def _drop_out(self) -> None:
        if self._remote_until_s is not None:
            self._remote_until_s = None
            self._go_local()

    def reading(self) -> Reading:
        self._catch_up()
        plant, (volume_m3, flow_m3h, settings) = self.problem.plant, self._present()
        by_link = dict(zip(plant.links, settings, strict=True))
        if self.found_running is None:
            self.found_running = running(by_link)
        return Reading(
            self._clock.now(),
            dict(zip(plant.tank_names, volume_m3.tolist(), strict=True)),
            dict(zip((s.name for s in plant.stations), flow_m3h.tolist(), strict=True)),
            by_link,
            self.enabled,
            dict(self.unavailable),
            level_setpoints=dict(self.level_plc.levels) if self.level_plc else {},
            heartbeat=None if self.level_plc else self.heartbeat,
            commands={} if self.level_plc else {k: bool(s) for k, s in self.setpoints.items()},
        )

    @property
    def remote(self) -> bool:
        self._catch_up()
        return self._remote_until_s is not None

    def demand_m3h(self) -> Floats:
        """By zone."""
        return self.problem.demand_m3h.at(self._catch_up() % self.problem.duration_s)

    def power_kw(self) -> dict[str, float]:
        """By station."""
        self._catch_up()
        settings = dict(zip(self.problem.plant.links, self._present()[2], strict=True))
        stations = self.problem.plant.stations
        return {s.name: s.state_of(running(settings), settings).power_kw for s in stations}

    def other_kw(self, meter: str) -> float:
        """Other load less generation."""
        second = self._catch_up() % self.problem.duration_s
        others = (m.other for m in self.problem.meters if m.name == meter and m.other)
        return sum(float(other.net_kw.at(second)[0]) for other in others)

    def command(self, settings: Mapping[str, float]) -> None:
        self._catch_up()
        self.setpoints |= settings
        if self._remote_until_s is not None:
            self._follow(self.setpoints | self._held)

    def hold(self, link: str, setting: float, why: str | None) -> None:
        """Make a link obey neither the daemon nor the PLC. Without `why`, no tag says so."""
        self._catch_up()
        self._held[link] = setting
        self.unavailable |= {link: why} if why else {}
        self._holds_changed()

    def release(self, link: str) -> None:
        """Put a held link back in auto, where it carries on as it is until told otherwise."""
        self._catch_up()
        setting = self._held.pop(link)
        if self.unavailable.pop(link, None):
            self.setpoints[link] = setting
        self._holds_changed()

    def _holds_changed(self) -> None:
        if self.level_plc:
            self._scan_levels(self.level_plc)
        elif self._remote_until_s is None:
            self._go_local()
        else:
            self._follow(self.setpoints | self._held)

    def set_enabled(self, enabled: bool) -> None:
        self._catch_up()
        self.enabled = enabled
        if not enabled:
            self._drop_out()

    def set_heartbeat(self, count: int) -> None:
        now_s, changed, self.heartbeat = self._catch_up(), count != self.heartbeat, count
        if not count:
            self._drop_out()
        elif changed and self.enabled and not self.level_plc:
            self._remote_until_s = now_s + self._timeout_s
            self._follow(self.setpoints | self._held)

    def operation(self) -> tuple[Schedule, Trajectory]:
        """What the pumps have done by the problem's end, and what came of it."""
        self._catch_up()
        return self._result()

    async def read(self, now: datetime) -> Reading:
        return self.reading()

    async def write(self, settings: Mapping[str, float]) -> dict[str, str]:
        self.command(settings)
        return {}

    async def read_levels(self) -> dict[str, Levels]:
        return dict(self.level_plc.levels) if self.level_plc else {}

    async def write_levels(self, moves: LevelMoves) -> dict[str, str]:
        self.move_levels(moves)
        return {}

    async def advise(self, settings: Mapping[str, float]) -> dict[str, str]:
        self.advice |= settings
        return {}

    async def beat(self, count: int) -> str | None:
        self.set_heartbeat(count)
        return None


class TablePlant(SimulatedPlant):
    """A plant with tables of states. Local control is level control, and the demand repeats."""

    def __init__(self, problem: Problem, clock: Clock, sample_s: float) -> None:
        super().__init__(problem, clock, sample_s)
        self._plant, self._second, self._volume_m3 = problem.plant, 0, problem.initial_m3
        self._own_levels = stage_levels(problem)
        self._level_control: LevelControl | None
        self._level_control = LevelControl(problem.plant, own_levels=self._own_levels)
        self._settings = dict.fromkeys(problem.plant.pumps, 0.0)
        self._flow_m3h = np.zeros(len(problem.plant.stations))
        self._demand_edges_s: list[int] = problem.demand_m3h.edges_s[1:-1].tolist()
        self._switches: dict[int, dict[str, float]] = {}
        self.unserved_m3: Floats = np.zeros(len(problem.plant.tanks))
        """By tank, so far."""

    def close(self) -> None:
        self._switches.clear()

    def live_through(self, problem: Problem) -> None:
        """From now on, use this problem's demand and cells."""
        self._catch_up()
        self.problem, self._demand_edges_s = problem, problem.demand_m3h.edges_s[1:-1].tolist()

    def _set(self, settings: Mapping[str, float]) -> None:
        if changes := {p: s for p, s in settings.items() if s != self._settings[p]}:
            self._settings |= changes
            self._switches.setdefault(self._second, {}).update(changes)
            on, stations = running(self._settings), self._plant.stations
            self._flow_m3h = np.array([s.state_of(on, self._settings).flow_m3h for s in stations])

    def _advance(self, until_s: int) -> None:
        while self._second < until_s:
            if self._level_control and self._second % SCAN_S == 0:
                now_s = np.array([self._second % self.problem.duration_s])
                direct_m3h = self.problem.direct_m3h(now_s)[0]
                wanted = self._level_control.decide(int(now_s[0]), self._volume_m3, direct_m3h)
                self._set({pump: wanted.get(pump, 0.0) for pump in self._settings})
            span_s = min(until_s - self._second, SCAN_S - self._second % SCAN_S)
            since_s, demand = self._second % self.problem.duration_s, self.problem.demand_m3h
            row = bisect_right(self._demand_edges_s, since_s)
            if row < len(self._demand_edges_s):
                span_s = min(span_s, self._demand_edges_s[row] - since_s)
            hours = span_s / HOUR_S / self.problem.area_at(self._second)
            self._volume_m3, _, unserved_m3h = mass_balance.stepped(
                self._plant, self._volume_m3, self._flow_m3h, demand.values[row], hours
            )
            self.unserved_m3 += unserved_m3h * span_s / HOUR_S
            self._second += span_s

    def _present(self) -> Present:
        return self._volume_m3, self._flow_m3h, list(self._settings.values())

    def _follow(self, settings: Mapping[str, float]) -> None:
        self._level_control = None
        self._set(settings)

    def _go_local(self) -> None:
        self._set(self._held)
        on = running(self._settings)
        self._level_control = LevelControl(self._plant, on, self._held, self._own_levels)

    def _result(self) -> tuple[Schedule, Trajectory]:
        schedule = Schedule.from_switches(self._plant.pumps, self._switches, self._second)
        return schedule, mass_balance.simulate(self.problem, schedule)
