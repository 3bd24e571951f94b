"""What two rules cost, for a report: the security of supply, and a cap on the peak.

Each is the difference between a plan that keeps the rule and one that does not.
"""

from dataclasses import replace

from mpcd.report.comparison import Comparison
from mpcd.site.security import keeps_hours, supply_reserve
from mpcd_models.errors import InputError
from mpcd_models.evaluate import Outcome, evaluate, refill_cost
from mpcd_models.planners import DEFAULT_METHOD, planner
from mpcd_models.problem import Deadline, Problem
from mpcd_models.profile import HOUR_S
from mpcd_models.rules.limits import Rule
from mpcd_models.rules.power_cap import PowerCap
from mpcd_models.rules.priorities import severity
from mpcd_models.rules.security import SupplyReserve


def with_rules_priced(
    result: Comparison, problem: Problem, made: Outcome, deadline: Deadline
) -> Comparison:
    """Adds a note on the cost of each rule that matters to `result`. They share the time.

    `made` is a plan for `problem`, which is the result's own problem or its first part.
    """
    if keeps_hours(result.site):
        spared_s = deadline() / 2 if result.raises_free_peak else 0
        note = _security_note(result, problem, made, lambda: deadline() - spared_s)
        result = replace(result, security_note=note)
    if result.raises_free_peak:
        result = replace(result, cap_note=_cap_note(result, problem, made, deadline))
    return result


def _cap_note(result: Comparison, problem: Problem, free: Outcome, deadline: Deadline) -> str:
    """Without a peak charge, a plan runs every pump at once in the cheap hours. The supply may not
    carry that, or the supplier may charge for it next year."""
    stations = tuple(range(len(problem.plant.stations)))
    cap = PowerCap("the site", stations, 0, problem.duration_s, result.reference.outcome.peak_kw)
    if not (capped := _planned(problem, (*problem.site_rules, cap), free, deadline)):
        return "No plan was found that keeps such a cap and every limit."
    return _in_words(result, problem, "Such a cap costs", free, capped)


def _security_note(result: Comparison, problem: Problem, made: Outcome, deadline: Deadline) -> str:
    """A plan from a forecast keeps the hours of supply, and one that knows its demand does not.
    The plan to compare with does the opposite."""
    reserve, kept = supply_reserve(result.site), bool(problem.rules_of(SupplyReserve))
    others = tuple(rule for rule in problem.site_rules if not isinstance(rule, SupplyReserve))
    rules = (*others, replace(reserve, lasting_s=reserve.lasting_s * (not kept)))
    if not (other := _planned(problem, rules, made, deadline)):
        return "What the hours of supply cost is not known: no plan to compare was found in time."
    free, bound = (other, made) if kept else (made, other)
    note = _in_words(result, problem, "Keeping the hours of supply costs about", free, bound)
    if not (kept or result.problem.past):
        note += " The plan shown knows its demand, so it keeps no such reserve."
    return note


def _planned(
    problem: Problem, rules: tuple[Rule, ...], known: Outcome, deadline: Deadline
) -> Outcome | None:
    """A plan under `rules`, searched from the `known` plan. None unless it is as safe as that."""
    problem = replace(problem, site_rules=rules, previous=known.schedule)
    try:
        plan = planner(DEFAULT_METHOD)(problem, deadline)
        outcome = evaluate(problem, plan.schedule)
    except InputError:
        return None
    worse = plan.planner == "level" or severity(outcome.violations) > severity(known.violations)
    return None if worse else outcome


def _in_words(
    result: Comparison, problem: Problem, what: str, free: Outcome, bound: Outcome
) -> str:
    """A sentence on how much more `bound` costs than `free`, at equal levels."""
    before, after = (
        o.cost + refill_cost(problem, o.trajectory.volume_m3[-1], free) for o in (free, bound)
    )
    more = max(after - before, 0)
    cost = f"{result.money(more)} ({more / abs(before or 1):.1%})"
    return f"{what} {cost} over {problem.duration_s / HOUR_S:g} h."
