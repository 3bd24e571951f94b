"""The planners for one tank: flow allocation, and dynamic programming against brute force."""

import subprocess
import sys
import tracemalloc
from dataclasses import replace
from importlib import import_module
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpcd_models.billing.block import Block
from mpcd_models.billing.charge import Counted
from mpcd_models.billing.meter import Meter
from mpcd_models.billing.peak import Peak
from mpcd_models.billing.tier import Tier
from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate
from mpcd_models.planners import METHODS, planner
from mpcd_models.planners.one_tank import tabulate
from mpcd_models.planners.papers import dp, faa
from mpcd_models.planners.papers.dp import cells
from mpcd_models.plant import DirectZone, Plant, Source, Tank
from mpcd_models.problem import Hold, Past, Rules
from mpcd_models.profile import Profile
from mpcd_models.rules.power_cap import PowerCap
from mpcd_models.rules.reserve import TankLimit
from mpcd_models.rules.source_volume import SourceCap
from sites import daily_demand, kinds, problem, station, with_times

PAPER = station("s", "t", ("A", 40, 4), ("B", 75, 11.25), ("A+B", 100, 22))
HOURLY = Rules(grid_s=3600)
both = pytest.mark.parametrize("method", ["faa", "dp"])

WELLS = Plant((Tank("t", 0, 9),), (PAPER,), (Source("wells"),))


def planned(method, posed):
    return evaluate(posed, planner(method)(posed, lambda: 60.0).schedule)


def flows(posed, outcome):
    run = outcome.trajectory
    return Profile(run.edges_s, run.flow_m3h).mean_over(posed.edges_s).sum(axis=1).tolist()


def small(demand_m3h, prices, initial_m3, *stations, top_m3=100, **more):
    plant = Plant((Tank("t", 0, top_m3),), stations or (PAPER,))
    return problem(plant, demand_m3h, prices, initial_m3, **{"end_m3": np.zeros(1)} | more)


def day(flows_m3h=(120, 150, 250), start_cost=0.0, hours=24, source=None, **more):
    duties = zip(("A", "B", "A+B"), flows_m3h, (30, 40, 69), strict=True)
    works = station("s", "t", *duties, draws_from=source and source.name, start_cost=start_cost)
    plant = Plant((Tank("t", 200, 1800),), (works,), (source,) if source else ())
    prices = np.where(np.arange(hours) % 24 < 6, 0.1, 0.3)
    return problem(plant, daily_demand(hours), prices, 1000, **more)


def test_faa_reproduces_the_papers_example():
    posed = small([60] * 3, [1, 2, 1], 40)
    outcome = planned("faa", posed)
    assert flows(posed, outcome) == [75, 40, 40]  # states 2, 1, 1
    assert outcome.trajectory.volume_m3[1:, 0].tolist() == [55, 35, 15]
    assert outcome.cost == 23.25


def test_states_are_sorted_by_flow_group_and_then_by_power():
    duties = ("A", 250, 110), ("B", 215, 78), ("C", 220, 76), ("A+B", 410, 221), ("B+C", 430, 152)
    table = tabulate(small([0], [1], 0, station("s", "t", *duties)))
    order, groups = faa.sorted_states(table)
    assert table.flow_m3h[order].tolist() == [0, 220, 215, 250, 430, 410]
    assert groups[order].tolist() == [0, 1, 1, 1, 2, 2]


def test_faa_pumps_as_late_as_the_price_allows():
    posed = small([0, 0, 0, 40], [1, 1, 1, 2], 0)
    assert flows(posed, planned("faa", posed)) == [0, 0, 40, 0]


def test_faa_does_not_favour_a_step_for_being_short():
    posed = replace(small([0, 40, 0], [2, 1, 1], 10), edges_s=np.array([0, 300, 3600, 7200, 10800]))
    assert flows(posed, planned("faa", posed)) == [0, 0, 40, 0]


def test_faa_moves_within_a_group_where_the_next_group_would_overflow():
    works = station("s", "t", ("A", 40, 4), ("B", 50, 6), ("A+B", 90, 11))
    posed = small([45], [1], 0, works, top_m3=20)
    assert flows(posed, planned("faa", posed)) == [50]


