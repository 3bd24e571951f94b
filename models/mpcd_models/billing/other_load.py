"""What else is behind a meter. With s = max(generation - other load, 0), the pumps' power P costs

price * P + (price - export price) * max(s - P, 0) + a constant,

so that each kW of the surplus which they leave unused is a charge.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpcd_models.billing.charge import Charge
from mpcd_models.profile import HOUR_S, Profile
from mpcd_models.rules.limits import LOWER, Quantity, RateLimit

OWN_GENERATION = "own generation"


@dataclass(frozen=True)
class OtherLoad:
    """Each profile has one column."""

    net_kw: Profile
    """Other load less generation."""
    export_price: Profile
    worse_kw: Profile | None = None
    """By how much a forecast of `net_kw` may be too low. Plans keep that far from a peak."""

    def import_kw(self, pumps_kw: Profile) -> Profile:
        net = pumps_kw.plus(self.net_kw)
        return Profile(net.edges_s, net.values.clip(0))

    def generated_kw(self, pumps_kw: Profile) -> Profile:
        """The part of the pumps' power that the surplus covers."""
        edges_s = pumps_kw.plus(self.net_kw).edges_s
        surplus_kw = (-self.net_kw.at(edges_s[:-1])).clip(0)
        return Profile(edges_s, np.minimum(pumps_kw.at(edges_s[:-1]), surplus_kw))

    def charges(self, meter: str, pumps_kw: Profile, price: Profile) -> Iterator[Charge]:
        """What to add to the pumps' energy, where that has been billed as if all were imported."""
        used = self.generated_kw(pumps_kw)
        edges_s, used_kw = used.edges_s, used.values[:, 0]
        net_kw = self.net_kw.at(edges_s[:-1])[:, 0]
        for kind, item, kw, prices, sign in (
            ("energy", OWN_GENERATION, used_kw, price, -1),
            ("other", "other load", net_kw.clip(0), price, 1),
            ("export", "export", (-net_kw).clip(0) - used_kw, self.export_price, -1),
        ):
            kwh = kw * np.diff(edges_s) / HOUR_S
            cost = float(kwh @ prices.mean_over(edges_s)[:, 0])
            yield Charge(meter, kind, item, float(kwh.sum()), "kWh", sign * cost + 0.0)

    def limit(self, power: Quantity, price: Profile) -> RateLimit:
        """The charge on unused surplus; 0 where export pays more, since that is not convex."""
        spread = price.plus(self.export_price, -1).plus(self.net_kw, 0)
        surplus = Profile(self.net_kw.edges_s, (-self.net_kw.values).clip(0))
        paid = spread.values.clip(0) * (surplus.at(spread.edges_s[:-1]) > 0)
        return RateLimit(
            name="export",
            quantity=power,
            side=LOWER,
            bound=surplus,
            price=float(paid.any()),
            prices=Profile.of_changes(spread.edges_s, paid),
            title="own generation",
        )
