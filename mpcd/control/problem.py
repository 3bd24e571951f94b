"""The problem that a cycle solves: forecast demand, with margins for being wrong."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from mpcd.control.demand.forecaster import Forecaster
from mpcd.control.demand.model_balance import prediction_errors_m3, pump_strength
from mpcd.control.metering.power_fit import recorded_ratios
from mpcd.control.outlook import BURST_LASTS_H
from mpcd.control.reserves import margins
from mpcd.site.security import supply_reserve
from mpcd.site.series import SeriesKey
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal, Record
from mpcd_models.billing.meter import Basis
from mpcd_models.correction import with_power
from mpcd_models.forecast import Forecast
from mpcd_models.plant import Plant, Tank
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Floats, Ints, Profile
from mpcd_models.published import Published
from mpcd_models.rules.power_cap import PowerCap

DIRECT_HEADROOM = 1.3
"""A zone without storage is planned for this many times its forecast, for peaks within a step."""


@dataclass(frozen=True)
class ForecastProblem:
    problem: Problem
    forecasts: list[Forecast]
    records: list[Record]


def build_problem(
    site: Site,
    journal: Journal,
    start: datetime,
    duration_s: int,
    excess_m3h: Floats | None = None,
    forecaster: Forecaster | None = None,
    published: Mapping[SeriesKey, Published] | None = None,
) -> ForecastProblem:
    """The problem from `start`, with the site's initial volumes in place of measured ones.

    `excess_m3h` is by zone, and is added to the first hours of the forecast. A `forecaster` that
    is kept from call to call saves reading the history and learning from it each time.
    `published` are the prices known by now; by default the site reads its own.

    The end target is fixed. One tied to the present level would let every error accumulate,
    and no target would drain the tanks at the end of each horizon.
    """
    plant, edges_s = _steerable(site), site.calendar.step_edges(start, site.step_s, duration_s)
    step_start = site.calendar.step_start(start, site.step_s)
    offsets_s = np.arange(len(edges_s) - 1) * site.step_s
    times = site.calendar.local(step_start, offsets_s)
    forecaster = forecaster or Forecaster(site, journal)
    forecasts, records = forecaster.forecasts(start, times, published), []
    # A step's forecast is judged as it was first made.
    if not journal.read(["forecast"], step_start, step_start):
        for zone, forecast, past in zip(
            plant.zone_names, forecasts, forecaster.demand_history.zones, strict=True
        ):
            fields = {
                "offsets_s": offsets_s.tolist(),
                "demand_m3h": forecast.demand_m3h.round(3).tolist(),
                "basis": forecast.basis,
                "error": _error(past[past.index >= start - timedelta(days=1)]),
            }
            records.append(Record(step_start, "forecast", zone, fields))
    by_step = np.column_stack([forecast.demand_m3h for forecast in forecasts])
    if excess_m3h is not None:
        by_step[offsets_s < BURST_LASTS_H * HOUR_S] += excess_m3h
    told = site.override_rules(start, duration_s)
    demand_m3h = told.with_extra_demand(_profile(site, start, edges_s, times, by_step))
    errors_m3 = prediction_errors_m3(site, journal, start)
    margin_m3 = margins(site, forecaster.demand_history, forecasts, errors_m3)
    end_m3 = np.clip(_targets_m3(site), plant.min_m3, plant.max_m3 - margin_m3)
    strength = pump_strength(site, journal, start)
    problem = site.problem(start, duration_s, demand_m3h, strength, Basis.REMAINING, published)
    if plant.direct_zones:
        zones = (replace(zone, share=zone.share * DIRECT_HEADROOM) for zone in plant.direct_zones)
        plant = replace(plant, direct_zones=tuple(zones))
    rules = (*problem.site_rules, *told.before_cells_go(), supply_reserve(site))
    problem = replace(problem, plant=plant, end_m3=end_m3, margin_m3=margin_m3, site_rules=rules)
    ratios = recorded_ratios(site, journal)
    # The guard checks caps by the site's own figures, so a capped station's power is not lowered.
    capped = {plant.stations[i].name for cap in problem.rules_of(PowerCap) for i in cap.stations}
    ratios = {name: ratio for name, ratio in ratios.items() if ratio > 1 or name not in capped}
    return ForecastProblem(with_power(problem, ratios), forecasts, records)


def _steerable(site: Site) -> Plant:
    """The plant with each tank's band narrowed to the levels that setpoints can steer between."""

    def narrowed(tank: Tank) -> Tank:
        own = [each for each in site.file.setpoint_limits.values() if each.tank == tank.name]
        min_m3 = max((each.lowest.start_m3 for each in own), default=tank.min_m3)
        max_m3 = min((each.highest.stop_m3 for each in own), default=tank.max_m3)
        return replace(tank, min_m3=min_m3, max_m3=max_m3) if min_m3 < max_m3 else tank

    if not site.file.setpoint_limits:
        return site.plant
    return replace(site.plant, tanks=tuple(map(narrowed, site.plant.tanks)))


def _targets_m3(site: Site) -> Floats:
    """Each tank's volume at the horizon's end: mid-band, unless the site file says otherwise.

    The tanks of a model's zone stand at nearly one head, so to have each half full could take the
    zone nearly full. There it is the zone that is to be half full, shared as its own controls do.
    """
    plant, target_m3 = site.plant, site.marks_m3("target")
    if not site.network:
        return target_m3
    run, together = site.own_controls[1], plant.zone_of_tanks @ plant.zone_of_tanks.T
    usual_m3 = np.average(run.volume_m3[1:], axis=0, weights=run.hours)
    above = together @ (usual_m3 - target_m3) / (together @ plant.band_m3)
    given = [
        t.target_volume is not None or t.target_level is not None for t in site.file.tanks.values()
    ]
    return np.where(given, target_m3, np.minimum(target_m3, usual_m3 - above * plant.band_m3))


def _error(steps: pd.DataFrame) -> float | None:
    """The mean absolute error of the steps that had a forecast, as a share of their demand."""
    demand_m3h, forecast_m3h = (steps[key].to_numpy() for key in ("demand_m3h", "forecast_m3h"))
    total_m3h = np.abs(demand_m3h[~np.isnan(forecast_m3h)]).sum()
    return float(np.nansum(np.abs(forecast_m3h - demand_m3h)) / total_m3h) if total_m3h else None


def _profile(
    site: Site, start: datetime, edges_s: Ints, times: pd.DatetimeIndex, by_step: Floats
) -> Profile:
    """The forecast as a profile. On a model it keeps the model's shape inside each step."""
    if not site.network:
        return Profile(edges_s, by_step)
    usual_m3h, model = site.usual_demand_m3h(times), site.model_demand(start, int(edges_s[-1]))
    ratios = Profile(
        edges_s, np.divide(by_step, usual_m3h, out=np.ones_like(by_step), where=usual_m3h > 0)
    )
    return Profile(model.edges_s, model.values * ratios.mean_over(model.edges_s))
