"""What happens to the plant and to the records when things go wrong. Times are minutes."""

import asyncio
import math
import os
import signal
from contextlib import ExitStack
from datetime import UTC, datetime
from functools import partial

import numpy as np
import pytest

from drills import NO_RESERVE, DirectDrill, Drill
from opcua_peers import PASSWORD, security_keys
from servers import free_port, influxd


def test_server_restart(tmp_path):
    drill = Drill(tmp_path, 3)
    drill.run({51: drill.stop_server, 131: drill.start_server})
    drill.assert_plant_was_kept()
    drill.assert_records_are_whole(blind=(51, 134), no_demand=[1])
    assert drill.spells() == [(0, True), (52, False), (132, True)]


def test_silent_connection(tmp_path):
    drill = Drill(tmp_path, 2, ("[opcua]", '[opcua]\ntimeout = "2 s"'))
    drill.run({m: lambda m=m: setattr(drill.wire, "silent", m == 21) for m in (21, 23)})
    drill.assert_plant_was_kept()
    drill.assert_records_are_whole(blind=(21, 24))
    assert drill.spells() == [(0, True), (22, False), (24, True)]


@pytest.mark.parametrize("tags", [{"P1.Run", "P2.Run", "Beat"}, {"P2.Run"}], ids=["all", "part"])
def test_refused_write(tmp_path, tags):
    drill = Drill(tmp_path, 4)
    drill.run({59: lambda: drill.refused.update(tags), 179: drill.refused.clear})
    drill.assert_plant_was_kept()
    drill.assert_records_are_whole()
    assert drill.spells() == [(0, True), (60, False), (226, True)]
    failed = {(drill.minute(r), r.name) for r in drill.of("write") if not r.fields["ok"]}
    assert {minute for minute, _ in failed} == {60, 76, 106, 166}
    assert {f"{pump}.Run" for _, pump in failed} <= tags
    assert [record.name for record in drill.of("fallback")] == ["plc"]


def test_stuck_sensor(tmp_path):
    drill = DirectDrill(tmp_path, 8, ('"380 m3"', '"900 m3"'))

    def stick():
        shown_m3 = drill.plant.true_m3("tower")
        drill.plant.sensors["tower"] = lambda _: shown_m3

    drill.run({45: stick, 201: drill.plant.sensors.clear})
    drill.assert_plant_was_kept()
    (noticed, _), (cleared, _) = drill.alarms("bad_reading")
    assert 60 < noticed < 80
    assert drill.spells() == [(0, True), (noticed + 30, False), (cleared + 16, True)]
    drill.assert_records_are_whole(blind=(noticed, cleared), no_demand=[1, 2, 3])
    true_m3 = drill.plant.operation()[1].volume_at(np.array([(noticed + 28) * 60]))[0, 0]
    assert drill.of("estimate")[-1].fields["volume_m3"] == pytest.approx(true_m3, abs=10)


def test_a_sensor_that_fails_briefly_is_bridged(tmp_path):
    drill = DirectDrill(tmp_path, 4)
    shows = {11: lambda _: math.nan, 51: lambda m3: m3 + 900, 111: lambda _: 1e5}
    events = {m: lambda s=s: drill.plant.sensors.update(tower=s) for m, s in shows.items()}
    drill.run(events | {minute + 20: drill.plant.sensors.clear for minute in shows})
    drill.assert_plant_was_kept()
    drill.assert_records_are_whole(blind=(11, 131), no_demand=[0, 1])
    assert drill.spells() == [(0, True)]
    assert [minute for minute, _ in drill.alarms("bad_reading")] == [12, 32, 52, 72, 112, 132]


