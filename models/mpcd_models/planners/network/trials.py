"""Trying timetables on the simulator, and keeping the best one that a true run has proved.

A timetable is an array [slot, decision] of settings. Slots are the cells of the switching grid.
Decisions are the pumps and then the valves that do not simply go with a pump.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mpcd_models.evaluate import judge
from mpcd_models.hydraulics.project import Project
from mpcd_models.hydraulics.run import run_schedule
from mpcd_models.hydraulics.toolkit import HydraulicError
from mpcd_models.planners.network.penalties import Penalties
from mpcd_models.planners.network.spells import keep_times
from mpcd_models.problem import Deadline
from mpcd_models.profile import Floats, Ints, changed_rows
from mpcd_models.rules.run_times import owed_s
from mpcd_models.schedule import Schedule
from mpcd_models.trajectory import Trajectory
from mpcd_models.violations import operating_rules

SOLVES_PER_ITERATION, SOLVE_S = 100, 1e-4
"""Under an iteration limit, time is told by counting EPANET's solves at a nominal time each."""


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

    def __str__(self) -> str:
        return (
            f"cost {self.cost:.2f}, with penalties {self.merit:.2f}, "
            f"{self.breaches} limits broken, {self.excess_starts.sum():.0f} starts too many"
        )


def fingerprint(timetable: Floats) -> int:
    rows = changed_rows(timetable)
    return hash((rows.tobytes(), timetable[rows].tobytes()))


def _overlaid(settings: Floats, held: Floats) -> Floats:
    return np.where(np.isnan(held), settings, held)


