"""Shorter steps for the first hours of a plan.

With whole hours, a tank cannot be full just when power becomes dear, and one that lacks a few
minutes of water then costs a whole hour of pumping.
"""

from dataclasses import replace

import numpy as np

from mpcd_models.problem import Problem
from mpcd_models.rules.catalogue import limits_of
from mpcd_models.rules.limits import SumLimit

SUBSTEPS_S = 900, 1200, 1800


def with_substeps(problem: Problem) -> Problem:
    """As it is, where the grid or the least times leave no room, or a rule goes by whole steps."""
    plant, edges_s = problem.plant, problem.edges_s
    by_step = any(isinstance(limit, SumLimit) and limit.each_step for limit in limits_of(problem))
    step_s, longest_s = int(np.diff(edges_s).max()), plant.min_down_up_s.max()
    fitting = [
        s for s in SUBSTEPS_S if s >= longest_s and not (s % problem.rules.grid_s or step_s % s)
    ]
    if by_step or not fitting or not problem.effort.fine_s:
        return problem
    fine_s = np.arange(
        edges_s[1] % fitting[0], min(problem.effort.fine_s, problem.duration_s), fitting[0]
    )
    return replace(problem, edges_s=np.union1d(edges_s, fine_s))
