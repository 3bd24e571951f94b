"""Charges and operating rules to put on the made-up town."""

from dataclasses import replace

import numpy as np

from mpcd_models.billing.block import Block
from mpcd_models.billing.charge import Counted
from mpcd_models.billing.meter import Meter
from mpcd_models.billing.other_load import OtherLoad
from mpcd_models.billing.peak import Peak
from mpcd_models.billing.tier import Tier
from mpcd_models.plant import Source
from mpcd_models.profile import Profile
from mpcd_models.rules.power_cap import PowerCap
from mpcd_models.rules.reserve import TankLimit
from mpcd_models.rules.source_volume import SourceCap

H, DAY, PUMPS = 3600, 86400, (0, 1, 2)
QUARTERS_S = np.arange(0, DAY, 900)
ALL_DAY = Counted(QUARTERS_S, QUARTERS_S + 900, "day", 1.0)
NIGHT = Counted(QUARTERS_S[:28], QUARTERS_S[:28] + 900, "day", 1.0)
SPOT = np.random.default_rng(1).normal(0.05, 0.1, (96, 1)).repeat(3, axis=1)
HOURLY_KW = [8] * 3 + [25] * 3 + [8] * 3 + [-20, -40, -45, -45, -40, -20] + [8] * 9
SOLAR = OtherLoad(Profile(np.arange(25) * H, 1.0 * np.c_[HOURLY_KW]), Profile.constant(0.01))


def metered(stations=PUMPS, **charges):
    return {"meters": (Meter("main", stations, **charges),)}


# A and B draw 18 kW each, and C 10 kW.
CHARGES = {
    "peak": metered(peaks=(Peak("peak", ALL_DAY, 2.0),)),
    "block": metered(blocks=(Block("block", Profile(np.array([0, DAY]), np.ones((1, 1))), 25),)),
    "tier": metered(tiers=(Tier("tier", NIGHT, 0.5, 100),)),
    "solar": metered(other=SOLAR),
    "solar and a peak": metered(other=SOLAR, peaks=(Peak("peak", ALL_DAY, 2.0),)),
    "spot": {"prices": Profile(np.r_[QUARTERS_S, DAY], SPOT)},
}
RULES = {
    "power": {"site_rules": (PowerCap("main", PUMPS, 0, DAY, 30),)},
    "response": {"site_rules": (PowerCap("main", PUMPS, 2 * H + 1200, 5 * H, 0),)},
    "least": {"river": {"min_flow_m3h": 40}},
    "change": {"river": {"max_change_m3h": 60}},
    "daily": {"river": {}, "site_rules": (SourceCap(0, 0, 12 * H, 1100),)},
    "reserve": {"site_rules": (TankLimit(0, 18 * H, 21 * H, min_m3=700),)},
    "ceiling": {"site_rules": (TankLimit(1, 6 * H, 6 * H, max_m3=220),)},
}


def under(problem, river=None, **fields):
    if river is not None:
        fields["plant"] = replace(problem.plant, sources=(Source("river", **river),))
    return replace(problem, **fields)
