"""`mpcd plan`: one schedule."""

import time
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from mpcd.commands.options import End, Study
from mpcd.commands.study import deliver, duration_s, start_time, studied_site
from mpcd.demand_table import DemandTable
from mpcd.forecasting import pose
from mpcd.report.comparison import Comparison, under_level_control
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal
from mpcd_models.evaluate import evaluate
from mpcd_models.planners import planner
from mpcd_models.problem import Problem
from mpcd_models.profile import Profile

MOST_HOURS = 31 * 24 + 1


def plan(options: Study) -> int:
    site = studied_site(options)
    problem, note = _problem(site, options)
    baseline = under_level_control(problem)
    if options.end is End.OWN:
        end_m3 = np.minimum(problem.end_m3, baseline.trajectory.volume_m3[-1])
        problem = replace(problem, end_m3=end_m3)
    end = options.began + site.control.time_limit
    made = planner(site.control.method)(problem, lambda: end - time.monotonic())
    facts = {"planner": made.planner, "gap": made.gap, "seconds": time.monotonic() - options.began}
    outcome = evaluate(problem, made.schedule)
    result = Comparison(site, "Plan", note, problem, outcome, baseline, facts)
    return deliver(result, options.events, options.report, options.json)


def _problem(site: Site, options: Study) -> tuple[Problem, str]:
    """The problem, and a sentence on where its demand comes from."""
    span_s = duration_s(options.hours, int(site.control.horizon), MOST_HOURS)
    if options.demand:
        table = DemandTable.read(site, options.demand)
        start = start_time(options.start, site, table.first)
        if not options.hours and table.end > start:
            span_s = min(span_s, int((table.end - start).total_seconds()))
        edges_s = site.calendar.step_edges(start, site.step_s, span_s)
        demand_m3h = Profile(edges_s, table.profile(start, span_s).mean_over(edges_s))
        note = f"Demand from {options.demand.name}, taken as known in advance."
        return site.problem(start, span_s, demand_m3h), note
    soon = datetime.now(UTC) + timedelta(seconds=site.step_s)
    start = start_time(options.start, site, site.calendar.step_start(soon, site.step_s))
    with closing(Journal(site.journal_path if site.journal_path.exists() else None)) as journal:
        posed = pose(site, journal, start, span_s)
    if any(forecast.basis == "guess" for forecast in posed.forecasts):
        return posed.problem, "Demand is a flat guess, for want of history: give --demand."
    return posed.problem, "Demand is forecast from the journal."
