"""Security of supply in closed loop and in reports, judged by the plant's true state."""

import csv
import json
import re
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from audited_plant import FIELD, PERFECT, AuditedPlant
from drills import DirectDrill
from in_process import mpcd
from level_loop import Loop
from mpcd import InputError, load_site, replay
from mpcd.site.starter import EXAMPLE
from mpcd_models.profile import Profile
from sites import MONDAY, SITE, daily_demand, write_demand, write_site

pytestmark = pytest.mark.usefixtures("plans_in_process")

METRE_M3, PUMPS_M3H = 314.16, 250
BAND = 'min_volume = "200 m3"\nmax_volume = "1800 m3"', 'min_level = "1.5 m"\nmax_level = "5.5 m"'
AT_ITS_LOW = '"380 m3"', '"700 m3"'
LATE_EVENING = MONDAY + timedelta(hours=20)
"""Power is dear for two hours more, and the plan lets the tank fall to its margin."""
LOW_MINIMUM = '"200 m3"', '"50 m3"'
FLAT = 'periods = [{ hours = "22:00-06:00", price = 0.1 }]', ""


def at_its_low(folder, hours, flaws=FIELD):
    return DirectDrill(folder, hours, BAND, AT_ITS_LOW, start=LATE_EVENING, flaws=flaws)


@pytest.mark.parametrize(("flaws", "readings"), [(PERFECT, 1), (FIELD, 3)], ids=["exact", "noisy"])
def test_a_burst_at_the_planned_low_is_answered_once_the_level_shows_it(tmp_path, flaws, readings):
    """In a minute it lowers this tank by 2 cm, and the noisy level is 40 s late and 1 cm off."""
    drill, from_s = at_its_low(tmp_path, 4, flaws), 90 * 60
    burst = Profile.window(from_s, from_s + 3600, 1.5 * PUMPS_M3H, 0)
    truth = drill.plant.problem
    truth = replace(truth, demand_m3h=truth.demand_m3h.plus(burst))
    drill.plant = AuditedPlant(drill.site, truth, drill, flaws)
    drill.run()
    assert drill.plant.minutes_m3[90, 0] < 1.5 * METRE_M3 + 150
    starts_s = {pump: s for s, pump, on in reversed(drill.plant.switches) if on and s >= from_s}
    assert max(starts_s.values()) - from_s <= readings * 120 + 10
    assert starts_s.keys() == {"P1", "P2"}
    assert all(minute > 100 for minute, _ in drill.alarms("burst"))
    assert (drill.plant.unserved_m3.sum(), drill.plant.forbidden) == (0, [])


def test_a_power_cut_at_the_planned_low_leaves_nothing_unserved(tmp_path):
    drill = at_its_low(tmp_path, 4)

    def cut():
        for pump in ("P1", "P2"):
            drill.plant.hold(pump, 0.0, "is tripped")

    drill.run({110: cut, 155: lambda: [drill.plant.release(pump) for pump in ("P1", "P2")]})
    assert drill.plant.minutes_m3[110, 0] < 1.5 * METRE_M3 + 150
    assert (drill.plant.unserved_m3.sum(), drill.plant.forbidden) == (0, [])
    assert drill.plant.true_m3("tower") > 1.5 * METRE_M3


def test_a_level_that_drifts_up_by_a_metre_leaves_nothing_unserved(tmp_path):
    drill = DirectDrill(
        tmp_path,
        12,
        BAND,
        ('"380 m3"', '"1100 m3"'),
        start=MONDAY + timedelta(hours=11),
        flaws=FIELD,
    )
    drill.plant.sensors["tower"] = lambda m3: m3 + METRE_M3 * min(drill.plant.second / 21600, 1)
    drill.run()
    assert drill.plant.extremes_m3()[0][0] < 1.5 * METRE_M3  # the drift did mislead it
    assert (drill.plant.unserved_m3.sum(), drill.plant.forbidden) == (0, [])


def replayed(folder, *edits, hours=30, **keywords):
    demand = write_demand(folder, daily_demand(168 + hours), MONDAY - timedelta(hours=168))
    site = load_site(write_site(folder, ("[control]", '[control]\nsample = "5 min"'), *edits))
    return replay(site, demand=demand, start="2026-01-05T00:00", hours=hours, **keywords)


def setting(section, line):
    return f"[{section}]", f"[{section}]\n{line}"


def test_four_hours_are_kept_by_default_and_none_when_turned_off(tmp_path):
    kept, spent = (
        replayed(tmp_path, LOW_MINIMUM, *e)
        for e in ([], [setting("control", 'supply_for = "0 h"')])
    )
    assert kept.tanks.tower.supply_hours.lowest > 3.8 > 3.3 > spent.tanks.tower.supply_hours.lowest
    assert kept.violations == spent.violations == []
    assert spent.saving > kept.saving > 0


def test_a_tank_has_hours_of_its_own_and_a_fire_reserve_on_top(tmp_path):
    more = setting("tanks.tower", 'supply_for = "5 h"\nfire_reserve = "250 m3"')
    levels = replayed(tmp_path, more).levels["tower"]
    hourly_m3 = levels[levels.index.minute == 0].to_numpy()[2:24]
    needed_m3 = np.convolve(daily_demand(40), np.ones(5), "valid")[2:24] + 250
    assert -25 < (hourly_m3 - needed_m3).min() < 60


