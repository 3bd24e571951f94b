"""A meter's charges in one problem: its tariff, laid onto that problem's seconds."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from enum import Enum, auto
from itertools import pairwise

import numpy as np

from mpcd_models.billing.block import Block
from mpcd_models.billing.charge import Charge, Counted
from mpcd_models.billing.fixed import Fixed
from mpcd_models.billing.other_load import OtherLoad
from mpcd_models.billing.peak import Peak
from mpcd_models.billing.ratchet import RATCHET, MeterRatchet
from mpcd_models.billing.tariff import Tariff
from mpcd_models.billing.tier import Tier
from mpcd_models.calendar import Calendar
from mpcd_models.problem import Problem
from mpcd_models.profile import DAY_S, Profile
from mpcd_models.rules.limits import MeasuredLimit, Quantity
from mpcd_models.windows import ALWAYS, BillingPeriod, Moments, Window, minute_edges_s


class Basis(Enum):
    """How much of a billing period's charge a span bears that covers only part of the period."""

    WHOLE = auto()
    """All of it, as on an invoice."""
    COVERED = auto()
    """Its share of the period, as if the rest were like it."""
    REMAINING = auto()
    """Its share of what is left of the period: a peak set now can be used until then."""


@dataclass(frozen=True)
class Meter:
    name: str
    stations: tuple[int, ...]
    """Their places in `Plant.stations`."""
    adders: tuple[Block, ...] = ()
    """Prices on every kWh. They serve only to itemise, since `Problem.prices` includes them."""
    blocks: tuple[Block, ...] = ()
    tiers: tuple[Tier, ...] = ()
    peaks: tuple[Peak, ...] = ()
    fixed: tuple[Fixed, ...] = ()
    other: OtherLoad | None = None
    ratchet: MeterRatchet | None = None
    floor: "tuple[Tariff, Span] | None" = None
    """Given where the tariff has minimum charges, which are billed but not planned for."""

    def total_kw(self, station_kw: Profile) -> Profile:
        """Its pumps' power in one column, from a column for each station of the plant."""
        total = station_kw.values[:, self.stations].sum(axis=1, keepdims=True)
        return Profile(station_kw.edges_s, total)

    def import_kw(self, station_kw: Profile) -> Profile:
        """The power that the supplier sees: the pumps' and the other load, less generation."""
        pumps_kw = self.total_kw(station_kw)
        return self.other.import_kw(pumps_kw) if self.other else pumps_kw

    def price(self, prices: Profile) -> Profile:
        """Its column of the stations' prices."""
        return Profile(prices.edges_s, prices.values[:, self.stations[:1]])

    @property
    def _varying(self) -> tuple[Block | Tier | Peak, ...]:
        return (*self.blocks, *self.tiers, *self.peaks)

    def charges(self, power_kw: Profile) -> list[Charge]:
        """The lines that a price per kWh cannot express, from the meter's power in one column."""
        floors = self.ratchet.charges(self.name, self.peaks, power_kw) if self.ratchet else ()
        return [*(each.charge(self.name, power_kw) for each in self._varying + self.fixed), *floors]

    def limits(self, problem: Problem) -> list[MeasuredLimit]:
        """The charges as priced limits, for a planner. Rebates are left out, as not convex."""
        power, other = Quantity("power_kw", self.stations), self.other
        others_kw = other.net_kw if other else Profile.constant(0)
        worse_kw = other.worse_kw if other else None
        limits: list[MeasuredLimit] = [each.limit(power, others_kw) for each in self.blocks]
        limits += [each.limit(power, others_kw) for each in self.tiers]
        limits += [each.limit(power, others_kw, worse_kw) for each in self.peaks]
        for later in self.ratchet.later_costs() if self.ratchet else ():
            limits.append(replace(later.limit(power, others_kw, worse_kw), name="ratchet"))
        limits += [other.limit(power, self.price(problem.prices))] if other else []
        return [limit for limit in limits if limit.price > 0]

    def paid_kw(self, power_kw: Profile) -> dict[tuple[str, str, str], float]:
        """By meter, peak and period: what is free to use again after this power has been drawn.

        Under `RATCHET` are the months' own peaks, which set the floors of later ones.
        """
        months_kw = self.ratchet.peaks_kw(power_kw) if self.ratchet else {}
        paid_kw = {self._key(p): max(p.counted.peak_kw(power_kw), p.free_kw) for p in self.peaks}
        return paid_kw | {(self.name, RATCHET, period): kw for period, kw in months_kw.items()}

    def having_paid(self, paid_kw: Mapping[tuple[str, str, str], float]) -> "Meter":
        """This meter, with the peaks in `paid_kw` free to use again."""
        months_kw = {key[2]: kw for key, kw in paid_kw.items() if key[:2] == (self.name, RATCHET)}
        ratchet = self.ratchet and replace(self.ratchet, recorded_kw=months_kw)

        def free_kw(peak: Peak) -> float:
            kw = paid_kw.get(self._key(peak), peak.free_kw)
            if ratchet and peak.name in ratchet.rates:
                return max(kw, ratchet.floor_kw(peak.counted.period, months_kw))
            return kw

        peaks = tuple(replace(peak, free_kw=free_kw(peak)) for peak in self.peaks)
        return replace(self, peaks=peaks, ratchet=ratchet)

    def after_months(self, paid_kw: Mapping[tuple[str, str, str], float]) -> "Meter":
        """As `having_paid`, with a line on the bill for the floor that those months have set."""
        meter = self.having_paid(paid_kw)
        floors = (
            Fixed(RATCHET, old.counted.period, 1.0, old.weight * (new.free_kw - old.free_kw))
            for old, new in zip(self.peaks, meter.peaks, strict=True)
            if new.free_kw > old.free_kw
        )
        return replace(meter, fixed=(*meter.fixed, *floors))

    def _key(self, peak: Peak) -> tuple[str, str, str]:
        return self.name, peak.name, peak.counted.period


