"""Control of a plant with noise, lag and a PLC, when the plant itself fails. Times are minutes.

Each drill is judged by the plant's true level and by the writes that it receives.
"""

import asyncio
import os
import signal
from datetime import timedelta

import pytest

from audited_plant import FIELD
from drills import EVENING, NO_RESERVE, DirectDrill, Drill
from mpcd.readings import UNCONFIRMED
from mpcd_models.estimation.faults import Instrument

NIGHT = EVENING + timedelta(hours=5)
"""Power has become cheap, so the daemon fills the tank."""
FAST = 'mode = "control"', 'mode = "control"\nmethod = "dp"'
NO_START_LIMIT = "max_starts = 8\n", ""
NO_LEAST_TIMES = 'min_run = "10 min"\nmin_rest = "10 min"\n', ""
NO_METER = 'works = { node = "nsu=urn:test:plc;s=Flow", unit = "L/s", scale = 0.1 }', ""
REMOTE = "[opcua]\n", '[opcua]\nremote = "ns=2;s=Remote"\n'
METRE_M3 = 314.16


def field_drill(folder, hours, m3, *edits, start=NIGHT, kind=DirectDrill, **more):
    level = '"380 m3"', f'"{m3} m3"'
    edits = FAST, NO_START_LIMIT, NO_LEAST_TIMES, level, *edits
    return kind(folder, hours, *edits, start=start, flaws=FIELD, **more)


def a_running_pump(drill):
    settings = drill.plant.true_settings()
    assert any(settings.values())
    return max(settings, key=settings.get)


def assert_nothing_false_is_learnt(drill):
    shares = list(drill.learnt().values())
    assert shares == pytest.approx([1] * len(shares), abs=0.25)


def test_a_calm_day_raises_no_alarm_and_keeps_control(tmp_path):
    drill = DirectDrill(tmp_path, 24, REMOTE, flaws=FIELD).run()
    drill.assert_plant_was_kept()
    assert (drill.raised(), drill.spells()) == ({}, [(0, True)])
    assert list(drill.learnt()) == list(range(24))
    assert_nothing_false_is_learnt(drill)


def test_a_pump_whose_auto_tag_goes_bad_is_still_stopped(tmp_path):
    drill, pumps = field_drill(tmp_path, 10, 600), []

    def go_bad():
        pumps.extend(p for p, on in drill.plant.true_settings().items() if on)
        drill.plant.unavailable = dict.fromkeys(pumps, UNCONFIRMED)

    drill.run({31: go_bad})
    drill.assert_plant_was_kept()
    assert pumps
    for pump in pumps:
        assert [setting for minute, setting in drill.writes(pump) if minute > 31][:1] == [0]
        assert "a tag is not good" in drill.raised()[f"unavailable {pump}"]


@pytest.mark.parametrize("told", [True, False], ids=["with its tag", "untold"])
def test_a_pump_in_manual_that_overfills_the_tank_sends_it_to_the_plc_early(tmp_path, told):
    auto = '"ns=2;s=P2.Trip"', '"ns=2;s=P2.Trip", auto = "ns=2;s=P2.Auto"'
    drill = field_drill(tmp_path, 5, 1400, *[auto] * told)
    drill.run({11: lambda: drill.plant.hold("P2", 1.0, "is in manual" if told else None)})
    *earlier, (lost, held) = drill.spells()
    assert not held
    assert len(earlier) <= (1 if told else 3)
    assert drill.plant.extremes_m3(0, (lost + 30) * 60)[1] < 1800
    assert "overflowing tower" in drill.raised()
    assert not told or [minute for minute, _ in drill.writes("P2") if minute > 11] == []


@pytest.mark.parametrize("how", ["reload", "restart"])
def test_a_running_pump_that_leaves_the_site_file_is_stopped(tmp_path, how):
    drill, dropped = field_drill(tmp_path, 2, 600, kind=Drill), []

    async def drop():
        dropped.append(pump := a_running_pump(drill))
        lines = drill.site.path.read_text().splitlines()
        kept = (line for line in lines if f'"{pump}"' not in line and f"s={pump}." not in line)
        drill.site.path.write_text("\n".join(kept))
        drill.down_s = 60 * (how == "restart")
        os.kill(drill.daemon.pid, signal.SIGHUP if how == "reload" else signal.SIGKILL)
        await asyncio.sleep(1)

    drill.run({31: drop})
    drill.assert_plant_was_kept()
    assert (drill.plant.setpoints[dropped[0]], drill.spells()[-1][1]) == (0, True)
    assert "has left the site file" in drill.log


@pytest.mark.parametrize("m3", [700, 1600])
def test_a_level_that_sticks_with_noise_is_found_before_the_tank_overfills(tmp_path, m3):
    drill = field_drill(tmp_path, 8, m3)

    def stick():
        held_m3 = drill.plant.true_m3("tower")
        drill.plant.sensors["tower"] = lambda _: held_m3

    drill.run({15: stick})
    drill.assert_plant_was_kept()
    assert drill.raised()["bad_reading tower"] == "has a level that is stuck"
    assert [active for _, active in drill.alarms("bad_reading")] == [True]
    assert [held for _, held in drill.spells()] == [True, False]
    assert drill.learnt() == {}


