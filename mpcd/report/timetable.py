"""A schedule as operators read it: each run's start and stop, and each tank's extremes."""

from collections.abc import Iterator
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mpcd.site.display import Display
from mpcd.site.site import Site
from mpcd_models.profile import HOUR_S
from mpcd_models.schedule import Schedule
from mpcd_models.trajectory import Trajectory


class PumpRun(NamedTuple):
    """At one speed, so a drive that changes its speed begins another."""

    from_s: int
    until_s: int
    link: str
    setting: float


def runs(schedule: Schedule) -> Iterator[PumpRun]:
    events = list(schedule.events())
    for link in schedule.links:
        own = [*(event for event in events if event[1] == link), (schedule.duration_s, link, 0.0)]
        for (from_s, _, setting), (until_s, _, _) in pairwise(own):
            if setting:
                yield PumpRun(from_s, until_s, link, setting)


def run_rows(
    site: Site, start: datetime, schedule: Schedule, from_s: int, until_s: int
) -> list[list[str]]:
    """Of the runs that reach into that span, by their starts: link, start, stop, hours, speed."""
    time = Display(site).time
    return [
        [
            run.link,
            time(start, run.from_s),
            time(start, run.until_s) if run.until_s < schedule.duration_s else "runs on",
            f"{(run.until_s - run.from_s) / HOUR_S:.1f}",
            "" if run.setting == 1 else f"at {run.setting:.0%}",
        ]
        for run in sorted(runs(schedule))
        if run.from_s < until_s and run.until_s > from_s
    ]


def extremes(
    site: Site, start: datetime, run: Trajectory, from_s: int, until_s: int
) -> list[list[str]]:
    """By tank: its name, and its lowest and highest levels in that span, each with its time."""
    display, seconds = Display(site), np.unique(run.edges_s.clip(from_s, until_s))
    return [
        [
            name,
            *(
                f"{display.level(name, m3[i])}, {display.time(start, int(seconds[i]))}"
                for i in ends
            ),
        ]
        for name, m3 in zip(site.plant.tank_names, run.volume_at(seconds).T, strict=True)
        for ends in [(m3.argmin(), m3.argmax())]
    ]
