"""The demand that the estimator expects at each row of the records, learnt from the days before."""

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
"""How many days are remembered, how many like days give the median, and how many come first."""


class UsualDemand:
    """Each zone's median demand by hour of the day, for working days and for other days.

    A draw that was seen at that hour in the last two weeks is no burst, even if it is rare.
    """

    def __init__(self, site: Site) -> None:
        self._plant, self._calendar = site.plant, site.calendar
        self._guess_m3h = site.typical_demand_m3h
        self._seen = [deque[tuple[bool, Floats]](maxlen=KEPT_DAYS) for _ in range(24)]
        """By hour of the day: whether each day was a working one, and its demand by zone."""
        self._usual_m3h = np.tile(self._guess_m3h, (24, 1))
        self._rows: list[Floats] = []
        self._hour, self._of_day, self._working, self._now = -1, 0, True, list[Demand]()

    def at(self, second: float) -> list[Demand]:
        """By zone, for a time in seconds since 1970. Calls must come in order of time."""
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
        every = [m3h for _, m3h in seen]
        alike = [m3h for working, m3h in seen if working == self._working]
        usual_m3h = float(np.median((alike or every or [self._guess_m3h[z]])[-USUAL_DAYS:]))
        self._usual_m3h[self._of_day, z] = usual_m3h
        mean_m3h = float(np.abs(self._usual_m3h[:, z]).mean())
        rare_m3h = max(every, default=0) - usual_m3h
        rare_m3h *= rare_m3h > BURST_SLACK * (abs(usual_m3h) + mean_m3h) / 2
        cold = len(every) < WARM_DAYS or (self._working and not alike)
        return Demand(usual_m3h, mean_m3h, cold, rare_m3h)

    def learn(self, estimate: Estimate) -> None:
        """Adds one row's demand, by mass balance. A level that is in doubt gives none."""
        misread = {s.zone for s in estimate.suspects if s.fault is not Fault.BURST}
        risen_m3h = np.full(len(self._plant.tanks), np.nan)
        for k, name in enumerate(self._plant.tank_names):
            tank = None if name in misread else estimate.tanks.get(name)
            if tank and tank.measured_m3 is not None and tank.still_since_s is None:
                risen_m3h[k] = tank.net_m3h
        flow_m3h = [estimate.flow_m3h.get(s.name, math.nan) for s in self._plant.stations]
        self._rows.append(mass_balance.demand(self._plant, np.array(flow_m3h), risen_m3h))
