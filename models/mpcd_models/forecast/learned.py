"""The default forecast: a baseline, corrected by models that learn from the series' own past.

Past moments serve as origins, each with a sample of the steps that followed. Robust ridge
regression, fitted for each range of leads, and boosted trees learn the baseline's error there.
The forecast takes the mean of the two.
"""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits  # type: ignore[import-untyped]

from mpcd_models.calendar import Calendar
from mpcd_models.forecast import HISTORY_S
from mpcd_models.forecast.features import WINDOW_DAYS, Features, features
from mpcd_models.forecast.grid import Grid, clock_steps
from mpcd_models.forecast.naive import WEEK_S, Forecast, ndf
from mpcd_models.profile import DAY_S, HOUR_S, Bools, Floats, Ints

if TYPE_CHECKING:
    from xgboost import Booster

LEAST_DAYS = 21
"""The days of readings that a fit needs."""
LEAST_WINDOW_DAYS = 10
"""The days of readings that an origin needs in the weeks before it."""
ORIGINS = 700
LEAD_HOURS = np.array([0, 1, 3, 8, 24, 72, 168])
LEAD_SAMPLES = (1, 2, 4, 10, 10, 13)
"""How many leads are drawn for each origin, from each range between `LEAD_HOURS`."""
RIDGE = 150
FOLDS = 4
SPIKE = 10
"""A value is wild if it is further from the median than this many times the usual range."""
STUCK_S = 12 * HOUR_S
TREES = 150
TREE_SETTINGS = {
    "tree_method": "hist",
    "max_depth": 5,
    "max_bin": 32,
    "eta": 0.08,
    "min_child_weight": 100,
    "colsample_bytree": 0.3,
    "base_score": 0,
    "nthread": 1,
}


