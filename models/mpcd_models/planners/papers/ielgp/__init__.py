"""Iterative extended lexicographic goal programming, after Abdallah and Kapelan 2019.

`duties` has the paper's variables, `flows` their coefficients, `programme` the equations and
`feedback` the iteration. Each says where it departs from the paper. Besides:

- Limits hold inside a step too, and have a cushion that grows when a run breaks them.
- Over 200 whole numbers are rounded in stages unless starts count, as branching on a week is slow.
- A saving beyond the cost target counts at 90%, or a target that is met would leave some untaken.
- It ends when no running pump's flow changes by 1% and the limits are kept, when four such runs in
  a row break a limit, or after 40 iterations.
"""

import numpy as np

from mpcd_models.planners.network.limits import NetworkLimits
from mpcd_models.planners.network.opening import searched
from mpcd_models.planners.papers.ielgp.feedback import iterate
from mpcd_models.problem import Deadline, Plan, Problem

MOST_COUNTED = 1000
"""Pumps times steps, where starts are counted: each takes a binary."""


def objection(problem: Problem) -> str | None:
    if not problem.hydraulics:
        return "needs an EPANET model to feed flows back from, not tables of states"
    limits, steps_s = NetworkLimits(problem), np.diff(problem.edges_s)
    size = len(problem.plant.pumps) * len(steps_s)
    rated = [x for x in (*limits.rates, *limits.peaks, *limits.sums) if x.name != "flow_weight"]
    unmet = {
        "least times to run or rest": problem.plant.min_down_up_s.any(),
        **{limit.title or limit.name: True for limit in rated},
        "a switching grid that does not divide the step": (
            steps_s[1:-1] % problem.rules.grid_s
        ).any(),
        f"limits or costs on starts with over {MOST_COUNTED} pumps times steps ({size} here)": (
            problem.counts_starts and size > MOST_COUNTED
        ),
    }
    return next((f"cannot plan for {what}" for what, asked in unmet.items() if asked), None)


def plan(problem: Problem, deadline: Deadline) -> Plan:
    return Plan(searched(problem, deadline, iterate), "ielgp")
