"""The ratio of a zone's demand to its model's, until there is enough history to learn from.

    ratio(t) = level + shape(time of day) + carry^lead (the last step's departure from those two)

The model's pattern is a forecast already, so a few days move its shape only part of the way.
"""

import numpy as np
import pandas as pd

from mpcd_models.forecast.grid import clock_steps
from mpcd_models.forecast.naive import Forecast
from mpcd_models.profile import DAY_S, HOUR_S

LEVEL_DAYS, SHAPE_DAYS = 2, 10
"""The age at which a step's weight is down to 1/e, for the level and for the shape."""
PRIOR_HOURS, PRIOR_DAYS = 4, 1.0
"""The model's own level and shape weigh as much as this much history."""
CARRY = 0.65
"""The share of a departure that is left an hour later."""


def filtered_ratio(history: "pd.Series[float]", times: pd.DatetimeIndex, step_s: int) -> Forecast:
    known = history[history.index < times[0]].dropna()
    if known.empty:
        return Forecast(np.ones(len(times)), "guess")
    then = clock_steps(pd.DatetimeIndex(known.index).tz_convert(times.tz), step_s)
    ahead, day, ratios = clock_steps(times, step_s), DAY_S // step_s, known.to_numpy()
    days = (then[-1] - then) / day

    def level(memory_days: float) -> float:
        weights = np.exp(-days / memory_days) * step_s / HOUR_S
        return float(1 + weights @ (ratios - 1) / (weights.sum() + PRIOR_HOURS))

    weights = np.exp(-days / SHAPE_DAYS) * (days > 0)  # the last step counts as a departure
    seen = np.bincount(then % day, weights, day)
    departures = np.bincount(then % day, weights * (ratios - level(SHAPE_DAYS)), day)
    usual = level(LEVEL_DAYS) + departures / (seen + PRIOR_DAYS)
    carried = (ratios[-1] - usual[then[-1] % day]) * CARRY ** ((ahead - then[-1]) * step_s / HOUR_S)
    return Forecast((usual[ahead % day] + carried).clip(0), "days" if seen.all() else "hours")
