"""What the planner would have done, had it known the demand."""

from dataclasses import replace
from datetime import timedelta

import numpy as np

from mpcd.control.deadline import in_seconds
from mpcd.control.guard.run_log import RunLog
from mpcd.site.site import Site
from mpcd_models.evaluate import Outcome, evaluate
from mpcd_models.planners import DEFAULT_METHOD, planner
from mpcd_models.problem import Deadline, Problem
from mpcd_models.profile import DAY_S, Floats, Profile
from mpcd_models.schedule import Schedule, running
from mpcd_models.trajectory import Trajectory

KEPT_S, BEYOND_S = 7 * DAY_S, DAY_S
"""A week is planned at a time, with a day beyond it so that its end is no special moment."""
UNDER_PEAKS_S = 31 * DAY_S
"""A peak is set by the worst of its month, which tables of states can plan at once."""


def with_foresight(site: Site, truth: Problem, end_m3: Floats) -> Schedule:
    """It keeps no margin, and ends no lower than `end_m3`."""
    switches: dict[int, dict[str, float]] = {}
    runs, volume_m3, from_s = RunLog(), truth.initial_m3, 0
    on = truth.past.running if truth.past else frozenset()
    runs.see({link: float(link in on) for link in truth.plant.links}, 0)
    peaks = any(meter.peaks for meter in truth.meters)
    part_s = UNDER_PEAKS_S if peaks and not truth.hydraulics else KEPT_S
    paid_kw: dict[tuple[str, str, str], float] = {}
    while from_s < truth.duration_s:
        last = truth.duration_s - from_s <= part_s + BEYOND_S
        span_s = truth.duration_s - from_s if last else part_s + BEYOND_S
        kept_s = span_s if last else part_s
        problem = replace(
            _window(site, truth, from_s, span_s),
            initial_m3=volume_m3,
            end_m3=end_m3 if last else site.marks_m3("target"),
            past=runs.past(truth.plant.pumps, on, from_s, from_s),
        )
        problem = replace(problem, meters=tuple(m.having_paid(paid_kw) for m in problem.meters))
        # With more to decide, a week of short steps would be beyond the search.
        if len(truth.plant.tanks) == 1 and not truth.meters:
            problem = replace(problem, effort=replace(problem.effort, fine_s=span_s))
        schedule = planner(DEFAULT_METHOD)(problem, allowed_time(site, problem)).schedule
        for second, link, setting in schedule.events():
            if second < kept_s:
                switches.setdefault(from_s + second, {})[link] = setting
                runs.see({link: setting}, from_s + second)
        run = evaluate(problem, schedule).trajectory
        volume_m3 = run.volume_at(np.array([kept_s]))[0]
        paid_kw |= _paid_kw(problem, run, kept_s)
        on, from_s = running(schedule.at(kept_s - 1)), from_s + kept_s
    return Schedule.from_switches(truth.plant.links, switches, truth.duration_s)


def allowed_time(site: Site, problem: Problem) -> Deadline:
    """Twice the time limit for a day up to a week, and in proportion for less or more."""
    share = problem.duration_s / float(np.clip(problem.duration_s, DAY_S, KEPT_S))
    return in_seconds(2 * site.control.time_limit * share)


def first_week(site: Site, truth: Problem) -> tuple[Problem, Outcome]:
    """As a plan that stands alone."""
    week = _window(site, truth, 0, min(truth.duration_s, KEPT_S))
    return week, evaluate(week, planner(DEFAULT_METHOD)(week, allowed_time(site, week)).schedule)


def _paid_kw(problem: Problem, run: Trajectory, until_s: int) -> dict[tuple[str, str, str], float]:
    """The peaks that `run` has set by then."""
    power_kw = run.power_kw * (run.edges_s[:-1, None] < until_s)
    paid_kw: dict[tuple[str, str, str], float] = {}
    for meter in problem.meters:
        own_kw = power_kw[:, meter.stations].sum(axis=1, keepdims=True)
        paid_kw |= meter.paid_kw(Profile(run.edges_s, own_kw))
    return paid_kw


def _window(site: Site, truth: Problem, from_s: int, span_s: int) -> Problem:
    """With the true plant, which may be unlike the site's."""
    all_s = truth.demand_m3h.edges_s - from_s
    edges_s = np.r_[0, all_s[(all_s > 0) & (all_s < span_s)], span_s]
    demand_m3h = Profile(edges_s, truth.demand_m3h.at(edges_s[:-1] + from_s))
    window = site.problem(truth.start + timedelta(seconds=from_s), span_s, demand_m3h)
    if hydraulics := truth.hydraulics:
        hydraulics = replace(hydraulics, offset_s=(hydraulics.offset_s or 0) + from_s)
    return replace(window, plant=truth.plant, hydraulics=hydraulics)
