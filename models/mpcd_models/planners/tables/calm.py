"""Token prices that choose, among plans of about equal cost, fewer starts and fuller tanks.

    start:   + calm_start x a day's cost
    volume:  - calm_reserve x the horizon's cost x a mean over time and tanks of V[t,k] / band[k]

A tank's mean volume is linear in what is pumped at each step, so both become costs of the states.
They are never billed: a plan's cost comes from the evaluator.
"""

from dataclasses import replace

import numpy as np

from mpcd_models.planners.settings import TableSettings
from mpcd_models.planners.tables.states import StateTable
from mpcd_models.problem import Problem
from mpcd_models.profile import DAY_S, Floats


def calmed(problem: Problem, groups: list[StateTable]) -> list[StateTable]:
    cost = _least_cost(problem, groups) * (1 if problem.effort.calm else TableSettings.tie_breaking)
    start_cost = TableSettings.calm_start * cost * DAY_S / problem.duration_s
    weights = _weights(problem)
    per_m3 = TableSettings.calm_reserve * cost / problem.plant.band_m3 / len(problem.plant.tanks)
    return [
        replace(
            group,
            cost=group.cost - np.outer(weights * problem.step_hours, group.tank_m3h @ per_m3),
            start_cost=group.start_cost + start_cost,
        )
        for group in groups
    ]


def _weights(problem: Problem) -> Floats:
    """By step: the share of the horizon for which water that is pumped then stays in the tank.

    Dear hours count for more, since a reserve is worth most while it is dear to make up. Pumping
    in them is put off instead: the forecast may be too high, and the water never needed.
    """
    hours, price = problem.step_hours, problem.prices.mean_over(problem.edges_s).mean(axis=1)
    dear = hours * (price - price.min())
    worth = (hours / hours.sum() + dear / (dear.sum() or np.inf)) / (1 + dear.any())
    stays = worth[::-1].cumsum()[::-1]
    return np.asarray(np.where(price > (price.min() + price.max()) / 2, -stays, stays))


def _least_cost(problem: Problem, groups: list[StateTable]) -> float:
    """Roughly: all demand, lifted once by a typical pump in a cheap hour."""
    per_m3 = [
        np.abs(group.cost[:, flowing]) / np.outer(problem.step_hours, m3h[flowing])
        for group in groups
        for m3h in [group.flow_m3h.sum(axis=1)]
        if (flowing := m3h > 0).any()
    ]
    paid = [np.quantile(own[own > 0], 0.25) for own in per_m3 if own.any()]
    return float(np.abs(problem.step_demand_m3).sum() * np.mean(paid)) if paid else 1.0
