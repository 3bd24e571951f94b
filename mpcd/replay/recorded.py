"""The recorded operation: the demand behind it, its cost, and how well the model follows it.

The model is run through each day from the recorded levels, with the recorded pump runs. Water that
the meters and levels leave unexplained was demand; with every flow metered this is mass balance.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np
import pandas as pd

from mpcd.demand.table import DemandTable
from mpcd.history.telemetry import Telemetry
from mpcd.replay.pump_runs import PumpRuns, by_station, pump_runs
from mpcd.site.site import Site
from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate
from mpcd_models.forecast import HISTORY_S, ndf
from mpcd_models.profile import DAY_S, HOUR_S, Bools, Floats, Ints, Profile
from mpcd_models.schedule import Schedule
from mpcd_models.trajectory import Trajectory

LEAST_COVERED = 0.8
"""Of the steps of a replay."""
LEAST_OF_MODEL = 0.02
"""EPANET would take a negative demand for a supply."""


@dataclass(frozen=True)
class Recorded:
    demand: DemandTable
    """From the forecast's history to the end of the replay."""
    schedule: Schedule
    run: Trajectory
    """The recorded levels, with the model's flows and power."""
    modelled_m3: Floats
    """[edge of `run`, tank]: the model's levels, restarted each day."""
    surplus_m3: Floats
    """By tank: what the model had gained on the records at the ends of the days, in all."""
    flow_ratios: dict[str, float]
    """By metered station: the model's volume over the meter's."""
    metered_kwh: float | None
    notes: list[str]


