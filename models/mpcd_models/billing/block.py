"""A price on the power above a threshold. With a threshold of 0 it is an adder on every kWh.

cost = sum over time of price(t) * max(power(t) - above, 0)
"""

from dataclasses import dataclass

import numpy as np

from mpcd_models.billing.charge import Charge
from mpcd_models.profile import HOUR_S, Profile
from mpcd_models.rules.limits import Quantity, RateLimit


@dataclass(frozen=True)
class Block:
    name: str
    price: Profile
    """Per kWh, in one column."""
    above_kw: float = 0.0

    def charge(self, meter: str, power_kw: Profile) -> Charge:
        edges_s, price, kw = power_kw.edges_s, self.price, power_kw.values[:, 0]
        kw = np.maximum(kw - self.above_kw, 0) if self.above_kw else kw
        kwh = kw * np.diff(edges_s) / HOUR_S
        charged = Profile(price.edges_s, (price.values != 0) * 1.0).mean_over(edges_s)[:, 0]
        cost = float(kwh @ price.mean_over(edges_s)[:, 0])
        return Charge(meter, "energy", self.name, float(kwh @ charged), "kWh", cost)

    def limit(self, power: Quantity, others_kw: Profile) -> RateLimit:
        prices = Profile(self.price.edges_s, self.price.values.clip(0))
        return RateLimit(
            name="block",
            quantity=power,
            bound=Profile(others_kw.edges_s, self.above_kw - others_kw.values),
            price=float(prices.values.any()),
            prices=prices,
            title="blocks of kW",
        )