@pytest.mark.parametrize("why", ["is tripped", None], ids=["with its tag", "untold"])
def test_pump_trip(tmp_path, why):
    drill = (Drill if why else DirectDrill)(tmp_path, 4, ('"380 m3"', '"270 m3"'), NO_RESERVE)
    tripped = []

    def trip():
        tripped.append(max(settings := drill.plant.reading().settings, key=settings.get))
        assert settings[tripped[0]]
        drill.plant.hold(tripped[0], 0.0, why)

    drill.run({15: trip})
    drill.assert_plant_was_kept()
    drill.assert_records_are_whole()
    noticed = 16 if why else 18
    assert drill.alarms("unavailable" if why else "not_following")[0] == (noticed, True)
    (relief,) = {"P1", "P2"} - set(tripped)
    assert (noticed, 0) in drill.writes(tripped[0])
    assert noticed <= min(minute for minute, on in drill.writes(relief) if on) <= noticed + 10
    # The tank's minimum is 200 m3, and a plan may spend only the outer half of its 40 m3 margin.
    assert drill.plant.extremes_m3()[0] > 220
    assert drill.spells() == [(0, True)]


def test_demand_doubling(tmp_path):
    drill = DirectDrill(tmp_path, 7, demand_factor=np.array([1, 1, 2, 2, 2, 2, 2])).run()
    drill.assert_plant_was_kept()
    drill.assert_records_are_whole()
    early = next(r for r in drill.of("cycle") if "is leaving tower" in r.fields["trigger"])
    assert 120 < drill.minute(early) <= 124
    assert drill.spells() == [(0, True)]


@pytest.mark.parametrize("fault", ["hung", "crashed"])
def test_solver_fault(tmp_path, fault):
    drill = Drill(tmp_path, 3, ('"30 s"', '"5 s"'))
    drill.planner_process = True

    def strike():
        # Stopped, it is still alive when the next problem is sent; killed then, it dies at work.
        os.kill(pid := drill.worker_pid(), signal.SIGSTOP)
        if fault == "crashed":
            asyncio.get_running_loop().call_later(2, os.kill, pid, signal.SIGKILL)

    drill.run({59: strike})
    drill.assert_plant_was_kept()
    drill.assert_records_are_whole()
    assert [r.fields["planner"] for r in drill.of("plan")] == [
        "rounded LP",
        "last plan",
        "rounded LP",
        "rounded LP",
    ]
    assert [(r.name, fault in r.fields["reason"]) for r in drill.of("fallback")] == [
        ("last_plan", True)
    ]
    assert drill.alarms("fallback") == [(60, True), (120, False)]
    assert drill.spells() == [(0, True)]


def test_kill_9_between_two_setpoints(tmp_path):
    drill = Drill(tmp_path, 4)
    command = drill.plant.command

    def last_command(settings):
        command(settings)
        drill.plant.command = command
        drill.daemon.kill()

    drill.down_s, drill.planner_process = 20 * 60, True
    drill.run({119: lambda: setattr(drill.plant, "command", last_command)})
    drill.assert_plant_was_kept()
    drill.assert_demand_is_true()
    cycles = [(drill.minute(r), r.fields["ok"]) for r in drill.of("cycle")]
    assert [cycle for cycle in cycles if cycle[0] < 141] == [(0, True), (60, True), (140, True)]
    assert all(ok for _, ok in cycles)
    assert set(range(0, 240, 2)) - {drill.minute(r) for r in drill.of("tank")} == {
        *range(122, 140, 2)
    }


def test_influxdb_down_for_hours(tmp_path):
    port = free_port()
    more = f'[influxdb]\nurl = "http://127.0.0.1:{port}"\ndatabase = "d"'
    drill = Drill(tmp_path, 6, ('"2 min"', '"4 min"'), more=more)
    with ExitStack() as running:
        server = running.enter_context(influxd(tmp_path, port))
        server.query("CREATE DATABASE d")
        drill.run(
            {70: running.close, 70 + 180: lambda: running.enter_context(influxd(tmp_path, port))}
        )
        assert "will catch up" in drill.log
        last_s = drill.start.timestamp() + 5 * 3600
        for kind, field in (("tank", "volume_m3"), ("demand", "demand_m3h"), ("plan", "cost")):
            query = f"SELECT {field} FROM {kind} WHERE time >= '{drill.start:%FT%TZ}'"
            points = [(p["time"], p[field]) for p in server.query(query, "d") if p["time"] < last_s]
            kept = {r.time.timestamp(): r.fields[field] for r in drill.of(kind)}
            assert points == [(s, value) for s, value in kept.items() if s < last_s]
    drill.assert_plant_was_kept()
    drill.assert_demand_is_true()
    assert drill.spells() == [(0, True)]


