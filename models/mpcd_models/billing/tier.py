"""A price on the energy of a billing period beyond a threshold.

cost = price * max(energy in the counted intervals - free, 0)
"""

from dataclasses import dataclass

import numpy as np

from mpcd_models.billing.charge import Charge, Counted
from mpcd_models.profile import HOUR_S, Profile
from mpcd_models.rules.limits import Quantity, SumLimit


@dataclass(frozen=True)
class Tier:
    name: str
    counted: Counted
    price: float
    left_kwh: float
    """The energy that is left before the threshold, for the whole period."""

    @property
    def free_kwh(self) -> float:
        return self.left_kwh * self.counted.share

    def charge(self, meter: str, power_kw: Profile) -> Charge:
        kwh = max(float(self.counted.kwh(power_kw).sum()) - self.free_kwh, 0)
        return Charge(meter, "energy", self.name, kwh, "kWh", kwh * self.price, self.counted.period)

    def limit(self, power: Quantity, others_kw: Profile) -> SumLimit:
        """All of the pumps' energy counts, also where a surplus covers it."""
        counted = self.counted
        other_kw = np.maximum(counted.means_kw(others_kw), 0)
        ends_s = np.setxor1d(self.counted.from_s, self.counted.until_s)
        return SumLimit(
            name="tier",
            quantity=power,
            seconds=ends_s[None],
            weights=np.resize([-1.0, 1.0], len(ends_s)),
            bound=self.free_kwh,
            offset=float(other_kw @ (counted.until_s - counted.from_s)) / HOUR_S,
            price=self.price,
            title="blocks of kWh",
        )
