from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from mpcd_models.calendar import Calendar
from mpcd_models.forecast import learned, ndf
from mpcd_models.forecast.learned import Inputs, fit, on_one_core
from mpcd_models.forecast.reserve import reserve_m3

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


ROME = Calendar(ZoneInfo("Europe/Rome"))
BAND = np.array([0.05, 0.95])
NO_WEATHER = pd.DataFrame(index=pd.DatetimeIndex([], tz="UTC"))


def town(now, weeks, step_s=3600, holidays=(), heat=0.0):
    """Synthetic: the demand without its noise, with it, and the weather; to a week past `now`."""
    week = pd.Timedelta(weeks=1)
    times = pd.date_range(now - weeks * week, now + week, freq=f"{step_s}s", inclusive="left")
    random = np.random.default_rng(2)
    rest = (times.day_of_week >= 5) | np.isin(times.date, holidays)
    hour = (times.hour + times.minute / 60).to_numpy()
    clean = 50 + 40 * np.exp(-((hour - np.where(rest, 10, 7)) ** 2) / 2)
    days = pd.factorize(times.date)[0]
    warmth = random.normal(20, 4, days[-1] + 1)[days]
    clean = pd.Series(clean + heat * (warmth - 20), times)
    return clean, clean + random.normal(0, 2, len(times)), pd.DataFrame({"heat": warmth}, times)


def predicted(model, inputs, now=NOW):
    times = inputs.history.index[inputs.history.index >= now]
    return pd.DataFrame(model.predict(inputs, times, BAND), times, ["mid", "low", "high"])


@pytest.fixture(scope="module")
def learnt():
    clean, noisy, _ = town(NOW, 8)
    inputs = Inputs(noisy, ROME, 3600, NO_WEATHER)
    return fit(inputs, NOW), inputs, clean[NOW:]


@pytest.fixture(scope="module", autouse=True)
def _one_core():
    with on_one_core():
        yield


def test_learning_beats_ndf_and_its_band_holds_nine_in_ten(learnt):
    model, inputs, clean = learnt
    made, naive = predicted(model, inputs), ndf(inputs.history, clean.index, 3600, 0)
    assert (made.mid - clean).abs().mean() < 0.8 * (naive.demand_m3h - clean).abs().mean()
    assert 0.83 < inputs.history[NOW:].between(made.low, made.high).mean() < 0.97


def test_neither_fit_nor_forecast_sees_the_future(learnt):
    model, inputs, _ = learnt
    other = replace(inputs, history=inputs.history.where(inputs.history.index < NOW, 999))
    assert predicted(fit(other, NOW), other).equals(predicted(model, inputs))


def test_spikes_gaps_and_a_stuck_meter_do_little_harm(learnt):
    _, inputs, clean = learnt
    spoilt = inputs.history.copy()
    spoilt.iloc[::37], spoilt.iloc[1000:1100], spoilt.iloc[1250:1300] = 1e5, np.nan, 0
    inputs = replace(inputs, history=spoilt)
    assert (predicted(fit(inputs, NOW), inputs).mid - clean).abs().mean() < 1.5


def test_a_new_level_is_followed(learnt):
    model, inputs, clean = learnt
    risen = inputs.history + 20 * (inputs.history.index >= NOW - pd.Timedelta(days=8))
    assert (predicted(model, replace(inputs, history=risen)).mid - clean).mean() > 16


def test_holidays_and_weather_are_used():
    feast = (NOW + pd.Timedelta(days=1)).date()
    clean, noisy, weather = town(NOW, 10, holidays=[feast], heat=2)
    inputs = Inputs(noisy, replace(ROME, holidays={feast}), 3600, weather)
    model = fit(inputs, NOW)

    def error(**without):
        return (predicted(model, replace(inputs, **without)).mid - clean[NOW:]).abs()

    assert error().mean() < 0.6 * error(weather=NO_WEATHER).mean()
    assert error().max() < 0.5 * error(calendar=ROME).max()


@pytest.mark.parametrize(("day", "step_s"), [("2026-03-27", 900), ("2026-10-23", 1800)])
def test_short_steps_keep_to_the_clock_through_its_change(day, step_s):
    now = pd.Timestamp(day, tz="Europe/Rome")
    clean, noisy, _ = town(now, 4, step_s)
    inputs = Inputs(noisy, ROME, step_s, NO_WEATHER)
    assert (predicted(fit(inputs, now), inputs, now).mid - clean[now:]).abs().max() < 6


def test_too_little_history_or_too_long_a_gap_leaves_it_to_ndf(learnt):
    model, inputs, clean = learnt
    short = replace(inputs, history=inputs.history[NOW - pd.Timedelta(days=20) :])
    assert fit(short, NOW) is None
    stale = replace(inputs, history=inputs.history[: NOW - pd.Timedelta(days=48)])
    assert learned.forecast(model, stale, clean.index, 0).basis == "days"


@pytest.mark.parametrize("risk", [0.05, 0.01, 0.001])
def test_the_reserve_is_exceeded_about_as_often_as_the_risk(risk):
    errors = np.random.default_rng(3).laplace(0, 10, (300, 672))
    exceeded = np.exp(-np.array([reserve_m3(row, 24, 4, risk) for row in errors]) / 10)
    assert 0.6 * risk < exceeded.mean() < 1.2 * risk


def test_the_reserve_starts_wide_and_answers_a_bad_day():
    calm = np.ones(600)
    sizes = [reserve_m3(errors, 24, 20, 0.01) for errors in (calm[:0], calm[:3], calm)]
    assert sizes[0] > sizes[1] > 50 > 10 > sizes[2]
    assert reserve_m3(np.r_[calm, calm[:24] * 20], 24, 20, 0.01) > 80
