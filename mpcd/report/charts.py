"""Charts as inline SVG."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import matplotlib as mpl
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpcd_models.calendar import Calendar
from mpcd_models.evaluate import Outcome
from mpcd_models.problem import Problem
from mpcd_models.profile import DAY_S, Floats, Ints, Profile

BLUE, GREY, AMBER, RED, PALE = "#0b63a8", "#8a949e", "#d98a00", "#c0392b", "#e8f1f8"
_STYLE = {
    # Names stay text, and a dollar sign in one is not mathematics.
    "svg.fonttype": "none",
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "legend.frameon": False,
}
WIDTH_IN, LEFT_IN, RIGHT_IN, ABOVE_IN, BELOW_IN = 10, 0.9, 0.7, 0.32, 0.42


@dataclass(frozen=True)
class Charts:
    """All share one time axis, in the site's zone."""

    problem: Problem
    calendar: Calendar

    def _days(self, seconds: Ints) -> Floats:
        return np.asarray((self.problem.start.timestamp() + seconds) / DAY_S)

    @contextmanager
    def _axes(self, into: io.StringIO, title: str, unit: str, height_in: float) -> Iterator[Axes]:
        with mpl.rc_context(_STYLE):  # type: ignore[arg-type]
            total_in = height_in + ABOVE_IN + BELOW_IN
            figure = Figure(figsize=(WIDTH_IN, total_in))
            width = 1 - (LEFT_IN + RIGHT_IN) / WIDTH_IN
            axes = figure.add_axes(
                (LEFT_IN / WIDTH_IN, BELOW_IN / total_in, width, height_in / total_in)
            )
            axes.set(title=title, ylabel=unit, xlim=self._days(self.problem.edges_s[[0, -1]]))
            locator = dates.AutoDateLocator(self.calendar.zone)  # type: ignore[no-untyped-call]
            formats = ["%Y", "%b", "%a %d", "%H:%M", "%H:%M", "%S"]
            zero_formats = ["", "%Y", "%b %d", "%a %d", "%H:%M", "%H:%M"]
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(
                dates.ConciseDateFormatter(  # type: ignore[no-untyped-call]
                    locator, self.calendar.zone, formats, None, zero_formats, show_offset=False
                )
            )
            yield axes
            if axes.get_legend_handles_labels()[0]:
                axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=3, borderpad=0)
            figure.savefig(
                into, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Type", "Format"])
            )

    def level(self, k: int, outcome: Outcome, baseline: Outcome, rival: str) -> str:
        tank, svg = self.problem.plant.tanks[k], io.StringIO()
        shown = np.vectorize(tank.curve.level_m if tank.curve else float)
        with self._axes(svg, tank.name, "level, m" if tank.curve else "volume, m3", 1.5) as axes:
            low, high = shown([tank.min_m3, tank.max_m3])
            axes.axhspan(low, high, color=PALE, label="allowed band")
            for limit in (low, high):
                axes.axhline(limit, color=RED, linewidth=0.6)
            for label, run, colour, width in (
                (rival, baseline.trajectory, GREY, 1.0),
                ("mpcd", outcome.trajectory, BLUE, 1.8),
            ):
                days = self._days(run.edges_s)
                axes.plot(days, shown(run.volume_m3[:, k]), color=colour, lw=width, label=label)
        return _inline(svg)

    def pumps(self, stations: list[int], outcome: Outcome) -> str:
        """For stations that have the same prices."""
        pumps = [pump for i in stations for pump in self.problem.plant.stations[i].pumps]
        svg = io.StringIO()
        schedule, prices = outcome.schedule, self.problem.prices
        days = self._days(schedule.settings.edges_s)
        with self._axes(svg, "", "", 0.6 + 0.25 * len(pumps)) as axes:
            behind = axes.twinx()
            behind.stairs(
                prices.values[:, stations[0]],
                self._days(prices.edges_s),
                fill=True,
                color=AMBER,
                alpha=0.25,
            )
            behind.set_ylabel("price per kWh", color=AMBER)
            axes.set_zorder(1)
            axes.patch.set_visible(False)
            for row, pump in enumerate(pumps):
                on = schedule.settings.values[:, schedule.links.index(pump)] > 0
                starts, stops = days[np.diff(np.r_[0, on, 0]) != 0].reshape(-1, 2).T
                axes.broken_barh(
                    list(zip(starts, stops - starts, strict=True)), (row - 0.25, 0.5), color=BLUE
                )
            axes.set_yticks(range(len(pumps)), pumps)
            axes.set_ylim(len(pumps) - 0.3, -0.7)
        return _inline(svg)

    def demand(self, k: int, forecast_m3h: Profile | None) -> str:
        problem, svg = self.problem, io.StringIO()
        with self._axes(svg, problem.plant.zone_names[k], "m3/h", 1.2) as axes:
            for label, profile, colour in (
                ("forecast", forecast_m3h, AMBER),
                ("demand", problem.demand_m3h, BLUE),
            ):
                if profile:
                    days = self._days(profile.edges_s)
                    axes.stairs(
                        profile.values[:, k], days, baseline=None, color=colour, label=label
                    )
            axes.set_ylim(bottom=min(0, axes.get_ylim()[0]))
        return _inline(svg)


def _inline(svg: io.StringIO) -> str:
    text = svg.getvalue()
    return text[text.index("<svg") :]
