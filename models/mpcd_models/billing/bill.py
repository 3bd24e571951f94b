"""The itemised bill, for a plan and for a metered load alike."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mpcd_models.billing.charge import Charge
from mpcd_models.billing.floors import minimum_charges
from mpcd_models.billing.meter import Meter, Span
from mpcd_models.billing.tariff import MONTHLY, Tariff
from mpcd_models.profile import HOUR_S, Floats, Ints, Profile


def electricity(
    stations: Sequence[str], meters: Sequence[Meter], power_kw: Profile, prices: Profile
) -> Iterator[Charge]:
    """Both profiles have a column for each station."""
    edges_s = power_kw.edges_s
    kwh = power_kw.values * np.diff(edges_s)[:, None] / HOUR_S
    per_kwh = prices.mean_over(edges_s)
    for meter in meters:
        for adder in meter.adders:
            per_kwh[:, meter.stations] -= adder.price.mean_over(edges_s)
    costs = (kwh * per_kwh).sum(axis=0).tolist()
    for name, amount, cost in zip(stations, kwh.sum(axis=0).tolist(), costs, strict=True):
        yield Charge(name, "energy", "energy", amount, "kWh", cost)
    for meter in meters:
        own_kw = meter.total_kw(power_kw)
        lines = [adder.charge(meter.name, own_kw) for adder in meter.adders]
        lines += meter.other.charges(meter.name, own_kw, meter.price(prices)) if meter.other else ()
        yield from (lines := lines + meter.charges(meter.import_kw(power_kw)))
        if meter.floor:
            spent = np.r_[0, (kwh * per_kwh)[:, meter.stations].sum(axis=1).cumsum()]
            yield from _up_to_minimum(meter.name, *meter.floor, edges_s, spent, lines)


def _up_to_minimum(
    meter: str, tariff: Tariff, span: Span, edges_s: Ints, spent: Floats, lines: Sequence[Charge]
) -> Iterator[Charge]:
    """`spent` on energy is a running total. A line with no period is spread evenly."""
    month = next((r.period for r in tariff.minimums if r.period.unit == "month"), MONTHLY)
    spent = spent + sum(c.cost for c in lines if not c.period) * edges_s / edges_s[-1]
    months = {
        day: [Charge(meter, "energy", "", 0, "", float(np.ptp(np.interp(ends_s, edges_s, spent))))]
        for day, *ends_s in span.periods(month)
    }
    days = list(months)
    for charge in (charge for charge in lines if charge.period):
        months[days[max(bisect_right(days, charge.period) - 1, 0)]].append(charge)
    return (replace(c, subject=meter) for c in minimum_charges(tariff, span, month, months))
