"""Always a plan: the solver's best, else the rest of the last one, else a fast heuristic's.

The last step down, to the PLC, is the caller's.
"""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mpcd.control.deadline import in_seconds
from mpcd.control.worker import PlannerError, Planning
from mpcd_models.evaluate import Outcome, evaluate
from mpcd_models.planners import level_control, planner
from mpcd_models.planners.papers import faa
from mpcd_models.problem import Plan, Problem
from mpcd_models.profile import HOUR_S
from mpcd_models.rules.catalogue import limits_of
from mpcd_models.rules.limits import LOWER, VolumeLimit
from mpcd_models.rules.priorities import Priority

log = logging.getLogger(__name__)

SAFE_FOR_S = 3 * HOUR_S
"""The rest of a plan must keep every tank in its band this long, from the levels of now."""
ALLOCATION_S = 2
"""The time that flow allocation gets."""


class NoPlan(Exception):
    pass


@dataclass(frozen=True)
class Found:
    plan: Plan
    outcome: Outcome
    fallback: str | None = None
    """"last_plan" or "heuristic"."""
    fault: str | None = None


async def best_plan(problem: Problem, worker: Planning, time_limit_s: float) -> Found:
    """The worker's plan, or else the best that can stand in. Raises `NoPlan` if none can."""
    level = partial(level_control.plan, problem)
    try:
        answer = await worker.plan(problem, time_limit_s)
        # To judge a plan may take an EPANET run, which must not hold up the heartbeat.
        plan, outcome = await asyncio.to_thread(_judged, problem, lambda: answer)
    except (PlannerError, NoPlan) as error:
        fault = str(error)
    else:
        if plan.planner != "level" or worker.method == "level":
            return Found(plan, outcome)
        fault = "the solver found nothing as safe as level control in its time"
        level = partial(replace, plan)
    return await asyncio.to_thread(_stand_in, problem, level, fault)


def _stand_in(problem: Problem, level: Callable[[], Plan], fault: str) -> Found:
    for fallback, rung in (("last_plan", _rest_of_last_plan), ("heuristic", _allocated)):
        try:
            return Found(*rung(problem), fallback, fault)
        except NoPlan as error:
            log.info("%s", error)
    try:
        return Found(*_judged(problem, level), "heuristic", fault)
    except NoPlan as error:
        raise NoPlan(f"{fault}, and so did the heuristic: {error}") from None


def _judged(problem: Problem, make: Callable[[], Plan]) -> tuple[Plan, Outcome]:
    try:
        plan = make()
        if not np.isfinite(plan.schedule.settings.values).all():
            raise ValueError("a setting is not a number")
        return plan, without_end_targets(evaluate(problem, plan.schedule))
    except Exception as error:  # whatever is wrong with one plan, the next may do
        raise NoPlan(f"the plan is unusable ({type(error).__name__}: {error})") from None


def without_end_targets(outcome: Outcome) -> Outcome:
    """A controller never reaches the end of its horizon, so a missed end target is no fault."""
    return replace(outcome, violations=tuple(v for v in outcome.violations if v.kind != "tank_end"))


def _allocated(problem: Problem) -> tuple[Plan, Outcome]:
    """Flow allocation's plan, where the site suits it and the plan breaks no limit."""
    if reason := faa.objection(problem):
        raise NoPlan(f"flow allocation cannot stand in: it {reason}")
    plan, outcome = _judged(problem, lambda: planner("faa")(problem, in_seconds(ALLOCATION_S)))
    if outcome.violations or _nears_a_limit(problem, outcome):
        raise NoPlan("flow allocation cannot stand in: it would break a limit")
    return plan, outcome


def _rest_of_last_plan(problem: Problem) -> tuple[Plan, Outcome]:
    rest, refusal = problem.previous, "the last plan cannot stand in"
    if not rest or rest.duration_s < SAFE_FOR_S:
        raise NoPlan(f"{refusal}: too little is left of it")
    for hold in problem.holds:
        edges_s = rest.settings.edges_s
        during = (edges_s[:-1] < hold.until_s) & (edges_s[1:] > hold.from_s)
        if (rest.settings.values[during, rest.links.index(hold.link)] != hold.setting).any():
            raise NoPlan(f"{refusal}: it would switch {hold.link}")
    plan, outcome = _judged(problem, lambda: Plan(rest, "last plan"))
    if _nears_a_limit(problem, outcome):
        raise NoPlan(f"{refusal}: it would take a tank to its limit")
    return plan, outcome


def _nears_a_limit(problem: Problem, outcome: Outcome) -> bool:
    """Whether a tank nears its band, a reserve or a ceiling within `SAFE_FOR_S`."""
    run = outcome.trajectory
    if run.unserved_m3h is not None and run.unserved_m3h[run.edges_s[:-1] < SAFE_FOR_S].any():
        return True
    for limit in limits_of(problem):
        if isinstance(limit, VolumeLimit) and (limit.priority or 0) > Priority.MARGIN:
            seconds = limit.moments_s(run.edges_s)
            room_m3 = limit.room_m3(run, seconds[seconds <= SAFE_FOR_S])
            if (room_m3 < (limit.side == LOWER) * problem.margin_m3[limit.tank] / 4).any():
                return True
    return False
