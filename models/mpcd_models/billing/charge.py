"""A line of the bill, and the intervals that count towards one."""

from dataclasses import dataclass

import numpy as np

from mpcd_models.profile import HOUR_S, Floats, Ints, Profile


@dataclass(frozen=True)
class Charge:
    subject: str
    """A station, meter or source."""
    kind: str
    """energy, peak, fixed, starts, water, other (for other load) or export."""
    item: str
    quantity: float
    unit: str
    cost: float
    period: str = ""
    """The first day of its billing period, where it has one."""


@dataclass(frozen=True)
class Counted:
    """The intervals of one billing period that count towards a charge."""

    from_s: Ints
    until_s: Ints
    period: str
    """The day on which the period began."""
    share: float
    """The share of the period's charge that the span bears, according to its `Basis`."""

    def kwh(self, power_kw: Profile) -> Floats:
        """In each interval, from one column of power."""
        total = np.r_[0, np.cumsum(power_kw.values[:, 0] * np.diff(power_kw.edges_s))] / HOUR_S
        begin, end = (np.interp(s, power_kw.edges_s, total) for s in (self.from_s, self.until_s))
        return np.asarray(end - begin)

    def means_kw(self, power_kw: Profile) -> Floats:
        """In each interval, from one column of power whose first and last values extend."""
        edges_s = np.union1d(self.from_s, self.until_s)
        return np.asarray(power_kw.mean_over(edges_s)[np.searchsorted(edges_s, self.from_s), 0])

    def peak_kw(self, power_kw: Profile) -> float:
        return float((self.kwh(power_kw) * HOUR_S / (self.until_s - self.from_s)).max(initial=0))
