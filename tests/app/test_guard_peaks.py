"""Where the guard departs from the plan it sets no needless peak, by the plant's true power."""

import asyncio
from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from mpcd.control.clock import SimulatedClock
from mpcd.control.cycle import Controller
from mpcd.simulation.build import simulated_plant
from mpcd_adapters.journal import Journal, Record
from mpcd_models.problem import Plan
from mpcd_models.profile import Profile
from mpcd_models.schedule import Schedule
from networks import write_town
from sites import MONDAY, SITE, site

HOUR = timedelta(hours=1)
PEAKS = 'peaks = [{ name = "demand", price = 20 }]\n'
TOWER = SITE + PEAKS
HILL = """
[tanks.hill]
diameter = "20 m"
min_volume = "200 m3"
max_volume = "1800 m3"
typical_demand = "50 m3/h"
[stations.lift]
to = "hill"
states = [
  { pumps = ["L1"], flow = "100 m3/h", power = "25 kW" },
  { pumps = ["L2"], flow = "130 m3/h", power = "35 kW" },
]
[meters.main]
stations = ["works", "lift"]
"""
TOWN = f"""
version = 1
[site]
name = "Town"
timezone = "UTC"
[control]
horizon = "24 h"
[network]
file = "town.inp"
tariff = "grid"
[meters.main]
stations = ["A", "B", "C"]
[tariffs.grid]
price = 0.1
{PEAKS}"""


class Scripted:
    """Each plan keeps to the script of its hour: the pumps that run from each of its minutes."""

    method = "milp"

    def __init__(self, *scripts):
        self._scripts = scripts

    async def plan(self, posed, _):
        script = self._scripts[min(posed.start.hour, len(self._scripts) - 1)]
        switches = {
            max(minute - posed.start.minute, 0) * 60: {
                p: 1.0 * (p in on.split()) for p in posed.plant.links
            }
            for minute, on in script.items()
        }
        schedule = Schedule.from_switches(posed.plant.links, switches, posed.duration_s)
        return Plan(schedule, "milp")


def operated(loaded, planner, hours, paid_kw, initial_m3, demand_m3h=None):
    """The plant's true run, and its highest mean power of a quarter of an hour."""
    loaded, span_s = loaded.with_control(mode="control"), hours * 3600
    demand = Profile(np.array([0, span_s]), np.array([demand_m3h])) if demand_m3h else None
    truth = loaded.problem(MONDAY, span_s, demand or loaded.model_demand(MONDAY, span_s))
    truth = replace(truth, initial_m3=np.array(initial_m3, dtype=float))
    clock = SimulatedClock(MONDAY, MONDAY + hours * HOUR)
    with closing(simulated_plant(loaded, truth, clock)) as plant, closing(Journal()) as journal:
        paid = {"offsets_s": [0, 3600], "power_kw": [paid_kw, 0]}
        journal.add([Record(MONDAY - 48 * HOUR, "power", loaded.plant.stations[0].name, paid)])
        Controller(loaded, plant, clock, journal, planner, lambda _: None).schedule()
        asyncio.run(clock.run(asyncio.Event()))
        run = plant.operation()[1]
        assert journal.read(["fallback"], MONDAY, MONDAY + hours * HOUR) == []
    assert (run.volume_m3 >= loaded.plant.min_m3).all()
    meter = truth.meters[0]
    kw = meter.peaks[0].counted.peak_kw(meter.import_kw(Profile(run.edges_s, run.power_kw)))
    return run, kw


@pytest.mark.parametrize(("demand_m3h", "peak_kw"), [(60, 30), (135, 40), (200, 69)])
def test_a_refill_passes_the_paid_peak_only_as_far_as_it_must(tmp_path, demand_m3h, peak_kw):
    loaded = site(tmp_path, text=TOWER)
    _, kw = operated(loaded, Scripted({0: ""}), 5, 30, [260], [demand_m3h])
    assert kw == pytest.approx(peak_kw)


@pytest.mark.parametrize(("hill_m3", "peak_kw"), [(1000, 30), (300, 55)])
def test_a_planned_pump_makes_way_for_a_refill_unless_its_tank_is_low(tmp_path, hill_m3, peak_kw):
    loaded = site(tmp_path, text=TOWER + HILL)
    _, kw = operated(loaded, Scripted({0: "L1"}), 2, 30, [260, hill_m3], [60, 50])
    assert kw == pytest.approx(peak_kw)


@pytest.mark.parametrize(("demand", "pump"), [("22", 0), ("110", 1)])
def test_a_model_is_refilled_by_its_small_pump_if_that_is_enough(tmp_path, demand, pump):
    larger = ("B river works HEAD big", "B river works HEAD huge"), ("big 35", "huge 70 40\nbig 35")
    write_town(tmp_path, *larger, ("centre 15 22", f"centre 15 {demand}"))
    run, kw = operated(site(tmp_path, text=TOWN), Scripted({0: ""}), 2, 20, [150, 300])
    assert np.flatnonzero(run.running.any(axis=0)).tolist() == [pump]
    assert (kw > 20) == bool(pump)


MIN_RUN = "[control]", '[control]\nmin_run = "30 min"'


def test_a_new_plans_start_waits_for_a_stop_that_min_run_delays(tmp_path):
    loaded = site(tmp_path, MIN_RUN, text=TOWER + HILL)
    planner = Scripted({0: "", 50: "P1"}, {0: "L1"})
    run, kw = operated(loaded, planner, 2, 30, [1000, 1000], [60, 50])
    assert kw == pytest.approx(30)
    assert run.hours @ run.running * 60 == pytest.approx([30, 0, 40, 0], abs=1)


def test_so_does_a_start_on_a_model(tmp_path):
    write_town(tmp_path)
    planner = Scripted({0: "", 50: "A"}, {0: "B"})
    run, kw = operated(site(tmp_path, MIN_RUN, text=TOWN), planner, 2, 20, [600, 300])
    assert kw < 20
    assert run.hours @ run.running * 60 == pytest.approx([30, 40, 0], abs=1)


def test_staggered_changes_of_pump_begin_with_the_one_that_lowers_the_power(tmp_path):
    loaded = site(tmp_path, text=TOWER + HILL)
    planner = Scripted({0: "P1 L2"}, {0: "P2 L1"})
    run, _ = operated(loaded, planner, 2, 65, [1000, 1000], [60, 50])
    assert run.hours @ run.running * 60 == pytest.approx([60] * 4, abs=1)
    assert run.power_kw.sum(axis=1).max() == 65
