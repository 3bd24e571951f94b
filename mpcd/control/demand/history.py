"""The journal's past demand and forecasts, cached from cycle to cycle."""

import asyncio
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd

from mpcd.control.demand.balance import LONGEST_STILL, history
from mpcd.control.demand.model_balance import MODEL_RATIOS
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal
from mpcd_models.forecast.naive import COLD
from mpcd_models.profile import DAY_S, HOUR_S, Floats

JUDGED = timedelta(days=28)
"""The time over which the forecast's errors are measured."""
_SLICE = timedelta(weeks=2)
_NEVER = datetime.fromtimestamp(0, UTC)


class DemandHistory:
    """A cache with no state of its own: a new one on the same journal holds the same."""

    def __init__(self, site: Site, journal: Journal, span: timedelta) -> None:
        self._site, self._journal, self._span = site, journal, span
        self._forget()

    def _forget(self) -> None:
        self._now = self._latest = _NEVER
        self.zones: list[pd.DataFrame] = []
        """By step: `demand_m3h`, `forecast_m3h`, and the `series` that is forecast."""
        self._made: list[dict[int, Floats]] = [{} for _ in self._site.plant.zones]
        """Each forecast's first day, by the second at which it begins."""

    async def read_ahead(self, now: datetime) -> None:
        """Before the first `catch_up`, read most of the history in slices, between heartbeats."""
        if self._now != _NEVER or not (recorded := self._journal.span("demand")):
            return
        oldest = now - self._span
        until = max(oldest, recorded[0])
        while (until := until + _SLICE) < now:
            self._read_demand(oldest, until)
            await asyncio.sleep(0)

    def catch_up(self, now: datetime) -> None:
        if now < self._now:
            self._forget()
        self._read_demand(now - self._span, now)
        self._read_forecasts(now)
        self._now = now

    def _read_demand(self, oldest: datetime, until: datetime) -> None:
        site = self._site
        # A zone's record may come after later ones of other zones.
        since = max(self._latest - LONGEST_STILL, oldest)
        new = history(self._journal, until, since)
        if len(new):
            self._latest = new.index[-1].to_pydatetime()
        times = pd.DatetimeIndex(new.index)
        usual_m3h = site.usual_demand_m3h(times) if site.network and len(new) else None
        columns = ["demand_m3h", "forecast_m3h"]
        values, zones = new[columns].to_numpy(), []
        for z, zone in enumerate(site.plant.zone_names):
            series, own = values[:, 0], (new["zone"] == zone).to_numpy()
            if usual_m3h is not None:
                ratios = series / np.where(usual_m3h[:, z] > 0, usual_m3h[:, z], np.nan)
                series = ratios.clip(*MODEL_RATIOS)
            frame = pd.DataFrame(np.c_[values, series][own], times[own], [*columns, "series"])
            if self.zones:
                kept = self.zones[z]
                frame = pd.concat([kept[(kept.index >= oldest) & (kept.index < since)], frame])
            zones.append(frame)
        self.zones = zones

    def _read_forecasts(self, now: datetime) -> None:
        site, oldest = self._site, now - JUDGED
        names, day = site.plant.zone_names, DAY_S // site.step_s
        since = max(site.calendar.step_start(self._now, site.step_s), oldest)
        for record in self._journal.read(["forecast"], since, now):
            fields = record.fields
            # A cold start has a margin of its own, and its errors say nothing of later ones.
            comparable = fields["basis"] not in COLD and fields["offsets_s"][1:2] == [site.step_s]
            if comparable and record.name in names and len(fields["demand_m3h"]) >= day:
                made = self._made[names.index(record.name)]
                made[int(record.time.timestamp())] = np.array(fields["demand_m3h"][:day])
        oldest_s = oldest.timestamp()
        self._made = [{s: f for s, f in made.items() if s >= oldest_s} for made in self._made]

    def errors_m3(self, z: int, steps: int) -> Floats:
        """Demand less forecast, summed over the first `steps` of each past forecast."""
        step_s, made, past = self._site.step_s, self._made[z], self.zones[z]["demand_m3h"]
        if not made or past.empty:
            return np.empty(0)
        known_s = pd.DatetimeIndex(past.index).to_numpy("datetime64[s]").astype(int)
        wanted_s = np.array(list(made))[:, None] + np.arange(steps) * step_s
        rows = np.searchsorted(known_s, wanted_s).clip(max=len(past) - 1)
        demand_m3h = np.where(known_s[rows] == wanted_s, past.to_numpy()[rows], np.nan)
        errors_m3h = (demand_m3h - np.array(list(made.values()))[:, :steps]).sum(axis=1)
        return np.asarray(errors_m3h[~np.isnan(errors_m3h)] * step_s / HOUR_S)
