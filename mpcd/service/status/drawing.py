"""The page's charts: what was measured, and the plan ahead."""

from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from mpcd.control.active_plan import ActivePlan
from mpcd.readings import LONGEST_GAP_S
from mpcd.report.charts import AMBER, BLUE, SKY, Charts, Trace, by_tariff
from mpcd.service.status.trends import PAST, Series
from mpcd.site.site import Site
from mpcd_models.profile import DAY_S, Floats, Profile

MOST_WIDE = 3
"""The charts of more tanks than this go two to a row."""


@dataclass(frozen=True)
class Drawing:
    """Seconds count from `now`."""

    site: Site
    active_plan: ActivePlan | None
    series: Series
    now: datetime
    plan_age_s: float

    def charts(self) -> dict[str, list[str]]:
        wide = Charts(
            self.now, self.site.calendar, (-PAST.total_seconds(), DAY_S), self.site.units, now_s=0
        )
        narrow = replace(wide, narrow=True)
        many = len(self.site.plant.tanks) > MOST_WIDE
        return {
            "narrow_levels" if many else "levels": self._levels(narrow if many else wide),
            "pumps": self._pumps(wide),
            "demand": self._demand(narrow),
        }

    def _points(self, kind: str, name: str, longest_s: float) -> tuple[Floats, Floats]:
        """With NaN where the next point is more than `longest_s` away, or none has come since."""
        stamps, values = np.array(sorted(self.series.get((kind, name), []))).reshape(-1, 2).T
        seconds = stamps - self.now.timestamp()
        gaps = np.flatnonzero(np.diff(np.r_[seconds, 0]) > longest_s)
        ends = seconds[gaps] + longest_s
        return np.insert(seconds, gaps + 1, ends), np.insert(values, gaps + 1, np.nan)

    def _steps(self, label: str, colour: str, kind: str, name: str, longest_s: float) -> Trace:
        seconds, values = self._points(kind, name, longest_s)
        return Trace(label, colour, np.r_[seconds, 0], values)

    def _ahead(self, label: str, colour: str, profile: Profile, column: int) -> Trace:
        seconds = np.maximum(profile.edges_s - self.plan_age_s, 0)
        over = np.count_nonzero(seconds[1:] == 0)
        return Trace(label, colour, seconds[over:], profile.values[over:, column])

    def _levels(self, charts: Charts) -> list[str]:
        drawn = []
        for k, tank in enumerate(self.site.plant.tanks):
            traces, margin_m3 = [], 0.0
            if self.active_plan:
                run, margin_m3 = (
                    self.active_plan.outcome.trajectory,
                    self.active_plan.problem.margin_m3[k],
                )
                traces.append(
                    Trace("plan", SKY, run.edges_s - self.plan_age_s, run.volume_m3[:, k])
                )
            for label, colour, kind in (
                ("measured", BLUE, "tank"),
                ("estimate", AMBER, "estimate"),
            ):
                if (kind, tank.name) in self.series:
                    traces.append(
                        Trace(label, colour, *self._points(kind, tank.name, LONGEST_GAP_S))
                    )
            drawn.append(charts.level(tank, traces, margin_m3))
        return drawn

    def _pumps(self, charts: Charts) -> list[str]:
        if not self.active_plan:
            return []
        problem, schedule, drawn = self.active_plan.problem, self.active_plan.plan.schedule, []
        for column, pumps in by_tariff(problem).items():
            station = problem.plant.stations[column].name
            past = self._steps("", AMBER, "price", station, self.site.step_s + LONGEST_GAP_S)
            ahead = self._ahead("price per kWh", AMBER, problem.prices, column)
            prices = replace(
                ahead,
                seconds=np.r_[past.seconds[:-1], ahead.seconds],
                values=np.r_[past.values, ahead.values],
            )
            settings = {
                pump: [
                    self._steps("ran", BLUE, "pump", pump, LONGEST_GAP_S),
                    self._ahead("plan", SKY, schedule.settings, schedule.links.index(pump)),
                ]
                for pump in pumps
            }
            drawn.append(charts.pumps(settings, prices))
        return drawn

    def _demand(self, charts: Charts) -> list[str]:
        if not self.active_plan:
            return []
        drawn = []
        for z, zone in enumerate(self.site.plant.zone_names):
            traces = [self._ahead("forecast", AMBER, self.active_plan.problem.demand_m3h, z)]
            if ("demand", zone) in self.series:
                traces.append(self._steps("measured", BLUE, "demand", zone, self.site.step_s))
            drawn.append(charts.demand(zone, traces))
        return drawn