def recorded_operation(site: Site, telemetry: Telemetry, start: datetime, span_s: int) -> Recorded:
    runs, step_s = pump_runs(site, telemetry, start), site.step_s
    late_s = site.calendar.into_step_s(start, step_s)
    if late_s:
        raise InputError("--start: with --telemetry, give a time on which a step begins")
    first_s = -(min(HISTORY_S, max(-int(runs.seconds[0]), 0)) // step_s * step_s)
    edges_s = np.r_[np.arange(first_s, span_s, step_s), span_s]
    covered, ahead = runs.covered(edges_s), edges_s[:-1] >= 0
    if runs.seconds[0] > 0 or runs.seconds[-1] < span_s or covered[ahead].mean() < LEAST_COVERED:
        first, last = (_local(site, start, second) for second in runs.seconds[[0, -1]])
        raise InputError(
            f"{telemetry.origin}: has complete records for {covered[ahead].mean():.0%} of the"
            f" replay, and runs from {first} to {last}; change --start or --hours"
        )
    times = pd.DatetimeIndex(start + pd.to_timedelta(edges_s[:-1], "s"))
    demand_m3h = _demand_m3h(site, runs, start, edges_s, times)
    demand_m3h[~covered] = np.nan
    notes = list(telemetry.notes)
    if gaps := _fill(site, demand_m3h, times, ahead):
        notes.append(f"The records have gaps in {gaps} steps, where demand is forecast.")
    frame = pd.DataFrame(demand_m3h, times, list(site.plant.zone_names))
    frame.loc[times[-1] + timedelta(seconds=step_s)] = np.nan

    days = [
        (int(day_s[0]), _run_day(site, runs, start, day_s, demand_m3h[steps]))
        for steps, day_s in _days(edges_s)
        if day_s[0] >= 0
    ]
    run, modelled_m3, surplus_m3 = _joined(runs, days)
    metered_m3 = np.diff(runs.at(np.array([0, span_s]), runs.pumped_m3), axis=0)[0]
    ratios = zip(site.plant.stations, run.hours @ run.flow_m3h, metered_m3, strict=True)
    return Recorded(
        DemandTable(site, telemetry.origin, frame),
        runs.schedule(site.plant.links, 0, span_s),
        run,
        modelled_m3,
        surplus_m3,
        {station.name: float(ours / theirs) for station, ours, theirs in ratios if theirs > 0},
        _metered_kwh(site, telemetry, start, span_s),
        notes,
    )


def _local(site: Site, start: datetime, second: int) -> str:
    time = start + timedelta(seconds=int(second))
    return f"{time.astimezone(site.calendar.zone):%Y-%m-%dT%H:%M}"


def _days(edges_s: Ints) -> Iterator[tuple[slice, Ints]]:
    """Each day's steps, and their edges."""
    cuts = np.unique(np.r_[0, np.flatnonzero(edges_s % DAY_S == 0), len(edges_s) - 1])
    return ((slice(a, b), edges_s[a : b + 1]) for a, b in pairwise(cuts.tolist()))


def _run_day(
    site: Site, runs: PumpRuns, start: datetime, edges_s: Ints, demand_m3h: Floats
) -> Trajectory:
    from_s, until_s = int(edges_s[0]), int(edges_s[-1])
    begin, demand = start + timedelta(seconds=from_s), Profile(edges_s - from_s, demand_m3h)
    problem = site.problem(begin, until_s - from_s, demand)
    problem = replace(problem, initial_m3=runs.at(edges_s[:1], runs.volume_m3)[0])
    try:
        return evaluate(problem, runs.schedule(site.plant.links, from_s, until_s)).trajectory
    except InputError as error:
        day = _local(site, start, from_s)
        raise InputError(
            f"the pump runs of the day from {day} fail in the model: {error}"
        ) from None


def _demand_m3h(
    site: Site, runs: PumpRuns, start: datetime, edges_s: Ints, times: pd.DatetimeIndex
) -> Floats:
    """[step, zone]. A model's heads depend on the demand, so it is corrected twice."""
    plant, hours = site.plant, np.diff(edges_s)[:, None] / HOUR_S
    usual_m3h = site.usual_demand_m3h(times) if site.network else hours * np.zeros(len(plant.zones))
    found_m3h = np.full_like(usual_m3h, np.nan)
    for steps, day_s in _days(edges_s):
        metered_m3 = np.diff(runs.at(day_s, runs.pumped_m3), axis=0)
        risen_m3 = np.diff(runs.at(day_s, runs.volume_m3), axis=0)
        demand_m3h = usual_m3h[steps]
        with suppress(InputError):
            for _ in range(2 if site.network else 1):
                run, own_s = _run_day(site, runs, start, day_s, demand_m3h), day_s - day_s[0]
                pumped_m3 = Profile(run.edges_s, run.flow_m3h).mean_over(own_s) * hours[steps]
                extra_m3 = np.nan_to_num(metered_m3 - pumped_m3) @ plant.into_zones
                kept_m3 = (risen_m3 - np.diff(run.volume_at(own_s), axis=0)) @ plant.zone_of_tanks
                demand_m3h = demand_m3h + (extra_m3 - kept_m3) / hours[steps]
                if site.network:
                    demand_m3h = np.maximum(demand_m3h, LEAST_OF_MODEL * usual_m3h[steps])
            found_m3h[steps] = demand_m3h
    return found_m3h


def _fill(site: Site, demand_m3h: Floats, times: pd.DatetimeIndex, ahead: Bools) -> int:
    """Gaps in the replay get the naive forecast from before them. Returns their number."""
    gaps = np.flatnonzero(np.isnan(demand_m3h).any(axis=1) & ahead)
    local = times.tz_convert(site.calendar.zone)
    for gap in np.split(gaps, np.flatnonzero(np.diff(gaps) > 1) + 1) if len(gaps) else ():
        guess_m3h = (
            site.usual_demand_m3h(local[gap]).mean(axis=0)
            if site.network
            else site.typical_demand_m3h
        )
        for z, column in enumerate(demand_m3h.T):
            column[gap] = ndf(
                pd.Series(column, times), local[gap], site.step_s, guess_m3h[z]
            ).demand_m3h
    return len(gaps)


def _joined(
    runs: PumpRuns, days: list[tuple[int, Trajectory]]
) -> tuple[Trajectory, Floats, Floats]:
    edges_s = np.concatenate([[0], *(run.edges_s[1:] + from_s for from_s, run in days)])
    modelled_m3 = np.vstack([days[0][1].volume_m3[:1], *(run.volume_m3[1:] for _, run in days)])
    ends_s = np.array([from_s + run.edges_s[-1] for from_s, run in days])
    surplus_m3 = np.array([run.volume_m3[-1] for _, run in days]) - runs.at(ends_s, runs.volume_m3)
    series = (
        np.concatenate([getattr(run, name) for _, run in days])
        for name in ("running", "flow_m3h", "power_kw", "source_m3h")
    )
    joined = Trajectory(edges_s, runs.at(edges_s, runs.volume_m3), *series)  # type: ignore[arg-type]
    return joined, modelled_m3, surplus_m3.sum(axis=0)


def _metered_kwh(site: Site, telemetry: Telemetry, start: datetime, span_s: int) -> float | None:
    """None unless every station's power is recorded for most of the replay."""
    if telemetry.power_kw.empty:
        return None
    hours = (pd.DatetimeIndex(telemetry.power_kw.index) - start).total_seconds().to_numpy() / HOUR_S
    inside = (hours >= 0) & (hours <= span_s / HOUR_S)
    pumping = [not station.of_valves for station in site.plant.stations]
    power_kw = by_station(site.plant, telemetry.power_kw)[inside][:, pumping].sum(axis=1)
    hours, known = hours[inside], ~np.isnan(power_kw)
    if known.sum() < max(2, LEAST_COVERED * len(known)):
        return None
    return float(np.trapezoid(np.interp(hours, hours[known], power_kw[known]), hours))
