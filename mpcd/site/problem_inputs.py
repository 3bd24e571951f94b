"""The site file's prices, meters and rules, in seconds from the start of one problem."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import pairwise

import numpy as np

from mpcd.site.schema import SiteFile
from mpcd.site.series import OF_METERS, SeriesKey, SeriesSection
from mpcd_models.billing.block import Block
from mpcd_models.billing.carbon import carbon_adder
from mpcd_models.billing.meter import Basis, Meter, Span, meter_under
from mpcd_models.billing.other_load import OtherLoad
from mpcd_models.billing.tariff import Tariff, price_profile
from mpcd_models.billing.water_contract import WaterContract
from mpcd_models.calendar import Calendar
from mpcd_models.load_forecast import expected_kw
from mpcd_models.price_forecast import completed
from mpcd_models.profile import Profile
from mpcd_models.published import NOTHING, Published
from mpcd_models.rules.licence import Licence
from mpcd_models.rules.limits import Rule
from mpcd_models.rules.power_cap import PowerCap
from mpcd_models.rules.reserve import TankLimit
from mpcd_models.rules.source_volume import SourceCap
from mpcd_models.windows import HOLIDAY, BillingPeriod, Moments, minute_edges_s, spans_s


def _places(file: SiteFile, names: list[str]) -> tuple[int, ...]:
    return tuple(i for i, station in enumerate(file.plant.stations) if station.name in names)


def _completed(section: SeriesSection, known: Published, span: Span, plain: float) -> Profile:
    known = replace(known, values=known.values * section.scale)
    return completed(known, span.calendar, span.start, span.duration_s, plain)


def spot_prices(
    file: SiteFile, span: Span, published: Mapping[SeriesKey, Published]
) -> dict[str, Profile]:
    """The spot price per kWh of each tariff that has one, forecast where it is not published."""
    return {
        name: _completed(
            t.spot, published.get(SeriesKey(name, "spot"), NOTHING), span, t.price or 0
        )
        for name, t in file.tariffs.items()
        if t.spot
    }


def carbon_adders(
    file: SiteFile, span: Span, published: Mapping[SeriesKey, Published]
) -> dict[str, Block]:
    """The carbon intensity and its cost, for each tariff that counts it."""
    adders: dict[str, Block] = {}
    for name, tariff in file.tariffs.items():
        if carbon := tariff.carbon:
            known = published.get(SeriesKey(name, "carbon"), NOTHING)
            g_per_kwh = _completed(carbon, known, span, carbon.intensity)
            adders[name] = carbon_adder(g_per_kwh, carbon.price)
    return adders


def added(file: SiteFile, prices: Profile, more: Sequence[tuple[str, Profile]]) -> Profile:
    """The stations' prices, with each of `more` added for the stations under its tariff."""
    for tariff, price in more:
        edges_s = np.union1d(prices.edges_s, price.edges_s)
        under = np.array([name == tariff for name in file.station_tariffs])
        prices = Profile(edges_s, prices.at(edges_s[:-1]) + price.at(edges_s[:-1]) * under)
    return prices


def other_loads(
    file: SiteFile,
    span: Span,
    published: Mapping[SeriesKey, Published],
    spot: Mapping[str, Profile],
) -> dict[str, OtherLoad]:
    """By meter: the load beside the pumps, less generation, and what export earns."""
    parts: dict[str, list[tuple[Profile, Profile]]] = {}
    for key, section in file.series.items():
        if key.kind in OF_METERS:
            known, generated = published.get(key, NOTHING), key.kind == "generation"
            known = replace(known, values=known.values * section.scale)
            kw, worse_kw = expected_kw(known, span.calendar, span.start, span.duration_s, generated)
            kw = Profile(kw.edges_s, -kw.values.clip(0)) if generated else kw
            parts.setdefault(key.owner, []).append((kw, worse_kw))

    others = {}
    for meter, own in parts.items():
        net_kw, worse_kw = (reduce(Profile.plus, each) for each in zip(*own, strict=True))
        price = _export_price(file, file.all_meters[meter].tariff or "", span, spot)
        others[meter] = OtherLoad(net_kw, price, worse_kw)
    return others


def _export_price(file: SiteFile, tariff: str, span: Span, spot: Mapping[str, Profile]) -> Profile:
    section = file.tariffs.get(tariff)
    if section and (export := section.sheet_export):
        return price_profile([export], span.calendar, span.start, span.duration_s)
    price = section.export_price if section else 0
    return spot[tariff] if price is None else Profile.constant(price)