@both
def test_where_no_move_fits_the_lesser_limit_gives_way(method):
    works = station("s", "t", ("A", 40, 4))
    in_margin = small([10], [1], 18, works, top_m3=50, margin_m3=np.array([10.0]))
    for_the_end = replace(in_margin, end_m3=np.array([18.0]))
    assert kinds(planned(method, in_margin)) == kinds(planned(method, for_the_end)) == set()
    tight = small([10], [1], 15, works, top_m3=20, end_m3=np.array([15.0]), rules=HOURLY)
    assert kinds(planned(method, tight)) == {"tank_end"}
    empty = small([15], [1], 0, works, top_m3=20, rules=HOURLY)
    made = import_module(METHODS[method]).plan(empty, lambda: 60)
    assert kinds(evaluate(empty, made.schedule)) == {"tank_high"}
    # Level control is safer still, since it may stop the pump inside the hour.
    assert kinds(planned(method, empty)) == {"grid"}


@both
def test_demand_beyond_the_pumps_gets_all_of_them(method):
    posed = small([300] * 4, [1] * 4, 50)
    outcome = planned(method, posed)
    assert flows(posed, outcome) == [100] * 4
    assert "tank_low" in kinds(outcome)


HALF_HOURS = np.arange(49) * 1800
RULED = {
    "hold": day(holds=(Hold("B", 0.0, 0, 30000), Hold("A", 1.0, 40000, 50000))),
    "grid": day(rules=Rules(grid_s=3 * 3600)),
    "reserve": day(site_rules=(TankLimit(0, 55000, 70000, min_m3=1100),)),
    "ceiling": day(site_rules=(TankLimit(0, 20000, 20000, max_m3=1100),)),
    "power": day(site_rules=(PowerCap("cap", (0,), 0, 20000, 35),)),
    "most flow": day(source=Source("well", max_flow_m3h=130)),
    "least flow": day(flows_m3h=(60, 150, 250), source=Source("well", min_flow_m3h=50)),
    "rest under way": with_times(day(past=Past(frozenset(), switched_s={"A": -60})), 0, 1800),
    "short last step": with_times(
        replace(day(), edges_s=np.r_[np.arange(24) * 3600, 23 * 3600 + 600]), 1800, 1800
    ),
    "no storage": replace(
        day(),
        plant=replace(
            day().plant,
            stations=(replace(day().plant.stations[0], feeds="village"),),
            direct_zones=(DirectZone("village", "t", 0.5),),
        ),
        initial_m3=np.array([300.0]),
    ),
    "demand inside steps": replace(
        day(), demand_m3h=Profile(HALF_HOURS, np.tile([[700.0], [-500.0]], (24, 1)))
    ),
}


@both
@pytest.mark.parametrize("rule", RULED)
def test_rules_are_kept(method, rule):
    assert planned(method, RULED[rule]).violations == ()


@both
def test_a_cap_gives_way_before_the_tank_runs_dry(method):
    posed = day(site_rules=(PowerCap("cap", (0,), 0, 86400, 1),), end_m3=np.zeros(1))
    assert kinds(planned(method, posed)) == {"power"}


@both
def test_pumps_stay_as_they_are_until_the_next_point_of_the_grid(method):
    posed = day(rules=Rules(grid_s=7200), past=Past(frozenset("B"), grid_lag_s=3600))
    assert planned(method, posed).schedule.at(0) == {"A": 0, "B": 1}


@both
def test_what_costs_money_is_spared(method):
    plain, dear = (planned(method, day(start_cost=cost, hours=48)) for cost in (0, 20))
    assert sum(dear.starts.values()) < sum(plain.starts.values())
    block = Block("above", Profile(np.array([0, 86400]), np.array([[5.0]])), above_kw=45)
    assert planned(method, day()).peak_kw == 69
    assert planned(method, day(meters=(Meter("m", (0,), blocks=(block,)),))).peak_kw <= 40
    steady = replace(day().plant, tanks=(Tank("t", 200, 1800, flow_weight=1.0),))
    moved = (planned(method, replace(day(), plant=plant)) for plant in (steady, day().plant))
    calm_m3, usual_m3 = (np.abs(np.diff(o.trajectory.volume_m3[:, 0])).sum() for o in moved)
    assert calm_m3 < usual_m3


