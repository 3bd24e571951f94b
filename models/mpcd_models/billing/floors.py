"""Charges that put a floor under an invoice: the least that is billed for a period."""

from collections.abc import Iterator, Mapping, Sequence

from mpcd_models.billing.charge import Charge
from mpcd_models.billing.meter import Basis, Span
from mpcd_models.billing.tariff import Tariff
from mpcd_models.windows import BillingPeriod


def minimum_charges(
    tariff: Tariff, span: Span, month: BillingPeriod, lines: Mapping[str, Sequence[Charge]]
) -> Iterator[Charge]:
    """`lines` are by month. A yearly minimum falls due with each twelfth month.

    Unless the span is billed as a whole, it bears its share of each minimum.
    """
    totals = {day: sum(charge.cost for charge in own) for day, own in lines.items()}
    days = list(totals)
    for rate in sorted(tariff.minimums, key=lambda rate: rate.period.unit == "year"):
        for i, (day, from_s, until_s) in enumerate(span.periods(month)):
            billed, periods = totals[day], span.share_of(from_s, until_s)
            if rate.period.unit == "day":
                own = (
                    ends for _, *ends in span.periods(rate.period) if from_s < ends[1] <= until_s
                )
                periods = sum(span.share_of(*ends) for ends in own)
            elif rate.period.unit == "year":
                if i % 12 < 11 and (span.basis is Basis.WHOLE or i < len(days) - 1):
                    continue
                year = slice(i - i % 12, i + 1)
                billed = sum(totals[earlier] for earlier in days[year])
                periods = (
                    sum(span.share_of(*ends) for _, *ends in list(span.periods(month))[year]) / 12
                )
            if (lacking := rate.amount * periods - billed) > 0:
                totals[day] += lacking
                yield Charge("meter", "fixed", rate.name, periods, "periods", lacking, day)
