"""Each rule and charge on each kind of site, in a short closed loop through the one planner."""

import asyncio
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np
import pytest

from mpcd.control.clock import SimulatedClock
from mpcd.control.cycle import Controller
from mpcd.control.worker import InProcess
from mpcd.simulation.build import simulated_plant
from mpcd.studies.baseline import with_free_end
from mpcd_adapters.journal import Journal
from mpcd_models.evaluate import judge
from mpcd_models.problem import Past
from mpcd_models.profile import Profile
from mpcd_models.rules.limits import Quantity, RateLimit
from mpcd_models.rules.priorities import Priority
from networks import write_town
from sites import MONDAY, site

HOURS = 3
COMMON = """
version = 1
[site]
name = "Test"
timezone = "UTC"
[control]
mode = "control"
horizon = "24 h"
sample = "5 min"
stagger = "0 s"
time_limit = "60 s"
[tariffs.grid]
price = 0.3
periods = [{ hours = "22:00-03:00", price = 0.1 }]
[sources.river]
"""
ONE_TANK = """
[meters.main]
stations = ["works"]
[tanks.low]
diameter = "16 m"
min_level = "0.5 m"
max_level = "6 m"
initial_level = "2.5 m"
typical_demand = "80 m3/h"
[stations.works]
from = "river"
to = "low"
states = [
  { pumps = ["A"], flow = "130 m3/h", power = "18 kW" },
  { pumps = ["B"], flow = "130 m3/h", power = "18 kW" },
  { pumps = ["A", "B"], flow = "250 m3/h", power = "36 kW" },
]
"""
BOOSTER = """
[tanks.hill]
diameter = "11 m"
min_level = "0.3 m"
max_level = "4 m"
typical_demand = "15 m3/h"
[stations.booster]
from = "low"
to = "hill"
pumps = [{ name = "C", flow = "70 m3/h", power = "10 kW" }]
"""
MODEL = """
[network]
file = "town.inp"
tariff = "grid"
[meters.main]
stations = ["A", "B"]
[tanks.low]
"""
KINDS = {"one tank": ONE_TANK, "tables": ONE_TANK + BOOSTER, "model": MODEL}
MAINTENANCE = (
    '[[maintenance]]\npumps = ["A"]\nfrom = 2026-01-05T01:00:00\nuntil = 2026-01-05T09:00:00'
)
RULES = {
    "starts": ("[control]", 'max_starts = 3\nmin_run = "90 min"\nmin_rest = "1 h"'),
    "power cap": ("[meters.main]", 'max_power = "30 kW"'),
    "peaks": (
        "[tariffs.grid]",
        'peaks = [{name = "all", price = 90}, {name = "pm", price = 14, hours = "16:00-19:00"}]',
    ),
    "block of kW": ("[tariffs.grid]", 'blocks = [{ name = "dear", above = "25 kW", extra = 2 }]'),
    "tier of kWh": (
        "[tariffs.grid]",
        'blocks = [{ name = "dear", above = "300 kWh", extra = 0.1, per = "day" }]',
    ),
    "source's flow": ("[sources.river]", 'max_flow = "180 m3/h"'),
    "source's steps": ("[sources.river]", 'min_flow = "40 m3/h"\nmax_change = "150 m3/h"'),
    "source's volume": ("[sources.river]", 'max_daily = "4 ML"\nmax_monthly = "110 ML"'),
    "timed level": ("[tanks.low]", 'limits = [{ at = "02:00", min = "3.3 m" }]'),
    "security": ("[tanks.low]", 'supply_for = "6 h"\nfire_reserve = "200 m3"'),
    "steady level": ("[tanks.low]", "flow_weight = 0.1\nmin_turnover = 0.2"),
    "maintenance": ("[sources.river]", MAINTENANCE),
}
ONE_PUMP_AT_A_TIME = "power cap", "peaks", "block of kW", "source's flow", "own rule"
"""Without a rule, both of the works' pumps run in the cheap hours."""


@dataclass(frozen=True)
class QuietNights:
    def limits(self, problem):
        yield RateLimit(
            name="noise",
            quantity=Quantity("source_m3h", (0,)),
            bound=Profile.constant(180.0),
            priority=Priority.OPERATING_RULE,
            message="too loud",
        )


def operated(folder, kind, rule):
    write_town(folder)
    edits = [(heading, f"{heading}\n{keys}") for heading, keys in [RULES.get(rule, ("[site]", ""))]]
    loaded = site(folder, *edits, text=COMMON + KINDS[kind])
    loaded = replace(loaded, own_rules=(QuietNights(),) * (rule == "own rule"))
    span_s, clock = HOURS * 3600, SimulatedClock(MONDAY, MONDAY + timedelta(hours=HOURS))
    if loaded.network:
        demand = loaded.model_demand(MONDAY, span_s)
    else:
        demand = Profile(np.array([0, span_s]), loaded.typical_demand_m3h[None])
    truth, journal = loaded.problem(MONDAY, span_s, demand), Journal()
    with closing(simulated_plant(loaded, truth, clock)) as plant:
        Controller(loaded, plant, clock, journal, InProcess("milp"), list).schedule()
        asyncio.run(clock.run(asyncio.Event()))
        truth = with_free_end(replace(truth, past=Past(plant.found_running)))
        return judge(truth, *plant.operation()), journal


@pytest.mark.parametrize("rule", ["none", *RULES, "own rule"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_combination_takes_the_one_path_and_keeps_its_rule(tmp_path, kind, rule):
    outcome, journal = operated(tmp_path, kind, rule)
    records = journal.read(["plan", "fallback"], MONDAY, MONDAY + timedelta(hours=HOURS))
    assert len(records) >= HOURS
    for record in records:
        assert (record.kind, record.fields.get("planner")) == ("plan", "rounded LP")
        assert record.fields["gap"] >= 0 and record.fields["broken"] == ""
    # A few hours are given only their share of a day's or a month's water, which nights exceed.
    shares = "source_daily", "licence_pace_month"
    assert [v.message for v in outcome.violations if v.kind not in shares] == []
    both_run = (outcome.trajectory.running[:, :2].all(axis=1) @ outcome.trajectory.hours) > 0.1
    if rule == "none" or rule in ONE_PUMP_AT_A_TIME:
        assert both_run == (rule == "none")
