"""The one scale of penalties: what a start, a changed plan and each breach count for in money.

None of them is billed. They follow from a day's bill and from what a m3 costs on this plant.
"""

import numpy as np

from mpcd_models.planners.linear.horizon import BAND, Horizon
from mpcd_models.profile import DAY_S, HOUR_S, Floats
from mpcd_models.rules.limits import TOLERANCE_M3, Limit, RateLimit
from mpcd_models.rules.priorities import Priority

START = 0.0125
"""To be worth it, one more start a day of every pump must save this share of the bill."""
TIES = 0.001, 0.05
"""Offline, a start only breaks ties, and costs this share of its usual penalty. The second figure
is for a model, whose linear plant is too rough to tell smaller gains."""
MOVE = 0.2
"""The penalty, in starts, for an hour in which a group departs from the running plan."""
FULL_TANK = 8
"""The daemon's credit, in starts, for keeping a tank full and not empty through the horizon."""
LONGER_CYCLE = 1.4
"""At one price, a tank's pumping cycles are this much longer than under today's control. The starts
that this saves can fill the tank before the price rises."""
BROKEN_RULE = 0.1
"""The penalty for breaking an operating rule, in days' bills. The dearest peak charge is added."""
REFUSED = 10
"""The penalty, in broken rules, for a switch that the guard would refuse or an hour over a cap."""
MARGIN_H = 24
"""A switch that the guard would refuse costs more than using up every margin for so many hours."""
RATIO = 2.0
"""Each priority's penalty is this many times that of the next lower one."""
SHORTEST_PEAK_H = 2
"""The hours of pumping that a higher peak is taken to allow, which gives its price for a m3."""
HEDGE_H = 4
"""A m3 in the outer half of a margin costs as much as the dearest m3 after so many hours."""
BAND_HOUR = 0.2
"""The least penalty, in days' bills, for a tank that is a whole band past its margin for an
hour."""
LIMIT_OVER_MARGIN = 100.0
"""A tank's band, and any limit that outranks the margin, counts for so many times more."""


class Penalties:
    def __init__(self, horizon: Horizon, day_cost: float, kwh_per_m3: float) -> None:
        """`kwh_per_m3` lifts water into the tank that is dearest to fill."""
        self._horizon, self._kwh_per_m3, plant = horizon, kwh_per_m3, horizon.problem.plant
        modelled = horizon.problem.hydraulics is not None
        self.usual_start = START * day_cost / len(plant.pumps)
        self.start = self.usual_start * (1 if horizon.recedes else TIES[modelled])
        self.unspent = self.usual_start - self.start
        """What a start that is left under a limit may be worth, beyond its price."""
        self.move = MOVE * self.start * horizon.recedes
        per_band_h = (FULL_TANK if horizon.recedes else 1) * self.start / horizon.hours.sum()
        self.fuller_m3h = per_band_h / plant.band_m3
        """By tank: the credit for holding water, so that it is spent only for money."""
        if cycle := horizon.problem.usual_cycle:
            # The best cycle is the one whose start costs as much as the credit that it forgoes.
            forgone = per_band_h * (LONGER_CYCLE * cycle.hours) * (LONGER_CYCLE * cycle.depth) / 2
            self.start = min(self.start, forgone)
        self.dearest_kwh = float(np.abs(horizon.prices).max())
        water = max((source.cost_per_m3 for source in plant.sources), default=0.0)
        water += sum(x.price for x in horizon.sums if x.quantity.series == "source_m3h")
        self.dearest_m3 = self.dearest_kwh * kwh_per_m3 + water or day_cost / plant.band_m3.sum()
        """The most that a m3 costs, apart from peaks."""
        per_kw = max((peak.price for peak in horizon.peaks), default=0.0)
        mean_kw = day_cost * HOUR_S / DAY_S / (np.abs(horizon.prices).mean() or np.inf)
        broken_rule = float(BROKEN_RULE * day_cost + per_kw * mean_kw)
        # No later plan mends one that is run to its end, so there the least breach is dear.
        strict = 1 if horizon.recedes else max(broken_rule / (TOLERANCE_M3 * self.dearest_m3), 1)
        self.broken_rule, self.over_cap = broken_rule, REFUSED * broken_rule
        self.refused = strict * self.over_cap
        charges = [x.price * x.prices.values.max() for x in horizon.rates if x.prices]
        charges += [x.price for x in horizon.sums if x.quantity.series == "power_kw"]
        per_kwh = per_kw / SHORTEST_PEAK_H + max(charges, default=0.0)
        most_saved = self.dearest_m3 + per_kwh * kwh_per_m3 + plant.flow_weights.max()
        self._most_saved = strict * most_saved
        """The most money that breaking a limit by a m3 could save."""
        self.borrowed_m3h = (self.dearest_m3 if horizon.recedes else most_saved) / HEDGE_H
        """The penalty per m3 and hour for using water that a group not yet rounded needs."""
        least = BAND_HOUR * day_cost / plant.band_m3
        inner = strict * np.maximum(RATIO**2 * most_saved, least)
        outer = strict * np.maximum(self.dearest_m3 / HEDGE_H, least)
        band = LIMIT_OVER_MARGIN * inner
        # The guard breaks no such rule for a mere margin. A model's margins cover its own errors.
        if horizon.recedes and not modelled:
            margins = float(inner @ horizon.problem.margin_m3) * MARGIN_H
            self.refused = self.over_cap = max(self.refused, margins)
        if not horizon.recedes:  # a margin outranks an operating rule, and is not spent
            inner = outer = RATIO**2 * inner
        # Where water is short, a tank that only feeds pumps gives way to those of customers.
        rank = np.where(plant.has_customers(horizon.problem.step_demand_m3), 1, 1 / RATIO)
        self.per_m3h = np.array([band * rank, band / RATIO**2, inner, inner * rank / RATIO, outer])
        """[gravity, tank], for an hour outside a bound."""
        self.end_per_m3 = strict * RATIO * self.dearest_m3

    def of(self, limit: Limit) -> float:
        """The penalty for a m3 or a kWh beyond a rule's limit, or the price of a charge."""
        if limit.priority is None:
            return limit.price
        per_m3 = self._most_saved * RATIO ** (limit.priority - Priority.PACE + 1)
        if limit.priority > Priority.MARGIN:
            per_m3 = self.per_m3h[BAND].min() * RATIO ** (limit.priority - Priority.SUPPLY)
        if limit.priority is Priority.SUPPLY and isinstance(limit, RateLimit):
            per_m3 *= self._horizon.hours.sum()  # as a tank's, that stays outside its band
        in_kw = limit.quantity.series == "power_kw"
        return float(per_m3 / (self._kwh_per_m3 or 1) if in_kw else per_m3)

    def per_hour(self, limit: RateLimit) -> Floats:
        """By slot: the penalty or price for each unit over the limit, for an hour."""
        edges_s, hours = self._horizon.edges_s, self._horizon.hours
        return self.of(limit) * (
            limit.prices.mean_over(edges_s)[:, 0] if limit.prices else np.ones_like(hours)
        )
