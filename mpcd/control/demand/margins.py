"""The distance that a plan keeps from each tank's limits, against the forecast's error."""

import math

import numpy as np

from mpcd.control.demand.history import DemandHistory
from mpcd.control.guard.reach import reach_m3
from mpcd.site.site import Site
from mpcd_models.forecast import Forecast
from mpcd_models.forecast.reserve import reserve_m3
from mpcd_models.profile import DAY_S, HOUR_S, Floats

MARGIN_SHARES = (0.01, 0.25)
"""Of the tank's band. A cold start takes the most."""
CLEAR_OF_GUARD = 2
LEAST_MODEL_SHARE = 0.08
"""A model also errs in how the tanks of a zone share their water."""


def margins_m3(site: Site, demand_history: DemandHistory, forecasts: list[Forecast]) -> Floats:
    """A zone's reserve is shared among its tanks by their size."""
    plant, reserves_m3 = site.plant, []
    for z, forecast in enumerate(forecasts):
        steps = exposed_steps(site, z, forecast.demand_m3h)
        peak_m3 = np.abs(forecast.demand_m3h).max() * steps * site.step_s / HOUR_S
        errors_m3 = demand_history.errors_m3(z, steps)
        reserves_m3.append(reserve_m3(errors_m3, DAY_S // site.step_s, peak_m3, site.control.risk))
    band_m3, zones = plant.band_m3, plant.zone_of_tanks
    # A plan that came within the guard's reach of a limit would be cut short.
    guarded_m3 = np.maximum(*reach_m3(site, lag_s=0))
    shares = zones @ (reserves_m3 / (band_m3 @ zones)) + guarded_m3 / band_m3
    shares = np.maximum(shares.clip(*MARGIN_SHARES), LEAST_MODEL_SHARE if site.network else 0)
    automatic_m3 = np.max([shares * band_m3, CLEAR_OF_GUARD * guarded_m3, *reach_m3(site)], axis=0)
    given = np.array([tank.margin_m3 for tank in site.file.tanks.values()], dtype=float)
    margin_m3 = np.where(np.isnan(given), automatic_m3, given)
    cold = zones @ [forecast.cold for forecast in forecasts]
    return np.asarray(np.maximum(margin_m3, cold * MARGIN_SHARES[1] * band_m3))


def exposed_steps(site: Site, z: int, demand_m3h: Floats) -> int:
    """For how long an error builds up before a zone's pumps can answer it; at most a day."""
    plant = site.plant
    feeders = [
        s for s, sign in zip(plant.stations, plant.into_zones[:, z], strict=True) if sign > 0
    ]
    bound_s = max((max(s.min_run_s, s.min_rest_s) for s in feeders), default=0)
    steps = math.ceil(max(site.step_s, site.control.grid, bound_s) / site.step_s)
    # While demand outruns the pumps they cannot answer at all. A model's have no one capacity.
    if feeders and (outrun := demand_m3h > sum(s.capacity_m3h for s in feeders)).any():
        steps += int(np.bincount(np.cumsum(~outrun)[outrun]).max())
    return min(steps, DAY_S // site.step_s)
