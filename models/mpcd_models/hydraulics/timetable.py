"""Timetables: schedules as arrays [slot, decision], which are easier to search.

Slots are the cells of the switching grid. Decisions are the pumps, and then the valves that do not
simply go with a pump. A pump's decision is a share of its full speed.
"""

from dataclasses import dataclass

import numpy as np

from mpcd_models.hydraulics.project import hydraulics_of
from mpcd_models.problem import Problem
from mpcd_models.profile import Floats, Ints, changed_rows
from mpcd_models.schedule import Schedule
from mpcd_models.trajectory import Trajectory


@dataclass(frozen=True)
class Simulated:
    timetable: Floats
    run: Trajectory


def overlaid(settings: Floats, held: Floats) -> Floats:
    return np.where(np.isnan(held), settings, held)


class Timetables:
    def __init__(self, problem: Problem) -> None:
        self.problem, plant, past = problem, problem.plant, problem.past
        minutes_s = np.arange(60, problem.duration_s, 60)
        self.slots_s = np.r_[0, minutes_s[problem.on_grid(minutes_s)], problem.duration_s]
        self.middles_s = (self.slots_s[:-1] + self.slots_s[1:]) / 2
        self.step_of = np.searchsorted(problem.edges_s, self.middles_s, "right") - 1
        """The problem's step that each slot lies in."""
        valves = hydraulics_of(problem).network.valves
        own = [valve.name for valve in valves if not valve.follows]
        self.decisions = (*plant.pumps, *own)
        self._columns = [plant.links.index(name) for name in self.decisions]
        self._leaders = [self.decisions.index(valve.follows or valve.name) for valve in valves]
        self._open_with_leader = np.array([valve.open_with_pump for valve in valves], dtype=bool)
        self.min_speed = np.array([s.min_speed for s in plant.stations] + [1] * len(own))
        self._full_speed = np.array([s.full_speed for s in plant.stations] + [1] * len(own))
        self.was_on = np.array([bool(past and name in past.running) for name in self.decisions])
        """By decision: whether it runs as the plan begins."""
        self._held_links = problem.held(self.slots_s)
        self._hold_rows = changed_rows(np.nan_to_num(self._held_links, nan=-1))
        self.held = self._decided(self._held_links[:, self._columns])
        """[slot, decision]: the value that a hold fixes, or NaN."""

    def check_time(self) -> None:
        """Called before each of EPANET's solves, so that a search can give up."""

    def held_over(self, edges_s: Ints) -> Floats:
        """As `held`, with each hold widened to whole intervals."""
        return self._decided(self.problem.held(edges_s)[:, self._columns])

    def _decided(self, settings: Floats) -> Floats:
        """From settings to decisions. For a pump without a drive, a setting of 1 is on."""
        on = (settings == 1) & (self.min_speed == 1)
        return np.where(on, 1, np.minimum(settings / self._full_speed, 1))

    def link_settings(self, decided: Floats, seconds: Ints | int | None) -> Floats:
        """From decisions to scheduled links, along the last axis, under the holds at `seconds`."""
        if seconds is not None and self.problem.holds:
            held = self._held_links[np.searchsorted(self.slots_s, seconds, "right") - 1]
            decided = overlaid(decided, held[..., self._columns])
            return overlaid(self.link_settings(decided, None), held)
        valves = (decided[..., self._leaders] > 0) == self._open_with_leader
        speeds = (decided * self._full_speed)[..., : len(self.problem.plant.pumps)]
        return np.concatenate([speeds, valves], axis=-1)

    def schedule(self, timetable: Floats) -> Schedule:
        rows = changed_rows(timetable)
        if self.problem.holds:
            rows = np.union1d(rows, self._hold_rows)
        edges_s = self.slots_s[np.append(rows, -1)]
        settings = self.link_settings(timetable[rows], edges_s[:-1])
        return Schedule.from_steps(self.problem.plant.links, edges_s, settings)

    def timetable(self, schedule: Schedule) -> Floats:
        """The nearest thing to any schedule that the grid and the pumps' drives allow."""
        columns = [schedule.links.index(name) for name in self.decisions]
        settings = self._decided(schedule.settings.at(self.middles_s)[:, columns])
        # A pump that cannot run so slowly runs for a part of each step instead.
        share = np.minimum(settings / self.min_speed, 1) ** 3
        edges_s = self.problem.edges_s
        into = (self.middles_s - edges_s[self.step_of]) / np.diff(edges_s)[self.step_of]
        return np.where(into[:, None] < share, np.clip(settings, self.min_speed, 1), 0)
