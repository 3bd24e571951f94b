"""The artificial electric field search."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpcd_models.billing.charge import Counted
from mpcd_models.billing.meter import Meter
from mpcd_models.billing.peak import Peak
from mpcd_models.errors import InputError
from mpcd_models.evaluate import evaluate, judge
from mpcd_models.hydraulics.run import run_own_controls
from mpcd_models.planners import planner
from mpcd_models.planners.network.joining import limit_starts
from mpcd_models.planners.network.opening import opened
from mpcd_models.planners.papers import aefa
from mpcd_models.planners.papers.aefa.encoding import Encoding
from mpcd_models.planners.papers.aefa.field import Field, charges
from mpcd_models.planners.papers.aefa.fitness import Fitness, stored_excess_m3
from mpcd_models.problem import Effort, Hold, Past
from mpcd_models.rules.power_cap import PowerCap
from networks import BYPASS, DRIVES, LONG_MAIN, day_problem, within, write_town
from sites import ONE_PUMP, hourly, kinds, problem, with_times

H, DAY = 3600, 86400


def planned(posed, iterations=10, seed=0):
    made = aefa.plan(replace(posed, effort=Effort(seed, iterations)), lambda: 99)
    return evaluate(posed, made.schedule)


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    return write_town(tmp_path_factory.mktemp("town"), more=BYPASS)


@pytest.fixture(scope="module")
def plain(town):
    """A plan for energy alone."""
    return planned(day_problem(town))


def test_charges_follow_the_papers_equations():
    q = np.exp([1, 0.75, 0, 0])
    assert charges(np.array([10, 15, 30, np.inf])) == pytest.approx(q / q.sum())
    assert charges(np.full(4, np.inf)) == pytest.approx([0.25] * 4)


@pytest.mark.parametrize("seed", range(3))
def test_the_field_finds_the_cheapest_point_within_a_limit(seed):
    field = Field(np.zeros(12), 14, np.random.default_rng(seed))
    for done in range(200):
        x = field.positions
        lack = np.maximum(0.8 - x[:, 0], 0)
        field.move(np.column_stack([((x - 0.3) ** 2).sum(axis=1), lack]), done / 200)
    assert np.median(field.positions, axis=0) == pytest.approx([0.8] + [0.3] * 11, abs=0.1)


@given(
    st.lists(st.booleans(), min_size=24, max_size=24),
    st.integers(0, 4),
    st.sampled_from([None, False, True]),
    st.integers(0, 24),
)
def test_runs_are_joined_until_the_starts_are_allowed(bits, limit, before, renewed):
    on, allowed = np.array(bits), np.full(24, float(limit))
    if before is not None:
        allowed[renewed:] += 1

    def too_many(slots):
        started = slots & ~np.r_[slots[-1] if before is None else before, slots[:-1]]
        return (started.cumsum() > allowed).any()

    limited = limit_starts(on, allowed, before)
    assert not too_many(limited)
    assert too_many(on) or (limited == on).all()
    if limit or before:
        assert limited.sum() == on.sum()


def test_a_position_keeps_the_time_run_and_the_speeds(town):
    with opened(day_problem(town, DRIVES), lambda: 99) as (trials, _):
        timetable = np.zeros((1440, 3))
        timetable[100:400, 0], timetable[610:, 1], timetable[:75, 2] = 0.85, 1, 1
        encoding = Encoding(trials)
        assert encoding.timetable(encoding.position(timetable)) == pytest.approx(timetable)


def test_the_stored_volume_is_limited_for_the_tanks_together(town):
    posed = replace(day_problem(town), end_m3=np.array([700.0, 290.0]))
    ends_m3 = [(400, 500), (600, 500), (600, 280), (800, 350)]
    excess_m3 = [stored_excess_m3(posed, np.array(end_m3)) for end_m3 in ends_m3]
    assert excess_m3 == pytest.approx([0, 0, 20, 50])


def test_ending_too_full_is_penalised_though_no_tank_objects(town):
    with opened(day_problem(town), lambda: 99) as (trials, _):
        full = trials.timetable(hourly(A=[1] * 24, B=[0] * 24, C=[1] * 24))
        trial = trials.attempt(full)
        cost, penalty = Fitness(trials).score(full)
    assert trial.valid
    assert cost == trial.cost
    assert penalty > 0


@pytest.mark.parametrize("grid_s", [60, H])
def test_it_beats_the_own_controls_within_every_limit(town, grid_s):
    posed = day_problem(town, grid=grid_s, max_starts=2)
    outcome = planned(posed)
    assert outcome.violations == ()
    assert outcome.cost < 0.9 * judge(posed, *run_own_controls(posed)).cost


def test_a_seed_repeats_whatever_the_clock_does(town):
    posed = replace(day_problem(town), effort=Effort(1, 4))
    first, again = (list(aefa.plan(posed, t).schedule.events()) for t in (lambda: 99, within(900)))
    assert first == again != list(planned(posed, 4, seed=2).schedule.events())


def test_starts_are_priced(town, plain):
    posed = day_problem(town)
    stations = tuple(replace(station, start_cost=5) for station in posed.plant.stations)
    outcome = planned(replace(posed, plant=replace(posed.plant, stations=stations)))
    assert outcome.violations == ()
    assert sum(outcome.starts.values()) < sum(plain.starts.values()) / 2


@pytest.mark.parametrize("rule", ["peak", "cap"])
def test_peaks_are_priced_and_caps_kept(town, plain, rule):
    quarters_s = np.arange(0, DAY, 900)
    peak = Peak("peak", Counted(quarters_s, quarters_s + 900, "day", 1.0), 5.0)
    fields = {
        "peak": {"meters": (Meter("main", (0, 1, 2), peaks=(peak,)),)},
        "cap": {"site_rules": (PowerCap("main", (0, 1, 2), 0, DAY, 35),)},
    }
    outcome = planned(replace(day_problem(town), **fields[rule]))
    assert outcome.violations == ()
    assert outcome.peak_kw < 35 < plain.peak_kw


def test_only_drives_change_speed(tmp_path):
    path = write_town(tmp_path, *LONG_MAIN)
    outcome = planned(day_problem(path, DRIVES))
    driven, fixed = np.hsplit(outcome.schedule.settings.values, [2])
    assert outcome.violations == ()
    assert 0.7 <= driven[driven > 0].min() < 1
    assert set(fixed.flat) == {0, 1}


def test_a_valve_of_its_own_is_decided(tmp_path):
    drain = """
