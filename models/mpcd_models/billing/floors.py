"""Charges that put a floor under an invoice: the least that is billed for a period."""

from collections.abc import Iterator, Mapping, Sequence

from mpcd_models.billing.charge import Charge
from mpcd_models.billing.meter import Span
from mpcd_models.billing.tariff import Tariff
from mpcd_models.windows import BillingPeriod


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
