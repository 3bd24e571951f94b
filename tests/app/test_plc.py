"""The exported Structured Text, parsed by blark and then run."""

import fcntl
import json
import os
import pickle
import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from zlib import crc32

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from mpcd.cli import app
from mpcd.control.plc.program import program
from mpcd_models.errors import InputError
from mpcd_models.forecast import ndf
from mpcd_models.planners.papers import faa
from mpcd_models.problem import Hold, Past
from mpcd_models.profile import Profile
from sites import MONDAY, SITE, daily_demand, site, write_site
from structured_text import Block, parsed

LOGIC = "(* ---- The clock."
EPOCH = datetime(1600, 3, 1, tzinfo=UTC)
RICH = (
    (
        'currency = "EUR"',
        "extra_holidays = [2026-01-01, 2028-02-29]",
    ),
    ('horizon = "24 h"', 'horizon = "24 h"\nstep = "30 min"'),
    ('diameter = "20 m"', 'margin = "20 m3"'),
    ('"1800 m3"', '"420 m3"'),
    ('to = "tower"', 'to = "tower"\ntariff = "grid"\nstart_cost = 0.7'),
    (
        "[tariffs.grid]",
        """[sources.well]
cost_per_m3 = 0.02
[stations.bore]
from = "well"
to = "tower"
tariff = "seasons"
pumps = [{ name = "B", flow = "310 m3/h", power = "70 kW" }]
[tariffs.seasons]
price = 0.2
holidays_as = "Sun"
periods = [
  { days = "Sun", hours = "09:10-15:00", price = -0.05 },
  { hours = "21:00-04:40", season = "Dec 31-Feb 28", price = 0.07 },
]
adders = [{ name = "net", price = 0.1, days = "Mon-Wed", also = [{ hours = "16:00-19:00" }] }]
[tariffs.grid]""",
    ),
)
"""A small tank, two tariffs with seasons, holidays and an adder, and costs of starts and water."""