@dataclass(frozen=True)
class Inputs:
    """What is known of one series."""

    history: "pd.Series[float]"
    calendar: Calendar
    step_s: int
    weather: pd.DataFrame
    """Any quantities, or none. It may run past the history."""

    def laid_out(self, since: datetime, until: datetime, end: datetime) -> tuple[Grid, Floats]:
        """The history from `since` to before `until`, on a grid with room on either side."""
        ends = pd.to_datetime([since, end], utc=True).tz_convert(self.calendar.zone)
        (first, last), day = clock_steps(ends, self.step_s).tolist(), DAY_S // self.step_s
        first -= (WINDOW_DAYS + 1) * day
        grid = Grid(self.calendar, self.step_s, first, last + 2 * day - first)
        past = self.history[(self.history.index >= since) & (self.history.index < until)]
        flow = grid.lay(without_spikes(past).to_frame())[0]
        return grid, _unstuck(flow, max(STUCK_S // self.step_s, 3))


@dataclass(frozen=True)
class Model:
    weights: Floats
    """[range of leads, departure]"""
    trees: "Booster"
    spread_weights: Floats
    """[range of leads, sign of unrest]"""
    errors: Floats
    """The errors on weeks that were held out of the fit, in units of the spread."""
    quantities: list[str]
    weather_units: Floats

    def predict(self, inputs: Inputs, times: pd.DatetimeIndex, levels: Floats) -> Floats | None:
        """[time, the forecast and then each quantile]. None after too long a gap."""
        grid, flow = inputs.laid_out(times[0] - timedelta(WINDOW_DAYS), times[0], times[-1])
        places = grid.places(times)
        origins = places.min(keepdims=True)
        if not _well_known(grid, flow, origins).all():
            return None
        lately = inputs.weather[inputs.weather.index >= times[0] - timedelta(WINDOW_DAYS)]
        weather = _weather(grid, lately.reindex(columns=self.quantities)) / self.weather_units
        leads = places - origins
        seen, ranges = features(grid, flow, weather, origins, leads[None]), _ranges(grid, leads)
        linear = (seen.departures[0] * self.weights[ranges]).sum(axis=1)
        correction = (linear + self.trees.inplace_predict(_for_trees(seen)[0])) / 2
        spread = _spread(seen.unrest[0], self.spread_weights[ranges])
        offsets = np.outer(spread, np.r_[0, np.quantile(self.errors, levels)])
        values = seen.baseline.T + seen.unit.T * (correction[:, None] + offsets)
        return np.asarray(np.maximum(values, np.nanmin(flow).clip(max=0)))


def forecast(
    model: Model | None, inputs: Inputs, times: pd.DatetimeIndex, guess: float
) -> Forecast:
    """The model's forecast. With no model, or after too long a gap, the naive one stands in."""
    if model and (values := model.predict(inputs, times, np.array([0.25, 0.75]))) is not None:
        # With tails as heavy as demand's, the mean error is about 3/4 of the middle half's width.
        return Forecast(values[:, 0], "learned", 0.75 * float(values[0, 2] - values[0, 1]))
    past = without_spikes(inputs.history[inputs.history.index < times[0]])
    return ndf(past, times, inputs.step_s, guess)


def fit(inputs: Inputs, until: datetime) -> Model | None:
    """Learns from the history before `until`; None if that is too short. It is deterministic."""
    since = until - timedelta(seconds=HISTORY_S)
    grid, flow = inputs.laid_out(since, until, until + timedelta(seconds=WEEK_S))
    known = np.flatnonzero(np.isfinite(flow))
    possible = known[_well_known(grid, flow, known)]
    if len(known) < LEAST_DAYS * grid.day or len(possible) < 7 * grid.day:
        return None
    origins, leads = _sample(grid, possible)
    then = (inputs.weather.index >= since) & (inputs.weather.index < until)
    weather = _weather(grid, inputs.weather[then])
    units = np.array([np.nanstd(w) if np.isfinite(w).any() else 0 for w in weather])[:, None]
    units[units < 1e-9] = np.inf
    seen = features(grid, flow, weather / units, origins, leads)
    missed = (flow[origins[:, None] + leads] - seen.baseline) / seen.unit
    weights, spread_weights, errors = _fit_ridges(seen, missed, _ranges(grid, leads))
    usable = np.isfinite(missed)
    trees = _grow_trees(_for_trees(seen)[usable], missed[usable])
    return Model(weights, trees, spread_weights, errors, list(inputs.weather.columns), units)


def on_one_core() -> AbstractContextManager[object]:
    """Limits BLAS to one thread in this process: more only slow such small products down."""
    return cast(AbstractContextManager[object], threadpool_limits(1, user_api="blas"))


def _sample(grid: Grid, origins: Ints) -> tuple[Ints, Ints]:
    """Some of the origins, in order, and for each a few leads from every range."""
    random = np.random.default_rng(0)
    origins = np.sort(random.choice(origins, min(ORIGINS, len(origins)), replace=False))
    edges = LEAD_HOURS * HOUR_S // grid.step_s
    low, high = (np.repeat(ends, LEAD_SAMPLES) for ends in (edges[:-1], edges[1:]))
    return origins, random.integers(low, np.maximum(high, low + 1), (len(origins), len(low)))


def _fit_ridges(seen: Features, missed: Floats, ranges: Ints) -> tuple[Floats, Floats, Floats]:
    """A `Model`'s weights, spread weights and errors. `missed` and `ranges` are [origin, lead]."""
    folds = np.broadcast_to(np.arange(len(missed))[:, None] * FOLDS // len(missed), missed.shape)
    weights, spread_weights, errors = [], [], []
    for r in range(len(LEAD_SAMPLES)):
        rows = np.isfinite(missed) & (ranges == r)
        x, y, fold = seen.departures[rows].astype(float), missed[rows], folds[rows]
        weights.append(_robust_ridge(x, y))
        held_out = np.array([_robust_ridge(x[fold != f], y[fold != f]) for f in range(FOLDS)])
        error, unrest = y - (x * held_out[fold]).sum(axis=1), seen.unrest[rows].astype(float)
        spread_weights.append(_robust_ridge(unrest, np.abs(error)))
        errors.append(error / _spread(unrest, spread_weights[-1]))
    return np.array(weights), np.array(spread_weights), np.concatenate(errors)


def _robust_ridge(x: Floats, y: Floats) -> Floats:
    """Least absolute error, near enough, by reweighting."""
    weights: Floats = np.zeros(x.shape[1])
    for _ in range(4):
        weighted = x.T / np.maximum(np.abs(y - x @ weights), 0.5)
        weights = np.linalg.solve(weighted @ x + RIDGE * np.eye(len(weights)), weighted @ y)
    return weights


def _grow_trees(x: Floats, y: Floats) -> "Booster":
    import xgboost  # slow to import

    def huber(predicted: Floats, _: object) -> tuple[Floats, Floats]:
        return (predicted - y).clip(-1, 1), np.ones_like(y)

    data = xgboost.DMatrix(x, nthread=1)
    return xgboost.train(TREE_SETTINGS, data, TREES, obj=huber)


def _for_trees(seen: Features) -> Floats:
    """Rounded, so that the last bits of a machine's arithmetic seldom choose a branch."""
    return np.concatenate([seen.departures, seen.context, seen.unrest], axis=-1).round(2)


def _spread(unrest: Floats, weights: Floats) -> Floats:
    return np.asarray(np.maximum((unrest * weights).sum(axis=1), 0.2))


def _ranges(grid: Grid, leads: Ints) -> Ints:
    return np.searchsorted(LEAD_HOURS[1:-1] * HOUR_S, leads * grid.step_s, side="right")


def _well_known(grid: Grid, flow: Floats, origins: Ints) -> Bools:
    counts = np.r_[0, np.cumsum(np.isfinite(flow))]
    known = counts[origins] - counts[origins - WINDOW_DAYS * grid.day]
    return np.asarray(known >= LEAST_WINDOW_DAYS * grid.day)


def without_spikes(history: "pd.Series[float]") -> "pd.Series[float]":
    """A wild value counts only if there is another a day or a week from it."""
    if (known := history.dropna()).empty:
        return known
    low, middle, high = np.quantile(known, [0.05, 0.5, 0.95])
    wild = known.index[np.abs(known - middle) > SPIKE * max(high - low, abs(middle) / 4)]
    recurs = np.any([wild.isin(wild + timedelta(days)) for days in (-7, -1, 1, 7)], axis=0)
    kept = known.drop(wild[~recurs])
    return kept if len(kept) else known


def _unstuck(flow: Floats, steps: int) -> Floats:
    """Without the spells in which a meter stood still, unless the series often does."""
    spell = np.cumsum(np.r_[True, flow[1:] != flow[:-1]])
    stuck = np.bincount(spell)[spell] >= steps
    return np.where(stuck, np.nan, flow) if stuck.sum() < np.isfinite(flow).sum() / 8 else flow


def _weather(grid: Grid, table: pd.DataFrame) -> Floats:
    """[quantity, step]. A row holds for the table's usual spacing."""
    if len(table) < 2:
        return np.full((table.shape[1], grid.size), np.nan)
    spacing_s = np.median(np.diff(table.index.to_numpy("datetime64[s]").astype(int)))
    laid = pd.DataFrame(grid.lay(table).T)
    if (steps := int(spacing_s // grid.step_s)) > 1:
        laid = laid.ffill(limit=steps - 1)
    return laid.to_numpy().T
