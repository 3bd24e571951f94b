"""The constraints for the hinges: peaks, blocks and tiers, and the rules on power and flow."""

import numpy as np
import pyomo.core as pyo

from mpcd_models.planners.highs import Expression
from mpcd_models.planners.tables.hinges import NO_PEAK, Hinges
from mpcd_models.planners.tables.states import weighted


def add_hinges(model: pyo.ConcreteModel, hinges: Hinges) -> tuple[Expression, Expression]:
    """sum_t weight[t] q[t] - excess <= bound, where the hinges of a peak share one excess.

    Where one state settles a hinge, each state's own excess stands in the sum. Otherwise the
    relaxation could mix a state above the bound with one below, and pay nothing.
    Returns what is billed, and the penalties.
    """
    model.excess = pyo.VarList(domain=pyo.NonNegativeReals)
    model.peak_kw = pyo.Var(range(hinges.peaks), domain=pyo.NonNegativeReals)
    model.hinge = pyo.Constraint(pyo.Any)
    costs: dict[bool, list[Expression]] = {True: [], False: []}
    for r, row in enumerate(hinges.rows):
        adders, steps = hinges.adders[row.total], row.steps.tolist()
        if hinges.is_local(row):
            own = hinges.totals[adders[0]][:, row.total]
            over = weighted(
                model, steps[0], adders[0], np.maximum(row.weights[0] * own - row.bound, 0)
            )
        else:
            over = -row.bound + pyo.quicksum(
                weighted(model, t, g, weight * hinges.totals[g][:, row.total])
                for t, weight in zip(steps, row.weights, strict=True)
                for g in adders
            )
        excess = model.excess.add() if row.peak == NO_PEAK else model.peak_kw[row.peak]
        model.hinge[r] = over - excess <= 0
        if row.peak == NO_PEAK:
            costs[row.billed].append(row.price * excess)
    peaks = pyo.quicksum(
        price * model.peak_kw[peak] for peak, price in enumerate(hinges.peak_prices.tolist())
    )
    return peaks + pyo.quicksum(costs[True]), pyo.quicksum(costs[False])
