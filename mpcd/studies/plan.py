"""`mpcd plan`: one schedule."""

import time
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mpcd.cli.progress import deliver
from mpcd.report.comparison import Comparison
from mpcd.report.steps import write_steps
from mpcd.site.site import Site
from mpcd.studies.options import Study
from mpcd.studies.overrides import studied_site
from mpcd.studies.problem import posed
from mpcd.studies.progress import interruptible
from mpcd.studies.quality import QualityStudy
from mpcd_adapters.files import write_bytes
from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate
from mpcd_models.planners import check_suited, city
from mpcd_models.problem import Plan, Problem

if TYPE_CHECKING:
    from mpcd_models.quality.chlorine_search import Findings

PROCESS_S, REPORT_S, CHART_S = 1.0, 1.0, 0.12
"""What starting and ending the process takes, a report, and each of its charts."""
QUALITY_RESERVE = 2.0
"""Times what the baseline's water quality took. A plan has more switches."""


def plan(options: Study) -> int:
    site = studied_site(options)
    problem, note, baseline = posed(site, options)
    if options.export_inp:
        _check_exportable(site, problem)
    quality = QualityStudy(site, problem, baseline, site.control.time_limit)
    made, found = _planned(site, problem, options, quality)
    outcome = evaluate(problem, made.schedule)
    if options.export_inp:
        from mpcd_models.hydraulics.export import scheduled_inp  # other sites need no EPANET

        write_bytes(options.export_inp, scheduled_inp(problem, made.schedule))
    facts = {"planner": made.planner, "gap": made.gap, "seconds": time.monotonic() - options.began}
    if made.bound is not None:
        facts["bound"] = round(made.bound, 2)
        note += f" No schedule that keeps every limit costs less than {made.bound:,.2f}."
    result = Comparison(site, "Plan", note, problem, outcome, baseline, facts)
    result = quality.added_to(result, found)
    if options.csv:
        write_steps(options.csv, result)
    return deliver(result, options.events, options.report, options.json)


def _planned(
    site: Site, problem: Problem, options: Study, quality: QualityStudy
) -> tuple[Plan, "Findings | None"]:
    charts, limit_s = 2 * len(problem.plant.tanks) + 2, quality.limit_s(site, options.time_limit)
    reserve_s = PROCESS_S + limit_s / 100 + bool(options.report) * (REPORT_S + CHART_S * charts)
    reserve_s += QUALITY_RESERVE * quality.judging_s
    end = options.began + max(limit_s - reserve_s, limit_s / 2)
    news = f"Searching for up to {limit_s:g} s" if site.network else None
    try:
        check_suited(site.control.method, problem)
        with interruptible(end, news) as deadline:
            made, found = quality.plan(site.control.method, deadline)
            if made.bound is None and not problem.hydraulics:
                made = replace(made, bound=city.bound(problem, deadline()))
        return made, found
    except InputError as error:
        raise InputError(f"{site.path}: cannot be scheduled: {error}") from None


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
