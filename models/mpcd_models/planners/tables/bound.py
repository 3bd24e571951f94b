"""A lower bound on the bill: the step means of any valid schedule solve the LP, at no more cost."""

from dataclasses import replace

import numpy as np

from mpcd_models.formulation.kept import Model
from mpcd_models.planners.linear.horizon import Horizon
from mpcd_models.planners.linear.model import Form, PlantModel, affordable, step_edges
from mpcd_models.planners.tables.plant import TablePlant
from mpcd_models.problem import Deadline, Effort, Problem
from mpcd_models.profile import Profile
from mpcd_models.rules import security
from mpcd_models.rules.catalogue import limits_of
from mpcd_models.rules.limits import MeasuredLimit, RateLimit, SumLimit, VolumeLimit

STEERING = "margin", security.NAME, "turnover", "flow_weight", "ratchet"
"""Limits that a valid schedule need not keep."""


def bound(problem: Problem, deadline: Deadline) -> float | None:
    """The bound, or None on a model, with a rebate or other load, or without enough time."""
    prices = [
        price
        for meter in problem.meters
        for price in (
            *(block.price.values.min() for block in meter.blocks),
            *(tier.price for tier in meter.tiers),
            *(peak.weight for peak in meter.peaks),
        )
    ]
    if problem.hydraulics or min(prices, default=0) < 0 or any(m.other for m in problem.meters):
        return None
    rules = replace(problem.rules, grid_s=1)
    problem = replace(problem, effort=Effort(), rules=rules, previous=None)
    limits = [_tolerant(limit) for limit in limits_of(problem) if limit.name not in STEERING]
    plant, horizon, *_ = TablePlant(Horizon(problem, limits), list).linear
    edges = step_edges(plant, horizon, cut=True)[0]
    if not affordable(plant, len(edges), deadline()):
        return None
    means = Horizon(problem, [limit.on_means(horizon.edges_s[edges]) for limit in limits])
    edges = np.searchsorted(means.edges_s, horizon.edges_s[edges])
    model = PlantModel(TablePlant(means, list).linear, edges, Form.BOUND)
    solved = Model(model.programme).solve(deadline)
    if not solved or (found := model.relaxation(solved)).breaks_limits:
        return None
    return found.bound + sum(charge.cost for meter in problem.meters for charge in meter.fixed)


def _tolerant(limit: MeasuredLimit) -> MeasuredLimit:
    """The limit, widened by the evaluator's tolerance."""
    leeway = 0 if limit.priority is None else limit.side * limit.tolerance
    if isinstance(limit, RateLimit):
        return replace(limit, bound=Profile(limit.bound.edges_s, limit.bound.values + leeway))
    assert isinstance(limit, SumLimit | VolumeLimit)
    return replace(limit, bound=limit.bound + leeway)  # type: ignore[arg-type]
