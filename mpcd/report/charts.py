"""Charts as inline SVG, for the report and the status page."""

import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime

import matplotlib as mpl
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpcd.site.units import Units
from mpcd_models.calendar import Calendar
from mpcd_models.plant import Tank
from mpcd_models.problem import Problem
from mpcd_models.profile import DAY_S, Floats, Ints, Profile

BLUE, GREY, AMBER, RED, PALE = "#0b63a8", "#8a949e", "#d98a00", "#c0392b", "#e8f1f8"
SKY, INK = "#7db8e8", "#1c2730"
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
NARROW_IN, NARROW_RIGHT_IN = 5.6, 0.25
LONGEST_TICK_LABEL = 11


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


@dataclass(frozen=True)
class Charts:
    """All share one time axis, in the site's zone. Seconds count from `origin`."""

    origin: datetime
    calendar: Calendar
    span_s: tuple[float, float]
    units: Units
    now_s: float | None = None
    narrow: bool = False
    """For two to a row."""

    def _days(self, seconds: Ints | Floats) -> Floats:
        return np.asarray((self.origin.timestamp() + seconds) / DAY_S)

    @contextmanager
    def _axes(self, into: io.StringIO, title: str, unit: str, height_in: float) -> Iterator[Axes]:
        with mpl.rc_context(_STYLE):  # type: ignore[arg-type]
            width_in, right_in = (
                (NARROW_IN, NARROW_RIGHT_IN) if self.narrow else (WIDTH_IN, RIGHT_IN)
            )
            total_in = height_in + ABOVE_IN + BELOW_IN
            figure = Figure(figsize=(width_in, total_in))
            width = 1 - (LEFT_IN + right_in) / width_in
            axes = figure.add_axes(
                (LEFT_IN / width_in, BELOW_IN / total_in, width, height_in / total_in)
            )
            axes.set(title=title, ylabel=unit, xlim=self._days(np.array(self.span_s)))
            ticks = {"minticks": 3, "maxticks": round(1.2 * width_in)}
            locator = dates.AutoDateLocator(self.calendar.zone, **ticks)  # type: ignore[no-untyped-call]
            formats = ["%Y", "%b", "%a %d", "%H:%M", "%H:%M", "%S"]
            zero_formats = ["", "%Y", "%b %d", "%a %d", "%H:%M", "%H:%M"]
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(
                dates.ConciseDateFormatter(  # type: ignore[no-untyped-call]
                    locator, self.calendar.zone, formats, None, zero_formats, show_offset=False
                )
            )
            yield axes
            if self.now_s is not None:
                now = float(self._days(np.array(self.now_s)))
                axes.axvline(now, color=INK, linewidth=1)
                axes.text(
                    now, 1, "now", transform=axes.get_xaxis_transform(), ha="center", va="bottom"
                )
            if axes.get_legend_handles_labels()[0]:
                tight = {"borderpad": 0, "handlelength": 1.2, "columnspacing": 1}
                axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=11, **tight)
            _save(figure, into)

    def level(self, tank: Tank, volumes_m3: Sequence[Trace], margin_m3: float = 0) -> str:
        svg, quantity = io.StringIO(), "level" if tank.curve else "volume"
        unit = f"{quantity}, {getattr(self.units, quantity)}"

        def shown(m3: Floats) -> Floats:
            return (tank.curve.level_m(m3) if tank.curve else m3) * self.units.per(quantity)

        limits_m3 = np.array([tank.min_m3, tank.max_m3])
        band, margins = ("", "") if self.narrow else ("allowed band", "margins")
        with self._axes(svg, tank.name, unit, 1.5) as axes:
            low, high = shown(limits_m3)
            axes.axhspan(low, high, color=PALE, label=band)
            for limit in (low, high):
                axes.axhline(limit, color=RED, linewidth=0.6)
            if margin_m3:
                inner = shown(limits_m3 + np.array([margin_m3, -margin_m3]))
                axes.hlines(inner, *axes.get_xlim(), GREY, "dotted", label=margins, lw=0.9)
            for trace in volumes_m3:
                width = 1.0 if trace.colour == GREY else 1.8
                days, levels = self._days(trace.seconds), shown(trace.values)
                axes.plot(days, levels, color=trace.colour, lw=width, label=trace.label)
        return _inline(svg)

    def pumps(self, settings: Mapping[str, Sequence[Trace]], prices: Trace) -> str:
        """For pumps that have the same prices."""
        svg = io.StringIO()
        with self._axes(svg, "", "", 0.6 + 0.25 * len(settings)) as axes:
            behind = axes.twinx()
            days = self._days(prices.seconds)
            behind.stairs(prices.values, days, fill=True, color=prices.colour, alpha=0.25)
            behind.set_ylabel(prices.label, color=prices.colour)
            axes.set_zorder(1)
            axes.patch.set_visible(False)
            for row, traces in enumerate(settings.values()):
                for trace in traces:
                    switches = np.diff(np.r_[0, trace.values > 0, 0]) != 0
                    starts, stops = self._days(trace.seconds)[switches].reshape(-1, 2).T
                    runs = list(zip(starts, stops - starts, strict=True))
                    label = "" if row else trace.label
                    axes.broken_barh(runs, (row - 0.25, 0.5), color=trace.colour, label=label)
            axes.set_yticks(range(len(settings)), list(settings))
            # A long name would run off the left edge, so it goes inside.
            if max(map(len, settings)) > LONGEST_TICK_LABEL:
                axes.tick_params("y", length=0, pad=-3)
                for name in axes.get_yticklabels():
                    name.set(ha="left", bbox={"fc": "white", "ec": "none", "alpha": 0.8, "pad": 1})
            axes.set_ylim(len(settings) - 0.3, -0.7)
        return _inline(svg)

    def demand(self, zone: str, flows_m3h: Sequence[Trace]) -> str:
        flows = [replace(t, values=t.values * self.units.per("flow")) for t in flows_m3h]
        return self.steps(zone, self.units.flow, flows)

    def steps(self, title: str, unit: str, traces: Sequence[Trace], limit: float = 0) -> str:
        svg = io.StringIO()
        with self._axes(svg, title, unit, 1.2) as axes:
            if limit:
                axes.axhline(limit, color=RED, linewidth=0.6, label="limit")
            for trace in traces:
                days = self._days(trace.seconds)
                axes.stairs(
                    trace.values, days, baseline=None, color=trace.colour, label=trace.label
                )
            axes.set_ylim(bottom=min(0, axes.get_ylim()[0]))
        return _inline(svg)


