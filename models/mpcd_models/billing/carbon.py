"""Carbon: its line on the bill, and what a run of the pumps emits."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from mpcd_models.billing.block import Block
from mpcd_models.billing.meter import Meter
from mpcd_models.profile import Profile
from mpcd_models.trajectory import Trajectory

BILL_LINE = "carbon"


@dataclass(frozen=True)
class CarbonAdder(Block):
    g_per_kwh: Profile = field(kw_only=True)


def carbon_adder(g_per_kwh: Profile, per_tonne: float) -> CarbonAdder:
    price = Profile(g_per_kwh.edges_s, g_per_kwh.values * per_tonne / 1e6)
    return CarbonAdder(BILL_LINE, price, g_per_kwh=g_per_kwh)


def emissions_kg(meters: Sequence[Meter], run: Trajectory) -> float | None:
    """Of the meters that have an intensity; None if none has."""
    grams = [
        (run.hours * run.power_kw[:, meter.stations].sum(axis=1))
        @ adder.g_per_kwh.mean_over(run.edges_s)[:, 0]
        for meter in meters
        for adder in meter.adders
        if isinstance(adder, CarbonAdder)
    ]
    return float(sum(grams)) / 1000 if grams else None
