"""What a metered load costs, by the code that judges every plan."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

import numpy as np

from mpcd.site.calendars import known_zone
from mpcd_adapters.sheets.reader import read_sheet
from mpcd_adapters.tables.hints import Hints
from mpcd_adapters.tables.power import Load, read_load
from mpcd_models.billing.bill import minimum_charges
from mpcd_models.billing.charge import Charge
from mpcd_models.billing.invoice import OneMonth, invoice
from mpcd_models.billing.meter import Basis, Span
from mpcd_models.billing.tariff import MONTHLY, Tariff
from mpcd_models.calendar import Calendar
from mpcd_models.errors import InputError, suggest
from mpcd_models.profile import HOUR_S
from mpcd_models.published import Published
from mpcd_models.windows import BillingPeriod

if TYPE_CHECKING:
    from mpcd.site.site import Site

UTC = ZoneInfo("UTC")


@dataclass(frozen=True)
class LoadBill:
    start: datetime
    end: datetime
    currency: str
    months: Mapping[str, list[Charge]]
    """By the first day of each billing month."""
    notes: list[str]

    def summary(self) -> dict[str, Any]:
        return {
            "total": _total([charge for charges in self.months.values() for charge in charges]),
            "currency": self.currency,
            "start": self.start.isoformat(),
            "end": self.end.isoformat(),
            "periods": [
                {"first_day": day, "total": _total(own), "lines": [_line(c, day) for c in own]}
                for day, own in self.months.items()
            ],
            "notes": self.notes,
        }


@dataclass(frozen=True)
class _Terms:
    tariff: Tariff
    notes: tuple[str, ...]
    calendar: Calendar | None = None
    month: BillingPeriod = MONTHLY
    power_factor: float | None = None
    currency: str = ""
    spot: Published | None = None
    """Spot prices per kWh."""


def bill(
    source: "Path | Site",
    load_file: Path,
    hints: Hints,
    *,
    timezone: str | None = None,
    power_factor: float | None = None,
    tariff: str | None = None,
    column: str | None = None,
    one_period: bool = False,
) -> LoadBill:
    """Bills a metered load, month by month.

    Args:
        source: A tariff sheet, a site file or a loaded site.
        load_file: A table of power or energy.
        hints: How that table's dates and numbers are written.
        timezone: The tariff's, in place of the site's or the table's own.
        power_factor: For charges per kVA.
        tariff: Which of a site's tariffs to use.
        column: Which of the table's series to bill.
        one_period: Whether the whole load is one billing month, as between two meter readings.
    """
    file = source if isinstance(source, Path) else source.path
    if power_factor is not None and not 0.3 <= power_factor <= 1:
        raise InputError("--power-factor must be from 0.3 to 1")
    if file is not source or file.suffix.lower() == ".toml":
        terms = _of_site(source, tariff)
    elif tariff:
        raise InputError("--tariff chooses among the tariffs of a site file; leave it out")
    else:
        sheet = read_sheet(file)
        terms = _Terms(sheet.tariff, sheet.notes)
    own_zone = terms.calendar.zone if terms.calendar else None
    zone = ZoneInfo(known_zone(timezone)) if timezone else own_zone
    power_factor = power_factor or terms.power_factor
    if power_factor is None and any(rate.kva for rate in terms.tariff.peak_rates):
        raise InputError(f"{file}: charges for kVA; give the --power-factor")
    load = read_load(load_file, zone, hints, column)
    # With no time zone from anywhere, the load's times are taken as they stand.
    zone = zone or load.zone
    calendar = replace(terms.calendar or Calendar(UTC), zone=zone or UTC)
    duration_s = int(load.power_kw.edges_s[-1])
    kind = OneMonth if one_period else Span
    span = kind(calendar, load.start, duration_s, Basis.WHOLE)
    months = invoice(terms.tariff, span, terms.month, load.power_kw, power_factor or 1.0)
    if terms.spot is not None:
        for day, charge in _spot_charges(file, terms.spot, span, terms.month, load):
            months[day] = [charge, *(c for c in months[day] if c.item != "energy at 0")]
    for charge in minimum_charges(terms.tariff, span, terms.month, months):
        months[charge.period].append(charge)
    notes = [f"{file}: {note}" for note in terms.notes]
    notes += [f"{load_file}: {note}" for note in (*load.notes, *_cautions(terms, span, load))]
    times = calendar.local(load.start, np.array([0, duration_s]))
    start, end = times if zone else times.tz_localize(None)
    return LoadBill(start, end, terms.currency, months, notes)


def _of_site(given: "Path | Site", name: str | None) -> _Terms:
    # Slow to import, and a sheet needs none of it.
    from mpcd.site.load import load_site
    from mpcd.site.series import SeriesKey

    site = load_site(given) if isinstance(given, Path) else given
    sections = site.file.tariffs
    if name is None and len(sections) == 1:
        (name,) = sections
    if name is None or name not in sections:
        cause = f'has no tariff "{name}"' if name else f"has {len(sections)} tariffs"
        raise InputError(f"{site.path}: {cause} for --tariff; {suggest(name or '', sections)}")
    section, tariff, spot = sections[name], site.file.built_tariffs[name], None
    if section.spot:
        spot = site.price_sources.current(SeriesKey(name, "spot"))
        spot = replace(spot, values=spot.values * section.spot.scale)
        tariff = replace(tariff, price=0.0)
    spot_notes = () if spot is None else spot.notes
    carbon = ("The price of carbon is left out: no supplier bills it.",) * bool(section.carbon)
    factors = {m.power_factor for m in site.file.all_meters.values() if m.tariff == name}
    return _Terms(
        tariff,
        (*(section.file.notes if section.file else ()), *spot_notes, *carbon),
        site.calendar,
        BillingPeriod("month", section.billing_day),
        factors.pop() if len(factors) == 1 else None,
        site.file.site.currency,
        spot,
    )


def _spot_charges(
    path: Path, spot: Published, span: Span, month: BillingPeriod, load: Load
) -> Iterator[tuple[str, Charge]]:
    """Each billing month's energy at spot prices. A gap is refused, as no forecast is billed."""
    start_s = int(span.start.timestamp())
    end_s = start_s + span.duration_s
    if (gap_s := spot.first_gap_s(start_s, end_s)) is not None:
        gap = datetime.fromtimestamp(gap_s, span.calendar.zone)
        mend = "name a file of prices that covers the load in the tariff's spot"
        cause = f"{path}: has no spot price for {gap:%Y-%m-%dT%H:%M}"
        raise InputError("; ".join([cause, mend, *spot.notes]))
    all_s = np.union1d(spot.between(start_s, end_s).edges_s - start_s, load.power_kw.edges_s)
    for day, from_s, until_s in span.periods(month):
        edges_s = np.unique(np.clip(all_s, from_s, until_s))
        kwh = load.power_kw.at(edges_s[:-1])[:, 0] * np.diff(edges_s) / HOUR_S
        cost = float(kwh @ spot.at(start_s + edges_s[:-1]))
        yield day, Charge("meter", "energy", "energy at spot prices", float(kwh.sum()), "kWh", cost)


def _cautions(terms: _Terms, span: Span, load: Load) -> Iterator[str]:
    tariff, step_s = terms.tariff, int(np.diff(load.power_kw.edges_s).max())
    if step_s > (interval_s := min((r.interval_s for r in tariff.peak_rates), default=step_s)):
        yield (
            f"its rows are {step_s / 60:g} min apart, so the peaks over {interval_s // 60} min"
            " may have been higher"
        )
    first_s, *_, last_s = terms.month.edges_s(span.calendar, span.start, span.duration_s)
    partly = (first_s, last_s) != (0, span.duration_s) and not isinstance(span, OneMonth)
    if partly and (tariff.peak_rates or tariff.fixed_rates):
        yield "covers part of a billing month, which bears its peak and fixed charges in full"


def _total(charges: list[Charge]) -> float:
    return round(sum(charge.cost for charge in charges), 2)


def _line(charge: Charge, month: str) -> dict[str, Any]:
    return {
        "kind": charge.kind,
        "item": charge.item,
        "first_day": charge.period or month,
        "quantity": round(charge.quantity, 3),
        "unit": charge.unit,
        "cost": round(charge.cost, 2) + 0.0,
    }
