"""Small random problems on tables of states, and each charge and rule to put on them."""

from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np

from mpcd_models.billing.meter import Basis, Span, meter_under
from mpcd_models.billing.other_load import OtherLoad
from mpcd_models.billing.tariff import EnergyRate, PeakRate, Tariff
from mpcd_models.calendar import Calendar
from mpcd_models.plant import DirectZone, Plant, Source, Tank
from mpcd_models.problem import Hold, Past, Rules
from mpcd_models.profile import Profile
from mpcd_models.rules.power_cap import PowerCap
from mpcd_models.rules.reserve import TankLimit
from mpcd_models.rules.source_volume import SourceCap
from mpcd_models.windows import Window
from sites import problem, station, with_times


def random_problem(seed, steps=4):
    random = np.random.default_rng(seed)
    start_cost = random.choice([0, 3])
    well = station(
        "well", "low", ("A", 45, 4), ("A+B", 70, 9), draws_from="s", start_cost=start_cost
    )
    lift = station("lift", "high", ("C", random.uniform(15, 30), 3), draws_from="low")
    plant = Plant(
        (Tank("low", 10, random.uniform(90, 150)), Tank("high", 5, 70)),
        (well, lift),
        (Source("s", random.choice([50, np.inf])),),
    )
    past = Past(frozenset(random.choice(["A", "C"], 1))) if random.random() < 0.5 else None
    rules = Rules(
        max_starts=random.choice([None, 1 if past else 6]), grid_s=random.choice([60, 60, 7200])
    )
    demand, prices = random.uniform(0, [25, 14], (steps, 2)), random.uniform(-0.5, 3, steps)
    return problem(plant, demand, prices, [50, 35], rules=rules, past=past)


def restricted(posed, seed):
    """With least times, a hold, or both."""
    random = np.random.default_rng(seed)
    posed = replace(posed, rules=Rules(), end_m3=posed.end_m3 - 25)
    if seed % 3:
        posed = with_times(posed, *random.choice([0, 4000, 7200, 9000], 2).tolist())
        if posed.past:
            switched_s = {pump: -int(random.integers(8000)) for pump in "AC"}
            posed = replace(posed, past=replace(posed.past, switched_s=switched_s))
    if seed % 3 != 1:
        from_s = int(random.choice([0, 3600, 8000]))
        hold = Hold("ABC"[random.integers(3)], int(random.integers(2)), from_s, from_s + 5000)
        posed = replace(posed, holds=(hold,))
    return posed


def under(tariff, posed, stations=(0, 1), basis=Basis.WHOLE):
    span = Span(Calendar(ZoneInfo("UTC")), posed.start, posed.duration_s, basis)
    return replace(posed, meters=(meter_under(tariff, "m", stations, span, 0.9),))


def beside_pumps(posed, uniform):
    """Load or generation in each step, and export that pays less than import costs."""
    net_kw = Profile(posed.edges_s, np.c_[[uniform(-9, 4) for _ in posed.step_hours]])
    export = Profile(posed.prices.edges_s, posed.prices.values[:, :1] - uniform(0.2, 2))
    return replace(posed, meters=(replace(posed.meters[0], other=OtherLoad(net_kw, export)),))


def with_source(posed, **changes):
    sources = (replace(posed.plant.sources[0], **changes),)
    past = posed.past and replace(posed.past, source_m3h={"s": 70})
    return replace(posed, plant=replace(posed.plant, sources=sources), past=past)


def with_direct_zone(posed, share):
    """The lift passes through a zone without storage on its way to the high tank."""
    well, lift = posed.plant.stations
    stations, zones = (well, replace(lift, feeds="town")), (DirectZone("town", "high", share),)
    demand = Profile(posed.edges_s, posed.demand_m3h.values * (posed.demand_m3h.values > [0, 7]))
    return replace(
        posed, plant=replace(posed.plant, stations=stations, direct_zones=zones), demand_m3h=demand
    )


HALF_PAST = (Window(minutes=(30, 135)),)
KINDS = {
    "peak": lambda p, u: under(Tariff(0, peak_rates=(PeakRate("p", u(1, 4)),)), p),
    "peaks in windows, one part paid": lambda p, u: under(
        Tariff(
            0, peak_rates=(PeakRate("a", u(1, 4), HALF_PAST, kva=True), PeakRate("b", 2, above=5))
        ),
        p,
    ),
    "peak of one station": lambda p, u: under(
        Tariff(0, peak_rates=(PeakRate("p", u(1, 4), HALF_PAST),)), p, (0,)
    ),
    "block": lambda p, u: under(
        Tariff(0, energy_rates=(EnergyRate("b", u(1, 4), above_kw=u(1, 6)),)), p
    ),
    "tier": lambda p, u: under(
        Tariff(0, energy_rates=(EnergyRate("t", u(2, 5), HALF_PAST, above_kwh=2),)), p
    ),
    "other load and export": lambda p, u: beside_pumps(under(Tariff(0), p), u),
    "other load, export, a peak and a block": lambda p, u: beside_pumps(
        under(Tariff(0, (), None, (EnergyRate("b", 1, above_kw=6),), (PeakRate("p", u(1, 4)),)), p),
        u,
    ),
    "production cost": lambda p, u: with_source(p, cost_per_m3=u(0.1, 0.5)),
    "least flow": lambda p, u: with_source(
        replace(p, initial_m3=np.array([10.0, 35])), min_flow_m3h=u(1, 45)
    ),
    "change of flow": lambda p, u: with_source(p, max_change_m3h=u(20, 60)),
    "daily volume": lambda p, u: replace(p, site_rules=(SourceCap(0, 1800, 9000, u(20, 90)),)),
    "reserve": lambda p, u: replace(
        p, site_rules=(TankLimit(0, 5400, int(u(5400, 9000)), u(50, 80)),)
    ),
    "ceiling": lambda p, u: replace(p, site_rules=(TankLimit(1, 3600, 9000, max_m3=u(30, 45)),)),
    "power cap": lambda p, u: replace(
        p, site_rules=(PowerCap("c", (0, 1), 1000, 9000, u(3.2, 6.8)),)
    ),
    "zone without storage": lambda p, u: with_direct_zone(p, u(0.5, 1)),
}
