import asyncio
import os
import signal
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from mpcd import worker as worker_module
from mpcd.clock import SimulatedClock, WallClock
from mpcd.cycle import Controller
from mpcd.demand import history
from mpcd.demand_table import DemandTable
from mpcd.simulator import TablePlant, simulated_plant
from mpcd.worker import PlannerError, Worker
from mpcd_adapters.journal import Journal
from mpcd_models.evaluate import evaluate
from mpcd_models.profile import Profile
from networks import day_problem, write_town
from sites import MONDAY, ONE_PUMP, daily_demand, problem, site, write_demand

HOUR = timedelta(hours=1)


@pytest.fixture(scope="module")
def worker():
    with closing(Worker("milp")) as shared:
        yield shared


class Rig:
    def __init__(self, folder, worker, hours, *edits, start=MONDAY, **control):
        self.site = site(folder, *edits).with_control(**{"mode": "control"} | control)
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
    rig = Rig(tmp_path, worker, 4 * 24, sample=300)
    past = write_demand(tmp_path, daily_demand(168), MONDAY - 168 * HOUR)
    DemandTable.read(rig.site, past).seed(rig.journal, MONDAY)
    outcome = rig.run()
    midnights = outcome.trajectory.volume_at(np.arange(1, 5) * 86400)
    assert outcome.violations == ()
    assert np.ptp(midnights) < 250
    assert rig.of("forecast")[-1].fields["error"] < 0.001


@pytest.mark.parametrize("step", ["15 min", "60 min"])
def test_a_cold_start_keeps_the_tank_in_its_band(tmp_path, worker, step):
    wrong_guess = '"100 m3/h"', '"10 m3/h"'
    rig = Rig(tmp_path, worker, 14, wrong_guess, ("[control]", f'[control]\nstep = "{step}"'))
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
    outcome = Rig(tmp_path, worker, 48, max_starts=1, grid=7200, sample=300, time_limit=0.4).run()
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


def at(rig, minutes, action):
    async def job():
        action()

    rig.clock.at(MONDAY + timedelta(minutes=minutes, seconds=-1), job)


def test_the_operator_takes_and_gives_the_pumps(tmp_path, worker):
    rig = Rig(tmp_path, worker, 3)
    at(rig, 20, lambda: rig.plant.set_enabled(False))
    at(rig, 130, lambda: rig.plant.set_enabled(True))
    rig.run()
    assert spells(rig) == [("00:00", True), ("00:20", False), ("02:10", True)]
    assert {f"{record.time:%H:%M}" for record in rig.of("write")} == {"00:00", "02:10"}


def test_a_lost_level_hands_back_until_it_returns(tmp_path, worker):
    rig = Rig(tmp_path, worker, 1)

    async def patchy(now):
        reading = rig.plant.reading()
        return replace(reading, volume_m3={}) if 10 <= now.minute < 25 else reading

    rig.plant.read = patchy
    rig.run()
    assert spells(rig) == [("00:00", True), ("00:10", False), ("00:25", True)]


def test_a_refused_write_hands_back_and_the_tank_is_kept(tmp_path, worker):
    rig = Rig(tmp_path, worker, 30, sample=300, time_limit=0.3)
    write = rig.plant.write

    async def refuse_starts(settings):
        if rig.clock.now() >= MONDAY + 2 * HOUR and any(settings.values()):
            return dict.fromkeys(settings, "BadNotWritable")
        return await write(settings)

    rig.plant.write = refuse_starts
    assert rig.run().violations == ()
    refused = next(record for record in rig.of("write") if not record.fields["ok"])
    assert spells(rig)[:2] == [("00:00", True), (f"{refused.time:%H:%M}", False)]


@pytest.mark.parametrize("on_model", [False, True])
def test_the_plc_takes_over_from_a_dead_daemon(tmp_path, on_model):
    demand = Profile(np.array([0, 86400]), np.array([[100.0]]))
    posed = (
        day_problem(write_town(tmp_path))
        if on_model
        else site(tmp_path).problem(MONDAY, 86400, demand)
    )
    clock = SimulatedClock(posed.start, posed.start + 24 * HOUR)
    with closing(simulated_plant(posed, clock, sample_s=60)) as plant:
        plant.command(dict.fromkeys(posed.plant.links, 0.0))
        plant.set_heartbeat(7)
        asyncio.run(clock.run(asyncio.Event()))
        schedule, run = plant.operation()
    assert not any(schedule.at(179).values())
    assert any(schedule.at(181).values())
    assert (run.volume_m3 > posed.plant.min_m3).all()


def test_level_control_stands_in_for_a_failed_planner(tmp_path):
    class Broken:
        async def plan(self, *_):
            raise PlannerError("the planner crashed")

    rig = Rig(tmp_path, Broken(), 24, ('"120 m3/h"', '"200 m3/h"'))
    outcome = rig.run()
    assert {record.fields["planner"] for record in rig.of("plan")} == {"level"}
    assert not any(record.fields["ok"] for record in rig.of("cycle"))
    assert outcome.violations == ()
    assert (outcome.schedule.settings.edges_s % 3600).any()


def test_a_hung_or_dead_worker_is_replaced(monkeypatch):
    posed = problem(ONE_PUMP, [20, 20], [1, 2], 50)
    too_wide = Profile(posed.edges_s, np.ones((2, 5)))
    with closing(Worker("level")) as own:
        asyncio.run(own.plan(posed, 60))
        os.kill(own.pid, signal.SIGSTOP)
        with monkeypatch.context() as patch:
            patch.setattr(worker_module, "GRACE_S", 0)
            patch.setattr(worker_module, "EXIT_S", 0)
            with pytest.raises(PlannerError, match="hung"):
                asyncio.run(own.plan(posed, 0.1))
        assert asyncio.run(own.plan(posed, 60)).planner == "level"
        with pytest.raises(PlannerError, match="failed: ValueError"):
            asyncio.run(own.plan(replace(posed, demand_m3h=too_wide), 60))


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
