"""Perfect foresight: what the planner would have done, had it known the demand."""

from dataclasses import replace
from datetime import timedelta

import numpy as np

from mpcd.control.deadline import in_seconds
from mpcd.control.guard.run_log import RunLog
from mpcd.site.site import Site
from mpcd_models.evaluate import Outcome, evaluate
from mpcd_models.planners import DEFAULT_METHOD, planner
from mpcd_models.problem import Problem
from mpcd_models.profile import DAY_S, Floats, Profile
from mpcd_models.schedule import Schedule, running

KEPT_S, BEYOND_S = 7 * DAY_S, DAY_S
"""A week is planned at a time, with one day more so that the plan does not drain the tanks."""
UNDER_PEAKS_S = 31 * DAY_S
"""Under a peak charge, tables of states are planned a month at a time, since that is its period."""


def foreseen(site: Site, truth: Problem, end_m3: Floats) -> Schedule:
    """A schedule for the true demand, with no margin, that ends no lower than `end_m3`."""
    plant, volume_m3, from_s = truth.plant, truth.initial_m3, 0
    part_s = UNDER_PEAKS_S if truth.has_peak_charges and not truth.hydraulics else KEPT_S
    on, runs = truth.past.running if truth.past else frozenset(), RunLog()
    runs.see({link: float(link in on) for link in plant.links}, 0)
    switches: dict[int, dict[str, float]] = {}
    paid_kw: dict[tuple[str, str, str], float] = {}
    while left_s := truth.duration_s - from_s:
        last = left_s <= part_s + BEYOND_S
        kept_s = left_s if last else part_s
        problem = _window(site, truth, from_s, min(left_s, part_s + BEYOND_S))
        problem = replace(
            problem,
            initial_m3=volume_m3,
            end_m3=end_m3 if last else site.marks_m3("target"),
            past=runs.past(plant.pumps, on, from_s, from_s),
            meters=tuple(meter.having_paid(paid_kw) for meter in problem.meters),
        )
        # With more to decide, a week of short steps would be beyond the search.
        if len(plant.tanks) == 1 and not truth.meters:
            problem = replace(problem, effort=replace(problem.effort, fine=True))
        made = _planned(site, problem)
        for second, link, setting in made.schedule.events():
            if second < kept_s:
                switches.setdefault(from_s + second, {})[link] = setting
                runs.see({link: setting}, from_s + second)
        run = made.trajectory
        for meter in problem.meters:
            kw = meter.import_kw(Profile(run.edges_s, run.power_kw))
            kept_kw = kw.values * (kw.edges_s[:-1, None] < kept_s)
            paid_kw |= meter.paid_kw(Profile(kw.edges_s, kept_kw))
        volume_m3, on = run.volume_at(np.array([kept_s]))[0], running(made.schedule.at(kept_s - 1))
        from_s += kept_s
    return Schedule.from_switches(plant.links, switches, truth.duration_s)


def allowed_s(site: Site, problem: Problem) -> float:
    """Twice the time limit for a plan of a day to a week, and in proportion for less or more."""
    share = problem.duration_s / float(np.clip(problem.duration_s, DAY_S, KEPT_S))
    return 2 * site.control.time_limit * share


def first_week(site: Site, truth: Problem) -> tuple[Problem, Outcome]:
    """The first week as a problem of its own, and a plan for it."""
    week = _window(site, truth, 0, min(truth.duration_s, KEPT_S))
    return week, _planned(site, week)


def _planned(site: Site, problem: Problem) -> Outcome:
    plan = planner(DEFAULT_METHOD)(problem, in_seconds(allowed_s(site, problem)))
    return evaluate(problem, plan.schedule)


def _window(site: Site, truth: Problem, from_s: int, span_s: int) -> Problem:
    """A part of `truth`. It keeps the true plant, which may differ from the site file's."""
    all_s = truth.demand_m3h.edges_s - from_s
    edges_s = np.r_[0, all_s[(all_s > 0) & (all_s < span_s)], span_s]
    demand_m3h = Profile(edges_s, truth.demand_m3h.at(edges_s[:-1] + from_s))
    window = site.problem(truth.start + timedelta(seconds=from_s), span_s, demand_m3h)
    if hydraulics := truth.hydraulics:
        hydraulics = replace(hydraulics, offset_s=(hydraulics.offset_s or 0) + from_s)
    return replace(window, plant=truth.plant, hydraulics=hydraulics)
