"""What a plan keeps in each tank: margins against the forecast's error, and hours of supply."""

import math
from dataclasses import replace

import numpy as np

from mpcd.control.demand.history import DemandHistory
from mpcd.control.outlook import reach_m3, reaction_h
from mpcd.site.level_setpoints import SetpointLimits
from mpcd.site.security import usual_starts
from mpcd.site.site import Site
from mpcd_models.forecast import Forecast
from mpcd_models.forecast.reserve import PRESUMED_ERROR, reserve_m3
from mpcd_models.planners.level_control import triggers_m3
from mpcd_models.problem import Cycle, Problem
from mpcd_models.profile import DAY_S, HOUR_S, Floats
from mpcd_models.rules.security import SupplyReserve

MARGIN_SHARES = (0.01, 0.25)
"""The least and most automatic margin, as shares of the band. Without history it is the most."""
STAGE = 0.02
"""The share of the band between two pumps' levels, so that the PLC switches them one by one."""


def margins(
    site: Site, demand_history: DemandHistory, forecasts: list[Forecast], errors_m3: list[Floats]
) -> Floats:
    """Each tank's margin, for the forecast's error and for the guard's time to react.

    `errors_m3` are a model's, by tank: it also errs in how a zone's tanks share their water.
    """
    plant, band_m3, steps_a_day = site.plant, site.plant.band_m3, DAY_S // site.step_s
    into_m3, out_of_m3 = reach_m3(site)
    if site.network:
        fall_m3h, into_m3 = site.model_flows_m3h[1], 0 * into_m3  # its tanks may rest full
        presumed_m3 = PRESUMED_ERROR * fall_m3h * site.step_s / HOUR_S
        exposures = list(zip(errors_m3, presumed_m3, strict=True))
    else:
        fall_m3h = np.array([forecast.demand_m3h.max() for forecast in forecasts]).clip(0)
        exposures = [_exposure(site, demand_history, z, f) for z, f in enumerate(forecasts)]
    reserves_m3 = np.array(
        [reserve_m3(m3, steps_a_day, mean_m3, site.control.risk) for m3, mean_m3 in exposures]
    )
    # A plan that came within the guard's reach of a limit would be cut short. The guard's last
    # look before a planned switch comes a sample earlier.
    falling_s = reaction_h(site) * HOUR_S - site.control.sample
    guarded_m3 = np.maximum(out_of_m3 + fall_m3h * falling_s / HOUR_S, into_m3)
    least_m3, most_m3 = np.outer(MARGIN_SHARES, band_m3)
    automatic_m3 = np.clip(reserves_m3 + guarded_m3, least_m3, most_m3)
    given = np.array([tank.margin_m3 for tank in site.file.tanks.values()], dtype=float)
    cold = plant.zone_of_tanks @ [forecast.cold for forecast in forecasts]
    return np.maximum(np.where(np.isnan(given), automatic_m3, given), cold * most_m3)


def with_spare_starts(site: Site, problem: Problem) -> Problem:
    """Let the plan spend starts on fuller tanks: up to `max_starts`, or as many as today's."""
    (reserve,), tanks = problem.rules_of(SupplyReserve), problem.plant.tanks
    if not reserve.lasting_s.any():
        return problem
    usual = usual_starts(site, problem)
    allowed = np.where(np.isinf(problem.max_starts), usual, problem.max_starts).sum()
    made = sum(map(len, problem.past.starts_s.values())) if problem.past else 0
    if not usual.any() or made > allowed:
        return problem
    depth = np.mean([np.ptp(triggers_m3(tank)) / tank.band_m3 for tank in tanks])
    hours = DAY_S / HOUR_S * len(tanks) / usual.sum()
    return replace(problem, usual_cycle=Cycle(float(hours), float(depth)))


def setpoint_limits(site: Site, problem: Problem) -> dict[str, SetpointLimits]:
    """The limits on level setpoints, narrowed so that the PLC keeps the reserve if mpcd dies.

    A duty pump starts at its tank's reserve or above, and the others in order just below that.
    """
    (reserve,), given, kept = problem.rules_of(SupplyReserve), site.file.setpoint_limits, {}
    for tank, m3 in zip(site.plant.tanks, reserve.volume_m3(problem).max(axis=0), strict=True):
        pumps = [pump for pump in given if given[pump].tank == tank.name]
        pumps.sort(key=lambda pump: given[pump].usual)
        for ahead, pump in enumerate(reversed(pumps)):
            kept[pump] = given[pump].keeping(float(m3) - ahead * STAGE * tank.band_m3)
    return {pump: kept[pump] for pump in given}


def _exposure(
    site: Site, demand_history: DemandHistory, z: int, forecast: Forecast
) -> tuple[Floats, float]:
    """A zone's past errors over the steps in which they build up, and the mean one to presume."""
    steps = exposed_steps(site, z, forecast.demand_m3h)
    error_m3h = forecast.error_m3h or PRESUMED_ERROR * np.abs(forecast.demand_m3h).max()
    return demand_history.errors_m3(z, steps), float(error_m3h * steps * site.step_s / HOUR_S)


def exposed_steps(site: Site, z: int, demand_m3h: Floats) -> int:
    """For how long an error builds up before a zone's pumps can answer it; at most a day."""
    plant = site.plant
    feeders = [station for station, sign in plant.zone_stations[z] if sign > 0]
    bound_s = max((max(s.min_run_s, s.min_rest_s) for s in feeders), default=0)
    steps = math.ceil(max(site.step_s, site.control.grid, bound_s) / site.step_s)
    # While demand outruns the pumps they cannot answer at all.
    if feeders and (outrun := demand_m3h > sum(s.capacity_m3h for s in feeders)).any():
        steps += int(np.bincount(np.cumsum(~outrun)[outrun]).max())
    return min(steps, DAY_S // site.step_s)
