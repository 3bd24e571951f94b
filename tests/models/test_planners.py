from dataclasses import replace
from itertools import product
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpcd_models.calendar import Calendar
from mpcd_models.evaluate import evaluate
from mpcd_models.meter import Basis, Span, meter_under
from mpcd_models.planners import level_control, milp
from mpcd_models.plant import DirectZone, Plant, Source, Tank
from mpcd_models.problem import Hold, Past, PowerCap, Rules, SourceCap, TankLimit
from mpcd_models.profile import Profile
from mpcd_models.tariff import EnergyRate, PeakRate, Tariff
from mpcd_models.windows import Window
from sites import ONE_PUMP, daily_demand, hourly, problem, station, with_times


def planned(posed, seconds=60):
    return evaluate(posed, milp.plan(posed, lambda: seconds).schedule)


def random_problem(seed, steps=4):
    random = np.random.default_rng(seed)
    start_cost = random.choice([0, 3])
    well = station(
        "well", "low", ("A", 45, 4), ("A+B", 70, 9), draws_from="s", start_cost=start_cost
    )
    lift = station("lift", "high", ("C", random.uniform(15, 30), 3), draws_from="low")
    plant = Plant(
        (Tank("low", 10, random.uniform(90, 150)), Tank("high", 5, 70)),
        (well, lift),
        (Source("s", random.choice([50, np.inf])),),
    )
    past = Past(frozenset(random.choice(["A", "C"], 1))) if random.random() < 0.5 else None
    rules = Rules(
        max_starts=random.choice([None, 1 if past else 6]), grid_s=random.choice([60, 60, 7200])
    )
    demand, prices = random.uniform(0, [25, 14], (steps, 2)), random.uniform(-0.5, 3, steps)
    return problem(plant, demand, prices, [50, 35], rules=rules, past=past)


def restricted(posed, seed):
    """With least times, a hold, or both."""
    random = np.random.default_rng(seed)
    posed = replace(posed, rules=Rules(), end_m3=posed.end_m3 - 25)
    if seed % 3:
        posed = with_times(posed, *random.choice([0, 4000, 7200, 9000], 2).tolist())
        if posed.past:
            switched_s = {pump: -int(random.integers(8000)) for pump in "AC"}
            posed = replace(posed, past=replace(posed.past, switched_s=switched_s))
    if seed % 3 != 1:
        from_s = int(random.choice([0, 3600, 8000]))
        hold = Hold("ABC"[random.integers(3)], int(random.integers(2)), from_s, from_s + 5000)
        posed = replace(posed, holds=(hold,))
    return posed


@settings(max_examples=15)
@given(st.integers(0, 10_000))
def test_the_milp_equals_brute_force(seed):
    assert_equals_brute_force(random_problem(seed))


@pytest.mark.parametrize("seed", range(9))
def test_the_milp_equals_brute_force_with_holds_and_least_times(seed):
    assert_equals_brute_force(restricted(random_problem(seed), seed))


def under(tariff, posed, stations=(0, 1), basis=Basis.WHOLE):
    span = Span(Calendar(ZoneInfo("UTC")), posed.start, posed.duration_s, basis)
    return replace(posed, meters=(meter_under(tariff, "m", stations, span, 0.9),))


def with_source(posed, **changes):
    sources = (replace(posed.plant.sources[0], **changes),)
    past = posed.past and replace(posed.past, source_m3h={"s": 70})
    return replace(posed, plant=replace(posed.plant, sources=sources), past=past)


def with_direct_zone(posed, share):
    """The lift passes through a zone without storage on its way to the high tank."""
    well, lift = posed.plant.stations
    stations, zones = (well, replace(lift, feeds="town")), (DirectZone("town", "high", share),)
    demand = Profile(posed.edges_s, posed.demand_m3h.values * (posed.demand_m3h.values > [0, 7]))
    return replace(
        posed, plant=replace(posed.plant, stations=stations, direct_zones=zones), demand_m3h=demand
    )


