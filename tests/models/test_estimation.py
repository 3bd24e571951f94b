"""The estimator alone, on a synthetic tank whose truth is known. Times are minutes."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpcd_models.estimation.estimator import Estimator, Sample, Setup
from mpcd_models.estimation.faults import Fault, Instrument
from mpcd_models.estimation.outflow import Demand
from mpcd_models.plant import Plant, Tank
from sites import station

WORKS = station("works", "t", ("A", 120, 30), ("B", 150, 40), ("A+B", 250, 69))
PLANT = Plant((Tank("t", 200, 1800),), (WORKS,))
FLOATS = {"high": ("t", 1400.0), "low": ("t", 600.0)}
LEVEL, SECOND, FLOW = Instrument.LEVEL, Instrument.SECOND_LEVEL, Instrument.FLOW
SEEDS = st.integers(0, 10_000)
FEW = settings(max_examples=5)


@dataclass
class Run:
    true_m3: np.ndarray
    estimates: list

    def first(self, fault):
        return min(m for m, e in enumerate(self.estimates) for d in e.doubts if d.fault is fault)

    @property
    def doubts(self):
        return {doubt[:3] for estimate in self.estimates for doubt in estimate.doubts}

    def errors_m3(self, minutes=slice(None)):
        return np.abs([e.tanks["t"].volume_m3 for e in self.estimates] - self.true_m3)[minutes]

    def suspect(self, minute):
        return any(s.since_s <= 60 * minute for e in self.estimates[minute:] for s in e.suspects)


def run(seed, hours, distort=None, instruments=(FLOW,), noise_m3=3.0, step_m3=0.0, **truth):
    """Level control runs the pumps. `distort(minute, values)` changes what the instruments show.

    `truth` may hold functions of the minute: `extra` demand, and the pumps that are `dry`.
    """
    random, m3, on, volumes, estimates = np.random.default_rng(seed), 900.0, set(), [], []
    estimator = Estimator(PLANT, Setup(FLOATS if Instrument.FLOAT in instruments else {}))
    hourly = random.normal(1, 0.08, hours)
    for minute in range(hours * 60):
        usual_m3h = 100 + 45 * math.sin((minute // 60 + seed) * math.pi / 12)
        demand_m3h = usual_m3h * hourly[minute // 60] + truth.get("extra", lambda _: 0)(minute)
        on = (
            {"A", "B"} if m3 < 500 else set() if m3 > 1500 else on or ({"B"} if m3 < 800 else set())
        )
        on = truth["on"](minute) if "on" in truth else on
        wet = on - truth.get("dry", lambda _: set())(minute)
        flow_m3h = 0.93 * WORKS.state_of(wet).flow_m3h
        demand_m3h = min(demand_m3h, flow_m3h) if m3 <= 80 else demand_m3h
        level_m3 = random.normal(m3, noise_m3)
        values = {
            LEVEL: {"t": round(level_m3 / step_m3) * step_m3 if step_m3 else level_m3},
            Instrument.STATUS: {pump: float(pump in on) for pump in "AB"},
            SECOND: {"t": random.normal(m3 + 8, noise_m3)},
            FLOW: {"works": flow_m3h * random.normal(1.01, 0.02)},
            Instrument.OUTFLOW: {"t": demand_m3h * random.normal(0.99, 0.02)},
            Instrument.POWER: {"works": WORKS.state_of(on).power_kw},
            Instrument.FLOAT: {name: float(m3 > at_m3) for name, (_, at_m3) in FLOATS.items()},
        }
        values = {i: v for i, v in values.items() if i in (LEVEL, Instrument.STATUS, *instruments)}
        if distort:
            distort(minute, values)
        estimates.append(
            estimator.take(Sample(60 * minute, values), [Demand(usual_m3h, 100, False)])
        )
        volumes.append(m3)
        m3 += (flow_m3h - demand_m3h) / 60
    return Run(np.array(volumes), estimates)


def showing(instrument, name, how, minutes):
    def distort(minute, values):
        if minute in minutes:
            values[instrument][name] = how(values[instrument][name], minute - minutes[0])

    return distort


@FEW
@given(
    SEEDS,
    st.sets(st.sampled_from(list(Instrument))),
    st.sampled_from([(0, 0), (1, 7), (3, 0), (12, 0)]),
)
def test_healthy_instruments_raise_no_doubt(seed, instruments, sensor):
    seen = run(seed, 24, None, instruments, *sensor)
    assert seen.doubts == set()
    assert seen.errors_m3(slice(60, None)).mean() < 5 + sensor[0] / 2


@FEW
@given(SEEDS, st.sampled_from([-600, -150, 150, 600]), st.sampled_from([1, 3, 200]))
def test_a_jump_is_disbelieved_for_just_as_long_as_it_lasts(seed, m3, lasts):
    seen = run(seed, 7, showing(LEVEL, "t", lambda v, _: v + m3, range(100, 100 + lasts)))
    doubted = [minute for minute, estimate in enumerate(seen.estimates) if estimate.doubts]
    assert doubted == list(range(100, 100 + lasts))
    assert seen.errors_m3(slice(130)).max() < 25
    assert seen.suspect(100) == (lasts > 5)


@FEW
@given(SEEDS, st.sampled_from([-314, 314]), st.sampled_from([3, 8]))
def test_a_jump_that_the_transmitter_damps_is_found_and_so_is_its_end(seed, m3, minutes):
    def damped(level_m3, since):
        return level_m3 + m3 * np.interp(since, [0, minutes, 120, 120 + minutes], [0, 1, 1, 0])

    seen = run(seed, 5, showing(LEVEL, "t", damped, range(100, 300)))
    assert all(estimate.tanks["t"].measured_m3 is None for estimate in seen.estimates[110:220])
    assert (seen.errors_m3(slice(110, 130)).max() < 60, seen.estimates[-1].doubts) == (True, [])


@FEW
@given(SEEDS, st.sampled_from([-314, 314]))
def test_a_level_that_comes_back_offset_is_not_believed(seed, m3):
    def away_and_back(minute, values):
        values[LEVEL] = (
            {} if 100 <= minute < 130 else {"t": values[LEVEL]["t"] + m3 * (minute > 100)}
        )

    assert run(seed, 3, away_and_back).first(Fault.STEP) == 130


@FEW
@given(SEEDS, st.sampled_from([1, 30, 600]))
def test_a_zero_is_never_an_empty_tank(seed, lasts):
    seen = run(seed, 13, showing(LEVEL, "t", lambda *_: 0.0, range(100, 100 + lasts)))
    assert seen.doubts == {("t", LEVEL, Fault.DROPOUT)}
    believed = [estimate.tanks["t"].measured_m3 is not None for estimate in seen.estimates]
    assert believed.count(False) == lasts


@FEW
@given(SEEDS, st.sampled_from([0, 3]), st.integers(60, 400))
def test_the_truth_stays_near_the_bounds_until_a_stuck_level_is_found(seed, noise_m3, since):
    held, random = [], np.random.default_rng(seed)

    def stuck(m3, _):
        held.append(m3)
        return random.normal(held[0], noise_m3)

    seen = run(seed, 20, showing(LEVEL, "t", stuck, range(since, 1200)))
    found = seen.first(Fault.STUCK)
    assert seen.suspect(found)
    for true_m3, estimate in zip(seen.true_m3[:found], seen.estimates, strict=False):
        assert estimate.tanks["t"].low_m3 - 60 < true_m3 < estimate.tanks["t"].high_m3 + 60


@FEW
@given(SEEDS, st.sampled_from([-40, 40]))
@pytest.mark.parametrize(
    ("witness", "fault", "within_m3"),
    [
        (SECOND, Fault.AGAINST_OTHER_LEVEL, 100),
        (Instrument.OUTFLOW, Fault.AGAINST_METERS, 130),
        (Instrument.FLOAT, Fault.AGAINST_FLOAT, 800),
    ],
)
def test_a_drift_is_caught_with_a_witness(witness, fault, within_m3, seed, m3h):
    drift = showing(LEVEL, "t", lambda m3, minutes: m3 + m3h * minutes / 60, range(120, 1440))
    seen = run(seed, 24, drift, (FLOW, witness))
    # A drift may for a while just cancel the true change, and is then called stuck.
    first = next(minute for minute, estimate in enumerate(seen.estimates) if estimate.doubts)
    assert 0 < (first - 120) / 60 * abs(m3h) < within_m3
    assert seen.estimates[first].doubts[0][:3] in [("t", LEVEL, f) for f in (fault, Fault.STUCK)]


def test_with_two_levels_and_a_meter_the_right_one_is_followed():
    drift = showing(LEVEL, "t", lambda m3, minutes: m3 + minutes / 2, range(120, 720))
    seen = run(1, 12, drift, (FLOW, SECOND, Instrument.OUTFLOW))
    assert [doubt[:3] for doubt in seen.estimates[-1].doubts] == [
        ("t", LEVEL, Fault.AGAINST_METERS)
    ]
    assert seen.errors_m3(slice(500, None)).max() < 20


@FEW
@given(SEEDS)
@pytest.mark.parametrize(
    ("instrument", "name", "value", "doubt"),
    [
        (FLOW, "works", 0.0, ("works", FLOW, Fault.AGAINST_LEVEL)),
        (Instrument.STATUS, "B", 0.0, ("B", Instrument.STATUS, Fault.AGAINST_FLOW)),
        (Instrument.OUTFLOW, "t", 0.0, ("t", Instrument.OUTFLOW, Fault.AGAINST_LEVEL)),
        (Instrument.POWER, "works", 0.0, ("works", Instrument.POWER, Fault.AGAINST_STATUS)),
    ],
)
def test_the_instrument_that_is_wrong_is_named(instrument, name, value, doubt, seed):
    distort = showing(instrument, name, lambda *_: value, range(100, 240))
    last = run(seed, 4, distort, (FLOW, instrument), on=lambda _: {"B"}).estimates[-1]
    assert [found[:3] for found in last.doubts] == [doubt]
    assert (last.settings, last.flow_m3h) == ({"A": 0, "B": 1}, {"works": pytest.approx(140, 0.1)})


@FEW
@given(SEEDS)
@pytest.mark.parametrize(("instruments", "on"), [((FLOW,), "B"), ((FLOW,), "AB"), ((), "B")])
def test_a_pump_without_flow_is_no_demand(instruments, on, seed):
    seen = run(seed, 3, None, instruments, on=lambda _: set(on), dry=lambda m: set("B" * (m > 90)))
    assert 90 < seen.first(Fault.NO_FLOW) < 150
    assert seen.estimates[-1].delivering == set(on) - {"B"}
    assert instruments or seen.suspect(110)


@FEW
@given(SEEDS)
def test_a_burst_is_one_alarm_and_no_fault_of_a_sensor(seed):
    seen = run(seed, 9, extra=lambda minute: 130 * (120 <= minute < 300))
    bursts = [any(d.fault is Fault.BURST for d in e.doubts) for e in seen.estimates]
    assert np.count_nonzero(np.diff(bursts)) == 2
    assert 120 < seen.first(Fault.BURST) < 200
    assert seen.suspect(130)


def test_an_empty_tank_is_believed_and_its_demand_is_not():
    seen = run(1, 14, on=lambda minute: {"A", "B"} if minute > 720 else set())
    assert seen.doubts == {("t", LEVEL, Fault.EMPTY)}
    assert seen.suspect(int(np.argmax(seen.true_m3 <= 80)) + 10)
    assert not seen.estimates[-1].suspects


@FEW
@given(SEEDS)
def test_a_level_that_a_burst_took_off_its_scale_is_believed_when_it_returns(seed):
    def off_the_scale(_, values):
        values[LEVEL] = {"t": -100.0 if values[LEVEL]["t"] < 150 else values[LEVEL]["t"]}

    seen = run(seed, 9, off_the_scale, extra=lambda minute: 500 * (60 <= minute < 360))
    assert ("t", LEVEL, Fault.IMPOSSIBLE) in seen.doubts
    assert seen.estimates[-1].tanks["t"].measured_m3 == pytest.approx(seen.true_m3[-1], abs=20)


@FEW
@given(SEEDS)
def test_an_unmetered_pump_that_failed_teaches_nothing_until_it_has_proved_itself(seed):
    def on(minute):
        return {"A"} if 150 <= minute < 240 else {"B"}

    seen = run(seed, 6, None, (), on=on, dry=lambda minute: set("B" * (90 < minute < 150)))
    suspect = [bool(seen.estimates[minute].suspects) for minute in (230, 250, 310)]
    assert suspect == [False, True, False]
