"""Levels that someone else has set are theirs, and mpcd never leaves its own behind unsaid."""

import asyncio
import os
import re
import signal
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from audited_plant import FIELD
from drills import Drill
from level_loop import FAST, LEVELS, TAG_EDITS, Loop
from mpcd_adapters.journal import Journal

NO_ENABLE = 'enable = "nsu=urn:test:plc;s=Enable"', ""
DEAR = '"22:00-06:00"', '"04:00-12:00"'
LOW = 'diameter = "20 m"', 'diameter = "20 m"\ninitial_volume = "800 m3"'
"""With `DEAR`, mpcd holds both start levels below the usual ones from the first minute."""
LOWERED = {"P1": (None, 1150), "P2": (None, 1150)}
"""For a leak high in the wall."""


def stop_levels(plant):
    return [levels.stop_m3 for levels in plant.level_plc.levels.values()]


def test_lowered_stop_levels_stay_until_enable_is_turned_off_and_on(tmp_path):
    loop, seen = Loop(tmp_path, 12, FAST, flaws=FIELD), []
    loop.at(0.21, lambda: loop.plant.move_levels(LOWERED))
    loop.at(9.9, lambda: seen.extend([stop_levels(loop.plant), loop.alarms()]))
    loop.at(10.01, lambda: loop.plant.set_enabled(False))
    loop.at(10.1, lambda: loop.plant.set_enabled(True))
    loop.run()
    assert seen[0] == [1150, 1150] and loop.plant.extremes_m3(0, 10 * 3600)[1] < 1155
    assert "someone else has set the levels of P1, P2" in seen[1]["suspended"]
    assert "a stop level of 3.66 m" in seen[1]["level_setpoints P1"]
    assert not [write for write in loop.writes if 0.21 < write[0] < 10.1 and write[3]]
    assert loop.spells() == [(0, True), (0.2, False), (10.1, True)] and loop.alarms() == {}


def test_a_change_just_after_enable_is_turned_off_survives_the_hand_back(tmp_path):
    loop = Loop(tmp_path, 1, FAST, DEAR, LOW)
    loop.at(0.5 + 10 / 3600, lambda: loop.plant.set_enabled(False))
    loop.at(0.5 + 30 / 3600, lambda: loop.plant.move_levels({"P1": (None, 900)}))
    loop.run()
    # The start level was mpcd's, and goes as near to the usual one as the new stop level allows.
    assert loop.plant.level_plc.levels == {"P1": (820, 900), "P2": (700, 1300)}


def test_a_change_since_the_last_reading_survives_a_stop(tmp_path):
    loop = Loop(tmp_path, 1, FAST).run()
    assert not loop.at_usual_levels
    loop.plant.move_levels(LOWERED)
    asyncio.run(loop.controller.stop())
    assert stop_levels(loop.plant) == [1150, 1150]


def test_one_level_set_to_its_usual_value_is_an_operators_doing_too(tmp_path):
    loop, before = Loop(tmp_path, 1, FAST, DEAR, LOW), {}
    loop.at(0.5, lambda: before.update(loop.plant.level_plc.levels))
    loop.at(0.505, lambda: loop.plant.move_levels({"P1": (1100, None)}))
    loop.run()
    assert before["P1"].start_m3 < 1000 and before["P2"].start_m3 < 690
    assert loop.at_usual_levels and loop.spells()[-1] == (0.5, False)


def test_a_restart_of_the_daemon_does_not_end_the_hand_back(tmp_path):
    loop = Loop(tmp_path, 1, FAST)
    loop.at(0.21, lambda: loop.plant.move_levels({"P1": (None, 1150)}))
    loop.at(0.5, lambda: loop.plant.move_levels({"P1": (1100, 1650)}))
    loop.run().restarted(until=2).run()
    assert loop.at_usual_levels and loop.spells() == [(0, True), (0.2, False)]
    assert list(loop.alarms()) == ["suspended"]


def test_a_plc_that_restarts_with_its_usual_levels_is_steered_on(tmp_path):
    loop = Loop(tmp_path, 20, FAST)
    for hour in (3.5, 9.5, 12.5, 18.5):
        loop.at(hour + 0.001, loop.plant.restart_plc)
    loop.run()
    assert (loop.spells(), loop.of("alarm")) == ([(0, True)], [])
    assert not loop.at_usual_levels


@pytest.mark.parametrize("mode", ["control", "advisory"])
def test_levels_left_by_a_daemon_whose_journal_is_lost_raise_an_alarm(tmp_path, mode):
    loop = Loop(tmp_path, 1, FAST).run()
    left, loop.journal = dict(loop.plant.level_plc.levels), Journal()
    loop.site = loop.site.with_control(mode=mode)
    loop.restarted(until=2).run()
    assert loop.plant.level_plc.levels == left and loop.spells() == []
    assert any("mpcd has no record of setting" in text for text in loop.alarms().values())


def test_levels_in_a_journal_of_the_released_form_are_restored(tmp_path):
    loop = Loop(tmp_path, 1, FAST).run()
    records, loop.journal = loop.journal.latest("level_setpoints"), Journal()
    keys = "start_m3", "stop_m3", "restored"
    loop.journal.add(replace(r, fields={key: r.fields[key] for key in keys}) for r in records)
    loop.site = loop.site.with_control(mode="advisory")
    assert not loop.at_usual_levels
    assert loop.restarted(until=1.1).run().at_usual_levels and loop.alarms() == {}


