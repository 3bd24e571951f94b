"""The itemised bill, for a plan and for a metered load alike."""

from collections.abc import Iterator, Sequence

import numpy as np

from mpcd_models.billing.charge import Charge
from mpcd_models.billing.meter import Meter
from mpcd_models.profile import HOUR_S, Profile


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
        yield from (adder.charge(meter.name, own_kw) for adder in meter.adders)
        if meter.other:
            yield from meter.other.charges(meter.name, own_kw, meter.price(prices))
        yield from meter.charges(meter.import_kw(power_kw))
