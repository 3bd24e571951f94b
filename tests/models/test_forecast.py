import numpy as np
import pandas as pd
import pytest

from mpcd_models.forecast import ndf

NOW = pd.Timestamp("2026-06-01", tz="Europe/Rome")


def forecast(values, now=NOW, hours=168):
    times = pd.date_range(end=now, periods=len(values) + 1, freq="h")[:-1]
    history = pd.Series(values, times.tz_convert("UTC"), dtype=float)
    return ndf(history, pd.date_range(now, periods=hours, freq="h"), 3600, guess_m3h=7)


def test_it_is_the_mean_of_the_last_four_weeks():
    weeks = np.random.default_rng(1).uniform(size=(6, 168))
    made = forecast(weeks.ravel())
    assert made.demand_m3h == pytest.approx(weeks[-4:].mean(axis=0))
    assert (made.basis, made.cold) == ("weeks", False)


def test_a_gap_leaves_the_other_weeks():
    weeks = np.repeat([1.0, 2, 3, np.nan], 168)
    assert forecast(weeks).demand_m3h == pytest.approx(2)


@pytest.mark.parametrize(
    ("history", "basis", "expected"),
    [
        ([], "guess", [7] * 24),
        ([10, 20], "hours", [15] * 22 + [10, 20]),
        (np.arange(48), "days", np.arange(24) + 12),
    ],
)
def test_a_cold_start_uses_what_there_is(history, basis, expected):
    made = forecast(history, hours=24)
    assert (made.basis, made.demand_m3h) == (basis, pytest.approx(expected))


@pytest.mark.parametrize("day", ["2026-03-28", "2026-03-31", "2026-10-24", "2026-10-27"])
def test_the_morning_peak_keeps_to_the_local_clock(day):
    now = pd.Timestamp(day, tz="Europe/Rome")
    past = pd.date_range(end=now, periods=700, freq="h")[:-1]
    ahead = pd.date_range(now, periods=168, freq="h")
    assert forecast(past.hour == 7, now).demand_m3h.tolist() == list(ahead.hour == 7)


def test_it_cannot_see_the_future():
    times = pd.date_range(NOW - pd.Timedelta(days=7), periods=336, freq="h")
    history = pd.Series(np.repeat([1.0, 99], 168), times)
    assert ndf(history, times[168:], 3600, 0).demand_m3h == pytest.approx(1)
