"""`mpcd plan`: one schedule, beside what local control would do."""

import time
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial

import numpy as np

from mpcd.control.preview import Present, Preview
from mpcd.report.comparison import Comparison
from mpcd.site.period import duration_s
from mpcd.site.proposals import flag_seconds, from_flags
from mpcd.site.security import keeps_hours
from mpcd.site.site import Site
from mpcd.studies.baseline import under_level_control
from mpcd.studies.options import Outputs, Study
from mpcd.studies.outputs import write_files
from mpcd.studies.problem import MOST_HOURS, study_problem
from mpcd.studies.progress import SILENT, Progress
from mpcd.studies.quality import QualityStudy
from mpcd.studies.rule_costs import with_rules_priced
from mpcd_adapters.journal import Journal
from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate
from mpcd_models.planners import check_suited
from mpcd_models.problem import Deadline, Problem

PROCESS_S, REPORT_S = 0.4, 0.5
"""Seconds that are set aside for starting and ending the process, and for writing a report."""
RULE_SHARE = 0.25
"""The share of the time in which a report prices the hours of supply, or a cap on the peak."""
BOUND_SHARE = 0.3
"""The share of the time for a lower bound on the cost, on tables of states."""
QUALITY_RESERVE = 2.0
"""Time for a plan's water quality, as a multiple of the baseline's: a plan has more switches."""


def plan(site: Site, options: Study, outputs: Outputs, progress: Progress = SILENT) -> Comparison:
    """Makes one schedule, and compares it with local control.

    Args:
        site: As `studied_site` gives it.
        options: The demand, the period and any what-if question.
        outputs: The files to write.
        progress: Is told of the search, and may end it early.
    """
    if options.pump_out or options.extra_flow:
        if outputs.inp:
            raise InputError("--export-inp: is not for a what-if; use --events")
        result = _what_if(site, options)
    elif options.after or options.lasting:
        raise InputError("--after and --for go with --pump-out or --extra-flow")
    else:
        result = _planned(site, options, outputs, progress)
    write_files(result, outputs)
    return result


def _planned(site: Site, options: Study, outputs: Outputs, progress: Progress) -> Comparison:
    """Searches for a schedule, and shares out the time.

    `--time-limit` is for the whole command. The site's own limit is for the search alone, as in the
    daemon, since a report would otherwise leave a small site's search no time.
    """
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
    if outputs.report:
        with progress.search(last_end, None) as deadline:
            result = with_rules_priced(result, problem, outcome, deadline)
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
        cause = "this plan has other demand or levels than the model"
        raise InputError(f"--export-inp: {cause}; {mend}")


def _what_if(site: Site, options: Study) -> Comparison:
    """A plan with a pump out or an extra flow, from a running daemon's state if there is one."""
    with closing(Journal(site.journal_path if site.journal_path.exists() else None)) as journal:
        present = Present(site, journal, datetime.now(UTC))
        if options.start or options.demand or not present.known:
            problem, note, _ = study_problem(site, options)
            note = f"From the site file's levels, and not from a running daemon's. {note}"
            start, whole_s = problem.start, problem.duration_s

            def pose(own: Site) -> Problem:
                return problem if own is site else study_problem(own, options)[0]

        else:
            start, note = present.start, present.note
            whole_s = duration_s(options.hours, int(site.control.horizon), MOST_HOURS)
            pose = partial(present.problem, span_s=whole_s)
        if (after_s := flag_seconds("--after", options.after)) >= whole_s:
            raise InputError("--after: the event must have a minute or more inside the plan")
        begins = start + timedelta(seconds=after_s)
        until = begins + timedelta(seconds=flag_seconds("--for", options.lasting, whole_s))
        given = {"pump_out": options.pump_out, "extra_flow": options.extra_flow}
        preview = Preview.of(site, start, pose, list(from_flags(site, given, begins, until)))
    changed = preview.changed
    facts = {"planner": changed.planner, "what_if": preview.figures()}
    baseline = under_level_control(changed.problem)
    result = Comparison(
        changed.site, "What if", note, changed.problem, changed.outcome, baseline, facts
    )
    return replace(result, answer=preview.answer, label="mpcd" if changed.optimised else "stand-in")