@dataclass(frozen=True)
class Span:
    calendar: Calendar
    start: datetime
    duration_s: int
    basis: Basis

    def periods(self, period: BillingPeriod) -> Iterator[tuple[str, int, int]]:
        """The name of each, and the seconds between which the span's share is reckoned."""
        edges_s = period.edges_s(self.calendar, self.start, self.duration_s)
        days = self.calendar.local(self.start, edges_s[:-1]).strftime("%Y-%m-%d")
        for day, (from_s, until_s) in zip(days, pairwise(edges_s.tolist()), strict=True):
            from_s = from_s if self.basis is Basis.COVERED else max(from_s, 0)
            until_s = min(until_s, self.duration_s) if self.basis is Basis.WHOLE else until_s
            yield day, from_s, until_s

    def share_of(self, from_s: int, until_s: int) -> float:
        return (min(until_s, self.duration_s) - max(from_s, 0)) / (until_s - from_s)

    def counted(
        self, tariff: Tariff, windows: tuple[Window, ...], period: BillingPeriod, interval_s: int
    ) -> Iterator[Counted]:
        """For each period in which the span touches the windows. Intervals follow the clock."""
        late_s = self.calendar.into_step_s(self.start, interval_s)
        for day, from_s, until_s in self.periods(period):
            begins_s = np.arange(from_s - (from_s + late_s) % interval_s, until_s, interval_s)
            moments = Moments(self.calendar, self.start, begins_s, tariff.holidays_as)
            begins_s = begins_s[moments.within(windows)]
            whole_s = np.clip([begins_s, begins_s + interval_s], from_s, until_s)
            own_s = np.clip(whole_s, 0, self.duration_s)
            if (inside := own_s[1] > own_s[0]).any():
                share = np.ptp(own_s, axis=0).sum() / np.ptp(whole_s, axis=0).sum()
                yield Counted(own_s[0, inside], own_s[1, inside], day, float(share))


def meter_under(
    tariff: Tariff, name: str, stations: tuple[int, ...], span: Span, power_factor: float = 1.0
) -> Meter:
    """The meter for the `stations`, given by their places in the plant, under `tariff`."""
    blocks = []
    if plain := [rate for rate in tariff.energy_rates if not rate.above_kwh]:
        edges_s = minute_edges_s(span.start, span.duration_s)
        moments = Moments(span.calendar, span.start, edges_s[:-1], tariff.holidays_as)
        for rate in plain:
            price = Profile.of_changes(edges_s, rate.price * moments.within(rate.windows)[:, None])
            blocks.append(Block(rate.name, price, rate.above_kw))
    tiers = (
        Tier(rate.name, counted, rate.price, rate.above_kwh)
        for rate in tariff.energy_rates
        if rate.above_kwh
        for counted in span.counted(tariff, rate.windows, rate.period, _finest_s(rate.windows))
    )
    peaks = (
        Peak(rate.name, counted, rate.price, factor, rate.above * (factor or 1))
        for rate in tariff.peak_rates
        for factor in [power_factor if rate.kva else None]
        for counted in span.counted(tariff, rate.windows, rate.period, rate.interval_s)
    )
    fixed = (
        Fixed(rate.name, day, span.share_of(from_s, until_s), rate.amount)
        for rate in tariff.fixed_rates
        for day, from_s, until_s in span.periods(rate.period)
    )
    return Meter(
        name,
        stations,
        tuple(block for block in blocks if not block.above_kw),
        tuple(block for block in blocks if block.above_kw),
        tuple(tiers),
        tuple(peaks),
        tuple(fixed),
        ratchet=_ratchet(tariff, span, power_factor),
        floor=(tariff, span) if tariff.minimums and span.basis is Basis.COVERED else None,
    )


def _ratchet(tariff: Tariff, span: Span, power_factor: float) -> MeterRatchet | None:
    if not tariff.ratchet or not (rates := tariff.ratcheted_rates):
        return None
    mid_january = span.start.replace(month=1, day=15)
    mid_months = Moments(span.calendar, mid_january, np.arange(12) * 30 * DAY_S)
    prices = {
        rate.name: (rate.above * factor, rate.price / factor * mid_months.within(rate.windows))
        for rate in rates
        for factor in [power_factor if rate.kva else 1]
    }
    months = span.counted(tariff, ALWAYS, rates[0].period, rates[0].interval_s)
    return MeterRatchet(tariff.ratchet, tuple(months), prices)


def _finest_s(windows: tuple[Window, ...]) -> int:
    """The longest interval that no window cuts."""
    return 60 * int(np.gcd.reduce([60, *(minute for w in windows for minute in w.minutes)]))
