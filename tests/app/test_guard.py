import math
from dataclasses import replace
from itertools import combinations
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpcd.control.guard.moment import Moment
from mpcd.control.guard.review import Guard
from mpcd.control.guard.run_log import RunLog
from mpcd.control.guard.shared_limits import Needs
from mpcd_models.effects import ModelEffects, TableEffects
from mpcd_models.hydraulics.influence import Influence
from mpcd_models.hydraulics.network import Valve
from mpcd_models.plant import DirectZone, Group, Plant, Source, Station, Tank
from mpcd_models.problem import Rules
from mpcd_models.rules.power_cap import PowerCap
from mpcd_models.schedule import running
from sites import station

PUMPS = "ABCDE"
TANKS = Tank("low", 100, 1100), Tank("high", 50, 550)


def guard_for(stations, max_starts=None, valves=(), **more):
    plant = Plant(TANKS, stations, valves=tuple(valve.name for valve in valves), **more)
    site = SimpleNamespace(
        plant=plant,
        control=SimpleNamespace(sample=60, answer_within=120),
        rules=Rules(max_starts=max_starts),
        network=SimpleNamespace(valves=valves),
        effects=TableEffects(plant),
        file=SimpleNamespace(setpoint_limits={}),
    )
    if math.isnan(stations[0].capacity_m3h):
        m3h, fills = 100 * plant.into_zones, plant.into_zones > 0
        influence = Influence(plant.pumps, m3h, m3h, m3h[:, 0], fills.argmax(axis=1), fills)
        site.effects = ModelEffects(plant, influence)
    runs = RunLog()
    runs.see(dict.fromkeys(plant.links, 0.0), 0)
    return Guard(site, runs), runs


def tables(pumps):
    """Any table in which each pump appears."""
    subsets = ["+".join(c) for n in range(len(pumps)) for c in combinations(pumps, n + 1)]
    rows = st.lists(st.sampled_from(subsets), min_size=1, unique=True)
    return rows.filter(lambda rows: set("+".join(rows)) >= set(pumps))


@st.composite
def plants(draw):
    return tuple(
        replace(
            station(
                name,
                feeds,
                *((row, draw(st.integers(10, 300)), 1) for row in draw(tables(pumps))),
                draws_from=suction,
            ),
            min_run_s=draw(st.sampled_from([0, 600, 3600])),
            min_rest_s=draw(st.sampled_from([0, 600, 3600])),
            min_speed=draw(st.sampled_from([1, 0.7])),
        )
        for name, feeds, suction, pumps in (("s", "low", None, "ABC"), ("t", "high", "low", "DE"))
    )


NONSENSE = st.sampled_from([0, 0, 1, 1, 1, 0.3, 0.85, -1, 7, math.nan, math.inf])
FILLS = st.sampled_from([-0.1, 0, 0.5, 0.5, 0.5, 0.5, 1, 1.1]) | st.floats(0, 1)
MOMENTS = st.tuples(
    st.sampled_from([0, 1, 10, 60, 599, 600, 3600, 40000]),
    st.dictionaries(st.sampled_from([*PUMPS, "unknown"]), NONSENSE, min_size=3),
    st.tuples(FILLS, FILLS),
    st.dictionaries(st.sampled_from(PUMPS), st.sampled_from([0.0, 1.0]), max_size=1),
)


