import asyncio
import os
import signal
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from audited_plant import FIELD, PERFECT, AuditedPlant
from mpcd.control import worker as worker_module
from mpcd.control.clock import SimulatedClock, WallClock
from mpcd.control.cycle import Controller
from mpcd.control.demand.balance import history
from mpcd.control.demand.table import DemandTable
from mpcd.control.worker import PlannerError, Worker
from mpcd.simulation.build import simulated_plant
from mpcd.simulation.plant import TablePlant
from mpcd.site.load import load_site
from mpcd_adapters.journal import Journal
from mpcd_models.evaluate import evaluate
from mpcd_models.planners import level_control, planner
from mpcd_models.planners.papers import faa
from mpcd_models.problem import Effort, Past, Plan, Rules
from mpcd_models.profile import Profile
from mpcd_models.schedule import Schedule
from networks import day_problem, write_town
from sites import MONDAY, ONE_PUMP, SITE, TAGS, daily_demand, hourly, problem, site, write_demand

HOUR = timedelta(hours=1)


@pytest.fixture(scope="module")
def worker():
    with closing(Worker("milp")) as shared:
        yield shared


class Rig:
    def __init__(self, folder, worker, hours, *edits, start=MONDAY, text=SITE, **control):
        control = {"mode": "control", "stagger": 0, "iterations": 1} | control
        self.site = site(folder, *edits, text=text).with_control(**control)
        self.demand = Profile(np.arange(hours + 1) * 3600, daily_demand(hours)[:, None])
        self.clock = SimulatedClock(start, start + hours * HOUR)
        self.journal, self.worker, self.records = Journal(), worker, []
        self.problem = self.site.problem(start, hours * 3600, self.demand)
        self.plant = TablePlant(self.problem, self.clock, self.site.control.sample)

    def run(self):
        parts = self.site, self.plant, self.clock, self.journal, self.worker
        Controller(*parts, self.records.extend).schedule()
        asyncio.run(self.clock.run(asyncio.Event()))
        return evaluate(replace(self.problem, end_m3=np.zeros(1)), self.plant.operation()[0])

    def of(self, kind):
        return [record for record in self.records if record.kind == kind]


def test_the_closed_loop_neither_drains_nor_ratchets(tmp_path, worker):
    rig = Rig(tmp_path, worker, 3 * 24, sample=600)
    past = write_demand(tmp_path, daily_demand(168), MONDAY - 168 * HOUR)
    DemandTable.read(rig.site, past).seed(rig.journal, MONDAY)
    outcome = rig.run()
    midnights = outcome.trajectory.volume_at(np.arange(1, 4) * 86400)
    assert outcome.violations == ()
    assert np.ptp(midnights) < 250
    assert rig.of("forecast")[-1].fields["error"] < 0.001


@pytest.mark.parametrize("step", ["15 min", "60 min"])
def test_a_cold_start_keeps_the_tank_in_its_band(tmp_path, worker, step):
    wrong_guess = '"100 m3/h"', '"10 m3/h"'
    rig = Rig(
        tmp_path, worker, 14, wrong_guess, ("[control]", f'[control]\nstep = "{step}"'), sample=300
    )
    assert rig.run().violations == ()


def test_demand_is_derived_although_pumps_switch_between_cycles(tmp_path, worker):
    small = ('"1800 m3"', '"400 m3"'), ('"120 m3/h"', '"240 m3/h"')
    rig = Rig(tmp_path, worker, 10, *small, mode="advisory", time_limit=0.3)
    outcome = rig.run()
    assert (outcome.schedule.settings.edges_s % 3600).any()
    assert rig.of("write") == []
    derived = history(rig.journal, rig.clock.now())["demand_m3h"]
    assert derived.tolist() == pytest.approx(daily_demand(9), abs=2.5)


def test_cycles_run_at_start_and_on_boundaries(tmp_path, worker):
    rig = Rig(tmp_path, worker, 2, start=MONDAY + timedelta(minutes=37))
    rig.run()
    assert [f"{record.time:%H:%M}" for record in rig.of("cycle")] == ["00:37", "01:00", "02:00"]
    assert [f"{record.time:%H:%M}" for record in rig.of("demand")] == ["01:00"]