@pytest.mark.parametrize(
    ("jump_min", "hours"), [(-80, [0, 1]), (8, [0, 1, 3, 4]), (80, [0, 1, 4, 5])]
)
def test_clock_jump(tmp_path, jump_min, hours):
    """Demand is steady, so that its value does not depend on what the clock says."""
    drill = Drill(tmp_path, 5)
    drill.plant.problem.demand_m3h.values[:] = 110
    drill.run({149: lambda: setattr(drill, "error_s", jump_min * 60)})
    drill.assert_plant_was_kept()
    derived = {drill.minute(r) // 60: r.fields["demand_m3h"] for r in drill.of("demand")}
    assert len(derived) == len(drill.of("demand"))
    assert list(derived) == hours
    assert list(derived.values()) == pytest.approx([110] * len(derived))
    assert "the clock has jumped" in [record.fields["trigger"] for record in drill.of("cycle")]
    assert all(record.fields["ok"] for record in drill.of("cycle"))
    assert drill.of("fallback") == []


@pytest.mark.parametrize(
    ("start", "cheap_hours"),
    [(datetime(2026, 3, 28, 22, tzinfo=UTC), 6), (datetime(2026, 10, 24, 22, tzinfo=UTC), 7)],
    ids=["spring", "autumn"],
)
def test_clock_change(tmp_path, start, cheap_hours):
    drill = DirectDrill(tmp_path, 6, ('"UTC"', '"Europe/Rome"'), start=start).run()
    drill.assert_plant_was_kept()
    drill.assert_records_are_whole()
    assert drill.of("price")[0].fields["per_kwh"].index(0.3) == cheap_hours
    assert drill.spells() == [(0, True)]


@pytest.mark.parametrize(
    ("change", "cause", "attempts"),
    [({"name": "spare"}, "wrong server certificate", 0), ({"password": "x"}, "wrong password", 3)],
    ids=["certificate", "password"],
)
def test_a_server_that_comes_back_wrong(tmp_path, change, cause, attempts):
    drill = Drill(tmp_path, 3, ("[opcua]\n", f"[opcua]\n{security_keys(tmp_path)}"))
    drill.security, wrong = {"name": "plant"}, []

    async def restart(security):
        wrong.append((drill.account, drill.plant.heartbeat))
        drill.security = security
        await drill.stop_server()
        await drill.start_server()

    drill.run({59: partial(restart, change), 119: partial(restart, {"name": "plant"})})
    drill.assert_plant_was_kept()
    (_, beat_before), (account, beat_after) = wrong
    assert (account.logins, beat_after) == ([False] * attempts, beat_before)
    assert cause in drill.log
    assert PASSWORD not in drill.log
    _, (lost, _), (back, _) = drill.spells()
    assert lost == 60 < 119 < back < 180
    drill.assert_records_are_whole(blind=(60, back), no_demand=[1, 2] if attempts else [1])


def test_sighup_takes_a_good_site_file_and_refuses_a_bad_one(tmp_path):
    drill = Drill(tmp_path, 1)
    drill.planner_process = True
    good = drill.site.path.read_text()

    async def reload(text):
        drill.site.path.write_text(text)
        os.kill(drill.daemon.pid, signal.SIGHUP)
        await asyncio.sleep(0.5)

    texts = {11: "[site", 21: good.replace('"Test"', '"Other"'), 31: good.replace("0.3", "0.4")}
    drill.run({minute: partial(reload, text) for minute, text in texts.items()})
    drill.assert_plant_was_kept()
    refusals = [r.fields["text"] for r in drill.of("alarm") if r.fields["active"]]
    assert [("TOML" in text, "restart" in text) for text in refusals] == [
        (True, False),
        (False, True),
    ]
    assert drill.alarms("site_file")[-1][1] is False
    assert [record.fields["per_kwh"][0] for record in drill.of("price")] == [0.3, 0.4, 0.4]
    assert all(in_control for _, in_control in drill.spells())
