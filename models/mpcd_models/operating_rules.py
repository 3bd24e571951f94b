"""By how much a trajectory breaks the operator's rules for tanks, sources, power and supply."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Profile, during
from mpcd_models.trajectory import Trajectory


class Excess(NamedTuple):
    kind: str
    subject: str
    amount: float
    """Above 0; in m3, m3/h or kW."""
    text: str


def excesses(problem: Problem, run: Trajectory) -> Iterator[Excess]:
    found = (
        *_tanks(problem, run),
        *_sources(problem, run),
        *_power(problem, run),
        *_supply(problem, run),
    )
    return (excess for excess in found if excess.amount > 0)


def _when(second: float) -> str:
    return f"at hour {second / HOUR_S:.4g}"


def _tanks(problem: Problem, run: Trajectory) -> Iterator[Excess]:
    for limit in problem.tank_limits:
        name, edges_s = problem.plant.tank_names[limit.tank], run.edges_s
        inside_s = edges_s[(edges_s > limit.from_s) & (edges_s < limit.until_s)]
        seconds = np.r_[limit.from_s, inside_s, limit.until_s]
        volume_m3 = np.asarray(np.interp(seconds, edges_s, run.volume_m3[:, limit.tank]))
        for kind, side, bound_m3, past_m3 in (
            ("tank_reserve", "below", limit.min_m3, limit.min_m3 - volume_m3),
            ("tank_ceiling", "above", limit.max_m3, volume_m3 - limit.max_m3),
        ):
            i = past_m3.argmax()
            text = f"holds {volume_m3[i]:.1f} m3 {_when(seconds[i])}, {side} {bound_m3:.1f} m3"
            yield Excess(kind, name, float(past_m3[i]), f"tank {name} {text}")


def _sources(problem: Problem, run: Trajectory) -> Iterator[Excess]:
    sources, flow = problem.plant.sources, Profile(run.edges_s, run.source_m3h)
    for cap in problem.source_caps:
        mean_m3h = flow.mean_over(np.array([cap.from_s, cap.until_s]))[0, cap.source]
        name, m3 = sources[cap.source].name, float(mean_m3h * (cap.until_s - cap.from_s) / HOUR_S)
        text = f"gives {m3:.1f} m3 in a day {_when(cap.until_s)}, above {cap.max_m3:.1f} m3"
        yield Excess("source_daily", name, m3 - cap.max_m3, f"source {name} {text}")
    for j, source in enumerate(sources):
        if not source.min_flow_m3h and source.max_change_m3h == np.inf:
            continue
        name, m3h = source.name, flow.mean_over(problem.edges_s)[:, j]
        if least_m3h := source.min_flow_m3h:
            text = f"gives {m3h.min():.1f} m3/h, below its least, {least_m3h:.1f} m3/h"
            yield Excess("source_least", name, least_m3h - m3h.min(), f"source {name} {text}")
        # A schedule that stands alone repeats.
        before_m3h = problem.past.source_m3h.get(name, m3h[0]) if problem.past else m3h[-1]
        change_m3h = float(np.abs(np.diff(m3h, prepend=before_m3h)).max())
        most_m3h = source.max_change_m3h
        text = f"changes by {change_m3h:.1f} m3/h in a step, above {most_m3h:.1f} m3/h"
        yield Excess("source_change", name, change_m3h - most_m3h, f"source {name} {text}")


def _power(problem: Problem, run: Trajectory) -> Iterator[Excess]:
    for cap in problem.power_caps:
        capped = during(cap.from_s, cap.until_s, run.edges_s)
        kw = float(run.power_kw[capped][:, cap.stations].sum(axis=1).max(initial=0))
        text = f"{cap.name} draws {kw:.1f} kW, above its cap of {cap.max_kw:.1f} kW"
        yield Excess("power", cap.name, kw - cap.max_kw, text)


def _supply(problem: Problem, run: Trajectory) -> Iterator[Excess]:
    if zones := problem.plant.direct_zones:
        short_m3h = problem.direct_m3h(run.edges_s[:-1]) - run.flow_m3h @ problem.plant.into_direct
        for zone, m3h in zip(zones, short_m3h.T, strict=True):
            text = f"is {m3h.max():.1f} m3/h short {_when(run.edges_s[m3h.argmax()])}"
            yield Excess("supply", zone.name, float(m3h.max()), f"zone {zone.name} {text}")
