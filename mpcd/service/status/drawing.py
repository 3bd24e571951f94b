"""The page's charts: what was measured, and the plan ahead."""

import asyncio
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import islice

import numpy as np

from mpcd.control.active_plan import ActivePlan
from mpcd.readings import LONGEST_GAP_S
from mpcd.report.charts import (
    AMBER,
    BLUE,
    GREY,
    RED,
    SKY,
    Charts,
    Mark,
    Trace,
    by_tariff,
    override_marks,
)
from mpcd.service.status.events import Event
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal
from mpcd_models.profile import DAY_S, Floats, Profile

_COLOURS = {"alarm": RED, "hand_back": AMBER, "control": BLUE, "start": GREY, "reload": GREY}
"""By kind of event that is marked on the charts."""
MOST_MARKS = 60
PAST = timedelta(hours=12)
SAMPLES_AT_ONCE = 20
_READINGS = "tank", "estimate", "pump"
_VALUES = "setting", "level_m", "volume_m3"
"""The first of these that a record has is drawn. Unlike a volume, a level ignores cells."""

Series = dict[tuple[str, str], list[tuple[float, float]]]
"""Timestamps and values, by kind and name."""


class Trends:
    """The last hours of the journal, thinned to a point a minute, and read between heartbeats."""

    def __init__(self, journal: Journal, sample_s: float) -> None:
        self._journal, self._slice = journal, timedelta(seconds=SAMPLES_AT_ONCE * sample_s)
        self._by_minute: dict[tuple[int, str, str], tuple[float, float]] = {}
        self._read_until: datetime | None = None

    async def until(self, now: datetime) -> Series:
        first = now - PAST
        # A reading is stamped before it is taken, so the newest are read once more.
        since = max(first, min(self._read_until or first, now) - self._slice)
        while since < now:
            for record in self._journal.read(_READINGS, since, since + self._slice):
                stamp = record.time.timestamp()
                value = next(record.fields[key] for key in _VALUES if key in record.fields)
                self._by_minute[int(stamp // 60), record.kind, record.name] = stamp, value
            since += self._slice
            await asyncio.sleep(0)
        self._read_until, begin, end = now, first.timestamp(), now.timestamp()
        self._by_minute = {k: p for k, p in self._by_minute.items() if begin <= p[0] <= end}
        series: Series = defaultdict(list)
        for (_, kind, name), point in self._by_minute.items():
            series[kind, name].append(point)
        for record in self._journal.read(["demand", "price"], first - timedelta(hours=1), now):
            fields = record.fields
            value = fields["demand_m3h"] if record.kind == "demand" else fields["per_kwh"][0]
            series[record.kind, record.name].append((record.time.timestamp(), value))
        return series


@dataclass(frozen=True)
class Drawing:
    """The charts at one moment. Their seconds count from `now`."""

    site: Site
    active_plan: ActivePlan | None
    series: Series
    now: datetime
    plan_age_s: float
    events: Sequence[Event] = ()

    def charts(self) -> dict[str, list[str]]:
        span_s = -PAST.total_seconds(), DAY_S
        charts = Charts(self.now, self.site.calendar, span_s, self.site.units, now_s=0)
        marked = replace(charts, marks=list(islice(self._marks(), MOST_MARKS)))
        return {
            "levels": self._levels(marked),
            "pumps": self._pumps(marked),
            "demand": self._demand(charts),
        }

    def _marks(self) -> Iterator[Mark]:
        span_s = int(PAST.total_seconds()) + DAY_S
        yield from override_marks(self.site, self.now - PAST, span_s, self.now)
        for event in self.events:
            if event.kind in _COLOURS and event.time > self.now - PAST:
                second = (event.time - self.now).total_seconds()
                yield Mark(second, second, event.text, _COLOURS[event.kind])

    def _points(self, kind: str, name: str, longest_s: float) -> tuple[Floats, Floats]:
        """Seconds and values, with NaN in each gap of more than `longest_s`."""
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
                run = self.active_plan.outcome.trajectory
                margin_m3 = self.active_plan.problem.margin_m3[k]
                seconds = run.edges_s - self.plan_age_s
                traces.append(Trace("plan", SKY, seconds, run.volume_m3[:, k]))
            for label, colour, kind in ("measured", BLUE, "tank"), ("estimate", AMBER, "estimate"):
                if (kind, tank.name) in self.series:
                    seconds, values = self._points(kind, tank.name, LONGEST_GAP_S)
                    volume_m3 = tank.curve.volume_m3(values) if tank.curve else values
                    traces.append(Trace(label, colour, seconds, volume_m3))
            drawn.append(charts.level(tank, traces, margin_m3))
        return drawn

    def _pumps(self, charts: Charts) -> list[str]:
        if not self.active_plan:
            return []
        problem, schedule, drawn = self.active_plan.problem, self.active_plan.plan.schedule, []
        for column, pumps in by_tariff(problem).items():
            station = problem.plant.stations[column].name
            past = self._steps("", AMBER, "price", station, self.site.step_s + LONGEST_GAP_S)
            ahead = self._ahead("price", AMBER, problem.prices, column)
            seconds = np.r_[past.seconds[:-1], ahead.seconds]
            prices = replace(ahead, seconds=seconds, values=np.r_[past.values, ahead.values])
            settings = {
                pump: [
                    self._steps("ran", BLUE, "pump", pump, LONGEST_GAP_S),
                    self._ahead("plan", SKY, schedule.settings, schedule.links.index(pump)),
                ]
                for pump in pumps
            }
            drawn.append(charts.pumps(settings, prices, self.site.file.site.currency))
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
