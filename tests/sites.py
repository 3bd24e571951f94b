"""Small made-up sites and problems."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from mpcd.site.load import load_site
from mpcd_models.plant import IDLE, Group, Plant, State, Station, Tank
from mpcd_models.problem import Problem
from mpcd_models.profile import Profile
from mpcd_models.schedule import Schedule

MONDAY = datetime(2026, 1, 5, tzinfo=UTC)

SITE = """
version = 1

[site]
name = "Test"
timezone = "UTC"
currency = "EUR"

[control]
horizon = "24 h"

[tanks.tower]
diameter = "20 m"
min_volume = "200 m3"
max_volume = "1800 m3"
typical_demand = "100 m3/h"

[stations.works]
to = "tower"
states = [
  { pumps = ["P1"], flow = "120 m3/h", power = "30 kW" },
  { pumps = ["P2"], flow = "150 m3/h", power = "40 kW" },
  { pumps = ["P1", "P2"], flow = "250 m3/h", power = "69 kW" },
]

[tariffs.grid]
price = 0.3
periods = [{ hours = "22:00-06:00", price = 0.1 }]
"""

TAGS = """
[opcua]
endpoint = "opc.tcp://127.0.0.1:4840"
enable = "nsu=urn:test:plc;s=Enable"
heartbeat = "nsu=urn:test:plc;s=Beat"

[opcua.tanks]
tower = { node = "nsu=urn:test:plc;s=Level", unit = "cm" }

[opcua.flows]
works = { node = "nsu=urn:test:plc;s=Flow", unit = "L/s", scale = 0.1 }

[opcua.pumps]
P1 = { status = "nsu=urn:test:plc;s=P1.On", command = "nsu=urn:test:plc;s=P1.Run" }
P2 = { status = "nsu=urn:test:plc;s=P2.On", command = "nsu=urn:test:plc;s=P2.Run" }
"""


def write_site(folder, *edits, text=SITE):
    """Each edit is a pair of old and new text."""
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    path = folder / "site.toml"
    path.write_text(text)
    return path


def site(folder, *edits, text=SITE):
    return load_site(write_site(folder, *edits, text=text))


def daily_demand(hours):
    return 100 + 50 * np.sin((np.arange(hours) - 6) * np.pi / 12)


def write_demand(folder, m3h, start=MONDAY):
    rows = (
        f"{(start + timedelta(hours=h)).isoformat()},{value:.2f}" for h, value in enumerate(m3h)
    )
    path = folder / "demand.csv"
    path.write_text("\n".join(["time,tower", *rows]))
    return path


def station(name, feeds, *duties, draws_from=None, start_cost=0.0):
    """Each duty is ("A+B", flow, power)."""
    states = (State(frozenset(pumps.split("+")), flow, power) for pumps, flow, power in duties)
    return Station(name, draws_from, feeds, (Group((IDLE, *states)),), start_cost)


ONE_PUMP = Plant((Tank("t", 0, 100),), (station("s", "t", ("A", 40, 4)),))


def problem(plant, demand_m3h, prices, initial_m3, **more):
    """Hourly; the same price for every station."""
    edges_s = np.arange(len(prices) + 1) * 3600
    initial = np.array(initial_m3, dtype=float, ndmin=1)
    return Problem(
        plant,
        MONDAY,
        edges_s,
        Profile(edges_s, np.array(demand_m3h, dtype=float).reshape(len(prices), -1)),
        Profile(edges_s, np.outer(prices, np.ones(len(plant.stations)))),
        initial,
        **{"end_m3": initial, "margin_m3": initial * 0} | more,
    )


def with_times(posed, run_s, rest_s):
    stations = tuple(replace(s, min_run_s=run_s, min_rest_s=rest_s) for s in posed.plant.stations)
    return replace(posed, plant=replace(posed.plant, stations=stations))


def hourly(**settings):
    values = np.array(list(settings.values())).T
    return Schedule.from_steps(list(settings), np.arange(len(values) + 1) * 3600, values)


def kinds(outcome):
    return {violation.kind for violation in outcome.violations}
