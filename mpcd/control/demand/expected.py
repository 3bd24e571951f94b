"""The last forecast, as the demand to judge readings by. Times are the clock's `elapsed_s`."""

from collections.abc import Iterable, Sequence
from datetime import datetime

from mpcd.site.override_rules import Draw
from mpcd.site.site import Site
from mpcd_models.estimation.outflow import Demand
from mpcd_models.forecast import Forecast
from mpcd_models.profile import DAY_S, HOUR_S

OFF_TIME_S = 1800
"""An announced draw may begin this much early, and end this much late."""
UNEVEN = 3
"""A draw that is announced as a volume may exceed its mean flow by this many times that flow."""


class ExpectedDemand:
    def __init__(self, site: Site) -> None:
        self._site, self._origin_s = site, 0.0
        self._steps: list[list[Demand]] = []
        """[step][zone]"""
        self._draws: list[Draw] = []
        self._draws_origin_s = 0.0

    def announce(self, draws: Iterable[Draw], origin_s: float) -> None:
        """The overrides' extra demand, whose seconds count from `origin_s`."""
        self._draws, self._draws_origin_s = list(draws), origin_s

    def announced(self, usual: Demand, zone: int, from_s: float, until_s: float) -> Demand:
        """The usual demand plus the zone's announced draws, averaged between these times."""
        from_s, until_s = from_s - self._draws_origin_s, until_s - self._draws_origin_s
        for draw in (draw for draw in self._draws if draw.zone == zone):
            shared_s = min(until_s, draw.until_s) - max(from_s, draw.from_s)
            if shared_s > -OFF_TIME_S:
                usual = usual._replace(
                    now_m3h=usual.now_m3h + draw.m3h * max(shared_s, 0) / (until_s - from_s),
                    doubt_m3h=usual.doubt_m3h + draw.m3h * (1 if draw.steady else UNEVEN),
                )
        return usual

    def _with_draws(self, zones: list[Demand], time_s: float) -> list[Demand]:
        if not self._draws:
            return zones
        return [self.announced(usual, z, time_s, time_s + 1) for z, usual in enumerate(zones)]

    def follow(self, forecasts: Sequence[Forecast], origin_s: float) -> None:
        """Expect these forecasts, by zone, whose first step begins at `origin_s`."""
        day, self._origin_s = DAY_S // self._site.step_s, origin_s
        zones = [
            [Demand(m3h, mean_m3h, forecast.cold) for m3h in forecast.demand_m3h.tolist()]
            for forecast, least_m3h in zip(forecasts, self._site.passing_m3h.tolist(), strict=True)
            for mean_m3h in [max(float(abs(forecast.demand_m3h[:day]).mean()), least_m3h)]
        ]
        self._steps = [list(step) for step in zip(*zones, strict=True)]

    def at(self, now_s: float, now: datetime) -> list[Demand]:
        """Each zone's expected demand. Before the first forecast it is the site's own guess."""
        if not self._steps:
            site = self._site
            guess = site.usual_demand_m3h([now])[0] if site.network else site.typical_demand_m3h
            return self._with_draws([Demand(m3h, m3h, True) for m3h in guess.tolist()], now_s)
        return self._step(now_s)

    def _step(self, time_s: float) -> list[Demand]:
        step = int((time_s - self._origin_s) // self._site.step_s)
        return self._with_draws(self._steps[min(max(step, 0), len(self._steps) - 1)], time_s)

    def step(self, now_s: float, zone: int) -> Demand | None:
        """One zone's expected demand; None before the first forecast."""
        return self._step(now_s)[zone] if self._steps else None

    def relief_m3(self, now_s: float, zone: int, hours: float) -> float:
        """How much less the zone is to draw in the coming hours than at the present rate."""
        if not self._steps:
            return 0.0
        ahead = [self._step(now_s + (i + 0.5) / 6 * hours * HOUR_S)[zone] for i in range(6)]
        return hours * (self._step(now_s)[zone].now_m3h - sum(d.now_m3h for d in ahead) / 6)
