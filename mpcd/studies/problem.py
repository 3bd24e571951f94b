"""The one problem that `plan` and `compare` solve."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from mpcd.control.billing_state import PastMonths
from mpcd.control.demand.table import DemandTable
from mpcd.control.problem import build_problem
from mpcd.control.reserves import with_spare_starts
from mpcd.site.period import duration_s, start_time
from mpcd.site.site import Site
from mpcd.studies.baseline import off_grid, under_level_control
from mpcd.studies.options import End, Study
from mpcd_adapters.journal import Journal
from mpcd_models.evaluate import Outcome, judge
from mpcd_models.hydraulics.problems import excusing_faults
from mpcd_models.problem import Problem
from mpcd_models.profile import Profile

MOST_HOURS = 31 * 24 + 1
_AS_MODELLED = "Simulated in EPANET, on the model's own demand."


def study_problem(site: Site, options: Study) -> tuple[Problem, str, Outcome]:
    """The problem, a sentence on where its demand comes from, and the baseline."""
    problem, note = _problem(site, options)
    if any(meter.ratchet for meter in problem.meters) and site.journal_path.exists():
        with closing(Journal(site.journal_path)) as journal:
            paid_kw = PastMonths(site, journal).peaks_kw(problem.start)
        problem = replace(problem, meters=tuple(m.having_paid(paid_kw) for m in problem.meters))
    baseline = under_level_control(problem)
    if options.end is End.OWN:
        problem = _no_worse_than(problem, baseline)
        baseline = judge(off_grid(problem), baseline.schedule, baseline.trajectory)
    return problem, note, baseline


def _no_worse_than(problem: Problem, baseline: Outcome) -> Problem:
    """For `--end own`: the plan may end as low as the baseline, and have the same faults."""
    run = baseline.trajectory
    hydraulics = problem.hydraulics and excusing_faults(problem.hydraulics, run)
    return replace(
        problem, end_m3=np.minimum(problem.end_m3, run.volume_m3[-1]), hydraulics=hydraulics
    )


def _problem(site: Site, options: Study) -> tuple[Problem, str]:
    default_s = site.model_duration_s if site.is_bare_model else int(site.control.horizon)
    span_s = duration_s(options.hours, default_s, MOST_HOURS)
    if options.demand:
        table = DemandTable.read(site, options.demand, options.hints)
        note = f"Demand from {options.demand.name}, taken as known in advance."
        return _as_tabled(site, options, table, span_s), " ".join([note, *table.notes])
    if site.is_bare_model:
        return _as_modelled(site, options, span_s), _AS_MODELLED
    soon = datetime.now(UTC) + timedelta(seconds=site.step_s)
    start = start_time(options.start, site, site.calendar.step_start(soon, site.step_s))
    with closing(Journal(site.journal_path if site.journal_path.exists() else None)) as journal:
        forecast = build_problem(site, journal, start, span_s)
    bases = {zone.basis for zone in forecast.forecasts}
    if bases == {"model"}:
        return _as_modelled(site, options, span_s), _AS_MODELLED
    note = "Demand is forecast from the journal."
    if "guess" in bases:
        note = "Demand is a flat guess, for want of history: give --demand."
    problem = with_spare_starts(site, forecast.problem)
    return problem, " ".join([note, *_lowered_targets(site, problem)])


def _lowered_targets(site: Site, problem: Problem) -> Iterator[str]:
    for k, (name, tank) in enumerate(site.file.tanks.items()):
        given = tank.target_volume is not None or tank.target_level is not None
        if given and problem.end_m3[k] < (target_m3 := tank.mark_m3("target")) - 0.5:
            yield (
                f"The target of {name} is lowered from {target_m3:,.0f} m3 to"
                f" {problem.end_m3[k]:,.0f} m3, to keep {problem.margin_m3[k]:,.0f} m3 free below"
                " its top in case demand is less than forecast."
            )


def _as_tabled(site: Site, options: Study, table: DemandTable, span_s: int) -> Problem:
    """On the table's demand. Without --hours, the plan ends with the table at the latest."""
    start = start_time(options.start, site, table.first)
    if not options.hours and table.end > start:
        span_s = min(span_s, int((table.end - start).total_seconds()))
    edges_s = site.calendar.step_edges(start, site.step_s, span_s)
    demand_m3h = Profile(edges_s, table.profile(start, span_s).mean_over(edges_s))
    return site.problem(start, span_s, demand_m3h)


def _as_modelled(site: Site, options: Study, span_s: int) -> Problem:
    """On the model's own demand, from its own start unless --start gives a date."""
    start = site.model_start.astimezone(site.calendar.zone)
    if not site.is_bare_model:
        # In the coming week, since a tariff of the site's may go by season.
        start += timedelta(weeks=(datetime.now(UTC) - start).days // 7 + 1)
    start = start_time(options.start, site, start.astimezone(UTC))
    demand_m3h = site.override_rules(start, span_s).with_extra_demand(
        site.model_demand(start, span_s)
    )
    problem = site.problem(start, span_s, demand_m3h)
    if options.start or not problem.hydraulics:
        return problem
    edges_s = np.array([*range(0, span_s, site.step_s), span_s])
    return replace(problem, edges_s=edges_s, hydraulics=replace(problem.hydraulics, offset_s=None))
