"""A demand ratchet: floor[month] = share[month] * highest peak of the months before it"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mpcd_models.billing.charge import Charge, Counted
from mpcd_models.billing.peak import Peak
from mpcd_models.billing.tariff import Ratchet
from mpcd_models.profile import Floats, Profile

RATCHET = "demand ratchet"


@dataclass(frozen=True)
class MeterRatchet:
    terms: Ratchet
    months: tuple[Counted, ...]
    """The span's billing months, each with all of its hours counted."""
    rates: Mapping[str, tuple[float, Floats]]
    """By the peak charges that it raises: the free kW, and the price per kW by calendar month."""
    recorded_kw: Mapping[str, float] = field(default_factory=dict)
    """The peaks from before the span, by the first day of their billing month."""

    def peaks_kw(self, power_kw: Profile) -> dict[str, float]:
        """By billing month: the higher of the recorded peak and the one that this power sets."""
        return dict(self.recorded_kw) | {
            month.period: max(month.peak_kw(power_kw), self.recorded_kw.get(month.period, 0))
            for month in self.months
        }

    def floor_kw(self, period: str, peaks_kw: Mapping[str, float]) -> float:
        month = _number(period)
        return self.terms.shares[month % 12] * self._highest_kw(month, peaks_kw)

    def _highest_kw(self, month: int, peaks_kw: Mapping[str, float]) -> float:
        """The highest peak of the counted months that `month` looks back on."""
        terms = self.terms
        seen = [m for m in range(month - terms.months_back, month) if terms.counted[m % 12]]
        return max((kw for day, kw in peaks_kw.items() if _number(day) in seen), default=0.0)

    def charges(self, meter: str, peaks: Sequence[Peak], power_kw: Profile) -> Iterator[Charge]:
        """What the span's own peaks add to its later months. A recorded floor is paid already."""
        peaks_kw = self.peaks_kw(power_kw)
        for period in (month.period for month in self.months):
            floor_kw = self.floor_kw(period, peaks_kw)
            paid_kw = max(peaks_kw[period], self.floor_kw(period, self.recorded_kw))
            if floor_kw > paid_kw:
                own = (p for p in peaks if p.name in self.rates and p.counted.period == period)
                cost = sum(p.weight * max(floor_kw - max(paid_kw, p.free_kw), 0) for p in own)
                yield Charge(meter, "peak", RATCHET, floor_kw - paid_kw, "kW", cost, period)

    def later_costs(self) -> Iterator[Peak]:
        """For each month, what a new highest peak would add to the months that look back on it.

        Each of those is taken to peak as it did a year before, and to pay nothing more if that is
        not recorded. One charge from their mean level never costs more than one for each would.
        """
        terms, by_month = self.terms, {_number(day): kw for day, kw in self.recorded_kw.items()}
        for counted in (c for c in self.months if terms.counted[_number(c.period) % 12]):
            month, levels_kw, prices = _number(counted.period), [], []
            highest_kw = self._highest_kw(month + 1, self.recorded_kw)
            for later in range(month + 1, month + 1 + terms.months_back):
                share, usual_kw = terms.shares[later % 12], by_month.get(later - 12)
                if share and usual_kw:
                    levels_kw.append(kw := max(highest_kw, usual_kw / share))
                    tiers = (p for free_kw, p in self.rates.values() if free_kw <= share * kw)
                    prices.append(share * sum(price[later % 12] for price in tiers))
            if sum(prices) > 0:
                level_kw = float(np.average(levels_kw, weights=prices))
                yield Peak(RATCHET, counted, float(sum(prices)), free_kw=level_kw)


def _number(period: str) -> int:
    """Months since January of the year 0, from a billing month's first day."""
    return 12 * int(period[:4]) + int(period[5:7]) - 1
