"""Token prices that choose, among plans of about equal cost, fewer starts and fuller tanks.

    start:   + calm_start x a day's cost
    volume:  - calm_reserve x the horizon's cost x a mean over time and tanks of V[t,k] / band[k]

A tank's mean volume is linear in what is pumped at each step, so both become costs of the states.
They are never billed: a plan's cost comes from the evaluator.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpcd_models.planners.settings import TableSettings
from mpcd_models.problem import Problem
from mpcd_models.profile import DAY_S, HOUR_S, Floats, Ints


class TokenPrices(NamedTuple):
    per_start: float
    per_m3: Floats
    """[step, tank]: the credit for water that is pumped in."""


def token_prices(
    problem: Problem, edges_s: Ints, groups: Sequence[tuple[Floats, Floats]]
) -> TokenPrices:
    """Each group of pumps comes as its costs [step, state] and its flows by state."""
    hours, plant = np.diff(edges_s) / HOUR_S, problem.plant
    cost = _least_cost(problem, hours, groups)
    cost *= 1 if problem.effort.calm else TableSettings.tie_breaking
    per_m3 = TableSettings.calm_reserve * cost / plant.band_m3 / len(plant.tanks)
    weights = _weights(hours, problem.prices.mean_over(edges_s).mean(axis=1))
    per_start = TableSettings.calm_start * cost * DAY_S / problem.duration_s
    return TokenPrices(per_start, np.outer(weights, per_m3))


def _weights(hours: Floats, price: Floats) -> Floats:
    """By step: the share of the horizon for which water that is pumped then stays in the tank.

    Dear hours count for more, since a reserve is worth most while it is dear to make up. Pumping
    in them is put off instead: the forecast may be too high, and the water never needed.
    """
    dear = hours * (price - price.min())
    worth = (hours / hours.sum() + dear / (dear.sum() or np.inf)) / (1 + dear.any())
    stays = worth[::-1].cumsum()[::-1]
    return np.asarray(np.where(price > (price.min() + price.max()) / 2, -stays, stays))


def _least_cost(problem: Problem, hours: Floats, groups: Sequence[tuple[Floats, Floats]]) -> float:
    """Roughly: all demand, lifted once by a typical pump in a cheap hour."""
    per_m3 = [
        np.abs(cost[:, flowing]) / np.outer(hours, m3h[flowing])
        for cost, m3h in groups
        if (flowing := m3h > 0).any()
    ]
    paid = [np.quantile(own[own > 0], 0.25) for own in per_m3 if own.any()]
    return float(np.abs(problem.step_demand_m3).sum() * np.mean(paid)) if paid else 1.0
