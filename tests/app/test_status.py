"""The status page, served beside the real controller and a simulated plant."""

import asyncio
import html
import re
import socket
import subprocess
import sys
from dataclasses import replace
from datetime import UTC, timedelta

import numpy as np
import pytest

from audited_plant import AuditedPlant
from mpcd.control.active_plan import ActivePlan
from mpcd.control.clock import SimulatedClock
from mpcd.control.cycle import Controller
from mpcd.control.worker import InProcess
from mpcd.service.status.latest import Latest
from mpcd.service.status.reasons import Reasons
from mpcd.service.status.view import View
from mpcd.site.display import Display
from mpcd_adapters.influx import InfluxFeed, InfluxV1
from mpcd_adapters.journal import Journal, Record
from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate
from mpcd_models.plant import Plant, Tank
from mpcd_models.problem import Plan
from mpcd_models.profile import Profile
from served import serve
from servers import browser, free_port, get
from sites import MONDAY, SITE, TAGS, hourly, problem, site, station

NAME = """</text><img src=x onerror="document.title='run'"> O'Neil, $a_$=1"""


def test_the_page_follows_the_daemon(tmp_path):
    async def visit(daemon):
        assert b"No reading from the plant yet" in (await daemon.ask()).data
        daemon.plant.set_enabled(False)
        await daemon.controller.cycle()
        status = await daemon.status()
        assert (status["mode"], status["mode_reason"]) == ("plc", "the enable tag is off")
        assert (status["alarms"], status["stale"]) == ([], False)
        assert status["tanks"][0]["volume_m3"] == pytest.approx(1000, abs=1)

        daemon.plant.set_enabled(True)
        daemon.plant.hold("P2", 0.0, "is tripped")
        await daemon.controller.cycle()
        status = await daemon.status()
        assert (status["mode"], status["alarms"][0]["text"]) == ("control", "P2 is tripped")
        assert status["pumps"][1]["reason"] == "It is tripped; mpcd leaves it alone."
        assert (await daemon.ask("healthz")).status == 200

        await daemon.wait(hours=2)
        status, page = await daemon.status(), (await daemon.ask()).data.decode()
        assert (status["stale"], status["plan"]["current"]) == (True, False)
        assert (status["pumps"][0]["setting"], status["pumps"][0]["next"]) == (None, None)
        assert "No reading from the plant since 00:00" in page
        assert "Control cycles have stopped" in page
        assert not re.search(r'(src|href)="(?!#|data:|timetable|events.json)', page)
        assert (await daemon.ask("healthz")).status == 503
        for path in ("", "status.json", "healthz"):
            assert (await daemon.ask(path, "POST")).status == 405

    serve(tmp_path, visit)


def test_in_chromium_it_refreshes_and_names_stay_text(tmp_path, influxd):
    async def visit(daemon):
        daemon.plant.hold(NAME, 0.0, "is tripped")
        await daemon.controller.cycle()
        await InfluxFeed(daemon.journal, InfluxV1(influxd.url, "markup"), "Test").send()
        (tmp_path / "saved.html").write_bytes((await daemon.ask()).data)

        # Each look at the clock moves it on, so a page that has refreshed shows a later time.
        seconds = []
        daemon.clock.now = lambda: seconds.append(1) or MONDAY + timedelta(seconds=len(seconds))
        await daemon.ask()
        first_s = 2 * len(seconds)  # the latest that the browser's first page can show
        flags = tmp_path / "profile", "--virtual-time-budget=12000"
        page = await asyncio.to_thread(browser, daemon.url, *flags)
        assert int(re.search(r"<b>00:00:(\d+)</b>", page)[1]) > first_s
        assert re.search(r'<p id="lost"[^>]* hidden', page)
        assert "<img" not in page
        text = html.escape(NAME, quote=False)
        for place in (f"<b>{text}</b>", f"<span>{text}</span>", f" {text} is tripped</p>"):
            assert place in page

    influxd.query("CREATE DATABASE markup")
    serve(tmp_path, visit, ('"P1"', '"' + NAME.replace('"', '\\"') + '"'))
    for kind in ("pump", "planned_pump"):
        tags = influxd.query(f'SHOW TAG VALUES FROM {kind} WITH KEY = "name"', "markup")
        assert {row["value"] for row in tags} == {NAME, "P2"}

    # A saved page has no daemon behind it.
    saved = (tmp_path / "saved.html").as_uri()
    page = browser(saved, tmp_path / "profile", "--virtual-time-budget=6000")
    assert '">No answer from mpcd since Mon 05 Jan 00:00:00.' in page


def test_the_port_is_let_go_and_a_taken_one_is_named(tmp_path):
    async def visit(daemon):
        assert await asyncio.to_thread(get, f"{daemon.url}healthz") == "ok\n"

    port = free_port()
    for _ in range(2):
        serve(tmp_path, visit, port=port)
    with (
        socket.create_server(("127.0.0.1", port)),
        pytest.raises(InputError, match=r"status\.listen"),
    ):
        serve(tmp_path, visit, port=port)


def test_the_daemon_does_not_import_what_it_may_never_need():
    script = "import sys, mpcd.service.daemon; print(*sys.modules)"
    imported = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "pyomo" not in imported


PAIR = Plant((Tank("t", 0, 1000),), (station("s", "t", ("A", 100, 10), ("B", 100, 20)),))


