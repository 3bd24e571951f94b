"""The recorded operation: the demand behind it, its cost, and how well the model follows it."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from mpcd.control.demand.table import DemandTable
from mpcd.report.comparison import ExcludedPeriod
from mpcd.site.site import Site
from mpcd.studies.history.screening import Screened, screened
from mpcd.studies.history.telemetry import Telemetry, by_station
from mpcd.studies.replay.demand import days, derived_m3h, fill_gaps, run_day
from mpcd.studies.replay.joined import BY_INTERVAL
from mpcd.studies.replay.pump_runs import PumpRuns, pump_runs
from mpcd.studies.replay.repairs import duration, repairs
from mpcd.studies.replay.stretches import LEAST_COVERED, Coverage
from mpcd_models.errors import InputError
from mpcd_models.estimation.faults import Fault
from mpcd_models.forecast import HISTORY_S
from mpcd_models.profile import HOUR_S, Floats, Ints, during
from mpcd_models.schedule import Schedule
from mpcd_models.trajectory import Trajectory


@dataclass(frozen=True)
class Recorded:
    """One stretch of the recorded operation."""

    start: datetime
    schedule: Schedule
    run: Trajectory
    """The recorded levels, with the model's flows and power."""
    modelled_m3: Floats
    """[edge of `run`, tank]: the model's levels, restarted each day."""
    surplus_m3: Floats
    """By tank: how much more the model held than the records at each day's end, summed."""
    flow_ratios: dict[str, float]
    """By metered station: the model's volume over the meter's."""
    metered_kwh: float | None = None


@dataclass(frozen=True)
class RecordedHistory:
    demand: DemandTable
    """It begins before the replay, with the weeks that the forecast learns from."""
    stretches: list[Recorded]
    left_out: list[ExcludedPeriod]
    notes: list[str]
    """What was repaired in the stretches."""


