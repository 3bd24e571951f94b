"""Trying timetables on the simulator, and keeping the best one that a true run has proved.

A timetable is an array [slot, decision] of settings. Slots are the cells of the switching grid.
Decisions are the pumps and then the valves that do not simply go with a pump.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mpcd_models.evaluate import judge
from mpcd_models.hydraulics.project import Project
from mpcd_models.hydraulics.run import run_schedule
from mpcd_models.hydraulics.toolkit import HydraulicError
from mpcd_models.planners.network.penalties import Penalties
from mpcd_models.problem import Deadline
from mpcd_models.profile import Floats, Profile, changed_rows
from mpcd_models.schedule import Schedule
from mpcd_models.trajectory import Trajectory


class OutOfTime(Exception):
    pass


@dataclass(frozen=True)
class Trial:
    timetable: Floats
    run: Trajectory
    cost: float
    merit: float
    """Cost and penalties, apart from those for too many starts."""
    breaches: int
    excess_starts: Floats
    """By pump."""

    @property
    def valid(self) -> bool:
        return not self.breaches and not self.excess_starts.any()


class Trials:
    def __init__(
        self, search: Project, proof: Project, penalties: Penalties, deadline: Deadline
    ) -> None:
        self._search, self._proof, self._deadline = search, proof, deadline
        self.problem = problem = search.problem
        self.penalties = penalties
        minutes = np.arange(60, problem.duration_s, 60)
        self.slots_s = np.r_[0, minutes[problem.on_grid(minutes)], problem.duration_s]
        network = search.network
        own = [valve.name for valve in network.valves if not valve.follows]
        self.decisions = (*problem.plant.pumps, *own)
        leads = {v.name: (v.follows or v.name, v.open_with_pump) for v in network.valves}
        self._leaders = [self.decisions.index(leader) for leader, _ in leads.values()]
        self._alike = np.array([alike for _, alike in leads.values()], dtype=bool)
        self.min_speed = np.array([s.min_speed for s in problem.plant.stations] + [1] * len(own))
        self.run_s = 0.0
        """What a run takes."""
        self.best: Trial | None = None
        self.proved = False
        """Whether the best keeps every limit in a true run."""
        self.safe = False
        """The same, apart from the end targets."""

    def seconds_left(self) -> float:
        """For searching: what it finds must still be proved, and then judged by the caller."""
        return self._deadline() - 2.5 * self.run_s

    def check_time(self) -> None:
        if self.best and self.seconds_left() <= 0:
            raise OutOfTime

    def link_settings(self, decided: Floats) -> Floats:
        """From decisions to scheduled links, along the last axis."""
        valves = (decided[..., self._leaders] > 0) == self._alike
        return np.concatenate([decided[..., : len(self.problem.plant.pumps)], valves], axis=-1)

    def schedule(self, timetable: Floats) -> Schedule:
        rows = changed_rows(timetable)
        settings = Profile(self.slots_s[np.append(rows, -1)], self.link_settings(timetable[rows]))
        return Schedule(self.problem.plant.links, settings)

    def timetable(self, schedule: Schedule) -> Floats:
        """The nearest thing to any schedule that the grid and the pumps' drives allow."""
        columns = [schedule.links.index(name) for name in self.decisions]
        settings = schedule.settings.at((self.slots_s[:-1] + self.slots_s[1:]) / 2)[:, columns]
        return np.where(settings > 0, np.clip(settings, self.min_speed, 1), 0)

    def attempt(self, timetable: Floats) -> Trial | None:
        """None if EPANET cannot run it."""
        problem = self.problem
        if problem.past and problem.past.grid_lag_s:
            held = np.array([name in problem.past.running for name in self.decisions])
            timetable[0] = np.where(held, np.where(timetable[0] > 0, timetable[0], 1), 0)
        schedule, before_s = self.schedule(timetable), self._deadline()
        try:
            run = run_schedule(self._search, schedule, self.check_time)
        except HydraulicError:
            return None
        trial = Trial(timetable, run, *self.penalties.score(run))
        self.run_s = max(
            0.8 * self.run_s, min(before_s - self._deadline(), 2 * self.run_s or np.inf)
        )
        if not self.best or self._rank(trial, trial.valid) < self._rank(self.best, self.proved):
            with suppress(HydraulicError):
                run = run_schedule(self._proof, schedule, self.check_time)
                broken = {violation.kind for violation in judge(problem, schedule, run).violations}
                proved = not broken
                if not self.best or self._rank(trial, proved) < self._rank(self.best, self.proved):
                    self.best, self.proved, self.safe = trial, proved, broken <= {"tank_end"}
        return trial

    def _rank(self, trial: Trial, valid: bool) -> tuple[bool, float]:
        return not valid, trial.merit + self.penalties.start_breach * trial.excess_starts.sum()

    def rescored(self, trial: Trial) -> Trial:
        return Trial(trial.timetable, trial.run, *self.penalties.score(trial.run))

    def reprice(self, penalties: Penalties) -> None:
        self.penalties = penalties
        self.best = self.best and self.rescored(self.best)