ALL_DAY = Counted(np.array([0]), np.array([86400]), "2026-01-01", 1.0)


@both
@pytest.mark.parametrize(
    ("posed", "reason"),
    [
        (day(rules=Rules(max_starts=3)), "max_starts"),
        (with_times(day(), 7200, 0), "min_run"),
        (day(meters=(Meter("m", (0,), peaks=(Peak("p", ALL_DAY, 9),)),)), "peak charges"),
        (day(meters=(Meter("m", (0,), tiers=(Tier("t", ALL_DAY, 1, 9),)),)), "blocks of kWh"),
        (replace(day(site_rules=(SourceCap(0, 0, 86400, 9),)), plant=WELLS), "max_daily"),
        (replace(day(), plant=Plant((Tank("t", 0, 9, min_turnover=0.2),), (PAPER,))), "turnover"),
        (day(source=Source("well", max_change_m3h=9)), "max_change"),
        (replace(day(), plant=Plant((Tank("t", 0, 1), Tank("u", 0, 1)), (PAPER,))), "has 2"),
        (small([0], [1], 0, *(station(p, "t", (p, 1, 1)) for p in "ABCDEFGHI")), "has 512"),
    ],
)
def test_what_cannot_be_planned_is_declined_by_name(method, posed, reason):
    with pytest.raises(InputError, match=reason):
        planned(method, posed)


@both
def test_with_no_time_left_there_is_still_a_plan(method):
    made = planner(method)(day(), lambda: 0.0)
    assert (made.planner, made.gap, made.bound) == ("level", None, None)


def test_neither_loads_a_solver():
    code = "import sys, mpcd_models.planners.papers.faa, mpcd_models.planners.papers.dp"
    code += "; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pyomo", "highspy"} & set(loaded)


STEPS = 4


def random_problem(seed):
    """Three pumps. No limit is within the evaluator's tolerance of a volume that can be reached."""
    rng = np.random.default_rng(seed)

    def duty(pumps):
        return pumps, 4.0 * rng.integers(2, 9) * len(pumps), float(rng.uniform(2, 20))

    start_costs = rng.choice([0, 2, 15], 2) * (rng.random() < 0.7)
    stations = (
        station("s", "t", duty("A"), duty("A+B"), start_cost=start_costs[0], draws_from="well"),
        station("u", "t", duty("C"), start_cost=start_costs[1]),
    )
    plant = Plant((Tank("t", 9.5, 150.5),), stations, (Source("well", cost_per_m3=0.05),))
    second = 1800 * int(rng.integers(1, 2 * STEPS))
    options = {
        "past": Past(frozenset(rng.choice(["A", "C"], 1).tolist())),
        "holds": (Hold(str(rng.choice(["A", "C"])), float(rng.integers(2)), 3600, 9000),),
        "margin_m3": np.array([12.0]),
        "limit": TankLimit(0, second, second + 1800, 40.5, 120.5),
        "cap": PowerCap("cap", (0, 1), 0, second, 22.0),
    }
    chosen = {key: value for key, value in options.items() if rng.random() < 0.4}
    chosen["site_rules"] = tuple(chosen.pop(key) for key in ("limit", "cap") if key in chosen)
    demand_m3h = 2 * rng.integers(0, 30, STEPS)
    posed = problem(plant, demand_m3h, [0] * STEPS, rng.integers(30, 120), **chosen)
    prices = Profile(posed.edges_s, rng.uniform(-0.5, 2, (STEPS, 2)))
    return replace(posed, prices=prices, rules=HOURLY, end_m3=posed.end_m3 - 10.5)


