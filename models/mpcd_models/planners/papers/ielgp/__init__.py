"""Iterative extended lexicographic goal programming, after Abdallah and Kapelan 2019.

`duties` has the paper's variables, `flows` their coefficients, `programme` the equations and
`feedback` the iteration. Each says where it departs from the paper.
"""

from contextlib import suppress

import numpy as np

from mpcd_models.planners.network.linearise import UnsolvableStep
from mpcd_models.planners.network.opening import best_schedule, calibrated, opened
from mpcd_models.planners.network.terms import Terms
from mpcd_models.planners.papers.ielgp.feedback import iterate
from mpcd_models.problem import Deadline, Plan, Problem

MOST_COUNTED = 1000
"""Pumps times steps, where starts are counted: each takes a binary."""


def objection(problem: Problem) -> str | None:
    if not problem.hydraulics:
        return "needs an EPANET model to feed flows back from, not tables of states"
    plant, terms, steps_s = problem.plant, Terms(problem), np.diff(problem.edges_s)
    sources = [s for s in plant.sources if s.min_flow_m3h or np.isfinite(s.max_change_m3h)]
    size = len(plant.pumps) * len(steps_s)
    unmet = {
        "least times to run or rest": plant.min_down_up_s.any(),
        "power caps": problem.power_caps,
        "a source's daily volume, least flow or greatest change": problem.source_caps or sources,
        "peak charges, blocks or tiers": terms.peaks or terms.thresholds or terms.tallies,
        "a switching grid that does not divide the step": (
            steps_s[1:-1] % problem.rules.grid_s
        ).any(),
        f"limits or costs on starts with over {MOST_COUNTED} pumps times steps ({size} here)": (
            problem.counts_starts and size > MOST_COUNTED
        ),
    }
    return next((f"cannot plan for {what}" for what, asked in unmet.items() if asked), None)


def plan(problem: Problem, deadline: Deadline) -> Plan:
    with opened(problem, deadline) as (trials, base):
        if base:
            with calibrated(trials, base) as (calibration, groups), suppress(UnsolvableStep):
                iterate(trials, calibration, groups, base, problem.effort)
    return Plan(best_schedule(trials), "ielgp")
