"""What it would cost to keep mpcd's peak power to that of the operation which it replaces.

Without a peak charge, a plan runs every pump at once in the cheap hours. The supply may not carry
that, or the supplier may charge for it next year.
"""

from dataclasses import replace

from mpcd.report.comparison import Comparison
from mpcd_models.errors import InputError
from mpcd_models.evaluate import Outcome, evaluate, refill_cost
from mpcd_models.planners import DEFAULT_METHOD, planner
from mpcd_models.problem import Deadline, Problem
from mpcd_models.profile import HOUR_S
from mpcd_models.rules.power_cap import PowerCap
from mpcd_models.rules.priorities import severity


def with_cap_priced(
    result: Comparison, problem: Problem, free: Outcome, deadline: Deadline
) -> Comparison:
    """`free` is a plan for `problem`, which is the result's own or the first part of it."""
    stations = tuple(range(len(problem.plant.stations)))
    cap = PowerCap("the site", stations, 0, problem.duration_s, result.reference.outcome.peak_kw)
    problem = replace(problem, site_rules=(*problem.site_rules, cap))
    try:
        capped = evaluate(problem, planner(DEFAULT_METHOD)(problem, deadline).schedule)
    except InputError:
        return result
    if severity(capped.violations) > severity(free.violations):
        return replace(result, cap_note="No plan was found that keeps such a cap and every limit.")
    before, after = (
        o.cost + refill_cost(problem, o.trajectory.volume_m3[-1], free) for o in (free, capped)
    )
    more, hours = max(after - before, 0), problem.duration_s / HOUR_S
    amount = f"{more:,.2f} {result.site.file.site.currency}".strip()
    share = f"{more / abs(before or 1):.1%}"
    return replace(
        result, cap_note=f"In a plan for {hours:g} h, such a cap costs {amount} ({share})."
    )