@settings(max_examples=300)
@given(
    plants(),
    st.sampled_from([None, 0, 1, 3]),
    st.sampled_from([0, 10]),
    st.lists(MOMENTS, min_size=6, max_size=14),
)
def test_whatever_is_planned_nothing_passes_that_breaks_a_rule(stations, most, stagger_s, moments):
    guard, runs = guard_for(stations, most)
    now_s, present, switches = 0, dict.fromkeys(PUMPS, 0.0), []
    for pause_s, wanted, fills, by_hand in moments:
        now_s += pause_s
        switches += [(now_s, p, s > 0) for p, s in by_hand.items() if (s > 0) != (present[p] > 0)]
        present |= by_hand
        runs.see(present, now_s)
        fill = dict(zip(("low", "high"), fills, strict=True))
        volume_m3 = {tank.name: tank.min_m3 + fill[tank.name] * tank.band_m3 for tank in TANKS}
        passed = guard.review(wanted, Moment(now_s, present, volume_m3, set(by_hand)), stagger_s)

        assert passed.settings.keys() == set(PUMPS) - by_hand.keys()
        after = present | passed.settings
        was, on = running(present), running(after)
        if on - was:
            assert all(now_s - s >= stagger_s for s, _, started in switches if started)
            assert on - was <= {pump for pump, setting in wanted.items() if setting > 0}
        if stagger_s:
            assert sum(bool((on - was) & set(s.pumps)) for s in stations) <= 1
        for one in stations:
            own = set(one.pumps)
            commanded = on & own - by_hand.keys()
            assert not commanded or one.allows(on)
            assert not commanded or (fill[one.feeds] < 1 and fill.get(one.draws_from, 1) > 0)
            assert all(one.min_speed <= after[pump] <= 1 for pump in commanded)
            if stagger_s and (started := (on - was) & own):
                fewer = (c for n in range(1, len(started)) for c in combinations(started, n))
                assert not any(one.allows((on & was) | set(c)) for c in fewer)
            forced = fill[one.feeds] > 0.9 or fill.get(one.draws_from, 1) < 0.1
            for pump in (on ^ was) & own:
                history = [(s, started) for s, p, started in switches if p == pump]
                age_s = now_s - history[-1][0] if history else math.inf
                if pump in on:
                    assert age_s >= one.min_rest_s
                    today = [s for s, started in history if started and s > now_s - 86400]
                    assert most is None or len(today) < most
                else:
                    assert age_s >= one.min_run_s or forced or not one.allows(was)
        switches += [(now_s, pump, pump in on) for pump in on ^ was]
        present = after
        runs.see(present, now_s)


@given(plants(), st.data())
def test_a_lawful_plan_gets_through(stations, data):
    guard, runs = guard_for(stations)
    states = [data.draw(st.sampled_from(s.groups[0].states)).pumps for s in stations]
    wanted = {pump: float(any(pump in state for state in states)) for pump in PUMPS}
    present = dict.fromkeys(PUMPS, 0.0)
    for now_s in range(0, 10 * len(PUMPS), 10):
        verdict = guard.review(wanted, Moment(now_s, present, {"low": 600, "high": 300}, set()), 10)
        runs.see(present := verdict.settings, now_s)
    assert (present, verdict.objections) == (wanted, {})


def test_a_pump_runs_on_while_its_relief_rests():
    duty = replace(station("s", "low", ("A", 100, 1), ("B", 110, 1)), min_rest_s=600)
    guard, runs = guard_for((duty,))
    runs.see({"B": 1}, 0)
    runs.see(present := {"A": 1.0, "B": 0.0}, 100)
    verdict = guard.review(
        {"A": 0, "B": 1}, Moment(200, present, {"low": 600, "high": 0}, set()), 0
    )
    assert verdict.settings == present
    assert {(o.rule, o.until_s) for o in verdict.objections.values()} == {("min_rest", 700)}


@pytest.mark.parametrize(("volume_m3", "on"), [(600, 1), (1100, 0)])
def test_a_bypass_goes_with_what_its_pump_really_does(volume_m3, on):
    guard, _ = guard_for((station("s", "low", ("A", 100, 1)),), valves=(Valve("V", "A", False),))
    moment = Moment(0, {"A": 0, "V": 1}, {"low": volume_m3, "high": 0}, set())
    assert guard.review({"A": 1, "V": 0}, moment, 0).settings == {"A": on, "V": 1 - on}


@st.composite
def chains(draw):
    """A well fills the low tank, which is lifted to a village, and from there to the high tank."""
    duty = st.integers(10, 300)
    return tuple(
        replace(
            station(
                name,
                feeds,
                *((row, draw(duty), draw(duty)) for row in draw(tables(pumps))),
                draws_from=suction,
            ),
            min_run_s=draw(st.sampled_from([0, 600])),
            min_rest_s=draw(st.sampled_from([0, 600])),
        )
        for name, feeds, suction, pumps in (
            ("s", "low", "well", "AB"),
            ("t", "village", "low", "CD"),
            ("u", "high", "village", "E"),
        )
    )


