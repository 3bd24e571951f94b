"""Charts as HTML, for the report and the status page.

Lines are SVG that stretches to any width. Labels are HTML, so they keep their size on a phone.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from mpcd.report.templates import TEMPLATES
from mpcd.site.site import Site
from mpcd.site.units import Units
from mpcd_models.calendar import Calendar
from mpcd_models.plant import Tank
from mpcd_models.problem import Problem
from mpcd_models.profile import Floats, Ints, Profile

BLUE, GREY, AMBER, RED = "#0b63a8", "#8a949e", "#d98a00", "#c0392b"
SKY, INK, PURPLE = "#7db8e8", "#1c2730", "#8e44ad"
SIZE = 100_000
"""The width and height of a plot's coordinates. `chart.js` reads the values back from them."""
MOST_POINTS, MOST_TICKS = 4000, 10
_TICKS = {
    "%H:%M": ("15min", "1h", "3h", "6h", "12h", "1D", "2D"),
    "%d %b": ("7D", "14D"),
    "%b %Y": ("MS", "3MS", "YS"),
}


@dataclass(frozen=True)
class Trace:
    """Points of a line; or steps, with one more second than values. NaN leaves a gap."""

    label: str
    colour: str
    seconds: Ints | Floats
    values: Floats

    @classmethod
    def of(cls, label: str, colour: str, profile: Profile, column: int) -> "Trace":
        return cls(label, colour, profile.edges_s, profile.values[:, column])

    @property
    def points(self) -> tuple[Floats, Floats]:
        if len(self.seconds) == len(self.values):
            return 1.0 * self.seconds, self.values
        return 1.0 * self.seconds.repeat(2)[1:-1], self.values.repeat(2)


class Mark(NamedTuple):
    """An event or a period that is marked on the time axis."""

    from_s: float
    until_s: float
    text: str
    colour: str