def test_a_restart_inside_a_step_loses_no_demand(tmp_path, worker):
    rig = Rig(tmp_path, worker, 3)
    for begin, end in ((0, 80), (83, 180)):
        rig.clock.__init__(MONDAY + timedelta(minutes=begin), MONDAY + timedelta(minutes=end + 1))
        rig.run()
    derived = [record.fields["demand_m3h"] for record in rig.of("demand")]
    assert derived == pytest.approx(daily_demand(3))


def test_starts_and_grid_hold_across_cycles(tmp_path, worker):
    outcome = Rig(tmp_path, worker, 48, max_starts=1, grid=7200, sample=300).run()
    assert outcome.violations == ()
    assert 0 < max(outcome.starts.values()) <= 2


def test_no_pump_starts_if_a_stop_did_not_arrive(tmp_path, worker):
    rig = Rig(tmp_path, worker, 1, (', "P2"]', ', "P3"]'))

    async def refuse(settings):
        return dict.fromkeys(settings, "BadNotWritable")

    rig.plant.write = refuse
    rig.run()
    assert {record.fields["setting"] for record in rig.of("write")} == {0}
    assert "BadNotWritable" in rig.of("cycle")[0].fields["error"]


def test_nothing_is_written_without_a_level(tmp_path, worker):
    rig = Rig(tmp_path, worker, 2)

    async def blind(now):
        return replace(rig.plant.reading(), volume_m3={})

    rig.plant.read = blind
    rig.run()
    assert rig.of("write") == rig.of("demand") == []
    assert "no good reading of tank tower" in rig.of("cycle")[0].fields["error"]


def spells(rig):
    return [(f"{r.time:%H:%M}", r.fields["in_control"]) for r in rig.of("authority")]


def minute(record):
    return (record.time - MONDAY).total_seconds() / 60


def at(rig, minutes, action):
    async def job():
        action()

    rig.clock.at(MONDAY + timedelta(minutes=minutes), job)


def test_the_operator_takes_and_gives_the_pumps(tmp_path, worker):
    rig = Rig(tmp_path, worker, 3)
    at(rig, 20, lambda: rig.plant.set_enabled(False))
    at(rig, 130, lambda: rig.plant.set_enabled(True))
    rig.run()
    assert spells(rig) == [("00:00", True), ("00:20", False), ("02:10", True)]
    assert {f"{record.time:%H:%M}" for record in rig.of("write")} == {"00:00", "02:10"}


@pytest.mark.parametrize("lost", ["volume_m3", "settings"])
def test_a_lost_reading_is_estimated_and_then_hands_back_until_it_returns(tmp_path, worker, lost):
    rig = Rig(tmp_path, worker, 1, estimate_for=300)

    async def patchy(now):
        reading = rig.plant.reading()
        return replace(reading, **{lost: {}}) if 10 <= now.minute < 25 else reading

    rig.plant.read = patchy
    rig.run()
    assert spells(rig) == [("00:00", True), ("00:15", False), ("00:40", True)]


def test_a_pump_in_manual_is_planned_around_and_never_commanded(tmp_path, worker):
    rig = Rig(tmp_path, worker, 8, ('"20 m"', '"20 m"\ninitial_volume = "600 m3"'))
    at(rig, 70, lambda: rig.plant.hold("P1", 1.0, "is in manual"))
    at(rig, 400, lambda: rig.plant.release("P1"))
    assert rig.run().violations == ()
    held = [r for r in rig.records if r.name == "P1" and 70 <= minute(r) < 400]
    assert {r.kind for r in held} == {"pump", "planned_pump"}
    assert all(set(r.fields["setting"]) == {1} for r in held if r.kind == "planned_pump")
    assert [minute(r) for r in rig.of("cycle") if r.fields["trigger"] != "step"] == [0, 70, 400]


def test_advice_goes_to_its_own_tags_and_commands_nothing(tmp_path, worker):
    tags = TAGS.replace('P2.Run"', 'P2.Run", advice = "ns=2;s=P2.Advice"')
    low = '"20 m"', '"20 m"\ninitial_volume = "210 m3"'
    rig = Rig(tmp_path, worker, 1, low, text=SITE + tags, mode="advisory")
    rig.run()
    assert rig.plant.advice == {"P1": 0, "P2": 1}
    assert (rig.of("write"), rig.plant.heartbeat) == ([], 0)


