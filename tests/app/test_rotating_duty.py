"""Steering a duty and an assist whose pumps the PLC chooses, judged by the plant's true state."""

from collections import Counter

import pytest

import mpcd
from audited_plant import FIELD
from drills import Drill
from level_loop import FAST, LEVELS, Loop
from sites import SITE, daily_demand, site, write_demand, write_site

STAGES = """
[level_setpoints.duty]
pumps = ["P1", "P2"]
usual = ["1100 m3", "1650 m3"]
start = ["240 m3", "1680 m3"]
stop = ["320 m3", "1760 m3"]

[level_setpoints.assist]
pumps = ["P1", "P2"]
usual = ["700 m3", "1300 m3"]
start = ["240 m3", "1680 m3"]
stop = ["320 m3", "1760 m3"]
"""
STAGE_TAGS = """
[opcua.stages]
duty = { start_level = "ns=2;s=Duty.Lo", stop_level = "ns=2;s=Duty.Hi" }
assist = { start_level = "ns=2;s=Assist.Lo", stop_level = "ns=2;s=Assist.Hi" }
"""
EVERY_2_MIN = "[control]", '[control]\nsample = "2 min"'
THREE = ",".join(f'{{name="P{i}",flow="130 m3/h",power="35 kW"}}' for i in "123")
STANDBY = (
    SITE[SITE.index("states = [") : SITE.index("[tariffs")],
    f"pumps = [{THREE}]\n",
)


def test_level_setpoints_and_stages_cost_about_what_direct_commands_do(tmp_path):
    alike = '"150 m3/h", power = "40 kW"', '"120 m3/h", power = "30 kW"'
    control = '[control]\nsupply_for = "0 h"\nforecast = "ndf"\nmethod = "dp"\nsample = "2 min"'
    # The limits on the setpoints leave 40 m3 at either end of this small tank unused.
    as_narrow = SITE.replace('"200 m3"', '"240 m3"').replace('"1800 m3"', '"1760 m3"')
    demand, costs = write_demand(tmp_path, daily_demand(9 * 24)), []
    for text in (as_narrow, SITE + LEVELS, SITE + STAGES):
        path = write_site(tmp_path, alike, ("[control]", control), text=text)
        result = mpcd.replay(path, demand=demand, start="2026-01-12T00:00", hours=48)
        assert (result.violations, result.hand_backs) == ([], 0)
        costs.append(result.cost + result.refill_cost)
    assert max(costs) < 1.02 * costs[0] and min(result.starts.values()) >= 1


@pytest.mark.parametrize("standby", [False, True])
def test_unlike_pumps_take_turns_with_no_alarm_and_no_short_run(tmp_path, standby):
    levels = STAGES.replace('"P2"]', '"P2", "P3"]') if standby else STAGES
    edits, hours = ((STANDBY, FAST), 48) if standby else ((), 24)
    loop = Loop(tmp_path, hours, EVERY_2_MIN, *edits, flaws=FIELD, levels=levels).run()
    (low_m3,), (high_m3,) = loop.plant.extremes_m3()
    assert low_m3 > 200 and high_m3 < 1800
    assert (loop.plant.forbidden, loop.of("fallback"), loop.of("alarm")) == ([], [], [])
    starts = Counter(pump for _, pump, on in loop.plant.switches if on)
    assert len(starts) == 2 + standby and starts.total() < hours / 3.6


def test_a_pump_that_trips_is_made_up_for_by_the_other(tmp_path):
    loop = Loop(tmp_path, 24, FAST, EVERY_2_MIN, levels=STAGES)
    loop.at(2, lambda: loop.plant.hold("P1", 0, "is tripped"))
    loop.run()
    assert loop.plant.extremes_m3()[0][0] > 200 and loop.spells() == [(0, True)]
    assert list(loop.alarms().values()) == ["is tripped"]


def test_a_pump_that_is_only_said_to_be_out_causes_no_short_cycles(tmp_path):
    out = '[[maintenance]]\npumps = ["P1"]\nfrom = 2026-01-05T00:00:00\nuntil = 2026-01-07T00:00:00'
    loop = Loop(tmp_path, 24, FAST, EVERY_2_MIN, levels=STAGES + out).run()
    assert loop.plant.extremes_m3()[0][0] > 200 and len(loop.plant.switches) < 10


def test_the_daemon_steers_the_stages_over_opc_ua_and_restores_them(tmp_path):
    no_commands = [(f', command = "nsu=urn:test:plc;s={p}.Run"', "") for p in ("P1", "P2")]
    no_beat = 'heartbeat = "nsu=urn:test:plc;s=Beat"', ""
    edits = ('"380 m3"', '"720 m3"'), no_beat, *no_commands
    drill = Drill(tmp_path, 6, *edits, more=STAGES + STAGE_TAGS).run()
    drill.assert_plant_was_kept()
    assert drill.spells() == [(0, True)] and drill.raised() == {}
    assert {setting for _, setting in drill.writes("P1") + drill.writes("P2")} == {0, 1}
    assert drill.plant.level_plc.levels["duty"] == pytest.approx((1100, 1650))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('assist]\npumps = ["P1", "P2"]', "P2]", "shares P2 with duty"),
        ('duty]\npumps = ["P1", "P2"]', 'duty]\npumps = ["P1", "P9"]', "duty.pumps"),
        ("assist]", "P1]", "is for a stage"),
    ],
)
def test_stages_that_do_not_fit_the_pumps_are_refused(tmp_path, old, new, words):
    with pytest.raises(mpcd.InputError, match=words):
        site(tmp_path, (old, new), text=SITE + STAGES)