@pytest.mark.parametrize("edits", [(), (NO_METER,)], ids=["metered", "unmetered"])
def test_a_pump_without_flow_is_relieved_and_teaches_nothing(tmp_path, edits):
    kind = DirectDrill if edits else Drill
    drill, dry = field_drill(tmp_path, 3, 270, NO_RESERVE, *edits, start=EVENING, kind=kind), []

    def run_dry():
        dry.append(a_running_pump(drill))
        drill.plant.set_dry(dry[0], True)

    drill.run({41: run_dry})
    drill.assert_plant_was_kept()
    assert drill.raised()[f"no_flow {dry[0]}"] == "delivers no water when it runs"
    noticed = drill.alarms("no_flow")[0][0]
    assert noticed < 41 + 45
    assert (noticed, 0) in drill.writes(dry[0])
    assert_nothing_false_is_learnt(drill)


def test_a_dead_flow_meter_costs_no_pump(tmp_path):
    drill = field_drill(tmp_path, 4, 700)
    drill.run({41: lambda: drill.plant.tags.update({(Instrument.FLOW, "works"): lambda _: 0.0})})
    drill.assert_plant_was_kept()
    assert drill.of("alarm")[-1].fields["text"] == "has a flow that disagrees with the level"
    assert (list(drill.raised()), drill.spells()) == (["bad_reading works"], [(0, True)])
    assert_nothing_false_is_learnt(drill)


def test_after_an_interlock_the_plc_has_the_pumps_until_all_has_settled(tmp_path):
    drill = field_drill(tmp_path, 3, 300, start=EVENING)
    drill.run(
        {
            21: lambda: [drill.plant.hold(pump, 0.0, None) for pump in ("P1", "P2")],
            31: lambda: [drill.plant.release(pump) for pump in ("P1", "P2")],
        }
    )
    drill.assert_plant_was_kept()
    (_, _), (lost, _), (back, _) = drill.spells()
    assert 21 < lost < 31 < 31 + 15 <= back < 70


def test_a_level_that_jumps_stays_in_doubt_until_an_operator_accepts_it(tmp_path):
    drill = field_drill(tmp_path, 7, 700, kind=Drill)

    def restart():
        drill.down_s = 60
        drill.daemon.kill()

    drill.run(
        {
            21: lambda: drill.plant.sensors.update(tower=lambda m3: m3 - METRE_M3),
            151: restart,
            301: lambda: drill.plant.set_enabled(False),
            311: lambda: drill.plant.set_enabled(True),
        }
    )
    assert drill.plant.extremes_m3(0, 311 * 60)[1] < 1800
    *alarms, cleared = [r for r in drill.of("alarm") if r.fields["cause"] == "bad_reading"]
    assert [(r.fields["active"], r.fields["onset_s"]) for r in alarms] == [
        (True, alarms[0].time.timestamp())
    ] * 2
    assert int(alarms[0].fields["text"].removesuffix(" cm").split()[-1]) == pytest.approx(
        100, abs=6
    )
    assert 311 <= drill.minute(cleared) <= 313
    (_, _), (lost, _), (back, _) = drill.spells()
    assert lost <= 52 < 311 <= back
    assert_nothing_false_is_learnt(drill)


def test_a_forced_level_is_not_believed(tmp_path):
    drill = field_drill(tmp_path, 1, 700, kind=Drill)
    drill.run({11: lambda: drill.plant.forced.add((Instrument.LEVEL, "tower"))})
    assert drill.raised() == {"bad_reading tower": "has a level that is forced to a value"}
    assert drill.spells() == [(0, True), (42, False)]


def test_a_burst_raises_an_alarm_and_is_not_learnt(tmp_path):
    drill = field_drill(tmp_path, 8, 900, demand_factor=[1, 1, 5, 5, 5, 1, 1, 1]).run()
    drill.assert_plant_was_kept()
    (noticed, _), (over, _) = drill.alarms("burst")
    assert 120 < noticed < 200 < 300 < over < 420
    assert not {2, 3, 4} & drill.learnt().keys()
    assert drill.spells() == [(0, True)]


@pytest.mark.parametrize("edits", [(REMOTE,), ()], ids=["with its tag", "untold"])
def test_a_plc_that_never_goes_remote_is_noticed(tmp_path, edits):
    drill = field_drill(
        tmp_path, 2, 900, *edits, start=EVENING, kind=Drill if edits else DirectDrill
    )
    drill.plant.deaf = True
    drill.run()
    drill.assert_plant_was_kept()
    assert drill.alarms("plc")[0] <= (6, True)
    assert drill.raised()["plc"] == "the PLC does not follow the setpoints"
    assert bool(drill.spells()) != bool(edits)
    assert 1 <= len(drill.of("fallback")) <= 4
    assert drill.alarms("plc")[-1][1]
