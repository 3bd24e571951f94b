"""The naive demand forecast, which also stands in where there is too little to learn from."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpcd_models.forecast.grid import clock_steps
from mpcd_models.profile import DAY_S, Floats

NDF_WEEKS = 4
WEEK_S = 7 * DAY_S
COLD = ("hours", "guess", "model")


@dataclass(frozen=True)
class Forecast:
    demand_m3h: Floats
    basis: str
    """The weakest thing that any step rests on: "learned", "weeks", "days", "hours" or "guess".
    On a site with an EPANET model, the last two are "scaled model" and "model"."""
    error_m3h: float | None = None
    """The mean size of the first step's error, where the forecaster has been tested."""

    @property
    def cold(self) -> bool:
        """Not even a daily pattern is known."""
        return self.basis in COLD


def ndf(
    history_m3h: "pd.Series[float]", times: pd.DatetimeIndex, step_s: int, guess_m3h: float
) -> Forecast:
    """Naive demand forecast: the mean of the same step in each of the last four weeks.

        d(t) = 1/w * sum(d(t - i weeks) for i in 1..w)      Salomons and Housh 2020, equation 2

    A week is counted on the clock of `times`: in UTC it is the paper's 168 hours.
    Where no week has the step, the same step of the last seven days stands in, then the mean of
    the last 24 h recorded, then `guess_m3h`. History from `times[0]` on is ignored.
    """
    known = history_m3h[history_m3h.index < times[0]].dropna()
    if known.empty:
        return Forecast(np.full(len(times), guess_m3h), "guess")
    values = known.to_numpy()
    then = clock_steps(pd.DatetimeIndex(known.index).tz_convert(times.tz), step_s)
    ahead = clock_steps(times, step_s)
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


def ndf_quantiles(
    history_m3h: "pd.Series[float]", times: pd.DatetimeIndex, step_s: int, levels: Floats
) -> Floats:
    """[time, level]: what to add to `ndf`, from its errors on each of the last weeks' days."""
    known = history_m3h[history_m3h.index < times[0]].dropna().tz_convert(times.tz)
    errors = []
    for days in range(1, 7 * NDF_WEEKS + 1):
        origin = times[0] - pd.Timedelta(days=days)
        truth = known.loc[origin : origin + (times[-1] - times[0])]
        if len(truth) and known.index[0] <= origin - pd.Timedelta(days=1):
            errors.append(truth - ndf(known, pd.DatetimeIndex(truth.index), step_s, 0).demand_m3h)
    sample = np.concatenate(errors or [known - known.mean()])
    # A few weeks do not tell which way the next will err.
    return np.tile(np.quantile(np.r_[sample, -sample], levels), (len(times), 1))