@settings(max_examples=8, derandomize=True, deadline=None)
@given(
    second=st.integers(1, 3000),
    pump=st.sampled_from(["P1", "P2"]),
    levels=st.sampled_from([(433, None), (None, 1211), (555, 999)]),
    crash=st.booleans(),
)
def test_whenever_a_level_is_set_it_stays(tmp_path_factory, second, pump, levels, crash):
    loop = Loop(tmp_path_factory.mktemp("site"), 1, FAST, DEAR, LOW)
    loop.at(second / 3600, lambda: loop.plant.move_levels({pump: levels}))
    if crash:
        loop.at((second + 0.5) / 3600, lambda: loop.restarted(until=1))
    asyncio.run(loop.run().controller.stop())
    for wanted, held in zip(levels, loop.plant.level_plc.levels[pump], strict=True):
        assert wanted in (None, held)
    for start_m3, stop_m3 in loop.plant.level_plc.levels.values():
        assert stop_m3 - start_m3 >= 80 - 1e-6


def level_drill(folder, hours, *edits):
    """Power is dear, so the daemon holds the start levels far below the usual ones."""
    return Drill(folder, hours, ('"380 m3"', '"650 m3"'), *TAG_EDITS, *edits, more=LEVELS)


def test_over_opc_ua_without_an_enable_tag_a_reload_does_not_undo_a_change(tmp_path):
    drill = level_drill(tmp_path, 2, NO_ENABLE)

    async def reload():
        os.kill(drill.daemon.pid, signal.SIGHUP)
        await asyncio.sleep(1)

    drill.run({31: lambda: drill.plant.move_levels(LOWERED), 91: reload})
    assert "reloaded" in drill.log and drill.spells() == [(0, True), (32, False)]
    assert stop_levels(drill.plant) == [1150, 1150] and drill.plant.extremes_m3()[1] < 1155
    assert "until mpcd is reloaded" in drill.raised()["suspended"]


def drop_p2(drill):
    text = drill.site.path.read_text().partition("[level_setpoints.P2]")[0]
    kept = (line for line in text.splitlines() if '"P2"' not in line and "s=P2." not in line)
    drill.site.path.write_text("\n".join(kept))


@pytest.mark.parametrize("how", ["kill", "reload while writes fail"])
def test_a_pump_that_leaves_the_site_file_gets_its_usual_levels_back(tmp_path, how):
    drill, seen = level_drill(tmp_path, 2), []

    async def drop():
        seen.append(drill.plant.level_plc.levels["P2"])
        drop_p2(drill)
        drill.down_s, drill.refused = (60, set()) if how == "kill" else (0, {"P2.Lo", "P2.Hi"})
        os.kill(drill.daemon.pid, signal.SIGKILL if how == "kill" else signal.SIGHUP)
        await asyncio.sleep(1)

    def mend():
        drill.refused = set()

    drill.run({31: drop, 81: mend})
    assert seen[0].start_m3 < 600
    assert drill.plant.level_plc.levels["P2"] == pytest.approx((700, 1300))
    alarms = [r for r in drill.of("alarm") if r.name == "level_setpoints P2"]
    ends = [drill.minute(r) for r in alarms if not r.fields["active"]]
    assert bool(alarms) == (how != "kill") and (not alarms or 81 <= ends[-1] <= 84)


def test_an_operators_level_on_a_pump_that_has_left_the_site_file_stays(tmp_path):
    drill = level_drill(tmp_path, 1)

    def drop():
        drop_p2(drill)
        drill.down_s = 60
        drill.daemon.kill()
        drill.plant.move_levels({"P2": (None, 650)})

    drill.run({31: drop})
    assert drill.plant.level_plc.levels["P2"].stop_m3 == 650
    assert "set ns=2;s=P2.Lo by hand" in drill.raised()["level_setpoints P2"]


@pytest.mark.parametrize("how", ["clamps", "rejects"])
def test_a_level_that_the_plc_does_not_take_is_named_and_ends_in_a_lasting_hand_back(tmp_path, how):
    quick = "[opcua]\n", '[opcua]\nread_back = "1 s"\n'
    drill = level_drill(tmp_path, 5, quick)
    move = drill.plant.move_levels
    if how == "clamps":
        drill.plant.move_levels = lambda moves: move(
            {pump: (start and max(start, 600), stop) for pump, (start, stop) in moves.items()}
        )
    else:
        drill.refused = {"P1.Lo", "P2.Lo"}
    (low_m3,), (high_m3,) = drill.run().plant.extremes_m3()
    assert 200 < low_m3 < high_m3 < 1800
    words = {"clamps": "turns a start level of .* into 191 cm", "rejects": "rejects a start .*Bad"}
    assert re.search(words[how], drill.raised()["level_setpoints P1"])
    assert "not good" not in drill.log and "3 times in a day" in drill.raised()["suspended"]
    assert drill.plant.level_plc.levels["P1"] == pytest.approx((1100, 1650))