class Trials:
    def __init__(
        self, search: Project, proof: Project, penalties: Penalties, deadline: Deadline
    ) -> None:
        self._search, self._proof, self._deadline = search, proof, deadline
        self.problem, self.penalties = search.problem, penalties
        self._solves = 0
        self._set_up_slots()
        self._set_up_decisions()
        self._set_up_holds()
        self.run_s = 0.0
        """What a run takes."""
        self._proving_s = 0.0
        self.opening = True
        """The first trials outlast the deadline, if they must, to get any schedule at all."""
        self.best: Trial | None = None
        self.proved = False
        """Whether the best keeps every limit in a true run."""
        self.safe = False
        """The same, apart from the end targets."""
        self.sound = False
        """The same, apart from the operating rules too."""

    def _set_up_slots(self) -> None:
        problem = self.problem
        minutes_s = np.arange(60, problem.duration_s, 60)
        self.slots_s = np.r_[0, minutes_s[problem.on_grid(minutes_s)], problem.duration_s]
        self.middles_s = (self.slots_s[:-1] + self.slots_s[1:]) / 2
        self.step_of = np.searchsorted(problem.edges_s, self.middles_s, "right") - 1
        """Both by slot."""

    def _set_up_decisions(self) -> None:
        plant, past, valves = self.problem.plant, self.problem.past, self._search.network.valves
        own = [valve.name for valve in valves if not valve.follows]
        self.decisions = (*plant.pumps, *own)
        self._columns = [plant.links.index(name) for name in self.decisions]
        self._leaders = [self.decisions.index(valve.follows or valve.name) for valve in valves]
        self._open_with_leader = np.array([valve.open_with_pump for valve in valves], dtype=bool)
        self.min_speed = np.array([s.min_speed for s in plant.stations] + [1] * len(own))
        self.was_on = np.array([bool(past and name in past.running) for name in self.decisions])
        """Both by decision."""
        self.timed: list[int] = np.flatnonzero(plant.min_down_up_s.any(axis=0)).tolist()
        """The pumps that have a least time to run or rest."""

    def _set_up_holds(self) -> None:
        problem = self.problem
        self._held_links = problem.held(self.slots_s)
        self._hold_rows = changed_rows(np.nan_to_num(self._held_links, nan=-1))
        self.held = self._held_links[:, self._columns]
        """[slot, decision]; NaN where it is free."""
        self._owed = np.zeros(self.held.shape, dtype=bool)
        self._owed[:, : len(problem.plant.pumps)] = self.slots_s[:-1, None] < owed_s(problem)
        self.fixed = self._owed | ~np.isnan(self.held)
        """[slot, decision]: by a hold, or by the run or rest that is under way."""
        self._owed[0] |= bool(problem.past and problem.past.grid_lag_s)

    def held_over(self, edges_s: Ints) -> Floats:
        """As `held`, with each hold widened to whole intervals."""
        return self.problem.held(edges_s)[:, self._columns]

    def starts_allowed(self, pumps: Iterable[int], seconds: Ints) -> Floats:
        """Up to each of `seconds`, for pumps that pool their starts."""
        each = [self.problem.starts_allowed(self.decisions[p], seconds) for p in pumps]
        return np.asarray(np.sum(each, axis=0))

    def seconds_left(self) -> float:
        """For searching: what it finds must still be proved, and then judged by the caller."""
        return self._clock() - 2.5 * self.run_s

    def _clock(self) -> float:
        if (iterations := self.problem.effort.iterations) is None:
            return self._deadline()
        return (iterations * SOLVES_PER_ITERATION - self._solves) * SOLVE_S

    def solver_s(self, wanted_s: float = np.inf) -> float:
        """A solver that the clock stops would not repeat, so under an iteration limit none is."""
        if self.problem.effort.iterations:
            return self._deadline() - self._proving_s
        return min(wanted_s, self.seconds_left())

    def check_time(self) -> None:
        """Called before each of EPANET's solves."""
        self._solves += 1
        late = self.problem.effort.iterations and self.solver_s() <= 0
        if (self.best or not self.opening) and (late or self.seconds_left() <= 0):
            raise OutOfTime

    def link_settings(self, decided: Floats, seconds: Ints | int | None) -> Floats:
        """From decisions to scheduled links, along the last axis, under the holds at `seconds`."""
        if seconds is not None and self.problem.holds:
            held = self._held_links[np.searchsorted(self.slots_s, seconds, "right") - 1]
            decided = _overlaid(decided, held[..., self._columns])
            return _overlaid(self.link_settings(decided, None), held)
        valves = (decided[..., self._leaders] > 0) == self._open_with_leader
        return np.concatenate([decided[..., : len(self.problem.plant.pumps)], valves], axis=-1)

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
        settings = schedule.settings.at(self.middles_s)[:, columns]
        return np.where(settings > 0, np.clip(settings, self.min_speed, 1), 0)

    def conform(self, timetable: Floats) -> None:
        """Change it, in place, to keep the grid, the holds and the least times."""
        problem = self.problem
        if problem.past:
            slot, d = np.nonzero(self._owed)
            settings = timetable[slot, d]
            timetable[slot, d] = self.was_on[d] * np.where(settings > 0, settings, 1)
        if problem.holds:
            timetable[:] = _overlaid(timetable, self.held)
        for p in self.timed:
            fixed = self.fixed[:, p] | self._owed[:, p]
            keep_times(problem, p, self.slots_s, timetable[:, p], fixed)

    def attempt(self, timetable: Floats) -> Trial | None:
        """None if EPANET cannot run it. It is made to conform first."""
        self.conform(timetable)
        schedule, before_s, real_s = self.schedule(timetable), self._clock(), self._deadline()
        try:
            run = run_schedule(self._search, schedule, self.check_time)
        except HydraulicError:
            return None
        trial = Trial(timetable, run, *self.penalties.score(run))
        self.run_s = max(0.8 * self.run_s, min(before_s - self._clock(), 2 * self.run_s or np.inf))
        self._proving_s = 2.5 * (real_s - self._deadline())
        if self._beats_best(trial, trial.valid):
            with suppress(HydraulicError):
                self._prove(trial, schedule)
        return trial

    def _prove(self, trial: Trial, schedule: Schedule) -> None:
        """Keep it as the best, if it still is that after a true run."""
        run = run_schedule(self._proof, schedule, self.check_time)
        broken = {violation.kind for violation in judge(self.problem, schedule, run).violations}
        if self._beats_best(trial, not broken):
            rules = {violation.kind for violation in operating_rules(self.problem, run)}
            self.best, self.proved = trial, not broken
            self.safe, self.sound = broken <= {"tank_end"}, broken <= {"tank_end", *rules}

    def _beats_best(self, trial: Trial, valid: bool) -> bool:
        return not self.best or self._rank(trial, valid) < self._rank(self.best, self.proved)

    def keeps_rules(self, trial: Trial) -> bool:
        """Whether it breaks nothing but end targets."""
        short = int((trial.run.volume_m3[-1] < self.penalties.end_m3).sum())
        return trial.breaches == short and not trial.excess_starts.any()

    def _rank(self, trial: Trial, valid: bool) -> tuple[bool, bool, bool, float]:
        penalties = self.penalties
        # No rule is kept at the price of an empty tank, however little it lacks.
        dire = not valid and penalties.terms.ruled and penalties.endangers(trial.run)
        # Nor is one broken to save money, however little it lacks.
        unruly = not valid and penalties.terms.ruled and not self.keeps_rules(trial)
        merit = trial.merit + penalties.start_breach * trial.excess_starts.sum()
        return not valid, dire, unruly, merit

    def rescored(self, trial: Trial) -> Trial:
        return Trial(trial.timetable, trial.run, *self.penalties.score(trial.run))

    def reprice(self, penalties: Penalties) -> None:
        self.penalties = penalties
        self.best = self.best and self.rescored(self.best)