class Reckless:
    """A planner that sets every pump by the minute of the day."""

    method = "milp"

    def __init__(self, setting_at):
        self._setting_at = setting_at

    async def plan(self, posed, _):
        edges_s = np.arange(0, posed.duration_s + 1, 60)
        minutes = edges_s[:-1] // 60 + posed.start.hour * 60 + posed.start.minute
        values = np.outer(self._setting_at(minutes), [1, 1])
        return Plan(Schedule.from_steps(posed.plant.pumps, edges_s, values), "milp")


@pytest.mark.parametrize(
    "setting_at",
    [np.ones_like, np.zeros_like, lambda minutes: minutes % 2, lambda minutes: minutes * np.nan],
    ids=["always on", "never on", "chattering", "not a number"],
)
def test_a_reckless_planner_cannot_harm_the_plant(tmp_path, setting_at):
    rules = "[control]", '[control]\nmin_run = "10 min"\nmin_rest = "15 min"'
    rig = Rig(tmp_path, Reckless(setting_at), 12, rules, stagger=10, max_starts=3)
    rig.plant = AuditedPlant(rig.site, rig.problem, rig.clock)
    volume_m3 = rig.run().trajectory.volume_m3
    assert 200 <= volume_m3.min() <= volume_m3.max() <= 1800
    assert rig.plant.forbidden == []
    assert rig.of("guard") or rig.of("fallback")


@pytest.mark.parametrize("flaws", [PERFECT, FIELD], ids=["perfect", "noise and lag"])
def test_the_guard_refills_a_tank_that_the_plan_forgets_and_keeps_control(tmp_path, flaws):
    low = '"20 m"', '"20 m"\ninitial_volume = "400 m3"'
    rig = Rig(tmp_path, Reckless(np.zeros_like), 14, low, max_starts=1)
    rig.plant = AuditedPlant(rig.site, rig.problem, rig.clock, flaws)
    starts = rig.run().starts
    assert rig.plant.extremes_m3()[0] > 200
    assert (spells(rig), rig.plant.forbidden) == ([("00:00", True)], [])
    assert 2 < sum(starts.values()) < 12
    assert {record.fields["text"] for record in rig.of("guard")} == {
        "",
        "tower is near its minimum",
    }


def test_the_guard_refills_a_models_tanks_too(tmp_path):
    class Idle:
        method = "milp"

        async def plan(self, posed, _):
            return Plan(Schedule.from_switches(posed.plant.links, {}, posed.duration_s), "milp")

    town = load_site(write_town(tmp_path)).with_control(mode="control", stagger=0)
    start, records = town.model_start, []
    posed = town.problem(start, 12 * 3600, town.model_demand(start, 12 * 3600))
    clock = SimulatedClock(start, start + 12 * HOUR)
    with closing(simulated_plant(town, posed, clock)) as plant:
        Controller(town, plant, clock, Journal(), Idle(), records.extend).schedule()
        asyncio.run(clock.run(asyncio.Event()))
        volume_m3 = plant.operation()[1].volume_m3
    assert (volume_m3 > town.plant.min_m3).all()
    assert [r.fields["in_control"] for r in records if r.kind == "authority"] == [True]
    assert "low_tank" in {r.fields["rule"] for r in records if r.kind == "guard"}


def test_control_that_keeps_failing_waits_longer_each_time(tmp_path):
    rig = Rig(tmp_path, Reckless(np.zeros_like), 6)
    read = rig.plant.read

    async def failing_under_control(now):
        reading = await read(now)
        return replace(reading, remote=False)

    rig.plant.read = failing_under_control
    rig.run()
    asked = [minute(r) for r in rig.of("supervisor") if r.fields["state"] == "requested"]
    assert np.diff(asked).tolist() == [18, 33, 63, 63, 63, 63]


def test_the_running_plan_is_kept_unless_a_new_one_clearly_gains():
    def chosen(prices):
        old = hourly(A=np.eye(24)[2])
        posed = problem(ONE_PUMP, [1] * 24, prices, 50, previous=old, past=Past(frozenset()))
        posed = replace(posed, effort=Effort(stop_early=True), rules=Rules(grid_s=3600))
        plan = planner("milp")(posed, lambda: 60)
        return next(second for second, _, on in plan.schedule.events() if on) // 3600

    assert chosen([1.0] * 5 + [0.9995] + [1.0] * 18) == 2
    assert chosen([1.0] * 5 + [0.9] + [1.0] * 18) == 5


