"""What the water left in store is worth, where mpcd's saving depends on it.

The last cubic metre can cost far more than the mean, since water by gravity and the cheap hours are
used up first. At the mean cost, a controller that only empties its tanks would seem to save.
"""

import numpy as np

from mpcd_models.evaluate import Outcome, mean_cost_per_m3
from mpcd_models.problem import Problem
from mpcd_models.profile import DAY_S, Floats


def refill_surcharge(
    problem: Problem, ours: Outcome, reference_m3: Floats, usual: Outcome
) -> float:
    """What to add to a refill at the mean cost of the `usual` operation. It is never negative.

    `reference_m3` is where the reference operation ends. Water lacking against both the start and
    the reference is charged at the dearest hour's cost. Water held beyond both is credited at no
    more than `ours` paid.
    """
    zones = problem.plant.zone_of_tanks
    least_m3, most_m3 = np.sort([problem.initial_m3 @ zones, reference_m3 @ zones], axis=0)
    end_m3 = ours.trajectory.volume_m3[-1] @ zones
    lacking_m3, beyond_m3 = np.maximum(least_m3 - end_m3, 0), np.maximum(end_m3 - most_m3, 0)
    usual_per_m3 = mean_cost_per_m3(problem, usual)
    undercharged = lacking_m3 @ (_dearest_per_m3(problem, usual) - usual_per_m3)
    overcredited = beyond_m3 @ (usual_per_m3 - mean_cost_per_m3(problem, ours))
    return max(float(undercharged), 0.0) + max(float(overcredited), 0.0)


def believable(refill: float, ours: Outcome, their_refill: float, theirs: Outcome) -> float:
    """Limits mpcd's credit for water left in store, where that exceeds the reference's.

    The excess may cancel a loss or double a saving, but cannot turn a loss into a saving.
    """
    shared = min(their_refill, 0.0)
    uncredited = theirs.cost + their_refill - ours.cost - shared
    return max(refill, shared - abs(uncredited))


def on_the_bill(refill: float, outcome: Outcome) -> float:
    """Limits a credit to what was paid, and takes what a minimum charge covers off a refill."""
    spare = sum(c.cost for c in outcome.bill if c.kind == "fixed" and c.item.startswith("minimum"))
    paid = sum(c.cost for c in outcome.bill if c.kind in ("energy", "water", "starts"))
    return max(refill - spare, 0.0) if spare else max(refill, -abs(paid))


def _dearest_per_m3(problem: Problem, usual: Outcome) -> Floats:
    """By zone: the cost of pumping 1 m3 all the way there, at the last day's highest price."""
    plant, prices, run = problem.plant, problem.prices, usual.trajectory
    per_kwh = prices.values[prices.edges_s[1:] > problem.duration_s - DAY_S].max(axis=0)
    feeds = plant.into_zones.T > 0
    lifted_m3 = feeds @ ((run.hours @ run.flow_m3h)[:, None] * plant.into_zones)
    lifted_m3 += np.diag(~lifted_m3.any(axis=1))  # a zone that nothing is pumped into costs nothing
    bills = feeds @ (run.hours @ run.power_kw * per_kwh)
    return np.asarray(np.linalg.lstsq(lifted_m3, bills)[0])
