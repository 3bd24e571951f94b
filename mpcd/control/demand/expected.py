"""The last forecast, as the demand to judge readings by. Times are the clock's `elapsed_s`."""

from collections.abc import Sequence
from datetime import datetime

from mpcd.site.site import Site
from mpcd_models.estimation.outflow import Demand
from mpcd_models.forecast import Forecast
from mpcd_models.profile import DAY_S, HOUR_S


class ExpectedDemand:
    def __init__(self, site: Site) -> None:
        self._site, self._origin_s = site, 0.0
        self._steps: list[list[Demand]] = []
        """[step][zone]"""

    def follow(self, forecasts: Sequence[Forecast], origin_s: float) -> None:
        """Their first step begins at `origin_s`."""
        day, self._origin_s = DAY_S // self._site.step_s, origin_s
        zones = [
            [Demand(m3h, mean_m3h, forecast.cold) for m3h in forecast.demand_m3h.tolist()]
            for forecast in forecasts
            for mean_m3h in [float(abs(forecast.demand_m3h[:day]).mean())]
        ]
        self._steps = [list(step) for step in zip(*zones, strict=True)]

    def at(self, now_s: float, now: datetime) -> list[Demand]:
        """By zone. Before the first forecast it is the site's own guess."""
        if not self._steps:
            site = self._site
            guess = site.usual_demand_m3h([now])[0] if site.network else site.typical_demand_m3h
            return [Demand(m3h, m3h, True) for m3h in guess.tolist()]
        return self._step(now_s)

    def _step(self, time_s: float) -> list[Demand]:
        step = int((time_s - self._origin_s) // self._site.step_s)
        return self._steps[min(max(step, 0), len(self._steps) - 1)]

    def step(self, now_s: float, zone: int) -> Demand | None:
        """None before the first forecast."""
        return self._step(now_s)[zone] if self._steps else None

    def relief_m3(self, now_s: float, zone: int, hours: float) -> float:
        """How much less the zone is to draw in the coming hours than at the present rate."""
        if not self._steps:
            return 0.0
        ahead = [self._step(now_s + (i + 0.5) / 6 * hours * HOUR_S)[zone] for i in range(6)]
        return hours * (self._step(now_s)[zone].now_m3h - sum(d.now_m3h for d in ahead) / 6)
