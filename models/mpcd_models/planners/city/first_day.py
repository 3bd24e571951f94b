"""The beginning of a long problem, as a problem of its own for the detailed planner."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from mpcd_models.billing.charge import Counted
from mpcd_models.billing.meter import Meter
from mpcd_models.evaluate import Outcome
from mpcd_models.problem import Hold, Past, Problem
from mpcd_models.profile import DAY_S, HOUR_S, Floats, Profile
from mpcd_models.rules.power_cap import PowerCap
from mpcd_models.rules.reserve import TankLimit
from mpcd_models.rules.source_volume import SourceCap
from mpcd_models.rules.turnover import daily_targets
from mpcd_models.schedule import running

Dated = TypeVar("Dated", Hold, PowerCap, SourceCap, TankLimit)


def first_day_s(problem: Problem) -> int:
    """To the first end of a step that is 24 h or more away, or else to the end."""
    return int(problem.edges_s[problem.edges_s >= min(DAY_S, problem.duration_s)][0])


def first_day(problem: Problem, end_m3: Floats, week: Outcome) -> Problem:
    """Peaks that `week` sets later are free to use, and quotas lose what it takes later."""
    until_s, run = first_day_s(problem), week.trajectory
    if until_s == problem.duration_s:
        return problem
    later_s = np.diff(np.maximum(run.edges_s, until_s))
    later_kw = run.power_kw * (later_s / np.diff(run.edges_s))[:, None]

    def cut(rules: tuple[Dated, ...]) -> tuple[Dated, ...]:
        return tuple(
            replace(r, until_s=min(r.until_s, until_s)) for r in rules if r.from_s < until_s
        )

    def less_later(cap: SourceCap) -> SourceCap:
        hours = np.diff(run.edges_s.clip(until_s, max(cap.until_s, until_s))) / HOUR_S
        return replace(cap, max_m3=cap.max_m3 - float(hours @ run.source_m3h[:, cap.source]))

    # A day is too short to turn a tank over by itself, so it keeps the week's targets for that.
    cycled = [k for k, tank in enumerate(problem.plant.tanks) if tank.min_turnover]
    targets = tuple(target for k in cycled for target in daily_targets(problem, k))
    tanks = tuple(replace(tank, min_turnover=0.0) for tank in problem.plant.tanks)
    return replace(
        problem,
        plant=replace(problem.plant, tanks=tanks),
        edges_s=problem.edges_s[problem.edges_s <= until_s],
        end_m3=end_m3,
        # A week that stands alone repeats, but its first day does not.
        past=problem.past or Past(running(week.schedule.at(problem.duration_s))),
        previous=week.schedule,
        effort=replace(problem.effort, stop_early=True, calm=True),
        holds=cut(problem.holds),
        meters=tuple(_meter(m, until_s, Profile(run.edges_s, later_kw)) for m in problem.meters),
        tank_limits=cut(problem.tank_limits + targets),
        power_caps=cut(problem.power_caps),
        source_caps=cut(tuple(map(less_later, problem.source_caps))),
    )


def _meter(meter: Meter, until_s: int, later: Profile) -> Meter:
    later_kw, import_kw = meter.total_kw(later), meter.import_kw(later)

    def cut(counted: Counted) -> Counted:
        kept = counted.from_s < until_s
        ends_s = np.minimum(counted.until_s[kept], until_s)
        return replace(counted, from_s=counted.from_s[kept], until_s=ends_s)

    peaks = (
        replace(p, counted=cut(p.counted), free_kw=max(p.free_kw, p.counted.peak_kw(import_kw)))
        for p in meter.peaks
        if p.counted.from_s[0] < until_s
    )
    tiers = (
        replace(t, counted=cut(t.counted), left_kwh=max(left_kwh, 0) / t.counted.share)
        for t in meter.tiers
        if t.counted.from_s[0] < until_s
        for left_kwh in [t.free_kwh - float(t.counted.kwh(later_kw).sum())]
    )
    return replace(meter, peaks=tuple(peaks), tiers=tuple(tiers))