HALF_PAST = (Window(minutes=(30, 135)),)
KINDS = {
    "peak": lambda p, u: under(Tariff(0, peak_rates=(PeakRate("p", u(1, 4)),)), p),
    "peaks in windows, one part paid": lambda p, u: under(
        Tariff(
            0, peak_rates=(PeakRate("a", u(1, 4), HALF_PAST, kva=True), PeakRate("b", 2, above=5))
        ),
        p,
    ),
    "peak of one station": lambda p, u: under(
        Tariff(0, peak_rates=(PeakRate("p", u(1, 4), HALF_PAST),)), p, (0,)
    ),
    "block": lambda p, u: under(
        Tariff(0, energy_rates=(EnergyRate("b", u(1, 4), above_kw=u(1, 6)),)), p
    ),
    "tier": lambda p, u: under(
        Tariff(0, energy_rates=(EnergyRate("t", u(2, 5), HALF_PAST, above_kwh=2),)), p
    ),
    "production cost": lambda p, u: with_source(p, cost_per_m3=u(0.1, 0.5)),
    "least flow": lambda p, u: with_source(
        replace(p, initial_m3=np.array([10.0, 35])), min_flow_m3h=u(1, 45)
    ),
    "change of flow": lambda p, u: with_source(p, max_change_m3h=u(20, 60)),
    "daily volume": lambda p, u: replace(p, source_caps=(SourceCap(0, 1800, 9000, u(20, 90)),)),
    "reserve": lambda p, u: replace(
        p, tank_limits=(TankLimit(0, 5400, int(u(5400, 9000)), u(50, 80)),)
    ),
    "ceiling": lambda p, u: replace(p, tank_limits=(TankLimit(1, 3600, 9000, max_m3=u(30, 45)),)),
    "power cap": lambda p, u: replace(
        p, power_caps=(PowerCap("c", (0, 1), 1000, 9000, u(3.2, 6.8)),)
    ),
    "zone without storage": lambda p, u: with_direct_zone(p, u(0.5, 1)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_milp_equals_brute_force_with_each_charge_and_rule(kind):
    """Sites are drawn until three have been met on which a planner blind to it does worse."""
    mattered = 0
    for seed in range(60):
        plain = replace(random_problem(seed, steps=3), rules=Rules())
        posed = KINDS[kind](plain, np.random.default_rng(seed).uniform)
        blind, aware = evaluate(posed, planned(plain).schedule), planned(posed)
        differs = not aware.violations and (blind.violations or blind.cost > aware.cost + 0.01)
        if differs or not seed:
            assert_equals_brute_force(posed)
        if (mattered := mattered + bool(differs)) == 3:
            break
    assert mattered == 3


def assert_equals_brute_force(posed):
    best, needed_m3 = np.inf, posed.step_demand_m3.sum() + (posed.end_m3 - posed.initial_m3).sum()
    steps = len(posed.step_hours)
    for well, lift in product(product(range(3), repeat=steps), product(range(2), repeat=steps)):
        net_m3 = np.column_stack([np.choose(well, [0, 45, 70]), lift]).sum(axis=0)
        if net_m3[0] < needed_m3 - 0.2:
            continue  # too little water, whatever the order
        schedule = hourly(A=np.greater(well, 0), B=np.greater(well, 1), C=lift)
        if not (outcome := evaluate(posed, schedule)).violations:
            best = min(best, outcome.cost)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(milp, "GAP", 0)
        patch.setattr(milp, "CLOSED_LOOP_GAP", 0)
        outcome = planned(posed)
    assert bool(outcome.violations) == (best == np.inf)
    assert outcome.violations or outcome.cost == pytest.approx(best)


def test_the_rounding_alone_finds_the_optimum_for_one_tank(monkeypatch):
    duties = ("A", 120, 30), ("B", 150, 40), ("A+B", 250, 69)
    plant = Plant((Tank("t", 200, 1200),), (station("s", "t", *duties),))
    posed = problem(plant, daily_demand(24), [0.1] * 6 + [0.3] * 16 + [0.1] * 2, 600)
    monkeypatch.setattr(milp, "GAP", 0)
    optimum = planned(posed)
    monkeypatch.setattr(milp, "SOLVER_SHARE", 0)
    rounded = planned(posed)
    assert (rounded.cost, rounded.violations) == (pytest.approx(optimum.cost), ())


def test_there_is_a_plan_when_demand_exceeds_the_pumps():
    outcome = planned(problem(ONE_PUMP, [70] * 3, [9] * 3, 50))
    assert outcome.trajectory.running.all()
    assert {violation.kind for violation in outcome.violations} == {"tank_low", "tank_end"}


def test_an_empty_tank_outranks_a_source_limit():
    pump = station("s", "t", ("A", 40, 4), draws_from="well")
    plant = Plant((Tank("t", 0, 100),), (pump,), (Source("well", 30),))
    outcome = planned(problem(plant, [30], [1], 10))
    assert [violation.kind for violation in outcome.violations] == ["source_flow"]


def test_the_margin_is_kept_although_it_costs_more():
    posed = problem(ONE_PUMP, [20] * 4, [5, 5, 1, 1], 45)
    assert planned(posed).trajectory.volume_m3.min() == 5
    assert planned(replace(posed, margin_m3=np.array([15]))).trajectory.volume_m3.min() == 25


def test_a_cost_per_start_joins_runs():
    dear = Plant(ONE_PUMP.tanks, (station("s", "t", ("A", 40, 4), start_cost=5),))
    free, joined = (planned(problem(p, [20] * 4, [1, 2, 1, 2], 50)) for p in (ONE_PUMP, dear))
    assert (free.starts, joined.starts) == ({"A": 2}, {"A": 1})


@pytest.mark.parametrize(("seconds", "planner"), [([], "level"), ([60], "milp")])
def test_the_best_schedule_so_far_is_used_when_time_runs_out(seconds, planner):
    posed = problem(ONE_PUMP, [20] * 24, [1] * 24, 50, end_m3=np.zeros(1))
    plan = milp.plan(posed, lambda: seconds.pop() if seconds else 0)
    assert (plan.planner, evaluate(posed, plan.schedule).violations) == (planner, ())


def test_level_control_swings_between_its_triggers_on_the_thriftiest_pump():
    duties = ("A", 60, 9), ("B", 60, 6), ("A+B", 110, 15)
    plant = Plant((Tank("t", 0, 100, triggers_m3=(40, 80)),), (station("s", "t", *duties),))
    posed = problem(plant, [30] * 12, [1] * 12, 50)
    outcome = evaluate(posed, level_control.plan(posed).schedule)
    volume_m3 = outcome.trajectory.volume_m3
    assert (volume_m3.min(), volume_m3.max()) == pytest.approx((40, 80), abs=0.6)
    assert outcome.starts["A"] == 0 < outcome.starts["B"]


def test_level_control_keeps_to_the_source_and_spares_the_suction_tank():
    well = station("well", "low", ("A", 20, 2), ("A+B", 40, 5), draws_from="s")
    lift = station("lift", "high", ("C", 60, 6), draws_from="low")
    plant = Plant((Tank("low", 10, 100), Tank("high", 0, 900)), (well, lift), (Source("s", 25),))
    posed = problem(plant, [[0, 10]] * 12, [1] * 12, [50, 100], end_m3=np.zeros(2))
    outcome = evaluate(posed, level_control.plan(posed).schedule)
    assert outcome.violations == ()
    assert outcome.starts["C"] > 1
