"""What the electricity supplier charges for, and when."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from mpcd_models.calendar import Calendar
from mpcd_models.profile import Floats, Profile
from mpcd_models.windows import ALWAYS, BillingPeriod, Moments, Window, minute_edges_s

MONTHLY = BillingPeriod()


@dataclass(frozen=True)
class Period:
    price: float
    window: Window


@dataclass(frozen=True)
class EnergyRate:
    """Per kWh, on top of the time-of-use price: on all energy, or on that past one threshold.

    Rates with `above_kw` make the increasing blocks of Błaszczyk et al. 2012, equations 17 to 20:
    each is the step up in price, R[b+1] - R[b], on the power above p[1] + ... + p[b].
    """

    name: str
    price: float
    windows: tuple[Window, ...] = ALWAYS
    above_kw: float = 0.0
    above_kwh: float = 0.0
    """Counted within the windows, from the start of each billing period."""
    period: BillingPeriod = MONTHLY


@dataclass(frozen=True)
class PeakRate:
    """On the highest mean power of any interval that begins in the windows, each billing period."""

    name: str
    price: float
    windows: tuple[Window, ...] = ALWAYS
    interval_s: int = 900
    period: BillingPeriod = MONTHLY
    kva: bool = False
    above: float = 0.0
    """The kW or kVA that are free of this rate."""
    ratcheted: bool = False


@dataclass(frozen=True)
class FixedRate:
    name: str
    amount: float
    period: BillingPeriod = MONTHLY


@dataclass(frozen=True)
class Ratchet:
    """A month's peak is billed as at least a share of the highest in the months before it."""

    shares: tuple[float, ...]
    """By the calendar month that is billed."""
    months_back: int = 11
    counted: tuple[bool, ...] = (True,) * 12
    """By calendar month: whether its peak counts later on."""


@dataclass(frozen=True)
class Tariff:
    """The price per kWh is that of the first period which applies, or else `price`.

    No two of its rates have the same name.
    """

    price: float
    periods: tuple[Period, ...] = ()
    holidays_as: int | None = None
    """The kind of day that a holiday is billed as; None bills it as the weekday it falls on."""
    energy_rates: tuple[EnergyRate, ...] = ()
    peak_rates: tuple[PeakRate, ...] = ()
    fixed_rates: tuple[FixedRate, ...] = ()
    ratchet: Ratchet | None = None
    minimums: tuple[FixedRate, ...] = ()
    """The least that is billed for a period."""

    @property
    def adders(self) -> list[EnergyRate]:
        return [rate for rate in self.energy_rates if not rate.above_kw and not rate.above_kwh]

    @property
    def ratcheted_rates(self) -> list[PeakRate]:
        return [rate for rate in self.peak_rates if rate.ratcheted and self.ratchet]

    def billed_from(self, first_day: int) -> "Tariff":
        """With billing months that begin on that day."""

        def moved(period: BillingPeriod) -> BillingPeriod:
            return replace(period, first_day=first_day)

        return replace(
            self,
            energy_rates=tuple(replace(r, period=moved(r.period)) for r in self.energy_rates),
            peak_rates=tuple(replace(r, period=moved(r.period)) for r in self.peak_rates),
            fixed_rates=tuple(replace(r, period=moved(r.period)) for r in self.fixed_rates),
        )

    def prices(self, moments: Moments) -> Floats:
        """Of the first kWh, so with the adders."""
        prices = moments.within(ALWAYS) * float(self.price)
        for period in reversed(self.periods):
            prices[moments.within([period.window])] = period.price
        return prices + sum(rate.price * moments.within(rate.windows) for rate in self.adders)


def price_profile(
    tariffs: Sequence[Tariff], calendar: Calendar, start: datetime, duration_s: int
) -> Profile:
    """One column of prices for each tariff, exact to the minute."""
    edges_s = minute_edges_s(start, duration_s)
    columns = {
        tariff: tariff.prices(Moments(calendar, start, edges_s[:-1], tariff.holidays_as))
        for tariff in set(tariffs)
    }
    return Profile.of_changes(edges_s, np.column_stack([columns[tariff] for tariff in tariffs]))
