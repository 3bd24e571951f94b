"""Each pump's energy per m3 of late, against its own first weeks at like conditions.

Conditions are alike if the same pumps feed the zone at the same speeds, and the tanks stand in the
same quarters of their bands. Where pumps run together, least squares shares out the change.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from mpcd.site.site import Site
from mpcd.studies.savings.logged import FIRST_WEEKS, Logged
from mpcd_models import mass_balance
from mpcd_models.plant import Station
from mpcd_models.profile import Floats

LATELY = timedelta(weeks=2)
FEWEST_SAMPLES = 15
LEAST_SCATTER, USUAL_CHANGE = 0.007, 0.1
"""Standard deviations: between like conditions, and of a pump's change before any is seen."""
WORN, SURE = 0.03, 3
"""A pump is named for a loss of this share, if that is also so many standard errors."""
TOLD_WITHIN = 0.03


@dataclass(frozen=True)
class PumpHealth:
    pump: str
    first_kwh_per_m3: float
    change: float
    error: float
    """The change in kWh per m3 and its error are shares of `first_kwh_per_m3`."""
    power_measured: bool

    @property
    def worn(self) -> bool:
        return self.change > max(WORN, SURE * self.error)


def pump_health(site: Site, first: datetime, end: datetime) -> Iterator[PumpHealth]:
    """The health of each pump that has a flow meter, and ran enough in both periods."""
    if end - first < FIRST_WEEKS + LATELY:
        return
    periods = Logged(site, first, first + FIRST_WEEKS), Logged(site, end - LATELY, end)
    for station in (s for s in site.plant.stations if not s.of_valves):
        measured = all(len(period.power_kw(station.name).seconds) for period in periods)
        before, after = (_by_conditions(period, station, measured) for period in periods)
        if len(alike := before.join(after.add_suffix("_now"), how="inner")):
            yield from _shared_out(station, alike, measured)


def _by_conditions(logged: Logged, station: Station, measured: bool) -> pd.DataFrame:
    """The median of log(kWh per m3), the samples, and whether each of the station's pumps runs."""
    site, plant = logged.site, logged.site.plant
    beside = tuple(p for s in plant.stations if s.feeds == station.feeds for p in s.pumps)
    seconds, flow_m3h = logged.steady(logged.flow_m3h(station.name), beside)
    if not len(seconds) or not logged.covered(np.arange(0, logged.duration_s, 3600)).any():
        return pd.DataFrame()
    settings = logged.settings.at(seconds)[:, : len(plant.pumps)]
    i = plant.stations.index(station)
    power_kw: Floats
    if measured:
        power_kw = np.interp(seconds, *logged.power_kw(station.name))
    elif site.network:
        own = site.own_controls[1]
        power_kw = np.full(len(seconds), own.power_kw[:, i].max())
    else:
        power_kw = mass_balance.duties(plant, settings)[1][:, i]
    on = settings[:, [plant.pumps.index(pump) for pump in station.pumps]] > 0
    ends = plant.zone_of_tanks @ np.abs(plant.into_zones[i]) > 0
    quarters = (
        (4 * (logged.volume_m3(seconds) - plant.min_m3) / plant.band_m3).clip(0, 3).astype(int)
    )
    speeds = (50 * settings[:, [plant.pumps.index(pump) for pump in beside]]).round()
    good = on.any(axis=1) & (flow_m3h > 0) & (power_kw > 0)
    conditions = [str(row) for row in np.c_[speeds, quarters[:, ends]][good].astype(int).tolist()]
    frame = pd.DataFrame(on[good].astype(float), conditions, [f"on {p}" for p in station.pumps])
    groups = frame.assign(log=np.log(power_kw[good] / flow_m3h[good])).groupby(level=0)
    found = groups.median().assign(samples=groups.size(), scatter=groups["log"].std())
    return found[found["samples"] >= FEWEST_SAMPLES]


def _shared_out(station: Station, alike: pd.DataFrame, measured: bool) -> Iterator[PumpHealth]:
    on = alike[[f"on {pump}" for pump in station.pumps]].to_numpy()
    shares, change = (
        on / on.sum(axis=1, keepdims=True),
        (alike["log_now"] - alike["log"]).to_numpy(),
    )
    noise = sum(alike[f"scatter{end}"] ** 2 / alike[f"samples{end}"] for end in ("", "_now"))
    weights = 1 / (np.asarray(noise) + LEAST_SCATTER**2)
    prior = np.eye(len(station.pumps)) / USUAL_CHANGE**2
    covariance = np.linalg.inv(shares.T * weights @ shares + prior)
    own = covariance @ (shares.T * weights @ change)
    misfit = weights @ (change - shares @ own) ** 2 / max(len(change) - len(own), 1)
    errors = np.sqrt(np.diag(covariance) * max(misfit, 1))
    for p, pump in enumerate(station.pumps):
        if errors[p] < TOLD_WITHIN:
            first = np.exp(np.average(alike["log"], weights=shares[:, p] * alike["samples"]))
            yield PumpHealth(
                pump, float(first), float(np.expm1(own[p])), float(errors[p]), measured
            )
