"""One schedule, beside what local control would do."""

import time
from dataclasses import replace

import numpy as np

from mpcd.report.comparison import Comparison
from mpcd.site.security import keeps_hours
from mpcd.site.site import Site
from mpcd.studies.options import Outputs, Study
from mpcd.studies.outputs import write_files
from mpcd.studies.problem import study_problem
from mpcd.studies.progress import SILENT, Progress
from mpcd.studies.quality import QualityStudy
from mpcd.studies.rule_costs import with_cap_priced, with_security_priced
from mpcd.studies.what_if import what_if
from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate
from mpcd_models.planners import check_suited
from mpcd_models.problem import Deadline, Problem

PROCESS_S, REPORT_S = 0.4, 0.5
"""What starting and ending the process takes, and a report."""
RULE_SHARE = 0.25
"""Of the time, for a report to say what the security of supply costs. On a model, a cap on the peak
gets as much."""
BOUND_SHARE = 0.3
"""Of the time on tables of states, for proving what no schedule can beat."""
QUALITY_RESERVE = 2.0
"""Times what the baseline's water quality took. A plan has more switches."""


def plan(site: Site, options: Study, outputs: Outputs, progress: Progress = SILENT) -> Comparison:
    if options.pump_out or options.extra_flow:
        if outputs.inp:
            raise InputError("--export-inp: is not for a what-if; use --events")
        result = what_if(site, options)
    elif options.after or options.lasting:
        raise InputError("--after and --for go with --pump-out or --extra-flow")
    else:
        result = _planned(site, options, outputs, progress)
    write_files(result, outputs)
    return result


def _planned(site: Site, options: Study, outputs: Outputs, progress: Progress) -> Comparison:
    """`--time-limit` is for the whole command. The site's own is for the search alone, as in the
    daemon, or a report would leave a small site's search no time."""
    problem, note, baseline = study_problem(site, options)
    if cells := site.override_rules(problem.start, 1).area_shares():
        problem, note, baseline = study_problem(site := site.in_service(cells), options)
        note += f" A cell of {', '.join(site.area_shares)} is taken as out throughout."
    if outputs.inp:
        _check_exportable(site, problem)
    quality = QualityStudy(site, problem, baseline, site.control.time_limit)
    limit_s = quality.limit_s(site, options.time_limit)
    capped = outputs.report and site.network and not problem.has_peak_charges
    secured = outputs.report and keeps_hours(site)
    rules_share = RULE_SHARE * (bool(capped) + bool(secured))
    if options.time_limit:
        reserve_s = PROCESS_S + limit_s / 100 + QUALITY_RESERVE * quality.judging_s
        if outputs.report:
            reserve_s += REPORT_S
        last_end = options.began + max(limit_s - reserve_s, limit_s / 2)
        end = last_end - rules_share * (last_end - options.began)
    else:
        end = time.monotonic() + limit_s
        last_end = end + rules_share * limit_s
    news = f"Searching for up to {limit_s:g} s" if site.network else None
    try:
        check_suited(site.control.method, problem)
        with progress.search(end, news) as deadline:
            least = None if site.network else _bound(problem, deadline)
            made, found = quality.plan(site.control.method, deadline)
            made = replace(made, bound=least) if made.bound is None else made
    except InputError as error:
        raise InputError(f"{site.path}: cannot be scheduled: {error}") from None
    outcome = evaluate(problem, made.schedule)
    facts = {"planner": made.planner, "gap": made.gap, "seconds": time.monotonic() - options.began}
    if made.bound is not None:
        facts["bound"] = round(made.bound, 2)
        note += f" No schedule that keeps every limit costs less than {made.bound:,.2f}."
    result = Comparison(site, "Plan", note, problem, outcome, baseline, facts)
    if secured:
        halfway = (time.monotonic() + last_end) / 2
        with progress.search(halfway if result.raises_free_peak else last_end, None) as deadline:
            result = with_security_priced(result, problem, outcome, deadline)
    if outputs.report and result.raises_free_peak:
        with progress.search(last_end, None) as deadline:
            result = with_cap_priced(result, problem, outcome, deadline)
    return quality.added_to(result, found)


def _bound(problem: Problem, deadline: Deadline) -> float | None:
    from mpcd_models.planners.tables.bound import bound  # other commands need no Pyomo

    spared_s = (1 - BOUND_SHARE) * deadline()
    return bound(problem, lambda: deadline() - spared_s)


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