def test_the_guard_keeps_a_demand_response_window_that_the_planner_ignores(tmp_path):
    event = "[[demand_response]]\nfrom = 2026-01-05T01:00:00\nuntil = 2026-01-05T02:00:00\n"
    rig = Rig(tmp_path, Reckless(np.ones_like), 3, text=f'{SITE}{event}max_power = "35 kW"')
    outcome = rig.run()
    assert [sum(outcome.schedule.at(s).values()) for s in (3599, 3600, 7199, 7200)] == [2, 1, 1, 2]
    assert outcome.violations == ()
    assert rig.of("guard")[0].fields["rule"] == "power_cap"


def test_a_cap_gives_way_well_before_a_tank_would_run_dry(tmp_path, worker):
    rig = Rig(tmp_path, worker, 8, ('to = "tower"', 'to = "tower"\nmax_power = "20 kW"'))
    run = rig.run().trajectory
    assert run.volume_m3[:-1][run.running.any(axis=1)].max() > 200 + 0.24 * 1600
    assert rig.of("guard") == []
    assert "tower could run dry otherwise" in rig.of("alarm")[0].fields["text"]


def test_a_zone_without_storage_keeps_its_booster_or_goes_to_the_plc(tmp_path):
    village = '[zones.village]\nsurplus_to = "tower"\nshare = 0.4'
    edits = [('\nto = "tower"', '\nto = "village"')]
    rig = Rig(tmp_path, Reckless(lambda m: m < 30), 2, *edits, text=SITE + village)
    assert rig.run().violations == ()
    assert {record.fields["rule"] for record in rig.of("guard")} == {"supply"}
    rig = Rig(tmp_path, Reckless(np.zeros_like), 1, *edits, text=SITE + village)
    rig.run()
    assert rig.of("cycle")[0].fields["error"] == "the plan leaves village short of water"
    assert min(map(minute, rig.of("write") + rig.of("authority"))) >= 15


def test_starts_and_rests_outlast_a_restart(tmp_path):
    rules = "[control]", '[control]\nmin_rest = "40 min"'
    full = '"20 m"', '"20 m"\ninitial_volume = "1400 m3"'
    rig = Rig(tmp_path, Reckless(lambda m: (m < 20) | (m >= 30)), 2, rules, full)
    for begin, end in ((0, 25), (31, 90)):
        rig.clock.__init__(MONDAY + timedelta(minutes=begin), MONDAY + timedelta(minutes=end))
        rig.run()
    assert [minute(r) for r in rig.of("write") if r.fields["setting"]] == [0, 0, 60, 60]


@pytest.mark.parametrize("on_model", [False, True])
def test_the_plc_takes_over_from_a_dead_daemon(tmp_path, on_model):
    demand = Profile(np.array([0, 86400]), np.array([[100.0]]))
    posed = (
        day_problem(write_town(tmp_path))
        if on_model
        else site(tmp_path).problem(MONDAY, 86400, demand)
    )
    clock = SimulatedClock(posed.start, posed.start + 24 * HOUR)
    with closing(simulated_plant(site(tmp_path), posed, clock)) as plant:
        plant.command(dict.fromkeys(posed.plant.links, 0.0))
        plant.set_heartbeat(7)
        asyncio.run(clock.run(asyncio.Event()))
        schedule, run = plant.operation()
    assert not any(schedule.at(179).values())
    assert any(schedule.at(181).values())
    assert (run.volume_m3 > posed.plant.min_m3).all()


def test_each_fallback_stands_in_for_the_one_before(tmp_path, worker, monkeypatch):
    class FailsAfterOnePlan:
        method, plans = "milp", 0

        async def plan(self, *arguments):
            self.plans += 1
            if self.plans > 1:
                raise PlannerError("the planner crashed")
            return await worker.plan(*arguments)

    def broken(*_):
        raise ValueError("broken too")

    rig = Rig(tmp_path, FailsAfterOnePlan(), 30, sample=300, supply_for=0)
    at(rig, 27 * 60, lambda: monkeypatch.setattr(faa, "plan", broken))
    at(rig, 27 * 60, lambda: monkeypatch.setattr(level_control, "plan", broken))
    at(rig, 27 * 60, lambda: rig.plant.hold("P2", 1 - rig.plant.setpoints["P2"], "is in manual"))
    assert rig.run().violations == ()
    steps = [record.name for record in rig.of("fallback")]
    assert (steps[0], steps[-1], set(steps[1:-1]) >= {"heuristic"}) == ("last_plan", "plc", True)
    assert "faa" in {record.fields["planner"] for record in rig.of("plan")}
    assert [record.fields["ok"] for record in rig.of("cycle")].count(True) == 1
    assert spells(rig) == [("00:00", True), ("03:00", False)]


