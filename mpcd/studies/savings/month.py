"""A period as it was run, beside the baseline on the demand that really came."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from mpcd.report.comparison import Comparison
from mpcd.simulation.build import with_overrides
from mpcd.site.series import SeriesKey
from mpcd.site.site import Site
from mpcd.studies.baseline import off_grid, under_level_control, with_free_end
from mpcd.studies.replay.demand import derived_m3h
from mpcd.studies.replay.pump_runs import PumpRuns
from mpcd.studies.replay.recorded import Recorded, rerun
from mpcd.studies.savings.logged import Logged
from mpcd_adapters.journal import Journal
from mpcd_models.evaluate import judge
from mpcd_models.problem import Past
from mpcd_models.profile import HOUR_S, Bools, Profile
from mpcd_models.published import Published
from mpcd_models.schedule import running
from mpcd_models.windows import spans_s

BRIEF_S = 6 * HOUR_S
"""A shorter hand-back counts as mpcd's own doing."""
MEAN_S = 300


@dataclass(frozen=True)
class Stretch:
    """A time without a gap, in which either mpcd or the PLC had the pumps throughout."""

    in_control: bool
    recorded: Recorded
    demand_m3h: Profile


def in_control(logged: Logged, journal: Journal) -> Profile:
    """1 while the PLC followed mpcd. A daemon that is killed leaves no record of that."""
    start, held = logged.start, {-1: 0.0}
    for record in [
        *journal.latest("authority", until=start),
        *journal.read(["authority"], start, logged.end),
    ]:
        held[max(int((record.time - start).total_seconds()), 0)] = float(
            record.fields["in_control"]
        )
    plans = journal.read(["plan"], start, logged.end)
    advised = (
        int((r.time - start).total_seconds()) for r in plans if r.fields["mode"] != "control"
    )
    seconds, values = np.array(sorted((dict.fromkeys(advised, 0.0) | held).items())).T
    return Profile(np.r_[seconds.astype(int), logged.duration_s + 1], values[:, None])


def stretches(site: Site, logged: Logged, held: Profile) -> Iterator[Stretch]:
    edges_s = site.calendar.step_edges(logged.start, site.step_s, logged.duration_s)
    if not (covered := logged.covered(edges_s)).any():
        return
    ours: Bools = held.mean_over(edges_s)[:, 0] > 0
    for from_s, until_s in spans_s(edges_s, ~ours):
        if until_s - from_s < BRIEF_S and ours.any():
            ours[(edges_s[:-1] >= from_s) & (edges_s[:-1] < until_s)] = True
    seconds = np.arange(0, logged.duration_s + 60, 60)
    # With no metered volumes, demand is what makes the calibrated model follow the levels.
    unmetered, known = np.full((len(seconds), len(site.plant.stations)), np.nan), seconds[1:] > 0
    runs = PumpRuns(seconds, logged.volume_m3(seconds), unmetered, known, known, logged.settings)
    times = pd.DatetimeIndex(logged.start + pd.to_timedelta(edges_s[:-1], "s"))
    demand_m3h = derived_m3h(site, runs, logged.start, edges_s, times, covered)
    kinds = np.where(np.isnan(demand_m3h).any(axis=1), -1, ours)
    for first, end in pairwise([0, *(np.flatnonzero(np.diff(kinds)) + 1).tolist(), len(kinds)]):
        if kinds[first] >= 0:
            own_s, own_m3h = edges_s[first : end + 1], demand_m3h[first:end]
            recorded = rerun(site, runs, logged.start, own_s, own_m3h)
            yield Stretch(bool(kinds[first]), recorded, Profile(own_s - own_s[0], own_m3h))


def with_metered_load(site: Site, logged: Logged, found: list[Stretch]) -> Site:
    """Other load becomes what each meter showed beyond the pumps, so the bill is the meter's."""
    published, start_s = dict(site.published), int(logged.start.timestamp())
    for name in site.file.opcua.meters if site.file.opcua else ():
        seconds, net_kw = logged.samples("meter", name, "power_kw")
        if not len(logged.samples("meter", name, "metered_kw").seconds):
            continue
        meter = Profile(np.r_[seconds, seconds[-1] + 1].round().astype(int), net_kw[:, None])
        stations = [s.name in site.file.all_meters[name].stations for s in site.plant.stations]
        key, parts = SeriesKey(name, "other_load"), []
        for run, begin in ((each.recorded.run, each.recorded.start) for each in found):
            own_s, from_s = np.arange(0, run.edges_s[-1] + 1, MEAN_S), int(begin.timestamp())
            pumps_kw = Profile(run.edges_s, run.power_kw[:, stations]).mean_over(own_s).sum(axis=1)
            rest_kw = meter.mean_over(own_s + from_s - start_s)[:, 0] - pumps_kw
            # The site takes its generation off again.
            unloaded = site.knowing({k: v for k, v in site.published.items() if k != key})
            rest_kw -= unloaded.other_kw(name, begin, int(own_s[-1])).mean_over(own_s)[:, 0]
            parts.append(
                (own_s[:-1] + from_s, own_s[1:] + from_s, rest_kw / site.series[key].scale)
            )
        from_times_s, until_s, kw = map(np.concatenate, zip(*parts, strict=True))
        published[key] = published[key].updated(Published(from_times_s, until_s, kw))
    return site.knowing(published)


def compared(site: Site, stretch: Stretch) -> Comparison:
    recorded = stretch.recorded
    problem = replace(
        site.problem(recorded.start, recorded.schedule.duration_s, stretch.demand_m3h),
        initial_m3=recorded.run.volume_m3[0],
        past=Past(running(recorded.schedule.at(0))),
    )
    problem = with_free_end(with_overrides(site, problem, has_draws=True))
    outcome = judge(off_grid(problem), recorded.schedule, recorded.run)
    baseline = under_level_control(problem)
    return Comparison(site, "Savings", "", problem, outcome, baseline, {}, label="as run")
