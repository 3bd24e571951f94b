"""A replay prices the records as they were metered, and states no saving that they cannot bear."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import mpcd
import sites
from sites import MONDAY, daily_demand, write_demand

pytestmark = pytest.mark.usefixtures("plans_in_process")

SITE = sites.SITE.replace("[control]", '[control]\nsample = "5 min"')
write_site = partial(sites.write_site, text=SITE)
WORKS = SITE[SITE.index("states = [") : SITE.index("[tariffs")]
ONE_PUMP = 'states = [{ pumps = ["P1"], flow = "200 m3/h", power = "50 kW" }]\n'
RATES = """flow_control = true
states = [
  { pumps = ["P1"], flow = "100 m3/h", power = "20 kW" },
  { pumps = ["P1"], flow = "200 m3/h", power = "60 kW" },
]
"""
BY_FLOW = """[telemetry]
flows.works = { column = "works", unit = "m3/h" }
pumps.P1 = { column = "works", off = 0 }
"""
QUICK = {"method": "level", "start": "2026-01-06T00:00", "hours": 8}


def recorded(flow_m3h, demand_m3h, every_min=30):
    """From flows by minute. The flow that is recorded is the mean of the interval that follows."""
    volume_m3 = 1000 + np.r_[0, np.cumsum(flow_m3h - demand_m3h)[:-1]] / 60
    times = pd.date_range(MONDAY, periods=len(flow_m3h), freq="min")
    means = pd.Series(flow_m3h, times).resample(f"{every_min}min").mean()
    return pd.DataFrame({"works [m3/h]": means, "tower [m3]": volume_m3[::every_min]})


def test_a_flow_meter_chooses_the_row_of_a_station_with_flow_control(tmp_path):
    records = recorded(np.full(4 * 1440, 100.0), daily_demand(96).repeat(60)).assign(P1=1)
    result = mpcd.replay(write_site(tmp_path, (WORKS, RATES)), telemetry=records, **QUICK)
    assert result.recorded.kwh == pytest.approx(8 * 20, rel=0.01)


def test_a_mean_flow_says_for_how_long_the_pump_ran(tmp_path):
    on = np.arange(4 * 1440) % 240 < 132
    records = recorded(200.0 * on, 110)
    path = write_site(tmp_path, (WORKS, ONE_PUMP), text=SITE + BY_FLOW)
    result = mpcd.replay(path, telemetry=records, **QUICK)
    assert result.recorded.kwh == pytest.approx(4.4 * 50, rel=0.01)
    assert result.saving_low <= result.saving <= result.saving_high


def test_short_runs_in_records_of_mean_flow_are_no_burst(tmp_path):
    volume_m3, on, flow_m3h, demand_m3h = 1000.0, False, [], 0.8 * daily_demand(96).repeat(60)
    for drawn_m3h in demand_m3h:
        on = volume_m3 < (1000 if on else 900)
        flow_m3h.append(200.0 * on)
        volume_m3 += (flow_m3h[-1] - drawn_m3h) / 60
    small = ('"200 m3"', '"800 m3"'), ('"1800 m3"', '"1200 m3"')
    path = write_site(tmp_path, (WORKS, ONE_PUMP), *small, text=SITE + BY_FLOW)
    records, third_day = recorded(np.array(flow_m3h), demand_m3h), {"start": "2026-01-07T00:00"}
    assert mpcd.replay(path, telemetry=records, **QUICK | third_day | {"hours": 16}).repairs == []


def test_no_saving_is_stated_where_a_station_does_not_fit_its_meter(tmp_path):
    on = np.arange(4 * 1440) % 360 < 240
    records = recorded(150.0 * on, 100, 5).assign(P1=1 * on[::5])
    result = mpcd.replay(write_site(tmp_path, (WORKS, ONE_PUMP)), telemetry=records, **QUICK)
    assert result.saving == 0 and "+33% against the meter of works" in result.saving_withheld


def test_weekdays_after_a_quiet_weekend_are_no_burst(tmp_path):
    demand_m3h = np.where(np.arange(16 * 24) // 24 % 7 < 5, 150.0, 40).repeat(60)
    on = np.arange(len(demand_m3h)) % 120 < demand_m3h * 120 / 200
    records = recorded(200.0 * on, demand_m3h, 5).assign(P1=1 * on[::5])
    path, later = (
        write_site(tmp_path, (WORKS, ONE_PUMP)),
        QUICK | {"start": "2026-01-19T00:00", "hours": 24},
    )
    assert mpcd.replay(path, telemetry=records, **later).repairs == []


def test_a_tank_without_customers_needs_no_column_of_demand(tmp_path):
    well = '[tanks.well]\nmin_volume = "0 m3"\nmax_volume = "900 m3"\ntypical_demand = "0 m3/h"\n'
    path = write_site(
        tmp_path, text=SITE + well + f'[stations.in]\nto = "well"\n{ONE_PUMP}'.replace("P1", "W")
    )
    assert mpcd.plan(path, demand=write_demand(tmp_path, daily_demand(24))).violations == []


def test_a_minimum_charge_that_is_not_reached_leaves_nothing_to_save(tmp_path):
    hours = [[0] * 6 + [1] * 18] * 12
    rate = {
        "energyratestructure": [[{"rate": 0.1}], [{"rate": 0.3}]],
        "energyweekdayschedule": hours,
        "energyweekendschedule": hours,
        "mincharge": 31000,
        "minchargeunits": "$/month",
    }
    pd.Series(rate).to_json(tmp_path / "rate.json")
    path = write_site(tmp_path, (SITE[SITE.index("price = 0.3") :], 'file = "rate.json"'))
    result = mpcd.plan(path, demand=write_demand(tmp_path, daily_demand(24)))
    assert (result.cost, result.saving) == pytest.approx((1000, 0), abs=0.02)