def parsed_once(text, tmp_path_factory):
    """Parsing takes seconds, so the processes of one run share it."""
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    with (shared / f"parsed-{crc32(text.encode())}").open("a+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        if not file.seek(0, os.SEEK_END):
            file.write(pickle.dumps(parsed(text)))
        file.seek(0)
        return pickle.load(file)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    loaded = site(tmp_path_factory.mktemp("plain"), ("[control]", '[control]\nmin_rest = "5 min"'))
    declarations, statements = parsed_once(program(loaded, MONDAY).text, tmp_path_factory)
    return loaded, Block(declarations, statements), statements


@pytest.fixture(scope="module")
def rich(tmp_path_factory, plain):
    """Parsing is slow, so the logic, which is the same for every site, is parsed only once."""
    loaded = site(tmp_path_factory.mktemp("rich"), *RICH)
    head, logic = program(loaded, MONDAY).text.split(LOGIC)
    assert logic == program(plain[0], MONDAY).text.split(LOGIC)[1]
    declarations, tables = parsed_once(head + "END_FUNCTION_BLOCK", tmp_path_factory)
    return loaded, Block(declarations, tables + plain[2][len(tables) :])


def clock(time):
    parts = ("year", "month", "day", "hour", "minute")
    return {f"Clock{part}": getattr(time, part) for part in parts}


def remember(block, history, step_s):
    for time, m3h in history.items():
        step = (time.to_pydatetime() - EPOCH) // timedelta(seconds=step_s)
        block["History"][step % block["KEPT"]], block["Stamp"][step % block["KEPT"]] = m3h, step


@pytest.mark.parametrize("which", ["plain", "rich"])
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6))
def test_it_forecasts_as_ndf_and_plans_as_faa(plain, rich, which, seed):
    rng = np.random.default_rng(seed)
    loaded, unused, *_ = {"plain": plain, "rich": rich}[which]
    block, (tank,) = unused.copy(), loaded.plant.tanks
    pumps, step_s = loaded.plant.pumps, loaded.step_s
    day = pd.Timestamp(rng.choice(["2025-12-30", "2026-04-30", "2028-02-27"]).item(), tz=UTC)
    now = day + pd.Timedelta(minutes=int(rng.integers(3 * 1440)))
    origin = now.floor(f"{step_s}s")
    if loaded.plant.min_down_up_s.any():
        now = min(now, origin + pd.Timedelta(minutes=50))
    times = pd.date_range(origin, periods=86400 // step_s, freq=f"{step_s}s")
    past = pd.date_range(end=origin, periods=28 * len(times) + 1, freq=f"{step_s}s")[:-1]
    history = pd.Series(rng.uniform(0, rng.choice([200, 450, 1100]), len(past)), past)
    history = history.iloc[len(past) - rng.choice([0, 9, 100, len(past), len(past)]) :]
    history = history[rng.random(len(history)) < rng.choice([0.5, 1])]
    remember(block, history, step_s)
    volume_m3 = float(rng.uniform(tank.min_m3, tank.max_m3))
    running, available = ((rng.random(len(pumps)) < p).tolist() for p in (0.4, 0.85))
    level = tank.curve.level_m(volume_m3) if tank.curve else volume_m3
    block.scan(**clock(now), Level=level, LevelOk=True, Running=running, Available=available)
    while block["Planning"]:
        block.scan()

    forecast = ndf(history, times, step_s, 100)
    assert block.listed("Demand") == pytest.approx(forecast.demand_m3h)
    assert block["Cold"] == forecast.cold
    span_s = 86400 - int((now - origin).total_seconds())
    edges_s = loaded.calendar.step_edges(now, step_s, span_s)
    margin_m3 = 0.25 * tank.band_m3 if forecast.cold else 160.0 if which == "plain" else 20.0
    posed = replace(
        loaded.problem(now, span_s, Profile(edges_s, forecast.demand_m3h[:, None])),
        initial_m3=np.array([volume_m3]),
        margin_m3=np.array([margin_m3]),
        past=Past(frozenset(np.compress(running, pumps).tolist())),
        holds=tuple(
            Hold(pump, float(on), 0, span_s)
            for pump, on, free in zip(pumps, running, available, strict=True)
            if not free
        ),
    )
    prices = posed.prices.mean_over(edges_s) * posed.step_hours[:, None]
    assert block.listed("Price") == pytest.approx(prices.ravel())
    expected = faa.plan(posed, lambda: 60.0).schedule.settings.at(edges_s[:-1]) > 0
    planned = [[block["USES"][s, p + 1] for p in range(len(pumps))] for s in block.listed("Plan")]
    assert planned == expected.tolist()
    assert block.most_work < 5500


class Station:
    """The plain site's tank and pumps, simulated, under the block. Scans are short as it plans."""

    def __init__(self, plain, volume_m3=1000.0, demand_factor=1.0, knows=False):
        self.site, self.block = plain[0], plain[1].copy()
        self.time, self.volume_m3, self.running = MONDAY, volume_m3, [False, False]
        self.demand_m3h, self.log = demand_factor * daily_demand(24), []
        if knows:
            times = pd.date_range(end=MONDAY - timedelta(hours=1), periods=24, freq="h")
            remember(self.block, pd.Series(self.demand_m3h, times), 3600)

    def run(self, hours, **inputs):
        """Returns the second, the volume and each pump's status at every scan."""
        end, plant, first = self.time + timedelta(hours=hours), self.site.plant, len(self.log)
        while self.time < end:
            seconds = 0.125 if self.block["Planning"] else 60 - self.time.timestamp() % 60
            on = {pump for pump, runs in zip(plant.pumps, self.running, strict=True) if runs}
            net_m3h = plant.stations[0].state_of(on).flow_m3h - self.demand_m3h[self.time.hour]
            self.volume_m3 += float(net_m3h) * seconds / 3600
            self.time += timedelta(seconds=seconds)
            level = plant.tanks[0].shape.level_m(self.volume_m3)
            usual = {"Level": level, "LevelOk": True, "Available": [True] * 2, "DaemonAlive": False}
            self.block.scan(
                **usual | clock(self.time) | inputs, ScanSeconds=seconds, Running=self.running
            )
            self.running = self.block.listed("Run")
            self.log.append(((self.time - MONDAY).total_seconds(), self.volume_m3, *self.running))
        return np.array(self.log[first:]).T

    def assert_in_band(self):
        volume_m3 = np.array(self.log)[:, 1]
        assert 200 < volume_m3.min() < volume_m3.max() < 1800


def test_from_a_cold_start_it_learns_demand_and_pumps_at_night(plain):
    station = Station(plain)
    station.run(1)
    assert station.block["Cold"]
    station.run(29)
    seconds, _, *running = station.run(24)
    station.assert_in_band()
    assert not station.block["Cold"]
    while station.block["Planning"]:
        station.block.scan(ScanSeconds=0.0)
    assert station.block.listed("Demand") == pytest.approx(np.roll(daily_demand(24), -6), abs=0.01)
    pump_s = np.diff(seconds) * sum(running)[:-1]
    at_night = (seconds[:-1] / 3600 + 2) % 24 < 8
    assert pump_s[at_night].sum() > 0.6 * pump_s.sum()  # the night is a third of the day
    seconds, _, *running = np.array(station.log).T
    starts_s = [seconds[1:][np.diff(on) > 0] for on in running]
    assert np.diff(np.sort(np.concatenate(starts_s))).min() >= 10
    for on, own_s in zip(running, starts_s, strict=True):
        stops_s = seconds[1:][np.diff(on) < 0]
        assert (own_s[1:] - stops_s[: len(own_s) - 1]).min() >= 300


@pytest.mark.parametrize(("volume_m3", "factor"), [(300.0, 1.6), (1700.0, 0.05)])
def test_a_wrong_guess_of_demand_keeps_the_tank_in_its_band(plain, volume_m3, factor):
    station = Station(plain, volume_m3, factor)
    station.run(14)
    station.assert_in_band()


def test_level_control_overrules_a_plan_that_would_run_dry(plain):
    station = Station(plain, knows=True)
    station.run(18)
    station.demand_m3h = station.demand_m3h * 0 + 245
    station.run(8)
    station.assert_in_band()


@pytest.mark.parametrize(
    "fault", [{"LevelOk": False}, {"Level": np.nan}, {"Level": 99.0}, {"Level": 0.1}, "frozen"]
)
def test_a_bad_level_is_bridged_and_not_learnt_from(plain, fault):
    station = Station(plain, knows=True)
    station.run(1)
    block = station.block
    if fault == {"Level": 0.1}:
        station.run(0.3, **fault)
    else:
        station.run(9, **{"Level": block["Level"]} if fault == "frozen" else fault)
        assert block["Blind"]
    assert block["LevelFault"]
    assert block["Volume"] == pytest.approx(station.volume_m3, abs=10)
    station.run(1)
    station.assert_in_band()
    assert not block["LevelFault"]
    for step, m3h in zip(block.listed("Stamp"), block.listed("History"), strict=True):
        assert not step or m3h == pytest.approx(daily_demand(24)[step % 24], abs=1)


def test_a_meter_counts_before_the_table_unless_it_is_absurd(plain):
    for m3h, more_m3h in ((30.0, 30), (9e9, 0)):
        station = Station(plain)
        station.run(1, DaemonAlive=True, Inflow=m3h, InflowOk=True)
        assert max(station.block.listed("History")) == pytest.approx(50 + more_m3h)


def test_it_leaves_the_pumps_to_the_daemon_and_takes_over_when_that_is_gone(plain):
    station = Station(plain, knows=True)
    station.running = [False, True]
    _, _, first, second = station.run(6.5, DaemonAlive=True)
    assert (first.any(), second.all()) == (False, True)
    station.run(0.1)
    assert station.running == [False, False]


def test_a_pump_that_is_not_available_is_planned_around(plain):
    station = Station(plain, knows=True)
    _, _, first, second = station.run(20, Available=[False, True])
    station.assert_in_band()
    assert (first.any(), second.any()) == (False, True)


def test_without_a_clock_it_is_level_control(plain):
    station = Station(plain, 450.0)
    _, volume_m3, *_ = station.run(20, ClockYear=1970)
    station.assert_in_band()
    assert station.block["ClockFault"]
    assert volume_m3.max() > 1500


def test_a_power_cut_loses_no_history(plain):
    station = Station(plain, knows=True)
    station.run(1)
    old, station.block = station.block, plain[1].copy()
    for name in old.retained:
        station.block[name] = old[name]
    station.run(0.2)
    assert not station.block["Cold"]


@pytest.mark.parametrize(
    ("statement", "error"),
    [
        ("a[n] := 1;", KeyError),
        ("n := n * 1000000000;", OverflowError),
        ("n := 1.0;", AssertionError),
        ("FOR n := 1 TO 1 DO a[n] := 1; END_FOR;", AssertionError),
        ("WHILE n > 0 DO a[1] := 1; END_WHILE;", AssertionError),
    ],
)
def test_the_interpreter_catches_what_a_plc_would_not_forgive(statement, error):
    variables = "VAR a : ARRAY[1..2] OF DINT; n : DINT := 3; END_VAR"
    with pytest.raises(error):
        Block(*parsed(f"FUNCTION_BLOCK f {variables} {statement} END_FUNCTION_BLOCK")).scan()


def test_no_site_could_make_the_bounds_of_a_for_equal(plain):
    loops = re.findall(r"FOR \w+ := (.*) DO", program(plain[0], MONDAY).text)
    assert set(loops) == {"1 TO 2", "1 TO 3", "1 TO STATES", "1 TO PER_DAY"}


def test_a_week_of_32_states_is_planned_without_an_overrun_at_one_scan_a_second(
    tmp_path, plain, tmp_path_factory
):
    rows = (
        f'{{ name = "B{n}", flow = "{40 + 7 * n} m3/h", power = "{12 + 3 * n} kW" }}'
        for n in range(3)
    )
    more = f'[stations.bore]\nto = "tower"\npumps = [{", ".join(rows)}]\n[tariffs.grid]'
    loaded = site(tmp_path, ('"24 h"', '"168 h"'), ("[tariffs.grid]", more))
    head = program(loaded, MONDAY).text.split(LOGIC)[0]
    declarations, tables = parsed_once(head + "END_FUNCTION_BLOCK", tmp_path_factory)
    block, scans = Block(declarations, tables + plain[2][len(tables) :]), 1
    times = pd.date_range(end=MONDAY - timedelta(hours=1), periods=24, freq="h")
    remember(block, pd.Series(2 * daily_demand(24), times), 3600)
    block.scan(**clock(MONDAY), Level=3.0, LevelOk=True, Available=[True] * 5, ScanSeconds=1.0)
    while block["Planning"]:
        assert not block["Overrun"]
        block.scan()
        scans += 1
    assert (block["STATES"], block["STEPS"]) == (32, 168) and scans < 750
    assert block.most_work < 5500


def test_names_stay_remarks(tmp_path):
    names = [
        ('"Test"', '"*) Run[1] := TRUE; (* {attribute} // \'{{ 1 }}"'),
        ('"P1"', '"P1 END_VAR *"'),
        ('"P2"', '"P2 Süd 泵)"'),
        ("tanks.tower", 'tanks."IF (*"'),
        ('"tower"', '"IF (*"'),
    ]
    usual, odd = (program(site(tmp_path, *edits), MONDAY).text for edits in ([], names))
    assert odd.isascii()
    assert "Pump 2: P2 S<U+00FC>d" in odd
    assert [odd.count(mark) for mark in ("(*", "*)", "{", "//", "'")] == [
        usual.count(mark) for mark in ("(*", "*)", "{", "//", "'")
    ]
    comments = re.compile(r"\(\*.*?\*\)", re.DOTALL)
    assert comments.sub("", odd) == comments.sub("", usual)


CAP = 'to = "tower"\nmax_power = "1 kW"'
WINDOW = '[[maintenance]]\npumps = ["P1"]\nfrom = 2026-01-01\nuntil = 2026-02-01\n[control]'


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[control]", "[control]\nmax_starts = 3\neven_wear = true", "max_starts, control.even"),
        ("[control]", '[control]\nmin_run = "2 h"', "min_run"),
        ("[control]", '[control]\ngrid = "2 h"', "control.grid"),
        ('"24 h"', '"72 h"\nstep = "15 min"', "control.horizon"),
        ("[control]", WINDOW, "maintenance"),
        ("price = 0.3", 'price = 0.3\npeaks = [{ name = "p", price = 9 }]', "tariffs.grid.peaks"),
        ('"20 m"', '"20 m"\nlimits = [{ min = "900 m3" }]', "tanks.tower.limits"),
        ('to = "tower"', CAP, "every pump exceeds"),
    ],
)
def test_what_it_cannot_follow_is_refused_by_name(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=cause):
        program(site(tmp_path, (old, new)), MONDAY)


def test_the_command_writes_the_file_and_never_over_the_site(tmp_path):
    path, out = write_site(tmp_path), tmp_path / "station.st"
    result = CliRunner().invoke(app, ["export-plc", str(path), "--out", str(out), "--json"])
    facts = json.loads(result.stdout)
    assert (facts["pumps"], facts["states"], facts["level_unit"]) == (["P1", "P2"], 4, "m")
    assert "FUNCTION_BLOCK MpcdStation" in out.read_text()
    result = CliRunner().invoke(app, ["export-plc", str(path), "--out", str(path)])
    assert isinstance(result.exception, InputError)
    assert path.read_text() == SITE
