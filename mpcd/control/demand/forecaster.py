"""Each zone's forecast, from models that are fitted again at fixed times.

A model depends only on the journal and the time, so a restart or a resumed replay gets the same.
"""

import logging
from collections.abc import Callable
from concurrent.futures import Executor, Future
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import TypeVar

import pandas as pd

from mpcd.control.demand.balance import LONGEST_STILL
from mpcd.control.demand.history import DemandHistory
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal
from mpcd_adapters.tables.weather import NO_WEATHER, read_weather
from mpcd_models.errors import InputError
from mpcd_models.forecast import HISTORY_S, WEEK_S, Forecast, ndf
from mpcd_models.forecast.learned import Inputs, Model, fit, forecast, on_one_core
from mpcd_models.forecast.ratio import filtered_ratio

log = logging.getLogger(__name__)

REFIT_WEEKS, YOUNG_WEEKS = 4, 8
"""A model is fitted every so many weeks, and every week while it has under so many to go by."""
SETTLED = 2 * LONGEST_STILL
"""By this age a step has its record, if it is to have one."""

T = TypeVar("T")


class Forecaster:
    def __init__(self, site: Site, journal: Journal, background: Executor | None = None) -> None:
        """`background` is for real time. No cycle then waits for a model or for the weather file,
        whose rows of the future can only be a forecast. Otherwise those rows are hidden.
        """
        self._site, self._background = site, background
        span = timedelta(weeks=REFIT_WEEKS, seconds=HISTORY_S) + SETTLED
        self.demand_history = DemandHistory(site, journal, span)
        self._models: dict[int, Model | None] = {}
        self._fits: dict[int, tuple[datetime, Future[Model | None]]] = {}
        self._weather, self._weather_stamp = NO_WEATHER, ""
        self._weather_job = self._start(self._read_weather)

    def _start(self, job: Callable[[], T]) -> Future[T]:
        if self._background:
            return self._background.submit(job)
        done = Future[T]()
        done.set_result(job())
        return done

    def forecasts(self, now: datetime, times: pd.DatetimeIndex) -> list[Forecast]:
        """By zone. With an EPANET model, what is forecast is the ratio of demand to the model's."""
        site = self._site
        self.demand_history.catch_up(now)
        if self._background and self._weather_job.done():
            self._weather_job = self._start(self._read_weather)
        weather = self._known_weather(now)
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
        model = self._model(z, now, series)
        return forecast(model, Inputs(series, site.calendar, site.step_s, weather), times, guess)

    def _model(self, z: int, now: datetime, series: "pd.Series[float]") -> Model | None:
        """The last that has been fitted."""
        site, week = self._site, int((now - SETTLED).timestamp()) // WEEK_S
        until = datetime.fromtimestamp((week - week % REFIT_WEEKS) * WEEK_S, UTC)
        learnt = (series.index < until) & (series.index >= until - timedelta(seconds=HISTORY_S))
        if learnt.sum() * site.step_s < YOUNG_WEEKS * WEEK_S:
            until = datetime.fromtimestamp(week * WEEK_S, UTC)
        if z not in self._fits or self._fits[z][0] != until:
            self._fits[z] = until, self._start(partial(self._fit, z, series, until))
        if (job := self._fits[z][1]).done():
            self._models[z] = job.result()
        return self._models.get(z)

    def _fit(self, z: int, series: "pd.Series[float]", until: datetime) -> Model | None:
        site = self._site
        try:
            inputs = Inputs(series, site.calendar, site.step_s, self._known_weather(until))
            with on_one_core():
                return fit(inputs, until)
        except Exception as error:  # control goes on without it
            log.error("NDF stands in for %s: learning failed: %r", site.plant.zone_names[z], error)
            return None

    def _known_weather(self, now: datetime) -> pd.DataFrame:
        """A row is the weather until the next, so it is known only once that time is over."""
        if self._background or self._weather.empty:
            return self._weather
        past = self._weather[self._weather.index <= now]
        return past.iloc[:-1]

    def _read_weather(self) -> None:
        """Again whenever the file has changed. In real time a bad file leaves the last good one."""
        site = self._site
        if not site.control.weather or site.control.forecast == "ndf":
            return
        path, before = site.path.parent / site.control.weather.file, self._weather_stamp
        try:
            self._weather_stamp = f"{path.stat().st_mtime_ns}"
        except OSError:
            self._weather_stamp = "missing"
        try:
            if self._weather_stamp != before:
                self._weather = read_weather(
                    path, site.calendar.zone, site.control.weather.hints()
                ).values
        except InputError as error:
            if not self._background:
                raise
            log.warning("no new weather: %s", error)
