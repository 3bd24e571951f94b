"""A simulated plant with faulty sensors, which judges every command by its own true state.

It shares nothing with the daemon's guard. The soak and the fault tests both use it.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from mpcd.clock import Clock
from mpcd.readings import Reading
from mpcd.simulation.plant import TablePlant
from mpcd.site.site import Site
from mpcd_models.plant import Station
from mpcd_models.problem import Problem
from mpcd_models.profile import DAY_S
from mpcd_models.schedule import running

NEAR_A_LIMIT = 0.15
"""Of the band. Here a pump may be stopped inside its minimum run time."""


class AuditedPlant(TablePlant):
    def __init__(self, site: Site, problem: Problem, clock: Clock) -> None:
        super().__init__(problem, clock, site.control.sample)
        self._control = site.control
        self._switched_s = dict.fromkeys(problem.plant.pumps, -DAY_S)
        self._starts_s: dict[str, list[int]] = {pump: [] for pump in problem.plant.pumps}
        self.sensors: dict[str, Callable[[float], float]] = {}
        """By tank: what its sensor shows for a true volume."""
        self.forbidden: list[str] = []

    def true_m3(self, tank: str) -> float:
        return super().reading().volume_m3[tank]

    def reading(self) -> Reading:
        true = super().reading()
        shown = {tank: show(true.volume_m3[tank]) for tank, show in self.sensors.items()}
        return replace(true, volume_m3=true.volume_m3 | shown)

    def _note(self, broken: bool, what: str) -> None:
        if broken:
            self.forbidden.append(f"{self._clock.now():%F %T}: {what}")

    def command(self, settings: Mapping[str, float]) -> None:
        self._note(not self.enabled, "a setpoint while the enable tag is off")
        for pump in settings.keys() & self.unavailable.keys():
            self._note(True, f"a setpoint for {pump}, which {self.unavailable[pump]}")
        super().command(settings)

    def _follow(self, settings: Mapping[str, float]) -> None:
        for station in self._plant.stations:
            for pump in set(station.pumps) - self._held.keys():
                if settings[pump] > self._settings[pump]:
                    self._audit_start(station, pump)
                elif settings[pump] < self._settings[pump]:
                    run_s = self._second - self._switched_s[pump]
                    early = run_s < station.min_run_s and not self._near_a_limit(station)
                    self._note(early, f"{pump} stopped after {run_s} s")
        super()._follow(settings)

    def _audit_start(self, station: Station, pump: str) -> None:
        control, rest_s = self._control, self._second - self._switched_s[pump]
        self._note(rest_s < station.min_rest_s, f"{pump} started after a rest of {rest_s} s")
        last_s = max((s for starts_s in self._starts_s.values() for s in starts_s), default=-DAY_S)
        self._note(self._second - last_s < control.stagger, f"{pump} started on another's heels")
        today_s = [s for s in self._starts_s[pump] if s > self._second - DAY_S]
        self._starts_s[pump] = [*today_s, self._second]
        if control.max_starts is not None:
            self._note(len(today_s) >= control.max_starts, f"{pump} started too often")
        fed, drawn = self._fills(station)
        self._note(fed >= 1, f"{pump} started into a full tank")
        self._note(drawn <= 0, f"{pump} started on an empty tank")

    def _fills(self, station: Station) -> tuple[float, float]:
        """Of the tanks on either side."""
        plant = self._plant
        shares = (self._volume_m3 - plant.min_m3) / plant.band_m3
        fills: dict[str | None, float] = dict(zip(plant.tank_names, shares.tolist(), strict=True))
        return fills[station.feeds], fills.get(station.draws_from, np.inf)

    def _near_a_limit(self, station: Station) -> bool:
        fed, drawn = self._fills(station)
        return fed > 1 - NEAR_A_LIMIT or drawn < NEAR_A_LIMIT

    def _set(self, settings: Mapping[str, float]) -> None:
        for pump, setting in settings.items():
            if setting != self._settings[pump]:
                self._switched_s[pump] = self._second
        super()._set(settings)

    def _advance(self, until_s: int) -> None:
        if until_s > self._second and not self._level_control:
            for station in self._plant.stations:
                unlisted = not station.allows(running(self._settings))
                self._note(unlisted, f"{station.name} ran an unlisted combination")
        super()._advance(until_s)
