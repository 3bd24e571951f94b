"""A fixed charge: cost = amount * the share of its billing period that is covered"""

from dataclasses import dataclass

from mpcd_models.billing.charge import Charge
from mpcd_models.profile import Profile


@dataclass(frozen=True)
class Fixed:
    name: str
    period: str
    share: float
    amount: float
    """For a whole period."""

    @property
    def cost(self) -> float:
        return self.share * self.amount

    def charge(self, meter: str, power_kw: Profile) -> Charge:
        return Charge(meter, "fixed", self.name, self.share, "periods", self.cost, self.period)
