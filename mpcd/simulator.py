"""A simulated plant."""

from collections.abc import Mapping
from datetime import datetime

import numpy as np

from mpcd.clock import Clock
from mpcd.readings import Reading
from mpcd.site.site import Site
from mpcd_models.planners.level_control import SCAN_S, LevelControl
from mpcd_models.profile import HOUR_S, Profile
from mpcd_models.schedule import Schedule, running


class SimulatedPlant:
    """Moves on to the clock's time whenever it is looked at.

    Level control runs the pumps until the first setpoint arrives. Demand repeats at its end.
    """

    def __init__(self, site: Site, demand_m3h: Profile, clock: Clock) -> None:
        self._plant, self._demand_m3h, self._clock = site.plant, demand_m3h, clock
        self._start, self._second = clock.now(), 0
        self._volume_m3 = site.marks_m3("initial")
        self._level_control: LevelControl | None = LevelControl(site.plant)
        self._settings = dict.fromkeys(site.plant.pumps, 0.0)
        self._flow_m3h = np.zeros(len(site.plant.stations))
        self._switches: dict[int, dict[str, float]] = {}

    def _set(self, settings: Mapping[str, float]) -> None:
        if changes := {p: s for p, s in settings.items() if s != self._settings[p]}:
            self._settings |= changes
            self._switches.setdefault(self._second, {}).update(changes)
            on = running(self._settings)
            self._flow_m3h = np.array([s.state_of(on).flow_m3h for s in self._plant.stations])

    def _advance(self) -> None:
        now_s = int((self._clock.now() - self._start).total_seconds())
        while self._second < now_s:
            if self._level_control and self._second % SCAN_S == 0:
                wanted = self._level_control.decide(self._volume_m3)
                self._set({pump: float(pump in wanted) for pump in self._settings})
            span_s = min(now_s - self._second, SCAN_S - self._second % SCAN_S)
            since_s = self._second % self._demand_m3h.edges_s[-1]
            demand_m3h = self._demand_m3h.mean_over(np.array([since_s, since_s + span_s]))[0]
            net_m3h = self._flow_m3h @ self._plant.into_tanks - demand_m3h
            self._volume_m3 = self._volume_m3 + net_m3h * span_s / HOUR_S
            self._second += span_s

    def reading(self) -> Reading:
        self._advance()
        stations = [station.name for station in self._plant.stations]
        return Reading(
            self._clock.now(),
            dict(zip(self._plant.tank_names, self._volume_m3.tolist(), strict=True)),
            dict(zip(stations, self._flow_m3h.tolist(), strict=True)),
            dict(self._settings),
        )

    def command(self, settings: Mapping[str, float]) -> None:
        self._advance()
        self._level_control = None
        self._set(settings)

    async def read(self, now: datetime) -> Reading:
        return self.reading()

    async def write(self, settings: Mapping[str, float]) -> dict[str, str]:
        self.command(settings)
        return {}

    def operation(self) -> Schedule:
        """What the pumps have done so far."""
        self._advance()
        return Schedule.from_switches(self._plant.pumps, self._switches, self._second)