@dataclass(frozen=True)
class Charts:
    """Draws charts on one time axis, in the site's time zone. Seconds count from `origin`."""

    origin: datetime
    calendar: Calendar
    span_s: tuple[float, float]
    units: Units
    now_s: float | None = None
    marks: Sequence[Mark] = ()

    def x(self, seconds: Ints | Floats | float) -> Ints:
        first_s, last_s = self.span_s
        return np.asarray(np.round((seconds - first_s) / (last_s - first_s) * SIZE), dtype=int)

    @cached_property
    def ticks(self) -> list[tuple[float, str, bool]]:
        """For each tick: its place in percent, its label, and whether a narrow chart drops it."""
        ends = self.calendar.local(self.origin, np.array(self.span_s, dtype=int)).tz_localize(None)
        for form, rule in ((form, rule) for form, own in _TICKS.items() for rule in own):
            if (ends[1] - ends[0]).days > 30 and form == "%H:%M":
                continue
            times = pd.date_range(ends[0].normalize(), ends[1], freq=rule)
            if len(times := times[times >= ends[0]]) <= MOST_TICKS:
                break
        midnights = times == times.normalize()
        seconds = [t.replace(tzinfo=self.calendar.zone).timestamp() for t in times.to_pydatetime()]
        places = 100 * self.x(np.array(seconds) - self.origin.timestamp()) / SIZE
        return [
            (
                float(places[i]),
                time.strftime("%a %d" if midnights[i] and form == "%H:%M" else form),
                len(times) > MOST_TICKS / 2 and (i - midnights.argmax()) % 2 == 1,
            )
            for i, time in enumerate(times)
        ]

    def _lines(self, trace: Trace, low: float, high: float) -> Iterator[str]:
        seconds, values = trace.points
        first, last = np.searchsorted(seconds, self.span_s)
        shown = slice(max(first - 1, 0), last + 1)
        x, y = self.x(seconds[shown]), (high - values[shown]) / (high - low) * SIZE
        for rows in np.split(np.arange(len(y)), np.flatnonzero(np.isnan(y))):
            if len(rows := rows[~np.isnan(y[rows])]) > MOST_POINTS:
                # The lowest and the highest of each slice, so that no extreme is lost.
                slices = pd.Series(y[rows], rows).groupby(x[rows] * MOST_POINTS // (2 * SIZE))
                rows = np.union1d(slices.idxmin(), slices.idxmax())
            if len(rows):
                yield " ".join(f"{a},{b:.0f}" for a, b in zip(x[rows], y[rows], strict=True))

    def _chart(
        self,
        title: str,
        unit: str,
        traces: Sequence[Trace],
        include: Sequence[float],
        **more: object,
    ) -> str:
        values = np.concatenate([include, *(trace.values for trace in traces)])
        low, high = float(np.nanmin(values)), float(np.nanmax(values))
        pad = 0.05 * (high - low) or 1.0
        low, high = low - pad * (low != 0), high + pad
        power = 10 ** math.floor(math.log10((high - low) / 4))
        step = next(m * power for m in (1, 2, 5, 10) if (high - low) / (m * power) <= 5)
        return TEMPLATES.get_template("chart.html").render(
            {"band": None, "limits": (), "margins": (), "lanes": {}, "keys": traces} | more,
            charts=self,
            size=SIZE,
            title=title,
            unit=unit,
            low=low,
            high=high,
            digits=max(2 - math.floor(math.log10(power)), 0),
            y_ticks=step * np.arange(math.ceil(low / step), math.floor(high / step) + 1),
            lines=[(trace, points) for trace in traces for points in self._lines(trace, low, high)],
        )

    def level(self, tank: Tank, volumes_m3: Sequence[Trace], margin_m3: float = 0) -> str:
        quantity = "level" if tank.curve else "volume"

        def shown(m3: Floats) -> Floats:
            return (tank.curve.level_m(m3) if tank.curve else m3) * self.units.per(quantity)

        limits_m3 = np.array([tank.min_m3, tank.max_m3])
        limits = shown(limits_m3).tolist()
        margins = shown(limits_m3 + np.array([margin_m3, -margin_m3])) if margin_m3 else ()
        traces = [replace(trace, values=shown(trace.values)) for trace in volumes_m3]
        unit = getattr(self.units, quantity)
        return self._chart(
            tank.name, unit, traces, limits, band=limits, limits=limits, margins=margins
        )

    def pumps(self, settings: Mapping[str, Sequence[Trace]], prices: Trace, currency: str) -> str:
        """A price, and the runs of the pumps that pay it: a lane for each trace of each pump."""

        def runs(trace: Trace) -> list[list[int]]:
            switches = np.diff(np.r_[0, trace.values > 0, 0]) != 0
            ends = self.x(trace.seconds[switches]).reshape(-1, 2)
            return list(ends[(ends[:, 1] > 0) & (ends[:, 0] < SIZE)].tolist())

        lanes = {pump: [(trace, runs(trace)) for trace in own] for pump, own in settings.items()}
        keys, unit = [prices, *next(iter(settings.values()))], f"{currency} per kWh".strip()
        return self._chart("Price", unit, [prices], [0], lanes=lanes, keys=keys)

    def demand(self, zone: str, flows_m3h: Sequence[Trace]) -> str:
        flows = [replace(t, values=t.values * self.units.per("flow")) for t in flows_m3h]
        return self.steps(zone, self.units.flow, flows)

    def steps(self, title: str, unit: str, traces: Sequence[Trace], limit: float = 0) -> str:
        return self._chart(title, unit, traces, [0, limit], limits=[limit] * bool(limit))


def override_marks(site: Site, start: datetime, duration_s: int, origin: datetime) -> list[Mark]:
    """A mark for each override within a span, in seconds from `origin`."""
    early_s = (origin - start).total_seconds()
    return [
        Mark(ends_s[0] - early_s, ends_s[1] - early_s, f"Override: {override.text}", PURPLE)
        for override in site.overrides
        if (ends_s := override.seconds(start, duration_s))
    ]


def by_tariff(problem: Problem) -> dict[int, list[str]]:
    """Groups the pumps that pay the same prices, by a column of `problem.prices` that has them."""
    columns: dict[bytes, int] = {}
    pumps: dict[int, list[str]] = {}
    for i, station in enumerate(problem.plant.stations):
        column = columns.setdefault(problem.prices.values[:, i].tobytes(), i)
        pumps.setdefault(column, []).extend(station.pumps)
    return pumps