@pytest.mark.parametrize(
    ("prices", "m3", "a", "b", "words"),
    [
        ([1, 1, 3, 3], 500, [1, 1, 0, 0], [0] * 4, "the coming day's lowest, 1 per kWh."),
        ([2, 3, 1, 1], 500, [1, 0, 0, 0], [0] * 4, "price rises from 2 to 3 per kWh at 01:00"),
        ([3, 3, 3, 1], 200, [1, 0, 0, 1], [0] * 4, "low margin before the price drops at 03:00"),
        ([3, 3, 3, 1], 500, [1, 0, 0, 1], [0] * 4, "The plan runs it to supply t."),
        ([2, 2, 2, 2], 500, [1, 0, 0, 1], [0] * 4, "The plan runs it to supply t."),
        ([3, 3, 3, 1], 120, [1, 1, 1, 1], [0] * 4, "Tank t is near or under the low margin"),
        ([1, 3, 3, 3], 880, [0, 0, 0, 0], [0] * 4, "Tank t is near or over the high margin"),
        ([3, 3, 1, 1], 500, [0, 0, 1, 1], [0] * 4, "lower at its start: 1 per kWh, against 3"),
        ([3, 3, 3, 1], 500, [0, 1, 0, 0], [0] * 4, "Not needed now"),
        ([3, 3, 3, 3], 160, [0, 0, 0, 0], [0] * 4, "The plan has it off."),
        ([3, 3, 3, 3], 500, [0, 0, 0, 0], [1] * 4, "The plan supplies t with B."),
    ],
)
def test_a_reason_is_given_only_where_it_is_true(prices, m3, a, b, words):
    assert words in reasons(prices, m3, a, b).why("A")


def reasons(prices, m3, a, b):
    posed, plan = problem(PAIR, [50] * 4, prices, m3, margin_m3=np.array([100])), hourly(A=a, B=b)
    return Reasons(ActivePlan(posed, Plan(plan, "milp"), evaluate(posed, plan)), 0, {"t": m3}, UTC)


def test_the_more_efficient_pump_is_named():
    why = reasons([1] * 4, 500, [1] * 4, [0] * 4).why("B")
    assert why == "The plan prefers A: 0.100 kWh per m³, against 0.200."


def test_what_runs_is_told_apart_from_the_plan(tmp_path):
    own, latest = site(tmp_path), Latest()
    posed = own.problem(MONDAY, 7200, Profile(np.array([0, 7200]), np.array([[100.0]])))
    plan = hourly(P1=[1, 0], P2=[0, 0])
    active_plan = ActivePlan(posed, Plan(plan, "milp"), evaluate(posed, plan))
    view = View(own, latest, active_plan, MONDAY, 0, True)

    def after(kind, name, **fields):
        latest.observe([Record(MONDAY, kind, name, fields)])
        return view.as_json()

    pump = after("pump", "P1", setting=0)["pumps"][0]
    assert pump["reason"].startswith("The PLC is in charge. Advice: start it now.")
    assert pump["next"] == "advice: start now, stop at 01:00"
    view = replace(view, site=own.with_control(mode="control"))
    pump = after("authority", "", in_control=True, reason="")["pumps"][0]
    assert pump["reason"].startswith("Due to start.")
    pump = after("guard", "P1", rule="min_rest", text="resting until 00:20")["pumps"][0]
    assert pump["reason"] == "The guard holds it against the plan: resting until 00:20."
    assert after("estimate", "tower", volume_m3=900, fill=0.4)["tanks"][0]["estimated"]
    after("authority", "", in_control=False, reason="heartbeat: refused")
    assert after("cycle", "", error=None)["mode_reason"] == "heartbeat: refused"
    assert after("supervisor", "", state="settling", reason="waiting")["mode_reason"] == "waiting"


def test_levels_flows_and_alarms_are_as_scada_has_them(tmp_path):
    percent = 'unit = "cm"', 'unit = "ft", scale = 0.2'
    own = site(tmp_path, percent, text=SITE + TAGS).with_control(mode="control", stagger=0)
    clock, latest = SimulatedClock(MONDAY, MONDAY), Latest()
    truth = own.problem(MONDAY, 86400, Profile(np.array([0, 86400]), np.array([[100.0]])))
    plant = AuditedPlant(own, replace(truth, initial_m3=np.array([600.0])), clock)
    read = plant.read

    async def with_tag(now):
        reading = await read(now)
        feet = own.plant.tanks[0].shape.level_m(reading.volume_m3["tower"]) / 0.3048
        return replace(reading, level_tags={"tower": feet / 0.2})

    plant.read = with_tag
    controller = Controller(own, plant, clock, Journal(), InProcess("level"), latest.observe)
    controller.schedule()

    def status(minutes):
        clock._end += timedelta(minutes=minutes)
        asyncio.run(clock.run(asyncio.Event()))
        return View(
            own, latest, controller.active_plan, clock.now(), clock.elapsed_s(), True
        ).as_json()

    calm = status(10)
    (tank,), (works,) = calm["tanks"], calm["stations"]
    assert tank["level"] == tank["scada_level"] == f"{tank['scada_tag'] * 0.2:.2f} ft"
    assert (works["flow"], works["flow_m3h"]) == ("33.3 L/s", 120)
    assert [(pump["command"], pump["status"]) for pump in calm["pumps"]] == [(1, 1), (0, 0)]

    plant.sensors["tower"] = lambda m3: m3 + 314.16
    status(5)
    plant.sensors["tower"] = lambda m3: m3 + 2 * 314.16
    later = status(5)
    (alarm,), (tank,) = later["alarms"], later["tanks"]
    assert alarm["time"] == "2026-01-05T00:10:00+00:00"
    assert float(re.search(r"jumped up by (.*) ft", alarm["text"])[1]) == pytest.approx(
        6.6, abs=0.1
    )
    shown, believed = (float(tank[key].split()[0]) for key in ("scada_level", "level"))
    assert shown - believed == pytest.approx(6.56, abs=0.05)
    broken = "tank tower falls to 95.8 m3, below its minimum of 200.0 m3"
    assert Display(own).restated("tower", broken).endswith("1.00 ft, below its minimum of 2.09 ft")
