"""Demand forecasts from a tank's own history."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpcd_models.profile import DAY_S, HOUR_S, Floats, Ints

NDF_WEEKS = 4
WEEK_S = 7 * DAY_S
HISTORY_S = NDF_WEEKS * WEEK_S + HOUR_S
"""How far back a forecast looks; the extra hour spans a clock change."""


@dataclass(frozen=True)
class Forecast:
    demand_m3h: Floats
    basis: str
    """The weakest thing that any step rests on: "weeks", "days", "hours" or "guess".
    On a site with an EPANET model, the last two are "scaled model" and "model"."""

    @property
    def cold(self) -> bool:
        """Not even a daily pattern is known."""
        return self.basis in ("hours", "guess", "model")


def ndf(
    history_m3h: "pd.Series[float]", times: pd.DatetimeIndex, step_s: int, guess_m3h: float
) -> Forecast:
    """Naive demand forecast: the mean of the same step in each of the last four weeks.

        d(t) = 1/w * sum(d(t - i weeks) for i in 1..w)      Salomons and Housh 2020, equation 2

    A week is counted on the clock of `times`, since people keep to it through a clock change.
    Where no week has the step, the same step of the last seven days stands in, then the mean of
    the last 24 h recorded, then `guess_m3h`. History from `times[0]` on is ignored.
    """
    known = history_m3h[history_m3h.index < times[0]].dropna()
    if known.empty:
        return Forecast(np.full(len(times), guess_m3h), "guess")
    values = known.to_numpy()
    then = _clock_steps(pd.DatetimeIndex(known.index).tz_convert(times.tz), step_s)
    ahead = _clock_steps(times, step_s)
    week, day = WEEK_S // step_s, DAY_S // step_s

    def mean_of_like_steps(period: int, since: int) -> Floats:
        recent = then >= since
        slots = then[recent] % period
        counts = np.bincount(slots, minlength=period)
        means = np.bincount(slots, values[recent], period) / np.where(counts, counts, np.nan)
        return np.asarray(means[ahead % period])

    basis, demand_m3h = "weeks", mean_of_like_steps(week, ahead[0] - NDF_WEEKS * week)
    if np.isnan(demand_m3h).any():
        daily = mean_of_like_steps(day, then.max() + 1 - week)
        basis, demand_m3h = "days", np.where(np.isnan(demand_m3h), daily, demand_m3h)
    if np.isnan(demand_m3h).any():
        flat = values[then > then.max() - day].mean()
        basis, demand_m3h = "hours", np.where(np.isnan(demand_m3h), flat, demand_m3h)
    return Forecast(demand_m3h, basis)


def _clock_steps(times: pd.DatetimeIndex, step_s: int) -> Ints:
    """Steps since 1970 on the local clock."""
    return np.asarray(times.tz_localize(None).as_unit("s").to_numpy().astype(np.int64) // step_s)