def recorded_history(
    site: Site, telemetry: Telemetry, start: datetime, span_s: int
) -> RecordedHistory:
    """The demand and the recorded operation of a replay that lasts `span_s` from `start`.

    A burst is replayed as it was. Neither it nor a gap that was filled is taught to the forecast.
    """
    step_s, plant, origin_s = site.step_s, site.plant, start.timestamp()
    records, runs = _pump_runs(site, telemetry, start, span_s)
    first_s = -(min(HISTORY_S, max(-int(runs.seconds[0]), 0)) // step_s * step_s)
    edges_s = np.r_[np.arange(first_s, span_s, step_s), span_s]
    times = pd.DatetimeIndex(start + pd.to_timedelta(edges_s[:-1], "s"))
    covered = runs.covered(edges_s, runs.measured)
    demand_m3h = derived_m3h(site, runs, start, edges_s, times, covered)
    bursts = np.zeros(demand_m3h.shape, dtype=bool)
    for episode in records.suspects:
        steps = during(int(episode.from_s - origin_s), int(episode.until_s - origin_s), edges_s)
        z = plant.zone_names.index(episode.subject)
        if episode.fault is Fault.BURST:
            bursts[steps, z] = True
        else:
            demand_m3h[steps, z] = np.nan
    taught = ~np.isnan(demand_m3h) & ~bursts

    now = -first_s // step_s  # the replay's first step, after those of the history
    level_m3 = runs.at(edges_s[now:-1], runs.volume_m3)
    coverage = Coverage(
        step_s,
        runs.covered(edges_s[now:], runs.recorded),
        np.asarray(~np.isnan(demand_m3h[now:]).any(axis=1)),
        np.asarray(((plant.min_m3 <= level_m3) & (level_m3 <= plant.max_m3)).all(axis=1)),
    )
    if not (spans := coverage.stretches()):
        # The two longest faults are the likely cause.
        faults = sorted(records.faults, key=lambda episode: episode.from_s - episode.until_s)
        causes = " ".join(repairs(site, faults[:2], [(origin_s, origin_s + span_s)]))
        share = f"has good records for {coverage.measured.mean():.0%} of the replay"
        message = f"{telemetry.origin}: {share}, and {_period_advice(site, telemetry)}"
        raise InputError(f"{message}. {causes}" if causes else message)
    replayed = np.zeros(len(times), dtype=bool)
    for first, end in spans:
        replayed[now + first : now + end] = True
    spans_s = [(origin_s + edges_s[now + a], origin_s + edges_s[now + b]) for a, b in spans]
    notes = list(repairs(site, records.faults, spans_s))
    if filled := fill_gaps(site, demand_m3h, taught, times, replayed):
        gaps = f"{duration(filled * step_s)} of gaps and bad readings"
        notes.append(f"For {gaps}, demand is forecast from before them.")
    frame = pd.DataFrame(demand_m3h, times, list(plant.zone_names))
    frame.loc[times[-1] + timedelta(seconds=step_s)] = np.nan
    untaught = {(times[t].to_pydatetime(), plant.zone_names[z]) for t, z in np.argwhere(~taught)}

    def time(step: int) -> datetime:
        return start + timedelta(seconds=int(edges_s[now + step]))

    stretches = []
    for a, b in now + np.array(spans):
        recorded = rerun(site, runs, start, edges_s[a : b + 1], demand_m3h[a:b])
        stretches.append(replace(recorded, metered_kwh=_metered_kwh(site, telemetry, recorded)))
    ends = np.r_[0, np.ravel(spans), len(times) - now].reshape(-1, 2).tolist()
    left_out = [ExcludedPeriod(time(a), time(b), coverage.reason(a, b)) for a, b in ends if a < b]
    table = DemandTable(site, telemetry.origin, frame, suspect=untaught)
    return RecordedHistory(table, stretches, left_out, notes)


def _pump_runs(
    site: Site, telemetry: Telemetry, start: datetime, span_s: int
) -> tuple[Screened, PumpRuns]:
    """Checks that the records cover the replay, and passes them through the estimator."""
    plant, end = site.plant, start + timedelta(seconds=span_s)
    if site.calendar.into_step_s(start, site.step_s):
        raise InputError("--start: with --telemetry, give a time on which a step begins")
    for key, frame, names in (
        ("tanks", telemetry.volume_m3, plant.tank_names),
        ("pumps", telemetry.settings, plant.pumps),
        ("valves", telemetry.settings, plant.valves),
    ):
        for name in (name for name in names if name not in frame or frame[name].isna().all()):
            mend = f"a replay needs it; name its column in telemetry.{key}.{name}"
            raise InputError(f"{telemetry.origin}: no records of {name}; {mend}")
    if start < telemetry.settings.index[0] or end > telemetry.settings.index[-1]:
        raise InputError(f"{telemetry.origin}: {_period_advice(site, telemetry)}")
    records = screened(site, telemetry, start - timedelta(seconds=HISTORY_S), end)
    try:
        return records, pump_runs(site, records, start)
    except InputError as error:
        raise InputError(f"{telemetry.origin}: {error}") from None


def _period_advice(site: Site, telemetry: Telemetry) -> str:
    first, last = pd.DatetimeIndex(telemetry.settings.index[[0, -1]]).tz_convert(site.calendar.zone)
    return f"runs from {first:%Y-%m-%dT%H:%M} to {last:%Y-%m-%dT%H:%M}; change --start or --hours"


def rerun(
    site: Site, runs: PumpRuns, origin: datetime, edges_s: Ints, demand_m3h: Floats
) -> Recorded:
    """Simulates the recorded pump runs a day at a time. `edges_s` count from `origin`."""
    from_s, until_s = int(edges_s[0]), int(edges_s[-1])
    seconds, daily, surplus_m3 = edges_s[:1], [], np.zeros(len(site.plant.tanks))
    for steps, day_s in days(edges_s):
        daily.append(day := run_day(site, runs, origin, day_s, demand_m3h[steps]))
        seconds = np.r_[seconds, day_s[0] + day.edges_s[1:]]
        surplus_m3 += day.volume_m3[-1] - runs.at(seconds[-1:], runs.volume_m3)[0]
    series = (np.concatenate([getattr(day, name) for day in daily]) for name in BY_INTERVAL)
    run = Trajectory(seconds - from_s, runs.at(seconds, runs.volume_m3), *series)  # type: ignore[arg-type]
    modelled_m3 = np.vstack([daily[0].volume_m3[:1], *(day.volume_m3[1:] for day in daily)])
    metered_m3 = np.diff(runs.at(edges_s[[0, -1]], runs.pumped_m3), axis=0)[0]
    ratios = zip(site.plant.stations, run.hours @ run.flow_m3h, metered_m3, strict=True)
    return Recorded(
        origin + timedelta(seconds=from_s),
        runs.schedule(site.plant.links, from_s, until_s),
        run,
        modelled_m3,
        surplus_m3,
        {station.name: float(ours / theirs) for station, ours, theirs in ratios if theirs > 0},
    )


def _metered_kwh(site: Site, telemetry: Telemetry, recorded: Recorded) -> float | None:
    """The metered energy of a stretch; None unless most of it has every station's power."""
    if telemetry.power_kw.empty:
        return None
    hours = (telemetry.seconds - recorded.start.timestamp()) / HOUR_S
    inside = (hours >= 0) & (hours <= recorded.schedule.duration_s / HOUR_S)
    pumping = [not station.of_valves for station in site.plant.stations]
    power_kw = by_station(site.plant, telemetry.power_kw)[inside][:, pumping].sum(axis=1)
    hours, known = hours[inside], ~np.isnan(power_kw)
    if known.sum() < max(2, LEAST_COVERED * len(known)):
        return None
    return float(np.trapezoid(np.interp(hours, hours[known], power_kw[known]), hours))