def test_a_hung_or_dead_worker_is_replaced(monkeypatch):
    posed = problem(ONE_PUMP, [20, 20], [1, 2], 50)
    too_wide = Profile(posed.edges_s, np.ones((2, 5)))
    with closing(Worker("level")) as own:
        asyncio.run(own.plan(posed, 60))
        os.kill(own.pid, signal.SIGSTOP)
        with monkeypatch.context() as patch:
            patch.setattr(worker_module, "GRACE_S", 0)
            with pytest.raises(PlannerError, match="hung"):
                asyncio.run(own.plan(posed, 0.1))
        assert asyncio.run(own.plan(posed, 60)).planner == "level"
        with pytest.raises(PlannerError, match="failed: ValueError"):
            asyncio.run(own.plan(replace(posed, demand_m3h=too_wide), 60))


def test_a_killed_worker_leaves_no_semaphore_behind(fresh_children):
    with closing(Worker("milp")) as own:
        asyncio.run(own.plan(problem(ONE_PUMP, [20], [1], 50), 60))
        mapped = Path(f"/proc/{own.pid}/maps").read_text().splitlines()
    inodes = {int(line.split()[4]) for line in mapped if "/sem." in line}
    assert not inodes & {entry.inode() for entry in os.scandir("/dev/shm")}


def test_a_worker_is_replaced_once_it_has_grown(monkeypatch):
    monkeypatch.setattr(worker_module, "MOST_GROWTH_MB", -1)
    with closing(Worker("level")) as own:
        pids = [
            asyncio.run(own.plan(problem(ONE_PUMP, [20], [1], 50), 60)) and own.pid
            for _ in range(3)
        ]
    assert len(set(pids)) == 3
    monkeypatch.undo()
    with closing(Worker("level")) as own:
        posed = problem(ONE_PUMP, [20], [1], 50)
        assert len({asyncio.run(own.plan(posed, 60)) and own.pid for _ in range(3)}) == 1


def test_the_wall_clock_repeats_jobs_and_lets_the_last_one_finish():
    async def run():
        clock, stop, done = WallClock(), asyncio.Event(), []

        async def job():
            if len(done) == 2:
                stop.set()
                await asyncio.sleep(0.05)
            done.append(clock.now())

        clock.every(0.1, datetime.now(UTC), job)
        await clock.run(stop)
        return done

    assert len(asyncio.run(run())) == 3


def test_what_is_paid_and_drawn_outlasts_a_restart_and_ends_with_its_period(tmp_path):
    """Both pumps run for the hour from 21:00. The billing month ends at midnight."""
    more = """
        billing_day = 6
        peaks = [{ name = "peak", price = 10 }]
        blocks = [{ name = "quota", above = "100 kWh", extra = 0.1 }]
        [sources.wells]
        max_daily = "3000 m3"
    """
    edits = (
        ('"20 m"', '"20 m"\ninitial_volume = "1500 m3"'),
        ('to = "tower"', 'to = "tower"\nfrom = "wells"'),
    )
    planner, problems = Reckless(lambda minutes: minutes // 60 == 21), []
    plan = planner.plan
    planner.plan = lambda posed, limit_s: problems.append(posed) or plan(posed, limit_s)
    rig = Rig(tmp_path, planner, 5, *edits, start=MONDAY + 20 * HOUR, text=SITE + more)
    for begin, end in ((20, 21.9), (21.92, 24.5)):
        rig.clock.__init__(MONDAY + begin * HOUR, MONDAY + end * HOUR)
        rig.run()
    by_hour = {posed.start.hour: posed for posed in problems}
    assert [[round(p.free_kw, 6) for p in by_hour[h].meters[0].peaks] for h in (20, 23, 0)] == [
        [0, 0],
        [69, 0],
        [0],
    ]
    assert by_hour[23].meters[0].tiers[0].left_kwh == pytest.approx(100 - 69, abs=0.1)
    assert by_hour[23].site_rules[0].max_m3 == pytest.approx(3000 - 250, abs=1)
    assert by_hour[22].past.source_m3h == pytest.approx({"wells": 250}, abs=1)
    assert by_hour[22].past.run_h == pytest.approx({"P1": 1, "P2": 1}, abs=0.01)
