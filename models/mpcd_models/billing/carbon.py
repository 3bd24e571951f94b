"""Carbon: its line on the bill, and what a run of the pumps emits."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mpcd_models.billing.block import Block
from mpcd_models.billing.meter import Meter
from mpcd_models.profile import HOUR_S, Profile
from mpcd_models.trajectory import Trajectory

BILL_LINE = "carbon"


@dataclass(frozen=True)
class CarbonAdder(Block):
    g_per_kwh: Profile = field(kw_only=True)


def carbon_adder(g_per_kwh: Profile, per_tonne: float) -> CarbonAdder:
    price = Profile(g_per_kwh.edges_s, g_per_kwh.values * per_tonne / 1e6)
    return CarbonAdder(BILL_LINE, price, g_per_kwh=g_per_kwh)


def emissions_kg(meters: Sequence[Meter], run: Trajectory) -> float | None:
    """The CO2 of the pumps' imported energy. None if no meter has a carbon intensity."""
    grams = []
    for meter in meters:
        kw = meter.total_kw(Profile(run.edges_s, run.power_kw))
        kw = kw.plus(meter.other.generated_kw(kw), -1) if meter.other else kw
        kwh = kw.values[:, 0] * np.diff(kw.edges_s) / HOUR_S
        carbon = (adder for adder in meter.adders if isinstance(adder, CarbonAdder))
        grams += [kwh @ adder.g_per_kwh.mean_over(kw.edges_s)[:, 0] for adder in carbon]
    return float(sum(grams)) / 1000 if grams else None