[PIPES]
drain heights centre 300 60 120
[CONTROLS]
LINK drain CLOSED AT TIME 22
LINK drain OPEN AT TIME 23
"""
    posed = day_problem(write_town(tmp_path, more=drain))
    settings = planned(posed).schedule.settings
    # Whatever drains from the hill must be pumped up again.
    assert settings.mean_over(np.array([0, DAY]))[0, posed.plant.links.index("drain")] < 0.6


def test_a_controller_keeps_holds_least_times_and_the_starts_that_are_left(town):
    past = Past(frozenset("A"), {"B": [-9000, -5000]}, 300, {"A": -600, "C": -60})
    holds = Hold("A", 0, 30000, 40000), Hold("C", 1, 50000, 53000), Hold("bypass", 0, 5000, 9000)
    posed = replace(day_problem(town, grid=900, max_starts=2), past=past, holds=holds)
    outcome = planned(with_times(posed, H, 1800))
    assert outcome.violations == ()


def test_a_controller_stops_early_and_loses_nothing_of_its_last_plan(town, plain, monkeypatch):
    monkeypatch.setattr(aefa, "EARLY_ITERATIONS", 2)
    posed = replace(day_problem(town), past=Past(frozenset()), previous=plain.schedule)
    posed = replace(posed, effort=Effort(stop_early=True))
    outcome = evaluate(posed, aefa.plan(posed, lambda: 99).schedule)
    assert outcome.violations == ()
    assert outcome.cost <= plain.cost


@pytest.mark.parametrize("iterations", [None, 10**6])
@pytest.mark.parametrize("seconds", [0, 0.1])
def test_it_can_be_stopped_at_any_time(town, seconds, iterations):
    posed = replace(day_problem(town), effort=Effort(0, iterations))
    assert kinds(evaluate(posed, aefa.plan(posed, within(seconds)).schedule)) <= {"tank_end"}


def test_a_limit_that_cannot_be_met_is_named(tmp_path):
    posed = day_problem(write_town(tmp_path, ("heights 50 8", "heights 50 40")))
    assert "tank_low" in kinds(planned(posed, 2))


def test_it_declines_tables_of_states():
    with pytest.raises(InputError, match='"aefa" searches on an EPANET model'):
        planner("aefa")(problem(ONE_PUMP, [10] * 3, [1] * 3, 50), lambda: 1)