def by_tariff(problem: Problem) -> dict[int, list[str]]:
    """Pumps that have the same prices, by a column of `problem.prices` that holds these."""
    columns: dict[bytes, int] = {}
    pumps: dict[int, list[str]] = {}
    for i, station in enumerate(problem.plant.stations):
        column = columns.setdefault(problem.prices.values[:, i].tobytes(), i)
        pumps.setdefault(column, []).extend(station.pumps)
    return pumps


def bars(unit: str, rows: Sequence[tuple[str, str, float, str]]) -> str:
    """Each row is a label, a colour, a length and the words at its end."""
    svg, (labels, colours, lengths, words) = io.StringIO(), zip(*rows, strict=True)
    with mpl.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure(figsize=(WIDTH_IN, 0.7 + 0.3 * len(rows)), layout="constrained")
        axes = figure.add_subplot(xlabel=unit, xmargin=0.25)
        axes.bar_label(axes.barh(labels, lengths, 0.6, color=colours), words, padding=4)
        axes.invert_yaxis()
        _save(figure, svg)
    return _inline(svg)


def _save(figure: Figure, svg: io.StringIO) -> None:
    figure.savefig(svg, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Type", "Format"]))


def _inline(svg: io.StringIO) -> str:
    text = svg.getvalue()
    return text[text.index("<svg") :]
