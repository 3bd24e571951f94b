"""The baseline as the plant's own PLC ran it, learnt from the journal."""

from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from mpcd.site.site import Site
from mpcd.studies.savings.logged import Logged
from mpcd.studies.savings.month import in_control
from mpcd_adapters.journal import Journal
from mpcd_models.plant import Stage
from mpcd_models.problem import Problem
from mpcd_models.profile import DAY_S
from mpcd_models.stage_fitting import LEAST_S, learn_stages
from mpcd_models.windows import spans_s

MOST_S = 35 * DAY_S
ONE_DAYS_ERROR = 0.3
"""The cost of learnt levels may be out by this share, divided by the days that taught them."""


def learnt_stages(
    site: Site, journal: Journal, first: datetime, end: datetime
) -> tuple[dict[str, tuple[Stage, ...]], float]:
    """The stages by station, and the share by which their cost may be out.

    They come from the longest time before `end` in which the PLC had the pumps. A model has its own
    controls, and a station with a `level_control` keeps that.
    """
    held = in_control(Logged(site, first, end), journal)
    spans = spans_s(held.edges_s.clip(0), held.values[:, 0] == 0)
    from_s, until_s = max(spans, key=lambda span: span[1] - span[0], default=(0, 0))
    if site.network or until_s - from_s < LEAST_S:
        return {}, 0.0
    from_s = max(from_s, until_s - MOST_S)
    start = first.replace(second=0, microsecond=0) + timedelta(seconds=from_s // 60 * 60)
    logged = Logged(site, start, start + timedelta(seconds=until_s - from_s))
    seconds = np.arange(0, logged.duration_s - 120, 60)
    if not (covered := logged.covered(np.r_[seconds, seconds[-1] + 60])).any():
        return {}, 0.0
    # A switch is put halfway between two readings, so this is the status at each reading.
    settings = np.where(covered[:, None], logged.settings.at(seconds), np.nan)
    times_s, volume_m3 = int(start.timestamp()) + seconds, logged.volume_m3(seconds)
    learnt = learn_stages(site.plant, site.calendar, times_s, volume_m3, settings)
    free = [station.name for station in site.plant.stations if not station.stages]
    stages = {name: learnt[name].stages for name in free if name in learnt}
    return stages, bool(stages) * ONE_DAYS_ERROR * DAY_S / (60 * int(covered.sum()))


def with_stages(problem: Problem, stages: dict[str, tuple[Stage, ...]]) -> Problem:
    stations = (replace(s, stages=stages.get(s.name, s.stages)) for s in problem.plant.stations)
    return replace(problem, plant=replace(problem.plant, stations=tuple(stations)))
