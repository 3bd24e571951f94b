"""Figures from synthetic records whose truth is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpcd_models.fitting import steady_periods


def running(on, step_s=3600):
    found = steady_periods(["A"], np.arange(len(on)) * float(step_s), np.array(on, float)[:, None])
    return next(spell for spell in found if spell.pumps)


@given(st.integers(0, 999), st.floats(0, 0.2), st.sampled_from([0, 0.4, -9999, 300, 1e9, np.nan]))
def test_bad_readings_do_not_move_a_figure(seed, share, bad):
    rng = np.random.default_rng(seed)
    flow = rng.normal(100, 2, 400)
    flow[rng.choice(400, int(400 * share), replace=False)] = bad
    figure = running([1] * 400).figure(flow)
    assert figure.value == pytest.approx(100, abs=0.6)
    assert 95 < figure.low < figure.high < 105
    assert figure.hours == pytest.approx(400 * (1 - share), abs=4)


def test_the_minutes_of_a_start_are_left_out():
    spell = running(([0] * 5 + [1] * 6) * 200, step_s=60)
    flow = np.tile([0] * 5 + [87, 93, 100, 100, 100, 90], 200)
    assert spell.figure(flow).value == pytest.approx(100)
    assert spell.run_hours == pytest.approx(20)


def test_short_runs_count_as_instants_but_not_as_hourly_means():
    spell = running([0, 1, 1] * 50)
    assert spell.short_runs
    assert spell.figure(np.tile([0, 99.0, 101], 50)).value == pytest.approx(100)
    assert spell.figure(np.random.default_rng(0).uniform(10, 100, 150)) is None


def test_a_rare_state_and_a_dead_meter_give_no_figure():
    assert running([0] * 50 + [1] * 4 + [0] * 50).figure(np.full(104, 100.0)) is None
    assert running([1] * 300).figure(np.random.default_rng(0).normal(0, 0.1, 300)) is None


def test_rows_weigh_by_their_time_but_a_gap_does_not():
    seconds = np.r_[np.arange(0, 36000, 60), np.arange(36000, 72000, 600), 1e7, 1e7 + 60]
    (spell,) = steady_periods(["A"], seconds, np.ones((len(seconds), 1)))
    assert spell.figure(np.where(seconds < 36000, 96, 104.0)).value == pytest.approx(100, abs=0.3)


def test_a_seldom_used_speed_is_no_outlier():
    spell = running([1] * 181 + [0.7] * 21)
    flow = np.r_[[100.0] * 181, [50.0] * 21]
    assert spell.figure(flow).value == pytest.approx(95)
    assert spell.among(spell.speed == 0.7).figure(flow).value == 50
