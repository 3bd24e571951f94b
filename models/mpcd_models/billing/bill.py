"""The itemised bill, for a plan and for a metered load alike."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mpcd_models.billing.charge import Charge
from mpcd_models.billing.meter import Basis, Meter, Span
from mpcd_models.billing.tariff import MONTHLY, Tariff
from mpcd_models.profile import HOUR_S, Floats, Ints, Profile
from mpcd_models.windows import BillingPeriod


def electricity(
    stations: Sequence[str], meters: Sequence[Meter], power_kw: Profile, prices: Profile
) -> Iterator[Charge]:
    """Every line of the electricity bill. Both profiles have a column for each station."""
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
    """One meter's minimum charges. `spent` is its running cost of energy at `edges_s`.

    A line that has no billing period is spread evenly over the time.
    """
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


def minimum_charges(
    tariff: Tariff, span: Span, month: BillingPeriod, lines: Mapping[str, Sequence[Charge]]
) -> Iterator[Charge]:
    """What tops each period's bill up to the tariff's minimum. `lines` are by billing month.

    A yearly minimum falls due with each twelfth month. Unless the span is billed as a whole, it
    bears only its share of each minimum.
    """
    totals = {day: sum(charge.cost for charge in own) for day, own in lines.items()}
    days, months = list(totals), list(span.periods(month))
    for rate in sorted(tariff.minimums, key=lambda rate: rate.period.unit == "year"):
        for i, (day, from_s, until_s) in enumerate(months):
            billed, periods = totals[day], span.share_of(from_s, until_s)
            if rate.period.unit == "day":
                own = (ends for _, *ends in span.periods(rate.period))
                periods = sum(span.share_of(*ends) for ends in own if from_s < ends[1] <= until_s)
            elif rate.period.unit == "year":
                if i % 12 < 11 and (span.basis is Basis.WHOLE or i < len(days) - 1):
                    continue
                year = slice(i - i % 12, i + 1)
                billed = sum(totals[earlier] for earlier in days[year])
                periods = sum(span.share_of(*ends) for _, *ends in months[year]) / 12
            if (lacking := rate.amount * periods - billed) > 0:
                totals[day] += lacking
                yield Charge("meter", "fixed", rate.name, periods, "periods", lacking, day)
