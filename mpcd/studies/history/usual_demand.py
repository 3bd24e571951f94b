"""The demand that a row of the records is judged against, from the days before it."""

import math
from collections import deque
from datetime import datetime

import numpy as np

from mpcd.site.site import Site
from mpcd_models import mass_balance
from mpcd_models.estimation.estimator import Estimate
from mpcd_models.estimation.faults import Fault
from mpcd_models.estimation.outflow import BURST_SLACK, Demand
from mpcd_models.profile import HOUR_S, Floats

KEPT_DAYS, USUAL_DAYS, WARM_DAYS = 14, 5, 2
"""Days that are remembered, those of one kind that make the usual, and those needed at first."""


class UsualDemand:
    """By hour of the day, on working days and on the others.

    A draw that was seen at that hour in the last two weeks is not unusual, even if it is rare.
    """

    def __init__(self, site: Site) -> None:
        self._plant, self._calendar, self._guess_m3h = (
            site.plant,
            site.calendar,
            site.typical_demand_m3h,
        )
        self._seen = [deque[tuple[bool, Floats]](maxlen=KEPT_DAYS) for _ in range(24)]
        """By hour of the day: whether each day was a working one, and its demand by zone."""
        self._usual_m3h = np.tile(self._guess_m3h, (24, 1))
        self._rows: list[Floats] = []
        self._hour, self._of_day, self._working, self._now = -1, 0, True, list[Demand]()

    def at(self, second: float) -> list[Demand]:
        if (hour := int(second // HOUR_S)) != self._hour:
            if self._rows:
                rows = np.ma.masked_invalid(self._rows)
                self._seen[self._of_day].append((self._working, rows.mean(axis=0).filled(np.nan)))
            local = datetime.fromtimestamp(second, self._calendar.zone)
            self._working = local.weekday() < 5 and local.date() not in self._calendar.holidays
            self._hour, self._of_day, self._rows = hour, local.hour, []
            self._now = [self._demand(z) for z in range(len(self._guess_m3h))]
        return self._now

    def _demand(self, z: int) -> Demand:
        seen = [(kind, float(m3h[z])) for kind, m3h in self._seen[self._of_day] if m3h[z] == m3h[z]]
        every, alike = (
            [m3h for _, m3h in seen],
            [m3h for kind, m3h in seen if kind == self._working],
        )
        usual_m3h = float(np.median((alike or every or [self._guess_m3h[z]])[-USUAL_DAYS:]))
        self._usual_m3h[self._of_day, z] = usual_m3h
        mean_m3h = float(np.abs(self._usual_m3h[:, z]).mean())
        rare_m3h = max(every, default=0) - usual_m3h
        rare_m3h *= rare_m3h > BURST_SLACK * (abs(usual_m3h) + mean_m3h) / 2
        cold = len(every) < WARM_DAYS or (self._working and not alike)
        return Demand(usual_m3h, mean_m3h, cold, rare_m3h)

    def learn(self, estimate: Estimate) -> None:
        misread = {s.zone for s in estimate.suspects if s.fault is not Fault.BURST}
        tanks = (
            None if name in misread else estimate.tanks.get(name) for name in self._plant.tank_names
        )
        risen_m3h = [
            tank.net_m3h
            if tank and tank.measured_m3 is not None and tank.still_since_s is None
            else math.nan
            for tank in tanks
        ]
        flow_m3h = [estimate.flow_m3h.get(s.name, math.nan) for s in self._plant.stations]
        self._rows.append(mass_balance.demand(self._plant, np.array(flow_m3h), np.array(risen_m3h)))
