"""A loaded site, and the problems that it poses."""

import os
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mpcd.site.opcua import OpcUaSection
from mpcd.site.schema import ControlSection, SiteFile
from mpcd_models.calendar import Calendar
from mpcd_models.errors import InputError
from mpcd_models.plant import Plant
from mpcd_models.problem import Problem, Rules
from mpcd_models.profile import Floats, Profile
from mpcd_models.tariff import Tariff, price_profile

GUESSED_LOAD = 0.4
"""Share of a tank's spare pump capacity that is taken as its demand when nothing is known."""


@dataclass(frozen=True)
class Site:
    path: Path
    file: SiteFile

    @property
    def name(self) -> str:
        return self.file.site.name

    @property
    def plant(self) -> Plant:
        return self.file.plant

    @property
    def calendar(self) -> Calendar:
        return self.file.site.calendar

    @property
    def control(self) -> ControlSection:
        return self.file.control

    @property
    def step_s(self) -> int:
        return int(self.control.step)

    @property
    def opcua(self) -> OpcUaSection:
        if not self.file.opcua:
            mend = "add the endpoint and tags; `mpcd init` writes an example"
            raise InputError(f"{self.path}: opcua: missing; {mend}")
        return self.file.opcua

    @property
    def journal_path(self) -> Path:
        """A relative path starts in systemd's state directory if there is one."""
        folder = os.environ.get("STATE_DIRECTORY", "").partition(":")[0] or self.path.parent
        return Path(folder) / (self.file.journal.path or f"{self.path.stem}.sqlite")

    def with_sections(self, **sections: Any) -> "Site":
        return replace(self, file=self.file.model_copy(update=sections))

    def with_control(self, **changes: Any) -> "Site":
        return self.with_sections(control=self.control.model_copy(update=changes))

    def marks_m3(self, mark: str) -> Floats:
        """Each tank's "initial" or "target" volume."""
        return np.array([tank.mark_m3(mark) for tank in self.file.tanks.values()])

    @cached_property
    def typical_demand_m3h(self) -> Floats:
        capacity_m3h = np.array([station.capacity_m3h for station in self.plant.stations])
        guess_m3h = GUESSED_LOAD * np.maximum(capacity_m3h @ self.plant.into_tanks, 0)
        given = [tank.typical_demand for tank in self.file.tanks.values()]
        return np.array([a if a is not None else b for a, b in zip(given, guess_m3h, strict=True)])

    @cached_property
    def _tariffs(self) -> list[Tariff]:
        tariffs = {name: section.build() for name, section in self.file.tariffs.items()}
        return [tariffs[s.tariff or next(iter(tariffs))] for s in self.file.stations.values()]

    def problem(self, start: datetime, duration_s: int, demand_m3h: Profile) -> Problem:
        """With demand taken as certain: no margin, and an end no lower than the start."""
        initial_m3, control = self.marks_m3("initial"), self.control
        return Problem(
            plant=self.plant,
            start=start,
            edges_s=self.calendar.step_edges(start, self.step_s, duration_s),
            demand_m3h=demand_m3h,
            prices=price_profile(self._tariffs, self.calendar, start, duration_s),
            initial_m3=initial_m3,
            end_m3=np.minimum(initial_m3, self.plant.max_m3),
            margin_m3=np.zeros_like(initial_m3),
            rules=Rules(control.max_starts, int(control.grid), control.never_full),
        )
