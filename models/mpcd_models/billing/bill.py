"""The itemised bill, for a plan and for a metered load alike."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mpcd_models.billing.meter import Block, Meter
from mpcd_models.profile import HOUR_S, Profile


@dataclass(frozen=True)
class Charge:
    subject: str
    """A station, meter or source."""
    kind: str
    """energy, peak, fixed, starts or water."""
    item: str
    quantity: float
    unit: str
    cost: float
    period: str = ""
    """The first day of its billing period, where it has one."""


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
        yield from (_block(meter, adder, own_kw) for adder in meter.adders)
        yield from beyond_prices(meter, own_kw)


def beyond_prices(meter: Meter, power_kw: Profile) -> Iterator[Charge]:
    """What no price per kWh can express, from the meter's power in one column."""
    yield from (_block(meter, block, power_kw) for block in meter.blocks)
    for tier in meter.tiers:
        kwh = max(float(tier.counted.kwh(power_kw).sum()) - tier.free_kwh, 0)
        yield Charge(
            meter.name, "energy", tier.name, kwh, "kWh", kwh * tier.price, tier.counted.period
        )
    for peak in meter.peaks:
        kw = max(peak.counted.peak_kw(power_kw) - peak.free_kw, 0)
        amount, unit = (kw / peak.power_factor, "kVA") if peak.power_factor else (kw, "kW")
        yield Charge(
            meter.name, "peak", peak.name, amount, unit, kw * peak.weight, peak.counted.period
        )
    for fixed in meter.fixed:
        yield Charge(
            meter.name, "fixed", fixed.name, fixed.share, "periods", fixed.cost, fixed.period
        )


def _block(meter: Meter, block: Block, power_kw: Profile) -> Charge:
    edges_s, price = power_kw.edges_s, block.price
    kw = power_kw.values[:, 0]
    kwh = (np.maximum(kw - block.above_kw, 0) if block.above_kw else kw) * np.diff(edges_s) / HOUR_S
    charged = Profile(price.edges_s, (price.values != 0) * 1.0).mean_over(edges_s)[:, 0]
    cost = float(kwh @ price.mean_over(edges_s)[:, 0])
    return Charge(meter.name, "energy", block.name, float(kwh @ charged), "kWh", cost)
