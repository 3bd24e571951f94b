"""What two rules cost, for a report: the security of supply, and a cap on the peak.

Each is the difference between a plan that keeps the rule and one that does not.
"""

from dataclasses import replace

from mpcd.report.comparison import Comparison
from mpcd.site.security import supply_reserve
from mpcd_models.errors import InputError
from mpcd_models.evaluate import Outcome, evaluate, refill_cost
from mpcd_models.planners import DEFAULT_METHOD, planner
from mpcd_models.problem import Deadline, Problem
from mpcd_models.profile import HOUR_S
from mpcd_models.rules.limits import Rule
from mpcd_models.rules.power_cap import PowerCap
from mpcd_models.rules.priorities import severity
from mpcd_models.rules.security import SupplyReserve


def with_cap_priced(
    result: Comparison, problem: Problem, free: Outcome, deadline: Deadline
) -> Comparison:
    """`free` is a plan for `problem`, which is the result's own or the first part of it.

    Without a peak charge, a plan runs every pump at once in the cheap hours. The supply may not
    carry that, or the supplier may charge for it next year.
    """
    stations = tuple(range(len(problem.plant.stations)))
    cap = PowerCap("the site", stations, 0, problem.duration_s, result.reference.outcome.peak_kw)
    if not (capped := _planned(problem, (*problem.site_rules, cap), free, deadline)):
        return replace(result, cap_note="No plan was found that keeps such a cap and every limit.")
    cost = _in_words(result, problem, free, capped)
    return replace(result, cap_note=f"In a plan for {_span(problem)}, such a cap costs {cost}.")


def with_security_priced(
    result: Comparison, problem: Problem, made: Outcome, deadline: Deadline
) -> Comparison:
    """`made` is a plan for `problem`, as above. It keeps the hours of supply if made from a
    forecast, and then the other plan does not."""
    reserve, kept = supply_reserve(result.site), bool(problem.rules_of(SupplyReserve))
    others = tuple(rule for rule in problem.site_rules if not isinstance(rule, SupplyReserve))
    rules = (*others, replace(reserve, lasting_s=reserve.lasting_s * (not kept)))
    if not (other := _planned(problem, rules, made, deadline)):
        note = "What the hours of supply cost is not known: no plan to compare was found in time."
        return replace(result, security_note=note)
    cost = _in_words(result, problem, *((other, made) if kept else (made, other)))
    note = f"In a plan for {_span(problem)}, to keep the hours of supply_for costs about {cost}."
    if not (kept or result.problem.past):
        note += " This plan knows its demand, and does not keep them."
    return replace(result, security_note=note)


def _planned(
    problem: Problem, rules: tuple[Rule, ...], known: Outcome, deadline: Deadline
) -> Outcome | None:
    """Under those rules, starting from a known plan. None unless it is as safe as that."""
    problem = replace(problem, site_rules=rules, previous=known.schedule)
    try:
        plan = planner(DEFAULT_METHOD)(problem, deadline)
        outcome = evaluate(problem, plan.schedule)
    except InputError:
        return None
    worse = plan.planner == "level" or severity(outcome.violations) > severity(known.violations)
    return None if worse else outcome


def _span(problem: Problem) -> str:
    return f"{problem.duration_s / HOUR_S:g} h"


def _in_words(result: Comparison, problem: Problem, free: Outcome, bound: Outcome) -> str:
    """How much more `bound` costs, at equal levels."""
    before, after = (
        o.cost + refill_cost(problem, o.trajectory.volume_m3[-1], free) for o in (free, bound)
    )
    amount = f"{(more := max(after - before, 0)):,.2f} {result.site.file.site.currency}".strip()
    return f"{amount} ({more / abs(before or 1):.1%})"
