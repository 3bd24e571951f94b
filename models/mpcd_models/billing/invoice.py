"""The bill for a metered load, month by month."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mpcd_models.billing.bill import electricity
from mpcd_models.billing.charge import Charge
from mpcd_models.billing.meter import Meter, Span, meter_under
from mpcd_models.billing.tariff import Tariff, price_profile
from mpcd_models.profile import Profile
from mpcd_models.windows import BillingPeriod


class OneMonth(Span):
    """A span that is one billing month whatever its dates, as between two meter readings."""

    def periods(self, period: BillingPeriod) -> Iterator[tuple[str, int, int]]:
        if period.unit == "month":
            yield f"{self.start.astimezone(self.calendar.zone):%Y-%m-%d}", 0, self.duration_s
        else:
            yield from super().periods(period)


def invoice(
    tariff: Tariff, span: Span, month: BillingPeriod, power_kw: Profile, power_factor: float
) -> dict[str, list[Charge]]:
    """The lines by billing month's first day. A weekly or yearly one is in its first month."""
    meter = meter_under(tariff, "meter", (0,), span, power_factor)
    tariffs = [tariff, replace(tariff, energy_rates=())]
    prices = price_profile(tariffs, span.calendar, span.start, span.duration_s)
    months = {
        day: list(_energy(meter, power_kw, prices, from_s, until_s))
        for day, from_s, until_s in span.periods(month)
    }
    days = list(months)
    for charge in replace(meter, blocks=()).charges(power_kw):
        lines = months[days[max(bisect_right(days, charge.period) - 1, 0)]]
        if charge.kind == "fixed" and (last := lines[-1]).item == charge.item:
            quantity, cost = last.quantity + charge.quantity, last.cost + charge.cost
            lines[-1] = replace(last, quantity=quantity, cost=cost)
        else:
            lines.append(charge)
    return months


def _energy(
    meter: Meter, power_kw: Profile, prices: Profile, from_s: int, until_s: int
) -> Iterator[Charge]:
    """One month's energy, in a line for each price. `prices` are with and without adders."""
    edges_s = np.unique(np.clip(np.r_[power_kw.edges_s, prices.edges_s], from_s, until_s))
    whole, plain = prices.at(edges_s[:-1]).T
    levels = np.unique(plain)
    split_kw = Profile(edges_s, power_kw.at(edges_s[:-1]) * (plain[:, None] == levels))
    names = [f"energy at {price:.10g}" for price in levels]
    alone = Meter(meter.name, tuple(range(len(levels))), meter.adders, meter.blocks)
    each = Profile(edges_s, np.tile(whole[:, None], len(levels)))
    for charge in electricity(names, [alone], split_kw, each):
        name = charge.subject if charge.item == "energy" else charge.item
        yield replace(charge, subject=meter.name, item=name)
