"""The week-long LPs, their bound, and the schedules that are made from them."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import sites
from mpcd_models.billing.block import Block
from mpcd_models.billing.charge import Counted
from mpcd_models.billing.fixed import Fixed
from mpcd_models.billing.meter import Meter
from mpcd_models.billing.peak import Peak
from mpcd_models.billing.tier import Tier
from mpcd_models.evaluate import evaluate
from mpcd_models.planners import planner
from mpcd_models.planners.linear import model
from mpcd_models.planners.linear.plant import MOST_STATES
from mpcd_models.planners.tables.bound import bound
from mpcd_models.planners.tables.plant import by_tank
from mpcd_models.planners.tables.states import state_tables
from mpcd_models.plant import IDLE, DirectZone, Group, Plant, Source, State, Station, Tank
from mpcd_models.problem import Effort, Hold, Past, Rules
from mpcd_models.profile import Profile
from mpcd_models.rules.power_cap import PowerCap
from mpcd_models.rules.reserve import TankLimit
from mpcd_models.rules.source_volume import SourceCap
from mpcd_models.schedule import Schedule
from table_problems import KINDS, random_problem

HOUR = 3600


def ample():
    return 60.0


def pumps(name, origin, feeds, *duties):
    states = (State(frozenset([f"{name}{n}"]), *duty) for n, duty in enumerate(duties))
    return Station(name, origin, feeds, tuple(Group((IDLE, state)) for state in states))


def counted(from_s, until_s, interval_s=900):
    begins_s = np.arange(from_s, until_s, interval_s)
    return Counted(begins_s, begins_s + interval_s, "2026-01-01", 1.0)


def tiny(seed):
    """One hour in two steps, to be switched every quarter of an hour."""
    random = np.random.default_rng(seed)
    works = sites.station("s", "t", ("A", 40, 4), ("B", 60, 9), draws_from="w")
    source = Source("w", 60, 10 * (seed % 2), 45, 0.02)
    edges_s, quarters_s = np.array([0, 1800, HOUR]), np.arange(5) * 900
    meter = Meter(
        "m",
        (0,),
        blocks=(Block("b", Profile(quarters_s, random.uniform(0, 0.3, (4, 1))), 3),),
        tiers=(Tier("t", counted(900, HOUR), 0.1, 2),),
        peaks=(Peak("p", counted(0, HOUR, (900, HOUR)[seed % 3 == 0]), 0.2, 0.9, seed % 4),),
        fixed=(Fixed("f", "2026-01-01", 0.5, 3.0),),
    )
    return replace(
        sites.problem(Plant((Tank("t", 0, 40),), (works,), (source,)), [0], [0], 20),
        edges_s=edges_s,
        demand_m3h=Profile(quarters_s, random.uniform(15, 40, (4, 1))),
        prices=Profile(quarters_s, random.uniform(-0.1, 0.4, (4, 1))),
        meters=(meter,),
        holds=(Hold("A", 0, 900, 1800),) * (seed % 2),
        site_rules=(
            TankLimit(0, 2700, 2700, 15),
            PowerCap("c", (0,), 2700, HOUR, 5),
            SourceCap(0, 0, HOUR, 45),
        ),
    )


@pytest.mark.parametrize("seed", range(8))
def test_no_schedule_that_keeps_the_limits_costs_less_than_the_bound(seed):
    problem = tiny(seed)
    outcomes = (
        evaluate(problem, Schedule.from_steps("AB", np.arange(5) * 900, np.array(rows)))
        for rows in product([(0, 0), (1, 0), (0, 1)], repeat=4)
    )
    least = min(outcome.cost for outcome in outcomes if not outcome.violations)
    assert 0.6 * least < bound(problem, ample) <= least


def test_the_bound_is_met_where_whole_pumps_can_follow_the_lp():
    peak, fixed = Peak("p", counted(0, HOUR), 5), Fixed("f", "", 0.5, 6)
    meter = Meter("m", (0,), peaks=(peak,), fixed=(fixed,))
    problem = sites.problem(sites.ONE_PUMP, [10, 10], [0.1, 0.3], 50, meters=(meter,))
    made = planner("lp")(problem, ample)
    assert evaluate(problem, made.schedule).cost == pytest.approx(2 * 0.3 + 3)
    assert bound(problem, ample) == pytest.approx(2 * 0.3 + 3, abs=0.01)


def test_there_is_a_plan_but_no_bound_with_a_rebate_or_too_much_demand():
    rebate = Meter("m", (0,), tiers=(Tier("t", counted(0, HOUR), -0.1, 1),))
    problem = sites.problem(sites.ONE_PUMP, [20, 20], [0.1, 0.3], 50, meters=(rebate,))
    assert bound(problem, ample) is None
    problem = sites.problem(sites.ONE_PUMP, [90, 90], [0.1, 0.3], 50)
    assert bound(problem, ample) is None
    assert planner("lp")(problem, ample).schedule.settings.values.all()


@pytest.mark.parametrize(("holds", "on"), [((), [0, 1, 1]), ((Hold("s0", 1, 0, HOUR),), [1, 0, 1])])
def test_a_station_s_flow_goes_to_its_thriftiest_pumps_and_to_those_held_on(holds, on):
    plant = Plant((Tank("t", 0, 100),), (pumps("s", None, "t", (10, 3), (10, 2), (10, 1)),))
    made = planner("lp-stations")(sites.problem(plant, [20], [1], 50, holds=holds), ample)
    assert (made.planner, list(made.schedule.at(0).values())) == ("lp-stations", on)


@pytest.mark.parametrize("seed", range(4))
def test_a_station_of_many_pumps_keeps_thrifty_states_over_its_range_and_its_holds(seed):
    random = np.random.default_rng(seed)
    m3h = random.choice([60, 100, 150], 9)
    duties = zip(m3h, m3h * random.uniform(0.18, 0.22, 9), strict=True)
    plant = Plant((Tank("t", 0, 9000),), (pumps("s", None, "t", *duties),))
    past, holds = Past(frozenset(["s1", "s7"])), (Hold("s3", 0, 2 * HOUR, 4 * HOUR),)
    problem = sites.problem(plant, [400] * 6, [1] * 6, 5000, past=past, holds=holds)
    (table,) = by_tank(state_tables(problem))
    assert len(table.running) <= 2 * MOST_STATES + 1
    assert set(table.pumps[table.running[table.state_before]]) == {1, 7}
    for step, most_m3h in ((0, m3h.sum()), (2, m3h.sum() - m3h[3])):
        flows_m3h = np.sort(table.flow_m3h[table.allowed[step], 0])
        assert (flows_m3h[0], flows_m3h[-1]) == (0, most_m3h)
        assert np.diff(flows_m3h).max() <= m3h.max()


def town(hours=48, **more):
    table = sites.station(
        "up", "high", ("A", 60, 12), ("B", 80, 17), ("A+B", 130, 28), draws_from="low"
    )
    works = pumps("works", "wells", "low", (100, 20), (100, 22), (60, 13), (150, 35))
    plant = Plant(
        (Tank("low", 300, 2500), Tank("high", 100, 900)), (works, table), (Source("wells"),)
    )
    peaks = (Peak("p", counted(0, hours * HOUR), 2),)
    problem = sites.problem(
        plant,
        np.outer(sites.daily_demand(hours), [1.1, 0.6]),
        np.where(np.arange(hours) % 24 < 7, 0.1, 0.2),
        [1500, 500],
        meters=(Meter("works", (0,), peaks=peaks), Meter("up", (1,), peaks=peaks)),
        **{"rules": Rules(max_starts=2)} | more,
    )
    return sites.with_times(problem, 2 * HOUR, HOUR)


def with_plant(problem, **changes):
    return replace(problem, plant=replace(problem.plant, **changes))


RULES = {
    "none": town,
    "grid": lambda: town(rules=Rules(2, 2 * HOUR)),
    "holds": lambda: town(holds=(Hold("works0", 0, 4000, 50000), Hold("B", 1, 0, 9000))),
    "reserve": lambda: town(site_rules=(TankLimit(1, 17 * HOUR, 19 * HOUR, 700),)),
    "power": lambda: town(site_rules=(PowerCap("c", (0, 1), 8 * HOUR, 12 * HOUR, 25),)),
    "daily": lambda: town(site_rules=(SourceCap(0, 0, 24 * HOUR, 3600),)),
    "source": lambda: with_plant(town(), sources=(Source("wells", 220, 100, 110),)),
    "past": lambda: town(
        past=Past(frozenset(["works3"]), {"works0": [-9000, -20000]}, 0, {"works3": -600, "A": 0})
    ),
}


@pytest.mark.parametrize(
    ("rule", "method"),
    [*product(RULES, ["lp"]), *product(["holds", "past"], ["milp", "lp-stations"])],
)
def test_the_schedule_keeps_every_rule(rule, method):
    problem = RULES[rule]()
    problem = replace(problem, effort=Effort(iterations=1))
    outcome = evaluate(problem, planner(method)(problem, ample).schedule)
    assert not outcome.violations
    assert 1 <= outcome.cost / bound(problem, ample) < (1.3 if method == "lp-stations" else 1.12)


def test_a_zone_without_storage_is_supplied_at_every_moment():
    problem = town(24)
    works, table = problem.plant.stations
    stations, zones = (works, replace(table, feeds="hill")), (DirectZone("hill", "high", 0.5),)
    problem = with_plant(problem, stations=stations, direct_zones=zones)
    assert not evaluate(problem, planner("milp")(problem, ample).schedule).violations


def test_highs_keeps_a_rule_that_the_rounding_alone_breaks():
    def mended(seed):
        posed = KINDS["power cap"](random_problem(seed), np.random.default_rng(seed).uniform)
        posed = replace(posed, rules=Rules(grid_s=HOUR))
        if not evaluate(posed, planner("lp")(posed, ample).schedule).violations:
            return False
        made = planner("milp")(posed, ample)
        return made.planner == "milp" and not evaluate(posed, made.schedule).violations

    assert any(map(mended, range(40)))


@pytest.mark.parametrize("rule", RULES)
def test_merged_steps_give_a_bound_that_is_lower_but_near(rule, monkeypatch):
    problem = RULES[rule]()
    fine = bound(problem, ample)
    monkeypatch.setattr(model, "MOST_COLUMNS", 1)
    assert 0.95 * fine < bound(problem, ample) <= fine * (1 + 1e-6)


@pytest.mark.parametrize("rule", RULES)
def test_peaks_that_are_fixed_in_the_lp_give_a_valid_plan_near_the_bound(rule, monkeypatch):
    problem = RULES[rule]()
    least = bound(problem, ample)
    monkeypatch.setattr(model, "MOST_COLUMNS", 1)
    outcome = evaluate(problem, planner("lp")(problem, ample).schedule)
    assert not outcome.violations
    assert outcome.cost < 1.12 * least


def test_a_model_that_cannot_be_built_in_time_is_not_begun(monkeypatch):
    monkeypatch.setattr(model, "MOST_COLUMNS", 1)
    monkeypatch.setattr(model, "COLUMNS_A_SECOND", 1)
    monkeypatch.delattr(model.PlantModel, "__init__")
    assert (planner("milp")(town(), ample).planner, bound(town(), ample)) == ("level", None)


def with_levers(problem, **levers):
    low, high = problem.plant.tanks
    return with_plant(problem, tanks=(replace(low, **levers), high))


@pytest.mark.parametrize("method", ["lp", "lp-stations"])
def test_a_least_turnover_is_kept(method):
    plain, cycled = town(24), with_levers(town(24), min_turnover=0.5)
    for problem, kinds in ((plain, ["turnover"]), (cycled, [])):
        broken = evaluate(cycled, planner(method)(problem, ample).schedule).violations
        assert [violation.kind for violation in broken] == kinds


def test_a_flow_weight_steadies_the_tank_and_leaves_the_bound_alone():
    plain, weighted = town(24), with_levers(town(24), flow_weight=0.5)
    made = [planner("lp")(problem, ample) for problem in (plain, weighted)]
    runs = [evaluate(plain, own.schedule).trajectory for own in made]
    free_m3, steadied_m3 = (
        np.abs(np.diff(np.interp(plain.edges_s, run.edges_s, run.volume_m3[:, 0]))).sum()
        for run in runs
    )
    assert steadied_m3 < 0.7 * free_m3
    assert bound(plain, ample) == pytest.approx(bound(weighted, ample))


def test_without_time_level_control_stands_in():
    assert planner("milp")(town(24), lambda: 0.0).planner == "level"
