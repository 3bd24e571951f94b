"""A schedule as operators read it: each run's start and stop, and each tank's extremes."""

from datetime import datetime
from itertools import pairwise

import numpy as np

from mpcd.site.display import Display
from mpcd.site.site import Site
from mpcd_models.profile import HOUR_S
from mpcd_models.schedule import Schedule
from mpcd_models.trajectory import Trajectory


def run_rows(
    site: Site, start: datetime, schedule: Schedule, from_s: int, until_s: int
) -> list[list[str]]:
    """Link, start, stop, hours and speed of each run in the span. A new speed is a new run."""
    time, end_s, events = Display(site).time, schedule.duration_s, list(schedule.events())
    runs = []
    for link in schedule.links:
        own = [*(event for event in events if event[1] == link), (end_s, link, 0.0)]
        runs += [(a, b, link, setting) for (a, _, setting), (b, _, _) in pairwise(own) if setting]
    return [
        [
            link,
            time(start, began_s),
            time(start, ended_s) if ended_s < end_s else "runs on",
            f"{(ended_s - began_s) / HOUR_S:.1f}",
            "" if setting == 1 else f"at {setting:.0%}",
        ]
        for began_s, ended_s, link, setting in sorted(runs)
        if began_s < until_s and ended_s > from_s
    ]


def extremes(
    site: Site, start: datetime, run: Trajectory, from_s: int, until_s: int
) -> list[list[str]]:
    """By tank: its name, and its lowest and highest levels in that span, each with its time."""
    display, seconds = Display(site), np.unique(run.edges_s.clip(from_s, until_s))
    rows = []
    for name, m3 in zip(site.plant.tank_names, run.volume_at(seconds).T, strict=True):
        ends = ((m3[i], int(seconds[i])) for i in (m3.argmin(), m3.argmax()))
        cells = (f"{display.level(name, at_m3)}, {display.time(start, s)}" for at_m3, s in ends)
        rows.append([name, *cells])
    return rows