def test_no_more_is_asked_than_level_control_holds_at_a_start(tmp_path):
    more = setting("tanks.tower", 'supply_for = "24 h"\nlevel_control = ["700 m3", "1700 m3"]')
    assert 670 < replayed(tmp_path, more).tanks.tower.lowest_m3 < 760


def test_at_one_price_spare_starts_go_to_keep_the_tank_fuller(tmp_path):
    states = SITE[SITE.index('  { pumps = ["P1"]') : SITE.index("]\n\n[tariffs")]
    one_pump = states, '  { pumps = ["P1"], flow = "400 m3/h", power = "90 kW" },\n'
    edits = (
        FLAT,
        one_pump,
        ('"24 h"', '"48 h"'),
        setting("tanks.tower", 'initial_volume = "1500 m3"'),
    )
    kept = replayed(tmp_path, *edits, hours=72)
    spent = replayed(tmp_path, *edits, setting("control", 'supply_for = "0 h"'), hours=72)
    assert kept.saving == pytest.approx(spent.saving, abs=0.001 * kept.cost)
    assert spent.starts["P1"] < kept.starts["P1"] <= kept.baseline.starts["P1"]
    assert kept.tanks.tower.lowest_m3 > spent.tanks.tower.lowest_m3 + 100


def test_a_fire_reserve_holds_in_a_plan_that_knows_its_demand(tmp_path):
    path = write_site(tmp_path, setting("tanks.tower", 'fire_reserve = "800 m3"'))
    done = mpcd("plan", path, "--demand", write_demand(tmp_path, daily_demand(24)), "--json")
    assert 799 < json.loads(done.stdout)["tanks"]["tower"]["lowest_m3"] < 900


@pytest.mark.parametrize(
    "line", ['fire_reserve = "1800 m3"', 'supply_for = "25 h"', "supply_for = 4"]
)
def test_a_reserve_that_makes_no_sense_is_refused_by_its_key(tmp_path, line):
    with pytest.raises(InputError, match=f"tanks.tower.{line.split()[0]}"):
        load_site(write_site(tmp_path, setting("tanks.tower", line)))


def test_level_setpoints_leave_the_plc_with_the_reserve_of_the_worst_hour(tmp_path):
    loop = Loop(tmp_path, 24).run()
    duty_starts_m3 = [m3 for _, pump, m3, _ in loop.writes if pump == "P1" and m3]
    most_m3 = np.convolve(daily_demand(28), np.ones(4), "valid").max()
    assert most_m3 - 5 < min(duty_starts_m3) < most_m3 + 50


def test_an_empty_tank_is_reported_with_the_water_that_was_unserved(tmp_path):
    demand = write_demand(tmp_path, [350] * 24)
    words = "plan", write_site(tmp_path), "--demand", demand, "--time-limit", "4"
    result = json.loads(mpcd(*words, "--json").stdout)
    # Both pumps leave 100 m3/h to the 1,000 m3 in store.
    assert (result["unserved_m3"], result["unserved_hours"]) == pytest.approx((1400, 14), abs=0.1)
    assert result["tanks"]["tower"]["lowest_m3"] == 0
    assert "runs empty, and leaves 1400.0 m3 unserved" in " ".join(result["violations"])
    assert re.search(r"Unserved, m3 +1,400 in 14.0 h", mpcd(*words).stdout)


def test_a_report_says_what_the_hours_cost(tmp_path):
    demand, report = write_demand(tmp_path, daily_demand(48)), tmp_path / "report.html"
    costs = []
    for hours in (4, 12):
        path = write_site(tmp_path, LOW_MINIMUM, setting("control", f'supply_for = "{hours} h"'))
        mpcd("plan", path, "--demand", demand, "--report", report, "--time-limit", "60")
        costs += re.findall(r"hours of supply costs about ([\d.]+) EUR", report.read_text())
    assert float(costs[0]) + 1 < float(costs[1])
    assert "Hours of supply in tower, lowest" in report.read_text()


def test_each_tank_has_its_reserve_and_only_those_with_customers_have_hours(tmp_path):
    site = load_site(EXAMPLE)
    feeder = next(s.draws_from for s in site.plant.stations if s.draws_from in site.file.tanks)
    text = re.sub(
        rf'(?s)(\[tanks.{feeder}\].*?typical_demand = )"[^"]*"', r'\1"0 m3/h"', EXAMPLE.read_text()
    )
    (path := tmp_path / "site.toml").write_text(text)
    with (demand := tmp_path / "demand.csv").open("w") as file:
        csv.writer(file).writerows(
            [["time", *site.file.tanks]]
            + [
                [f"2026-01-05T{h:02}:00", *(30 * (t != feeder) for t in site.file.tanks)]
                for h in range(24)
            ]
        )
    tanks = json.loads(mpcd("plan", path, "--demand", demand, "--json").stdout)["tanks"]
    for name, tank in tanks.items():
        most_m3 = site.file.tanks[name].mark_m3("max")
        assert tank["lowest_reserve_percent"] == pytest.approx(
            100 * tank["lowest_m3"] / most_m3, abs=0.1
        )
        hours = tank["supply_hours"] and tank["supply_hours"]["lowest"]
        assert hours == (
            None if name == feeder else pytest.approx(tank["lowest_m3"] / 30, abs=0.02)
        )
