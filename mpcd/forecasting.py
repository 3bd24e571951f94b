"""The problem that a cycle poses: forecast demand, with margins for being wrong."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from mpcd.demand import history
from mpcd.guard import reach_m3
from mpcd.site.site import Site
from mpcd.twin import pump_strength
from mpcd_adapters.journal import Journal, Record
from mpcd_models.forecast import Forecast, ndf
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Floats, Ints, Profile

MARGIN_HOURS = 0.2
MARGIN_ERRORS = 1.5
MARGIN_SHARES = (0.02, 0.25)
"""The default margin is so many hours of the forecast's peak, or so many times the worst error of
a step in the last 24 h, within these shares of the tank's band. A cold start takes the most."""
CLEAR_OF_GUARD = 2
LEAST_MODEL_SHARE = 0.08
"""A model also errs in how the tanks of a zone share their water."""
MODEL_RATIOS = (0.2, 5.0)
"""Measured demand scales a model's within these."""


@dataclass(frozen=True)
class Posed:
    problem: Problem
    forecasts: list[Forecast]
    records: list[Record]


def pose(
    site: Site, journal: Journal, start: datetime, duration_s: int, surge_m3h: Floats | None = None
) -> Posed:
    """From the site's initial volumes, which the caller replaces with measured ones.

    `surge_m3h[step, zone]` is added to the first steps of the forecast.

    The end target is fixed. One tied to the present level would let every error accumulate,
    and no target would drain the tanks at the end of each horizon.
    """
    plant, edges_s = site.plant, site.calendar.step_edges(start, site.step_s, duration_s)
    step_start = site.calendar.step_start(start, site.step_s)
    offsets_s = np.arange(len(edges_s) - 1) * site.step_s
    times = site.calendar.local(step_start, offsets_s)
    past = history(journal, start)
    forecasts, reserves_m3, records = [], [], []
    for z, zone in enumerate(plant.zone_names):
        own = past[past["zone"] == zone]
        judged = own[own.index >= start - timedelta(days=1)].dropna()
        errors_m3h = (judged["forecast_m3h"] - judged["demand_m3h"]).abs().to_numpy()
        total_m3h = judged["demand_m3h"].abs().sum()
        forecast = _forecast(site, z, own["demand_m3h"], times)
        fields = {
            "offsets_s": offsets_s.tolist(),
            "demand_m3h": forecast.demand_m3h.round(3).tolist(),
            "basis": forecast.basis,
            "error": float(errors_m3h.sum() / total_m3h) if total_m3h else None,
        }
        forecasts.append(forecast)
        records.append(Record(step_start, "forecast", zone, fields))
        worst_m3 = errors_m3h.max(initial=0) * site.step_s / HOUR_S
        reserves_m3.append(max(MARGIN_HOURS * forecast.demand_m3h.max(), MARGIN_ERRORS * worst_m3))
    by_step = np.column_stack([forecast.demand_m3h for forecast in forecasts])
    if surge_m3h is not None:
        by_step[: len(surge_m3h)] += surge_m3h
    demand_m3h = _profile(site, start, edges_s, times, by_step)
    # A step's forecast is judged as it was first made.
    if journal.read(["forecast"], step_start, step_start):
        records = []
    margin_m3 = _margins(site, forecasts, np.array(reserves_m3))
    end_m3 = np.clip(site.marks_m3("target"), plant.min_m3, plant.max_m3 - margin_m3)
    problem = site.problem(start, duration_s, demand_m3h, pump_strength(site, journal, start))
    return Posed(replace(problem, end_m3=end_m3, margin_m3=margin_m3), forecasts, records)


def _forecast(
    site: Site, z: int, history_m3h: "pd.Series[float]", times: pd.DatetimeIndex
) -> Forecast:
    """With a model, what is forecast is the ratio of measured demand to the model's."""
    if not site.network:
        return ndf(history_m3h, times, site.step_s, site.typical_demand_m3h[z])
    ratios = history_m3h
    if len(history_m3h):
        usual_m3h = site.usual_demand_m3h(pd.DatetimeIndex(history_m3h.index))[:, z]
        ratios = (history_m3h / np.where(usual_m3h > 0, usual_m3h, np.nan)).clip(*MODEL_RATIOS)
    ratio = ndf(ratios, times, site.step_s, 1.0)
    basis = {"guess": "model", "hours": "scaled model"}.get(ratio.basis, ratio.basis)
    return Forecast(ratio.demand_m3h * site.usual_demand_m3h(times)[:, z], basis)


def _profile(
    site: Site, start: datetime, edges_s: Ints, times: pd.DatetimeIndex, by_step: Floats
) -> Profile:
    """A model's demand keeps its shape inside each step."""
    if not site.network:
        return Profile(edges_s, by_step)
    usual_m3h, model = site.usual_demand_m3h(times), site.model_demand(start, int(edges_s[-1]))
    ratios = Profile(
        edges_s, np.divide(by_step, usual_m3h, out=np.ones_like(by_step), where=usual_m3h > 0)
    )
    return Profile(model.edges_s, model.values * ratios.mean_over(model.edges_s))


def _margins(site: Site, forecasts: list[Forecast], reserves_m3: Floats) -> Floats:
    """A zone's reserve is shared among its tanks by their size."""
    plant = site.plant
    band_m3, zones = plant.max_m3 - plant.min_m3, plant.zone_of_tanks
    shares = np.clip(zones @ (reserves_m3 / (band_m3 @ zones)), *MARGIN_SHARES)
    shares = np.maximum(shares, LEAST_MODEL_SHARE if site.network else 0)
    given = np.array([tank.margin_m3 for tank in site.file.tanks.values()], dtype=float)
    # A plan that came within the guard's reach of a limit would be cut short.
    automatic_m3 = np.maximum(shares * band_m3, CLEAR_OF_GUARD * np.maximum(*reach_m3(site)))
    margin_m3 = np.where(np.isnan(given), automatic_m3, given)
    cold = zones @ [forecast.cold for forecast in forecasts]
    return np.asarray(np.maximum(margin_m3, cold * MARGIN_SHARES[1] * band_m3))
