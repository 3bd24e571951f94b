"""Hours of supply, and tanks that run empty."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpcd_models.evaluate import evaluate
from mpcd_models.plant import Plant, Tank
from mpcd_models.storage import Storage
from sites import hourly, problem, station

CHAIN = Plant(
    (Tank("low", 20, 400), Tank("high", 10, 200)),
    (station("s", "low", ("A", 90, 9)), station("t", "high", ("B", 50, 5), draws_from="low")),
)
STORAGE = Storage.of(CHAIN, np.zeros(2), np.array([90.0, 50.0]))
DEMANDS = st.lists(st.tuples(st.floats(1, 120), st.floats(1, 80)), min_size=8, max_size=8)
RUNS = st.lists(st.sampled_from([0.0, 1.0]), min_size=8, max_size=8)


def test_a_tank_bears_the_demand_of_its_onward_pumps():
    posed = problem(CHAIN, [(30, 10)] * 2 + [(60, 20)] * 6, [1] * 8, [160, 30])
    hours = STORAGE.hours(posed.demand_m3h, np.array([0]), posed.initial_m3[None])
    assert hours.tolist() == [[3, 2.5]]


def test_water_that_is_let_down_and_pumped_up_again_counts_once():
    back = station("v", "low", ("V", 90, 0), draws_from="high")
    looped = Plant(CHAIN.tanks, (*CHAIN.stations, back))
    served = Storage.of(looped, np.zeros(2), np.array([90.0, 50.0, 90.0])).served
    assert (served <= 1).all() and (np.diag(served) == 1).all()


@given(DEMANDS, st.floats(0.1, 24))
def test_what_is_needed_for_some_hours_lasts_just_so_long(demand_m3h, hours):
    posed = problem(CHAIN, demand_m3h, [1] * 8, [0, 0])
    needed_m3 = STORAGE.needed_m3(posed.demand_m3h, posed.edges_s, np.full(2, hours * 3600))
    assert STORAGE.hours(posed.demand_m3h, posed.edges_s, needed_m3) == pytest.approx(hours)


@given(DEMANDS, RUNS, RUNS)
def test_no_tank_holds_less_than_nothing_and_no_water_is_made(demand_m3h, first, second):
    posed = problem(CHAIN, demand_m3h, [1] * 8, [100, 40])
    outcome = evaluate(posed, hourly(A=first, B=second))
    run = outcome.trajectory
    unserved_m3 = run.hours @ run.unserved_m3h
    assert run.volume_m3.min() >= 0 and run.unserved_m3h.min() >= 0
    assert (unserved_m3 <= np.sum(demand_m3h, axis=0) + 1e-6).all()
    served_m3 = np.sum(demand_m3h) - unserved_m3.sum()
    assert run.volume_m3[-1].sum() == pytest.approx(140 + 90 * sum(first) - served_m3, abs=1e-6)
    dry = {v.subject for v in outcome.violations if "unserved" in v.message}
    assert dry == {name for name, m3 in zip(CHAIN.tank_names, unserved_m3, strict=True) if m3 > 0.1}