def brute_force(posed, margin_m3):
    """The least cost of all schedules that keep every limit, seen every half hour."""
    own, other = stations = posed.plant.stations
    pairs = list(product(own.groups[0].states, other.groups[0].states))
    schedules = np.array(list(product(range(len(pairs)), repeat=STEPS))).repeat(2, axis=1)
    on = np.array([[p in a.pumps | b.pumps for p in "ABC"] for a, b in pairs])[schedules]
    m3h = np.array([[state.flow_m3h for state in pair] for pair in pairs])[schedules]
    kw = np.array([[state.power_kw for state in pair] for pair in pairs])[schedules]
    begins_s = np.arange(2 * STEPS) * 1800
    ends_s = begins_s + 1800
    m3 = posed.initial_m3 + (m3h.sum(axis=2) - posed.demand_m3h.at(begins_s).T).cumsum(axis=1) / 2
    broken = m3 < np.where(ends_s == posed.duration_s, posed.end_m3, -np.inf)
    for limit in (TankLimit(0, 0, posed.duration_s, 9.5, 150.5), *posed.rules_of(TankLimit)):
        # The band's margin is kept from the end of the first step, a limit's from its own start.
        during = (ends_s >= (limit.from_s or 3600)) & (ends_s <= limit.until_s)
        broken |= during & ((m3 < limit.min_m3 + margin_m3) | (m3 > limit.max_m3 - margin_m3))
    for hold in posed.holds:
        during = (begins_s >= hold.from_s) & (begins_s < hold.until_s)
        broken |= during & (on[:, :, "ABC".index(hold.link)] != hold.setting)
    for cap in posed.rules_of(PowerCap):
        broken |= (begins_s < cap.until_s) & (kw.sum(axis=2) > cap.max_kw)
    before = np.roll(on, 1, axis=1)
    if posed.past:
        before[:, 0] = [pump in posed.past.running for pump in "ABC"]
    cost = (on & ~before).sum(axis=1) @ [s.start_cost for s in stations for _ in s.pumps]
    cost = cost + ((kw * posed.prices.at(begins_s)).sum(axis=2) + 0.05 * m3h[..., 0]).sum(1) / 2
    return cost[~broken.any(axis=1)].min(initial=np.inf)


@settings(max_examples=60)
@given(st.integers(0, 10**6))
def test_dp_equals_brute_force(seed):
    posed = random_problem(seed)
    least, careful = brute_force(posed, 0), brute_force(posed, posed.margin_m3[0])
    made = dp.plan(posed, lambda: 60.0)
    outcome, greedy = evaluate(posed, made.schedule), planned("faa", posed)
    assert bool(outcome.violations) == (least == np.inf)
    assert made.gap == (0 if careful < np.inf else None)
    if made.gap == 0:
        assert outcome.cost == pytest.approx(careful)
        assert made.bound == (None if posed.past else pytest.approx(least))
    assert "hold" not in kinds(greedy) | kinds(outcome)
    assert greedy.violations or greedy.cost >= least - 1e-6


def test_dp_gives_no_bound_where_pumps_may_switch_inside_a_step():
    made = dp.plan(day(), lambda: 60.0)
    assert (made.gap, made.bound) == (0, None)


def test_the_bound_allows_for_the_evaluators_tolerance():
    posed = small([40.05], [1], 0, rules=HOURLY)
    made = dp.plan(posed, lambda: 60.0)
    assert (evaluate(posed, made.schedule).cost, made.bound) == (11.25, 4)


def test_flows_with_no_common_measure_are_planned_well_but_not_proved():
    # A coarse table cannot aim at a target that the optimum meets with nothing to spare.
    more = {"hours": 72, "rules": HOURLY, "end_m3": np.array([1003.0])}
    odd = day(flows_m3h=(120 + np.pi / 1e4, 150 + np.e / 1e4, 250), **more)
    made = dp.plan(odd, lambda: 60.0)
    outcome = evaluate(odd, made.schedule)
    assert (made.gap, made.bound, outcome.violations) == (None, None, ())
    assert outcome.cost == pytest.approx(planned("dp", day(**more)).cost, rel=0.005)


def test_dp_keeps_within_its_memory(monkeypatch):
    posed = day(flows_m3h=(120.3, 150.7, 250.1), start_cost=1.0, hours=48)
    exact = dp.plan(posed, lambda: 60.0)
    monkeypatch.setattr(cells, "MOST_ENTRIES", 200_000)
    tracemalloc.start()
    coarse = dp.plan(posed, lambda: 60.0)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 1.5 * 8 * 200_000
    assert (exact.gap, coarse.gap) == (0, None)
    best, near = (evaluate(posed, made.schedule) for made in (exact, coarse))
    assert near.violations == ()
    assert best.cost - 1e-6 <= near.cost < 1.01 * best.cost
