"""Control through the PLC's own start and stop levels, judged by the plant's true state."""

import asyncio
from contextlib import closing

import pytest

from audited_plant import Imperfections
from drills import Drill
from level_loop import CONTROL, FAST, HOUR, LEVELS, TAG_EDITS, Loop
from mpcd.service.check import check
from mpcd.simulation.server import plant_server
from mpcd_models.errors import InputError
from servers import free_port
from sites import MONDAY, SITE, TAGS, daily_demand, site

NO_RESERVE = "[control]", '[control]\nsupply_for = "0 h"'


def test_whenever_mpcd_dies_the_levels_that_it_leaves_keep_the_tank_for_a_week(tmp_path):
    loop = Loop(tmp_path, 30, flaws=Imperfections(level_noise_m=0.005, lag_s=30)).run()
    (low_m3,), (high_m3,) = loop.plant.extremes_m3()
    assert 550 < low_m3 < 700 and 1550 < high_m3 < 1800
    assert (loop.plant.forbidden, loop.of("fallback"), loop.of("alarm")) == ([], [], [])
    assert 20 < len(loop.left) < 120
    station, demand_m3h = loop.site.plant.stations[0], daily_demand(24)
    for second, volume_m3, plc in loop.left:
        for start_m3, stop_m3 in plc.levels.values():
            assert 240 <= start_m3 <= 1680 and 320 <= stop_m3 <= 1760
            assert stop_m3 - start_m3 >= 80 - 1e-6
        for then_s in range(second, second + 7 * 86400, 480):
            on = {pump for pump, setting in plc.scan({"tower": volume_m3}, {}).items() if setting}
            volume_m3 += (station.state_of(on).flow_m3h - demand_m3h[then_s // 3600 % 24]) / 7.5
            # The four hours of highest demand draw 590 m3, and this scan is 8 min long.
            assert 500 < volume_m3 < 1800


def test_the_usual_levels_return_on_a_hand_back_and_are_then_the_operators(tmp_path):
    loop, seen = Loop(tmp_path, 2, FAST), []
    loop.at(0.9, lambda: seen.append(loop.at_usual_levels))
    loop.at(1.01, lambda: loop.plant.set_enabled(False))
    loop.at(1.1, lambda: seen.append(loop.at_usual_levels))
    loop.at(1.2, lambda: loop.plant.move_levels({"P1": (1200, None)}))
    loop.run()
    assert seen == [False, True] and loop.plant.level_plc.levels["P1"] == (1200, 1650)


def test_levels_that_cannot_be_restored_raise_an_alarm_and_follow_later(tmp_path):
    loop = Loop(tmp_path, 2, FAST)
    loop.at(0.5, lambda: (setattr(loop, "refusing", True), loop.plant.set_enabled(False)))
    loop.at(1.5, lambda: setattr(loop, "refusing", False))
    loop.run()
    alarms = [
        r.fields["active"] for r in loop.of("alarm") if r.fields["cause"] == "level_setpoints"
    ]
    assert (alarms[0], alarms[-1]) == (True, False) and loop.at_usual_levels


def test_a_successor_restores_what_a_dead_daemon_left_even_in_advisory_mode(tmp_path):
    loop = Loop(tmp_path, 1, FAST).run()
    assert not loop.at_usual_levels
    loop.site = loop.site.with_control(mode="advisory")
    assert loop.restarted(until=1.1).run().at_usual_levels


def test_a_switch_by_the_plc_itself_is_no_fault(tmp_path):
    """A dip of the level, too short for mpcd to see, starts P2 in the dear hours."""
    loop = Loop(tmp_path, 14, FAST, NO_RESERVE)
    loop.at(13.3, lambda: loop.plant.level_plc._called.add("P2"))
    loop.run()
    on = [
        r.fields["setting"]
        for r in loop.of("pump")
        if r.name == "P2" and r.time > MONDAY + 13 * HOUR
    ]
    assert 10 <= sum(on) <= 13
    assert (loop.of("fallback"), loop.of("alarm")) == ([], [])


def test_the_daemon_steers_over_opc_ua_and_restores_the_levels_when_it_stops(tmp_path):
    # Below both usual start levels, the PLC's own first scan would start both pumps at once.
    drill = Drill(tmp_path, 6, ('"380 m3"', '"720 m3"'), *TAG_EDITS, more=LEVELS).run()
    drill.assert_plant_was_kept()
    assert drill.spells() == [(0, True)] and drill.raised() == {}
    assert {setting for _, setting in drill.writes("P1") + drill.writes("P2")} == {0, 1}
    assert drill.plant.level_plc.levels["P1"] == pytest.approx((1100, 1650))


def test_check_compares_the_plcs_levels_with_the_usual_ones(tmp_path):
    loop, port = Loop(tmp_path, 1), free_port()
    loaded = site(tmp_path, CONTROL, ("4840", str(port)), *TAG_EDITS, text=SITE + LEVELS + TAGS)
    loop.plant.move_levels({"P2": (None, 1500)})

    async def checked():
        async with plant_server(loaded, loop.plant, loaded.opcua.endpoint):
            return await asyncio.to_thread(check, loaded)

    with closing(loop.plant):
        (failed,) = (finding for finding in asyncio.run(checked()) if not finding.ok)
    assert failed.subject == "opcua.pumps.P2.stop_level" and "usual has 414 cm" in failed.detail


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"240 m3"', '"200 m3"', "P1.start: give the lowest and the highest, inside tower's band"),
        ('"320 m3"', '"250 m3"', "P1.stop: must be above start"),
        ('"700 m3"', '"220 m3"', "P2.usual: its start level must lie within"),
        ('"{pump}"]', "P1]", "P2.start: missing"),
        ('flow = "120', 'speed = "90%", flow = "120', "cannot steer a drive's speed"),
    ],
)
def test_limits_that_would_not_be_safe_are_refused(tmp_path, old, new, words):
    with pytest.raises(InputError, match=words):
        site(tmp_path, (old, new), text=SITE + LEVELS)
