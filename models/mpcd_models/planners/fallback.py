"""Level control is a candidate in every plan, and is ranked by the same priorities."""

from dataclasses import replace

from mpcd_models.evaluate import evaluate
from mpcd_models.planners import level_control
from mpcd_models.problem import Plan, Problem
from mpcd_models.rules.priorities import Feasibility, severity


def no_worse_than_level_control(problem: Problem, made: Plan) -> Plan:
    broken = evaluate(problem, made.schedule).violations
    enough = Feasibility.MISSES_TARGETS if problem.effort.stop_early else Feasibility.FEASIBLE
    if made.planner == "level" or Feasibility.of(broken) >= enough:
        return made
    level = level_control.plan(problem)
    # Lesser limits do not count: the plan may have given them up to ease its gravest violation.
    gravest = max(violation.priority for violation in broken)
    theirs = (v for v in evaluate(problem, level.schedule).violations if v.priority >= gravest)
    safer = severity(theirs) < severity(v for v in broken if v.priority == gravest)
    return replace(level, bound=made.bound) if safer else made
