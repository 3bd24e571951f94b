"""What whole runs come to on a linear plant: their cost, and the penalty for what they break."""

from typing import NamedTuple

import numpy as np

from mpcd_models.planners.linear.horizon import INNER_MARGIN, MARGIN
from mpcd_models.planners.linear.model import Relaxation
from mpcd_models.planners.linear.plant import COST
from mpcd_models.planners.linear.switching import Switching
from mpcd_models.planners.linear.targets import WANTED, LinearProblem
from mpcd_models.profile import Floats, Ints
from mpcd_models.rules.limits import TOLERANCE_M3, Limit
from mpcd_models.rules.priorities import Priority


class Score(NamedTuple):
    cost: float
    """The money for energy, water and charges."""
    objective: float
    """The cost with all penalties."""
    at_fault: set[int]
    """The groups that have a part in a broken limit or rule, or that go deep into a margin."""
    breaks: bool
    """Whether a limit or a rule is broken."""
    overlaps: bool
    """Whether groups that run together raise a peak further than any of them would alone."""


def score(
    linear: LinearProblem, states: list[Ints], volume_m3: Floats, relaxation: Relaxation
) -> Score:
    """`states` are by group and slot. `volume_m3` [slot, tank] has come of them."""
    (plant, horizon, penalties, targets), relaxed_m3 = linear, relaxation.volume_m3
    slots, hours, at_fault = np.arange(len(horizon.hours)), horizon.hours, set[int]()
    risen_m3 = volume_m3 - plant.around_m3[1:]
    cost, penalty, readings = hours @ plant.base[:, COST], 0.0, plant.readings.copy()
    for g, (group, own) in enumerate(zip(plant.groups, states, strict=True)):
        by_level = (group.per_m3[slots, own, :, COST] * risen_m3[:, group.tanks]).sum(axis=1)
        cost += hours @ (group.change[slots, own, COST] + by_level)
        readings += group.readings[slots, own]
        starts, breaches = Switching(horizon.problem, penalties, group).along(own, horizon.edges_s)
        breaches += penalties.refused * group.too_soon[slots, own].sum()
        penalty += starts + breaches
        at_fault |= {g} if breaches else set()

    def charge(limit: Limit, amount: float, breach: float) -> tuple[float, float]:
        """What going beyond a limit comes to, as a billed cost and as an unbilled penalty."""
        if limit.priority is None:
            return amount, 0.0
        breach *= limit.priority >= Priority.OPERATING_RULE
        q = horizon.quantities.index(limit.quantity)
        at_fault.update(g for g, group in enumerate(plant.groups) if breach and group.moves[q])
        return 0.0, amount + breach

    def of(limit: Limit) -> Floats:
        return readings[:, horizon.quantities.index(limit.quantity)]

    parts, overlaps = [], False
    for rate in horizon.rates:
        over = np.maximum(rate.side * of(rate) - horizon.tightest[rate], 0)
        parts += [
            charge(
                rate,
                float(hours @ (over * penalties.per_hour(rate))),
                penalties.over_cap * hours[over > rate.tolerance].sum(),
            )
        ]
    for peak in horizon.peaks:
        q, free_kw = horizon.quantities.index(peak.quantity), horizon.free_kw(peak)
        parts += [(peak.price * (raised_kw := (of(peak) - free_kw).max(initial=0)), 0.0)]
        if sum(group.moves[q] for group in plant.groups) > 1:
            pairs = zip(plant.groups, states, strict=True)
            own_kw = [g.readings[slots, s, q] - g.readings[..., q].min(axis=1) for g, s in pairs]
            alone_kw = (np.max(own_kw, axis=0) - free_kw).max(initial=0)
            overlaps |= peak.price * (raised_kw - alone_kw) > penalties.usual_start
    for total in horizon.sums:
        over = np.maximum(total.side * (total.sums(horizon.edges_s, of(total)) - total.bound), 0)
        parts += [
            charge(
                total,
                penalties.of(total) * over.sum(),
                penalties.broken_rule * (over > total.tolerance).sum(),
            )
        ]
    outside_m3 = targets.outside_m3(volume_m3)
    penalty += hours @ (outside_m3 * penalties.per_m3h).sum(axis=(1, 2))
    penalty += ((targets.ends_m3 - volume_m3[-1]).clip(0) * targets.end_prices).sum()
    over_m3, worth = linear.overshoot(relaxation.water_value)
    penalty -= (volume_m3[-1] - targets.ends_m3[WANTED]).clip(0, over_m3) @ worth
    # What the relaxation cannot avoid is nobody's fault.
    further_m3 = outside_m3 - targets.outside_m3(relaxed_m3).max(axis=0)
    further_m3[:, INNER_MARGIN:MARGIN] -= horizon.problem.margin_m3 / 4
    breaks = bool(at_fault) or (further_m3[:, :INNER_MARGIN] > TOLERANCE_M3).any()
    out = np.flatnonzero((further_m3[:, :MARGIN] > TOLERANCE_M3).any(axis=(0, 1)))
    if not horizon.recedes:
        short_m3 = np.minimum(horizon.end_m3, relaxed_m3[-1]) - volume_m3[-1]
        out = np.union1d(out, np.flatnonzero(short_m3 > TOLERANCE_M3))
    at_fault |= {g for g, group in enumerate(plant.groups) if set(group.tanks) & set(out.tolist())}
    cost, penalty = np.array([(cost, penalty), *parts]).sum(axis=0).tolist()
    return Score(cost, cost + penalty, at_fault, bool(breaks), bool(overlaps))
