"""All of a problem's limits, and all that a run breaks."""

from collections.abc import Iterator

from mpcd_models.problem import Problem
from mpcd_models.rules import (
    flow_weight,
    rate_changes,
    run_times,
    source_flow,
    starts,
    supply,
    switching,
    tank_band,
    turnover,
)
from mpcd_models.rules.limits import MeasuredLimit, Rule
from mpcd_models.rules.priorities import Violation
from mpcd_models.schedule import Schedule
from mpcd_models.trajectory import Trajectory


def limits_of(problem: Problem) -> list[MeasuredLimit]:
    """The limits of all rules and charges, but for starts and run times, which planners add."""
    rules: list[Rule] = [tank_band, turnover, *problem.meters, source_flow, supply, flow_weight]
    return [limit for rule in (*rules, *problem.site_rules) for limit in rule.limits(problem)]


def violations(problem: Problem, schedule: Schedule, run: Trajectory) -> Iterator[Violation]:
    yield from tank_band.check(problem, run)
    found = filter(None, (limit.violation(run) for limit in limits_of(problem) if limit.message))
    # Each tank, source or cap is named once for each kind of rule, at its worst.
    yield from {(v.kind, v.subject): v for _, v in sorted(found, key=lambda f: f[0])}.values()
    yield from turnover.check(problem, run)
    yield from starts.check(problem, run)
    yield from switching.check(problem, schedule, run)
    yield from run_times.check(problem, schedule)
    yield from rate_changes.check(problem, schedule)
    yield from supply.check(problem, run)
