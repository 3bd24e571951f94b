"""`mpcd plan`: one schedule."""

import signal
import sys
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
from mpcd.report.steps import write_steps
from mpcd.site.site import Site
from mpcd_adapters.files import write_bytes
from mpcd_adapters.journal import Journal
from mpcd_models.errors import InputError
from mpcd_models.evaluate import Outcome, evaluate
from mpcd_models.hydraulics.problems import excusing_faults
from mpcd_models.planners import city, planner
from mpcd_models.problem import Plan, Problem
from mpcd_models.profile import Profile

MOST_HOURS = 31 * 24 + 1
PROCESS_S, REPORT_S, CHART_S = 1.0, 1.0, 0.12
"""What starting and ending the process takes, a report, and each of its charts."""


def plan(options: Study) -> int:
    site = studied_site(options)
    problem, note = _problem(site, options)
    if options.export_inp:
        _check_exportable(site, problem)
    baseline = under_level_control(problem)
    if options.end is End.OWN:
        problem = _no_worse_than(problem, baseline)
    made = _planned(site, problem, options)
    outcome = evaluate(problem, made.schedule)
    if options.export_inp:
        from mpcd_models.hydraulics.export import scheduled_inp  # other sites need no EPANET

        write_bytes(options.export_inp, scheduled_inp(problem, made.schedule))
    facts = {"planner": made.planner, "gap": made.gap, "seconds": time.monotonic() - options.began}
    if made.bound is not None:
        facts["bound"] = round(made.bound, 2)
        note += f" No schedule that keeps every limit costs less than {made.bound:,.2f}."
    result = Comparison(site, "Plan", note, problem, outcome, baseline, facts)
    if options.csv:
        write_steps(options.csv, result)
    return deliver(result, options.events, options.report, options.json)


def _planned(site: Site, problem: Problem, options: Study) -> Plan:
    """Ctrl-C ends the search, and keeps its best schedule."""
    charts = 2 * len(problem.plant.tanks) + 2
    reserve_s = (
        PROCESS_S
        + site.control.time_limit / 100
        + bool(options.report) * (REPORT_S + CHART_S * charts)
    )
    end = options.began + max(site.control.time_limit - reserve_s, site.control.time_limit / 2)

    def stop(*_: object) -> None:
        nonlocal end
        end = time.monotonic()
        signal.signal(signal.SIGINT, usual)

    usual = signal.signal(signal.SIGINT, stop)
    if site.network:
        seconds = site.control.time_limit
        print(f"Searching for up to {seconds:g} s; Ctrl-C keeps the best so far.", file=sys.stderr)
    try:
        made = planner(site.control.method)(problem, lambda: end - time.monotonic())
        if made.bound is None and not problem.hydraulics:
            made = replace(made, bound=city.bound(problem, end - time.monotonic()))
        return made
    except InputError as error:
        raise InputError(f"{site.path}: cannot be scheduled: {error}") from None
    finally:
        signal.signal(signal.SIGINT, usual)


def _no_worse_than(problem: Problem, baseline: Outcome) -> Problem:
    run = baseline.trajectory
    hydraulics = problem.hydraulics and excusing_faults(problem.hydraulics, run)
    return replace(
        problem, end_m3=np.minimum(problem.end_m3, run.volume_m3[-1]), hydraulics=hydraulics
    )


def _check_exportable(site: Site, problem: Problem) -> None:
    if not site.network:
        raise InputError("--export-inp: needs an EPANET model, and this site has none")
    model = site.model_demand(problem.start, problem.duration_s)
    same_demand = np.allclose(problem.demand_m3h.mean_over(model.edges_s), model.values)
    if not same_demand or not np.allclose(problem.initial_m3, site.network.initial_m3):
        mend = "plan the .inp file itself, or use --events"
        raise InputError(
            f"--export-inp: this plan has other demand or levels than the model; {mend}"
        )


def _problem(site: Site, options: Study) -> tuple[Problem, str]:
    """The problem, and a sentence on where its demand comes from."""
    default_s = site.model_duration_s if site.is_bare_model else int(site.control.horizon)
    span_s = duration_s(options.hours, default_s, MOST_HOURS)
    if options.demand:
        table = DemandTable.read(site, options.demand, options.hints)
        start = start_time(options.start, site, table.first)
        if not options.hours and table.end > start:
            span_s = min(span_s, int((table.end - start).total_seconds()))
        edges_s = site.calendar.step_edges(start, site.step_s, span_s)
        demand_m3h = Profile(edges_s, table.profile(start, span_s).mean_over(edges_s))
        note = f"Demand from {options.demand.name}, taken as known in advance."
        note = " ".join([note, *table.notes])
        return site.problem(start, span_s, demand_m3h), note
    if site.is_bare_model:
        return _as_modelled(
            site, options, span_s
        ), "Simulated in EPANET, on the model's own demand."
    soon = datetime.now(UTC) + timedelta(seconds=site.step_s)
    start = start_time(options.start, site, site.calendar.step_start(soon, site.step_s))
    with closing(Journal(site.journal_path if site.journal_path.exists() else None)) as journal:
        posed = pose(site, journal, start, span_s)
    bases = {forecast.basis for forecast in posed.forecasts}
    if bases == {"model"}:
        return _as_modelled(
            site, options, span_s
        ), "Simulated in EPANET, on the model's own demand."
    if "guess" in bases:
        return posed.problem, "Demand is a flat guess, for want of history: give --demand."
    return posed.problem, "Demand is forecast from the journal."


def _as_modelled(site: Site, options: Study, span_s: int) -> Problem:
    """From the model's own start, unless --start lays it onto the calendar."""
    start = site.model_start.astimezone(site.calendar.zone)
    if not site.is_bare_model:
        # In the coming week, since a tariff of the site's may go by season.
        start += timedelta(weeks=(datetime.now(UTC) - start).days // 7 + 1)
    start = start_time(options.start, site, start.astimezone(UTC))
    problem = site.problem(start, span_s, site.model_demand(start, span_s))
    if options.start or not problem.hydraulics:
        return problem
    edges_s = np.array([*range(0, span_s, site.step_s), span_s])
    return replace(problem, edges_s=edges_s, hydraulics=replace(problem.hydraulics, offset_s=None))
