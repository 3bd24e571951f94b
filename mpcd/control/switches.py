"""When the switches of the active plan are made.

A plan gives times. But a small tank on a model would leave its band for a small error in demand,
so its pumps switch when its level gets to where the plan wanted them to, sooner or later than that.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from mpcd.control.active_plan import ActivePlan
from mpcd.control.guard.reach import reach_m3
from mpcd.site.site import Site
from mpcd_models.plant import Plant
from mpcd_models.profile import HOUR_S

if TYPE_CHECKING:
    from mpcd_models.hydraulics.influence import Influence

SOONER_S, LATER_S = HOUR_S, 900
"""The most by which a level moves a switch."""
NEAR_LIMIT = 0.05
"""Of the band. A switch so near to a margin or to the top is there for the level's sake."""
SMALL_TANK_H = 12
"""One pump would fill a small tank in less."""
TOP_REACHES = 1.3
"""A pump is stopped so many of the guard's reaches below the top, or the guard would stop it."""


@dataclass
class _Switch:
    """Of the links that fill one tank. Seconds are the plan's."""

    second: float
    settings: dict[str, float]
    side: int = 0
    """-1 for a start at a low level, 1 for a stop at a high one, and 0 to go by the clock."""
    trigger_m3: float = 0.0
    earliest_s: float = 0.0
    latest_s: float = 0.0


class Switches:
    def __init__(self, site: Site, active_plan: ActivePlan) -> None:
        self._site, self._plan, problem = site, active_plan, active_plan.problem
        self._step_s, schedule = int(problem.edges_s[1]), active_plan.plan.schedule
        self._settings = schedule.at(0)
        # To move one switch among others could set a peak that the plan has avoided.
        self._influence = None if problem.has_peak_charges else site.influence
        self._tank_of = _filled_tanks(site.plant, self._influence) if self._influence else {}
        self._least_s = int(site.plant.min_down_up_s.max())
        self._due: dict[str | None, list[_Switch]] = {}
        """By tank, in order."""
        events = (e for e in schedule.events() if 0 < e[0] < self._step_s + SOONER_S)
        for second, together in groupby(events, key=lambda event: event[0]):
            by_tank: dict[str | None, dict[str, float]] = {}
            for _, link, setting in together:
                by_tank.setdefault(self._tank_of.get(link), {})[link] = setting
            for tank, settings in by_tank.items():
                switch, due = self._timed(tank, second, settings), self._due.setdefault(tank, [])
                for earlier in due:
                    # Neither may move so far that the run or rest between them gets too short.
                    spare_s = max(second - earlier.second - self._least_s, 0) / 2
                    earlier.latest_s = min(earlier.latest_s, earlier.second + spare_s)
                    switch.earliest_s = max(switch.earliest_s, second - spare_s)
                due.append(switch)

    @cached_property
    def steered_tanks(self) -> set[str]:
        """The small ones."""
        if not self._influence:
            return set()
        plant, fill_m3h = self._site.plant, self._influence.inflow_m3h.max(axis=0)
        small = zip(plant.tank_names, plant.band_m3 < SMALL_TANK_H * fill_m3h, strict=True)
        return {name for name, is_small in small if is_small and name in self._tank_of.values()}

    def _timed(self, tank: str | None, second: int, settings: dict[str, float]) -> _Switch:
        problem, run, schedule = (
            self._plan.problem,
            self._plan.outcome.trajectory,
            self._plan.plan.schedule,
        )
        before = schedule.at(second - 1)
        sides = {(before[link] > 0) - (setting > 0) for link, setting in settings.items()}
        if not tank or sides not in ({1}, {-1}) or any(h.link in settings for h in problem.holds):
            return _Switch(second, settings)
        side, k, plant = sides.pop(), problem.plant.tank_names.index(tank), problem.plant
        earliest_s = max([second - SOONER_S, *(s.second for s in self._due.get(tank, ()))])
        seconds = run.edges_s[(run.edges_s >= earliest_s) & (run.edges_s <= second)]
        path_m3 = side * np.interp([earliest_s, *seconds, second], run.edges_s, run.volume_m3[:, k])
        top_m3 = plant.max_m3[k] - TOP_REACHES * reach_m3(self._site)[0][k]
        limit_m3 = top_m3 if side > 0 else -(plant.min_m3[k] + problem.margin_m3[k])
        if side > 0 and path_m3.max() > top_m3 and self._spills(settings):
            return _Switch(second, settings)
        trigger_m3, latest_s = max(path_m3.max(), limit_m3), float(second)
        if path_m3[-1] > limit_m3 - NEAR_LIMIT * plant.band_m3[k] and path_m3[-1] == path_m3.max():
            changes_s = problem.prices.changes_s
            latest_s = changes_s[changes_s >= second].min(initial=second + LATER_S)
            trigger_m3 = min(path_m3[-1], max(limit_m3, path_m3[0]))
        return _Switch(second, settings, side, side * trigger_m3, earliest_s, latest_s)

    def _spills(self, links: Iterable[str]) -> bool:
        """Whether their water goes on to another tank once their own is full."""
        influence = self._influence
        assert influence
        return all(influence.outlets[influence.links.index(link)].sum() > 1 for link in links)

    def settings(self, now_s: float, volume_m3: Mapping[str, float]) -> dict[str, float]:
        """Those of the first step only: the next step is the next plan's to decide."""
        second = min(now_s - self._plan.origin_s, self._step_s - 1)
        for tank, due in self._due.items():
            while due:
                if tank and due[0].side and tank in volume_m3:
                    self._move(due[0], second, volume_m3[tank])
                if due[0].second > second:
                    break
                self._settings |= due.pop(0).settings
        return dict(self._settings)

    def _move(self, switch: _Switch, second: float, volume_m3: float) -> None:
        problem = self._plan.problem
        grid_s, lag_s = problem.rules.grid_s, problem.grid_lag_s
        last_s = math.floor((second + lag_s) / grid_s) * grid_s - lag_s
        if switch.side * (volume_m3 - switch.trigger_m3) > 0:
            if second >= switch.earliest_s:
                # A reading comes a moment after its time.
                on_grid_s = last_s if second - last_s < min(grid_s, 30) else last_s + grid_s
                switch.second = min(switch.second, on_grid_s)
        elif switch.second <= second and last_s + grid_s <= switch.latest_s:
            switch.second = last_s + grid_s

    @property
    def next_s(self) -> float:
        """On the clock's `elapsed_s`: the next switch of this step, as far as is known."""
        due_s = (due[0].second for due in self._due.values() if due)
        return self._plan.origin_s + min((s for s in due_s if s < self._step_s), default=math.inf)


def _filled_tanks(plant: Plant, influence: "Influence") -> dict[str, str]:
    """By link."""
    tanks = zip(influence.links, influence.main_tank.tolist(), strict=True)
    return {link: plant.tank_names[k] for link, k in tanks if k >= 0}
