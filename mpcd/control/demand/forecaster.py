"""Each zone's forecast, from models that are fitted again at fixed times.

A model depends only on the journal and the time, so a restart or a resumed replay gets the same.
"""

import logging
from collections.abc import Mapping
from concurrent.futures import Executor, Future
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from mpcd.control.demand.balance import LONGEST_STILL
from mpcd.control.demand.history import DemandHistory
from mpcd.site.series import WEATHER, SeriesKey
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal
from mpcd_adapters.tables.series import as_index
from mpcd_adapters.tables.weather import NO_WEATHER
from mpcd_models.forecast import HISTORY_S, LEARNT_S, REFIT_WEEKS, WEEK_S, Forecast, ndf
from mpcd_models.forecast.learned import Inputs, Model, fit, forecast, on_one_core
from mpcd_models.forecast.ratio import filtered_ratio
from mpcd_models.published import Published

log = logging.getLogger(__name__)

YOUNG_WEEKS = 8
"""A model is fitted every week until it has this many weeks of history."""
SETTLED = 2 * LONGEST_STILL
"""By this age a step has its record, if it is to have one."""

Timed = TypeVar("Timed", "pd.Series[float]", pd.DataFrame)


class Forecaster:
    def __init__(self, site: Site, journal: Journal, background: Executor | None = None) -> None:
        """In real time, models are fitted in the `background` and the weather is the daemon's.

        Without it, cycles wait for each fit, and the weather is that on record up to the present.
        """
        self._site, self._background = site, background
        span = timedelta(weeks=REFIT_WEEKS, seconds=HISTORY_S) + SETTLED
        self.demand_history = DemandHistory(site, journal, span)
        self._models: dict[int, Model | None] = {}
        self._bases: dict[int, tuple[datetime, int]] = {}
        self._fits: dict[int, Future[Model | None]] = {}
        reads = WEATHER in site.watched and not background
        self._weather_on_record = site.price_sources.all_on_record(WEATHER) if reads else {}

    def forecasts(
        self,
        now: datetime,
        times: pd.DatetimeIndex,
        published: Mapping[SeriesKey, Published] | None = None,
    ) -> list[Forecast]:
        """By zone. With an EPANET model, what is forecast is the ratio of demand to the model's."""
        site = self._site
        self.demand_history.catch_up(now)
        weather = self._weather(now, times, published or {})
        if not site.network:
            guesses = enumerate(site.typical_demand_m3h)
            return [self._forecast(z, now, times, weather, guess) for z, guess in guesses]
        made = []
        for z, usual_m3h in enumerate(site.usual_demand_m3h(times).T):
            ratio = self._forecast(z, now, times, weather, 1.0)
            if ratio.basis != "learned" and site.control.forecast != "ndf":
                ratio = filtered_ratio(self.demand_history.zones[z]["series"], times, site.step_s)
            basis = {"guess": "model", "hours": "scaled model"}.get(ratio.basis, ratio.basis)
            made.append(Forecast(ratio.demand_m3h * usual_m3h, basis))
        return made

    def _forecast(
        self, z: int, now: datetime, times: pd.DatetimeIndex, weather: pd.DataFrame, guess: float
    ) -> Forecast:
        site, series = self._site, self.demand_history.zones[z]["series"]
        if site.control.forecast == "ndf":
            return ndf(series, times.tz_convert(UTC), site.step_s, guess)
        inputs = Inputs(series, site.calendar, site.step_s, weather)
        return forecast(self._model(z, now, inputs), inputs, times, guess)

    def _model(self, z: int, now: datetime, inputs: Inputs) -> Model | None:
        """The zone's last fitted model. Past weather that arrives late calls for a new fit."""
        site, week = self._site, int((now - SETTLED).timestamp()) // WEEK_S
        until = datetime.fromtimestamp((week - week % REFIT_WEEKS) * WEEK_S, UTC)
        if len(_before(inputs.history, until)) * site.step_s < YOUNG_WEEKS * WEEK_S:
            until = datetime.fromtimestamp(week * WEEK_S, UTC)
        weather = _before(inputs.weather, until).dropna(axis=1, how="all")
        basis = until, int(weather.count().sum())
        if self._bases.get(z) != basis:
            self._bases[z] = basis
            job = partial(self._fit, z, replace(inputs, weather=weather), until)
            if self._background:
                self._fits[z] = self._background.submit(job)
            else:
                self._models[z] = job()
        if z in self._fits and self._fits[z].done():
            self._models[z] = self._fits.pop(z).result()
        return self._models.get(z)

    def _fit(self, z: int, inputs: Inputs, until: datetime) -> Model | None:
        try:
            with on_one_core():
                return fit(inputs, until)
        except Exception as error:  # control goes on without it
            zone = self._site.plant.zone_names[z]
            log.error("NDF stands in for %s: learning failed: %r", zone, error)
            return None

    def _weather(
        self, now: datetime, times: pd.DatetimeIndex, published: Mapping[SeriesKey, Published]
    ) -> pd.DataFrame:
        """The weather of each step, up to the last of `times`."""
        known = {k.owner: own for k, own in published.items() if k.source == WEATHER}
        known = {key.owner: own for key, own in self._weather_on_record.items()} | known
        if not known:
            return NO_WEATHER
        now_s, step_s = int(now.timestamp()), self._site.step_s
        if not self._background:  # a value is known only once its time is over
            ends_s = {
                k: own.until_s[own.until_s <= now_s].max(initial=0) for k, own in known.items()
            }
            known = {name: own.between(0, int(ends_s[name])) for name, own in known.items()}
        starts_s = np.arange(int(times[-1].timestamp()), now_s - LEARNT_S - step_s, -step_s)[::-1]
        columns = {name: known[name].at(starts_s + step_s // 2) for name in sorted(known)}
        return pd.DataFrame(columns, as_index(1000 * starts_s))


def _before(timed: Timed, until: datetime) -> Timed:
    """The part that a model is fitted on."""
    return timed[(timed.index < until) & (timed.index >= until - timedelta(seconds=HISTORY_S))]