def meters(
    file: SiteFile,
    span: Span,
    carbon: Mapping[str, Block] | None = None,
    others: Mapping[str, OtherLoad] | None = None,
) -> Iterator[Meter]:
    for name, section in file.all_meters.items():
        tariff = file.built_tariffs.get(section.tariff or "", Tariff(0))
        emits, other = (carbon or {}).get(section.tariff or ""), (others or {}).get(name)
        charges = tariff.energy_rates or tariff.peak_rates or tariff.fixed_rates or tariff.minimums
        if charges or emits or other:
            stations = _places(file, section.stations)
            meter = meter_under(tariff, name, stations, span, section.power_factor or 1.0)
            yield replace(meter, adders=(*meter.adders, *filter(None, [emits])), other=other)


def rules(file: SiteFile, span: Span) -> Iterator[Rule]:
    for kind in (_tank_limits, _fire_reserves, power_caps, _source_caps, _water_contracts):
        yield from kind(file, span)
    yield from licences(file, span.calendar)


def power_caps(file: SiteFile, span: Span) -> Iterator[PowerCap]:
    caps = [(f"station {name}", [name], own.max_power) for name, own in file.stations.items()]
    caps += [(f"meter {name}", own.stations, own.max_power) for name, own in file.meters.items()]
    for title, stations, most_kw in caps:
        if most_kw is not None:
            yield PowerCap(title, _places(file, stations), 0, span.duration_s, most_kw)


def _source_caps(file: SiteFile, span: Span) -> Iterator[SourceCap]:
    """Each source's `max_daily`. A day that the span covers in part gets a share of the volume.

    In closed loop, the caller takes off what the first day has given already.
    """
    for j, source in enumerate(file.sources.values()):
        if source.max_daily is None:
            continue
        days_s = BillingPeriod("day").edges_s(span.calendar, span.start, span.duration_s)
        for begin_s, end_s in pairwise(days_s.tolist()):
            from_s, until_s = max(begin_s, 0), min(end_s, span.duration_s)
            counted_s = until_s - (begin_s if span.basis is Basis.REMAINING else from_s)
            yield SourceCap(j, from_s, until_s, source.max_daily * counted_s / (end_s - begin_s))


def _water_contracts(file: SiteFile, span: Span) -> Iterator[WaterContract]:
    """Take-or-pay volumes and price tiers. In closed loop, the caller adds what has been drawn."""
    for j, source in enumerate(file.sources.values()):
        if source.billed_by:
            period = BillingPeriod(source.billed_by)
            periods_s = period.edges_s(span.calendar, span.start, span.duration_s)
            steps = tuple((m3, rise) for m3, rise in source.price_steps.items() if m3)
            yield WaterContract(j, periods_s, steps, source.owed)


def licences(file: SiteFile, calendar: Calendar) -> Iterator[Licence]:
    """Abstraction licences. In closed loop, the caller adds what has been recorded."""
    for j, source in enumerate(file.sources.values()):
        if source.max_monthly is not None:
            yield Licence(j, source.max_monthly, BillingPeriod("month"), calendar)
        if source.max_yearly is not None:
            period = BillingPeriod("year", 1, source.year_starts)
            year = Licence(j, source.max_yearly, period, calendar)
            if drawn := source.drawn:
                until = drawn.until.replace(tzinfo=drawn.until.tzinfo or calendar.zone)
                year = replace(year, declared=(int(until.timestamp()), drawn.volume))
            yield year


def _fire_reserves(file: SiteFile, span: Span) -> Iterator[TankLimit]:
    """A fire reserve is kept whatever the demand, and so also in a plan that knows the demand."""
    for k, tank in enumerate(file.tanks.values()):
        if (least_m3 := file.empty_m3[k] + tank.fire_reserve) > file.plant.min_m3[k]:
            yield TankLimit(k, 0, span.duration_s, min_m3=float(least_m3))


def _tank_limits(file: SiteFile, span: Span) -> Iterator[TankLimit]:
    if not any(tank.limits for tank in file.tanks.values()):
        return
    edges_s = minute_edges_s(span.start, span.duration_s)
    # One more minute, so that a target at the very end counts.
    named = any(row.names_holidays for tank in file.tanks.values() for row in tank.limits)
    moments = Moments(span.calendar, span.start, edges_s, HOLIDAY if named else None)
    for k, tank in enumerate(file.tanks.values()):
        for row, bounds_m3 in zip(tank.limits, tank.limits_m3, strict=True):
            inside = moments.within([row.window])
            for from_s, until_s in spans_s(np.r_[edges_s, edges_s[-1]], inside):
                # What a tank holds at second 0 is not the schedule's doing.
                if (until_s := from_s if row.at is not None else until_s) > 0:
                    yield TankLimit(k, from_s, until_s, *bounds_m3)
