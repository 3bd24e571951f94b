"""How seldom a station changes its rate. A start, a stop and a new speed are each a change.

sum of the changes within a limit's window before t  <=  its most
"""

from collections.abc import Iterable, Iterator

import numpy as np

from mpcd_models.plant import Station
from mpcd_models.problem import Problem
from mpcd_models.profile import DAY_S, HOUR_S, Ints
from mpcd_models.rules.priorities import Violation
from mpcd_models.schedule import Schedule

ONE_CHANGE_S = 300
"""Pumps start one after another, and a drive ramps, so what follows within this is one change."""
NEW_SPEED = 0.02
"""A speed that moves by less is the same speed."""


def distinct(times_s: Iterable[float]) -> list[float]:
    """The beginning of each change, the oldest first."""
    begun_s: list[float] = []
    for time_s in sorted(times_s):
        if not begun_s or time_s - begun_s[-1] >= ONE_CHANGE_S:
            begun_s.append(time_s)
    return begun_s


def made_s(problem: Problem, station: Station) -> Ints:
    """The (negative) seconds of its changes in the last 24 h."""
    by_pump = problem.past.changes_s if problem.past else {}
    return np.array(distinct(s for pump in station.pumps for s in by_pump.get(pump, ())), int)


def check(problem: Problem, schedule: Schedule) -> Iterator[Violation]:
    past, edges_s = problem.past, schedule.settings.edges_s
    for station in (station for station in problem.plant.stations if station.change_limits):
        settings = schedule.settings.values[:, list(map(schedule.links.index, station.pumps))]
        first = [
            past.settings.get(p, own) if past else own
            for p, own in zip(station.pumps, settings[0], strict=True)
        ]
        changed = (np.abs(np.diff(settings, axis=0, prepend=[first])) > NEW_SPEED).any(axis=1)
        seconds = np.array(distinct([*made_s(problem, station), *edges_s[:-1][changed]]))
        for window_s, most in station.change_limits:
            counts = np.arange(1, len(seconds) + 1) - seconds.searchsorted(
                seconds - window_s, "right"
            )
            if (over := (counts > most) & (seconds >= 0)).any():
                kind = "max_changes" if window_s == DAY_S else "min_hold"
                text = (
                    f"{station.name} changes its rate {counts[over].max()} times in"
                    f" {window_s / HOUR_S:.3g} h, above its limit of {most}"
                )
                yield Violation(kind, station.name, text, second=int(seconds[over][0]))
