"""Charges that put a floor under an invoice: demand ratchets and minimum charges."""

from collections.abc import Iterator, Mapping, Sequence

from mpcd_models.billing.charge import Charge
from mpcd_models.billing.meter import Meter, Span
from mpcd_models.billing.tariff import Tariff
from mpcd_models.profile import Profile
from mpcd_models.windows import ALWAYS, BillingPeriod


def ratchet_charges(
    tariff: Tariff, meter: Meter, span: Span, month: BillingPeriod, power_kw: Profile
) -> Iterator[Charge]:
    """What each month pays beyond its own peak. Nothing is known of the months before the span."""
    rates = {rate.name: rate for rate in tariff.peak_rates if rate.ratcheted}
    if not (ratchet := tariff.ratchet) or not rates:
        return
    interval_s, earlier_kw = next(iter(rates.values())).interval_s, list[float]()
    for counted in span.counted(tariff, ALWAYS, month, interval_s):
        m, peak_kw = int(counted.period[5:7]) - 1, counted.peak_kw(power_kw)
        floor_kw = ratchet.shares[m] * max(earlier_kw[-ratchet.months_back :], default=0)
        earlier_kw.append(peak_kw * ratchet.counted[m])
        if floor_kw > peak_kw:
            own = (p for p in meter.peaks if p.name in rates and p.counted.period == counted.period)
            cost = sum(p.weight * max(floor_kw - max(peak_kw, p.free_kw), 0) for p in own)
            short_kw = floor_kw - peak_kw
            yield Charge(meter.name, "peak", "demand ratchet", short_kw, "kW", cost, counted.period)


def minimum_charges(
    tariff: Tariff, span: Span, month: BillingPeriod, lines: Mapping[str, Sequence[Charge]]
) -> Iterator[Charge]:
    """`lines` are by month. A yearly minimum falls due with each twelfth month."""
    totals = {day: sum(charge.cost for charge in own) for day, own in lines.items()}
    days = list(totals)
    for rate in sorted(tariff.minimums, key=lambda rate: rate.period.unit == "year"):
        for i, (day, from_s, until_s) in enumerate(span.periods(month)):
            billed, periods = totals[day], 1
            if rate.period.unit == "day":
                periods = sum(from_s <= s < until_s for _, s, _ in span.periods(rate.period))
            elif rate.period.unit == "year":
                if i % 12 < 11:
                    continue
                billed = sum(totals[earlier] for earlier in days[i - 11 : i + 1])
            if (lacking := rate.amount * periods - billed) > 0:
                totals[day] += lacking
                yield Charge("meter", "fixed", rate.name, periods, "periods", lacking, day)