@settings(max_examples=200)
@given(
    chains(),
    st.tuples(*[st.integers(0, 400)] * 2, st.sampled_from([0, 20, 100])),
    st.sampled_from([set(), {"low"}, {"high"}]),
    st.sampled_from([0, 10]),
    st.lists(MOMENTS, min_size=4, max_size=8),
)
def test_supply_and_ceilings_hold_or_the_guard_says_so(stations, sizes, dry, stagger_s, moments):
    cap_kw, well_m3h, need_m3h = sizes
    village = DirectZone("village", "low", 0.5)
    guard, runs = guard_for(
        stations, 2, sources=(Source("well", well_m3h),), direct_zones=(village,)
    )
    rules = [PowerCap("site", (0, 1, 2), 0, 1, cap_kw)], Needs([need_m3h], dry)
    well, lift, onward = stations

    def supplied(on):
        return lift.state_of(on).flow_m3h - onward.state_of(on).flow_m3h >= need_m3h

    now_s, present = 0, dict.fromkeys(PUMPS, 0.0)
    for pause_s, wanted, fills, by_hand in moments:
        now_s += pause_s
        runs.see(present := present | by_hand, now_s)
        fill = dict(zip(("low", "high"), fills, strict=True))
        volume_m3 = {tank.name: tank.min_m3 + fill[tank.name] * tank.band_m3 for tank in TANKS}
        moment = Moment(now_s, present, volume_m3, set(by_hand), set(), *rules)
        passed = guard.review(wanted, moment, stagger_s)
        was, on = running(present), running(present | passed.settings)
        asked = {pump for pump, setting in wanted.items() if 0 < setting < math.inf}
        assert on - was <= asked
        assert all(s.allows(on) or not on & set(s.pumps) - by_hand.keys() for s in stations)

        assert passed.unsupplied == ([] if supplied(on) else ["village"])
        if passed.unsupplied and not by_hand and fill["low"] > 0.1:
            lifts = (s.pumps for s in lift.groups[0].states if s.pumps <= was | asked)
            assert not any(map(supplied, lifts))

        above = {
            "site": stations * (sum(s.state_of(on).power_kw for s in stations) > cap_kw),
            "source well": (well,) * (well.state_of(on).flow_m3h > well_m3h),
        }
        assert passed.exceeded.keys() == {name for name, own in above.items() if own}
        for one in above["site"] + above["source well"]:
            tank, own = "high" if one is onward else "low", on & set(one.pumps)
            if own and not own & by_hand.keys() and tank not in dry and fill[tank] > 0.36:
                assert one is lift and not supplied(on - own)
        runs.see(present := present | passed.settings, now_s)


def test_a_cap_withholds_a_start_and_gives_way_to_a_low_tank():
    stations = station("s", "low", ("A", 100, 30)), station("t", "high", ("B", 200, 40))
    guard, _ = guard_for(stations)
    caps, present, seen = [PowerCap("meter m", (0, 1), 0, 1, 60)], {"A": 1, "B": 0}, []
    for fill in (0.3, 0.2, 0.3, 0.4):
        moment = Moment(0, present, {"low": 600, "high": 50 + 500 * fill}, set(), set(), caps)
        verdict = guard.review({"A": 1, "B": 1}, moment, 0)
        seen.append("".join(sorted(running(present := verdict.settings))))
        assert {o.rule for o in verdict.objections.values()} == {"power_cap"}
    assert seen == ["A", "B", "B", "B"]
    both_low = Moment(0, present, {"low": 200, "high": 100}, set(), set(), caps)
    assert guard.review({"A": 1, "B": 1}, both_low, 0).exceeded == {
        "meter m": "is above its limit of 60 kW: high, low could run dry otherwise"
    }


@pytest.mark.parametrize(("kw", "on"), [(30, 1), (31, 0)])
def test_a_models_pump_counts_with_the_least_power_seen(kw, on):
    guard, _ = guard_for([Station(p, None, "low", (Group.of_unknown_duty(p),)) for p in "AB"])
    rules = [PowerCap("meter m", (0, 1), 0, 1, 60)], Needs(least_kw={"A": 30, "B": kw})
    moment = Moment(0, {"A": 1, "B": 0}, {"low": 600, "high": 300}, set(), set(), *rules)
    assert guard.review({"A": 1, "B": 1}, moment, 0).settings == {"A": 1, "B": on}


@pytest.mark.parametrize(("feeds", "on"), [("high", 0), ("low", 1)])
def test_a_models_pump_that_fills_no_tank_does_not_wait_for_a_peak(feeds, on):
    held = Station("A", None, "low", (Group.of_unknown_duty("A"),), min_run_s=600)
    guard, runs = guard_for([held, Station("B", "low", feeds, (Group.of_unknown_duty("B"),))])
    runs.see(present := {"A": 1, "B": 0}, 10)
    rules = {
        "needs": Needs(least_kw={"A": 30, "B": 30}),
        "paid_caps": [PowerCap("m", (0, 1), 0, 1, 30)],
    }
    moment = Moment(20, present, {"low": 600, "high": 300}, set(), **rules)
    assert guard.review({"A": 0, "B": 1}, moment, 0).settings == {"A": 1, "B": on}
