"""The problem that a cycle poses: forecast demand, with margins for being wrong."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from mpcd.demand import history
from mpcd.site.site import Site
from mpcd_adapters.journal import Journal, Record
from mpcd_models.forecast import Forecast, ndf
from mpcd_models.plant import Tank
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Floats, Profile

MARGIN_HOURS = 0.2
MARGIN_ERRORS = 1.5
MARGIN_SHARES = (0.02, 0.25)
"""The default margin is so many hours of the forecast's peak, or so many times the worst error of
a step in the last 24 h, within these shares of the tank's band. A cold start takes the most."""


@dataclass(frozen=True)
class Posed:
    problem: Problem
    forecasts: list[Forecast]
    records: list[Record]


def pose(site: Site, journal: Journal, start: datetime, duration_s: int) -> Posed:
    """From the site's initial volumes, which the caller replaces with measured ones.

    The end target is fixed. One tied to the present level would let every error accumulate,
    and no target would drain the tanks at the end of each horizon.
    """
    edges_s = site.calendar.step_edges(start, site.step_s, duration_s)
    step_start = site.calendar.step_start(start, site.step_s)
    offsets_s = np.arange(len(edges_s) - 1) * site.step_s
    times = site.calendar.local(step_start, offsets_s)
    past = history(journal, start)
    forecasts, margins, records = [], [], []
    for tank, guess_m3h in zip(site.plant.tanks, site.typical_demand_m3h, strict=True):
        own = past[past["tank"] == tank.name]
        judged = own[own.index >= start - timedelta(days=1)].dropna()
        errors_m3h = (judged["forecast_m3h"] - judged["demand_m3h"]).abs().to_numpy()
        total_m3h = judged["demand_m3h"].abs().sum()
        forecast = ndf(own["demand_m3h"], times, site.step_s, guess_m3h)
        fields = {
            "offsets_s": offsets_s.tolist(),
            "demand_m3h": forecast.demand_m3h.round(3).tolist(),
            "basis": forecast.basis,
            "error": float(errors_m3h.sum() / total_m3h) if total_m3h else None,
        }
        forecasts.append(forecast)
        records.append(Record(step_start, "forecast", tank.name, fields))
        margins.append(_margin_m3(site, tank, forecast, errors_m3h))
    demand_m3h = Profile(edges_s, np.column_stack([f.demand_m3h for f in forecasts]))
    margin_m3, plant = np.array(margins), site.plant
    end_m3 = np.clip(site.marks_m3("target"), plant.min_m3, plant.max_m3 - margin_m3)
    problem = replace(
        site.problem(start, duration_s, demand_m3h), end_m3=end_m3, margin_m3=margin_m3
    )
    return Posed(problem, forecasts, records)


def _margin_m3(site: Site, tank: Tank, forecast: Forecast, errors_m3h: Floats) -> float:
    least, most = (share * tank.band_m3 for share in MARGIN_SHARES)
    margin_m3 = site.file.tanks[tank.name].margin_m3
    if margin_m3 is None:
        worst_m3 = errors_m3h.max(initial=0) * site.step_s / HOUR_S
        wanted_m3 = max(MARGIN_HOURS * forecast.demand_m3h.max(), MARGIN_ERRORS * worst_m3)
        margin_m3 = float(np.clip(wanted_m3, least, most))
    return max(margin_m3, most) if forecast.cold else margin_m3
