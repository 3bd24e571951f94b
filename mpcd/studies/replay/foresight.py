"""What the planner would have done, had it known the demand."""

from contextlib import suppress
from dataclasses import replace
from datetime import timedelta

import numpy as np

from mpcd.control.deadline import in_seconds
from mpcd.control.guard.run_log import RunLog
from mpcd.site.site import Site
from mpcd_models.errors import InputError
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


class Foresight:
    """It keeps no margin. All but its last part can be planned before the closed loop has ended."""

    def __init__(self, site: Site, truth: Problem) -> None:
        self._site, self._truth = site, truth
        self._switches: dict[int, dict[str, float]] = {}
        self._runs, self._volume_m3, self._from_s = RunLog(), truth.initial_m3, 0
        self._on = truth.past.running if truth.past else frozenset()
        self._runs.see({link: float(link in self._on) for link in truth.plant.links}, 0)
        peaks = truth.has_peak_charges
        self._part_s = UNDER_PEAKS_S if peaks and not truth.hydraulics else KEPT_S
        self._paid_kw: dict[tuple[str, str, str], float] = {}

    @property
    def at_last_part(self) -> bool:
        return self._truth.duration_s - self._from_s <= self._part_s + BEYOND_S

    def plan_leading_parts(self) -> None:
        while not self.at_last_part:
            self._plan(self._part_s + BEYOND_S, self._part_s, self._site.marks_m3("target"))

    def schedule(self, end_m3: Floats) -> Schedule:
        """Ending no lower than this."""
        self.plan_leading_parts()
        truth = self._truth
        self._plan(left_s := truth.duration_s - self._from_s, left_s, end_m3)
        return Schedule.from_switches(truth.plant.links, self._switches, truth.duration_s)

    def _plan(self, span_s: int, kept_s: int, end_m3: Floats) -> None:
        site, truth, from_s = self._site, self._truth, self._from_s
        problem = replace(
            _window(site, truth, from_s, span_s),
            initial_m3=self._volume_m3,
            end_m3=end_m3,
            past=self._runs.past(truth.plant.pumps, self._on, from_s, from_s),
        )
        problem = replace(
            problem, meters=tuple(m.having_paid(self._paid_kw) for m in problem.meters)
        )
        # With more to decide, a week of short steps would be beyond the search.
        if len(truth.plant.tanks) == 1 and not truth.meters:
            problem = replace(problem, effort=replace(problem.effort, fine=True))
        schedule = planner(DEFAULT_METHOD)(problem, allowed_time(site, problem)).schedule
        run = evaluate(problem, schedule).trajectory
        for second, link, setting in schedule.events():
            if second < kept_s:
                self._switches.setdefault(from_s + second, {})[link] = setting
                self._runs.see({link: setting}, from_s + second)
        self._volume_m3 = run.volume_at(np.array([kept_s]))[0]
        self._paid_kw |= _paid_kw(problem, run, kept_s)
        self._on, self._from_s = running(schedule.at(kept_s - 1)), from_s + kept_s


def with_leading_parts(foresights: list[Foresight]) -> list[Foresight]:
    for foresight in foresights:
        with suppress(InputError):  # it comes again when the rest is planned
            foresight.plan_leading_parts()
    return foresights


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
    paid_kw: dict[tuple[str, str, str], float] = {}
    for meter in problem.meters:
        kw = meter.import_kw(Profile(run.edges_s, run.power_kw))
        paid_kw |= meter.paid_kw(Profile(kw.edges_s, kw.values * (kw.edges_s[:-1, None] < until_s)))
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
