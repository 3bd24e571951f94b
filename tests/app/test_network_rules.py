"""Charges and operating rules in closed loop, with an EPANET model as the plant."""

import json

import pytest

from in_process import mpcd
from networks import write_town
from sites import write_site

pytestmark = pytest.mark.usefixtures("plans_in_process")

RULED = """
version = 1
[site]
name = "Town"
timezone = "UTC"
[control]
horizon = "24 h"
sample = "3 min"
min_run = "45 min"
min_rest = "30 min"
[network]
file = "town.inp"
tariff = "grid"
[tariffs.grid]
price = 0.3
periods = [{ hours = "00:00-04:00", price = 0.05 }]
peaks = [{ name = "peak", price = 3 }]
blocks = [{ name = "block", above = "20 kW", extra = 0.01 }]
[meters.works]
stations = ["A", "B", "C"]
max_power = "30 kW"
[tanks.hill]
limits = [{ hours = "04:00-05:00", min = "3.2 m" }]
[[maintenance]]
pumps = ["A"]
from = 2026-01-05T01:00:00
until = 2026-01-05T03:00:00
"""


def test_a_replay_keeps_the_rules_and_bills_every_charge(tmp_path):
    write_town(tmp_path, ("low 45 3 ", "low 45 2.9 "))
    span = "--start=2026-01-05T00:00", "--hours=5", "--iterations=3", "--time-limit=60"
    done = mpcd("replay", write_site(tmp_path, text=RULED), *span, "--json")
    result = json.loads(done.stdout)
    assert (result["cycles"], result["failed_cycles"], result["violations"]) == (5, 0, [])
    assert {line["item"] for line in result["bill"]} == {"energy", "block", "peak"}
    assert result["peak_kw"] <= 30
    # The cheap hours are too few to do without B while A is out.
    assert result["starts"]["B"] > result["baseline"]["starts"]["B"] == 0
