"""Trying timetables on the simulator, and keeping the best one that a true run has proved."""

from contextlib import suppress

import numpy as np

from mpcd_models.evaluate import Outcome, judge
from mpcd_models.hydraulics.project import Project
from mpcd_models.hydraulics.run import run_schedule
from mpcd_models.hydraulics.timetable import Timetables, overlaid
from mpcd_models.hydraulics.toolkit import HydraulicError
from mpcd_models.planners.linear.horizon import FINE_SLOT_S
from mpcd_models.planners.network.min_times import keep_times
from mpcd_models.planners.network.penalties import Penalties, Trial
from mpcd_models.problem import Deadline, OutOfTime
from mpcd_models.profile import Floats, changed_rows
from mpcd_models.rules.priorities import Feasibility, Priority, Violation, severity
from mpcd_models.rules.run_times import locked_until_s
from mpcd_models.schedule import Schedule
from mpcd_models.trajectory import Trajectory

Rank = tuple[bool, float, bool, float]
SOLVES_PER_ITERATION, SOLVE_S = 100, 1e-4
"""Under an iteration limit, time is told by counting EPANET's solves at a nominal time each."""
KEPT_RUNS = 40
"""The latest runs of the unchanged model that are remembered."""


def fingerprint(timetable: Floats) -> int:
    rows = changed_rows(timetable)
    return hash((rows.tobytes(), timetable[rows].tobytes()))


class Trials(Timetables):
    """Runs timetables, scores them, and keeps the best.

    Args:
        search: The model with deepened tanks, in which candidates are scored.
        proof: The unchanged model. Only a run of it, a true run, makes a timetable the best.
        penalties: The prices of broken limits.
        deadline: When it has passed, the next solve raises `OutOfTime`.
        counted: Whether the problem's iteration limit counts EPANET's solves.
    """

    def __init__(
        self,
        search: Project,
        proof: Project,
        penalties: Penalties,
        deadline: Deadline,
        counted: bool = True,
    ) -> None:
        super().__init__(problem := search.problem)
        self._search, self.proof, self._deadline = search, proof, deadline
        self.penalties, self._solves = penalties, 0
        self._iterations = problem.effort.iterations if counted else None
        self.timed: list[int] = np.flatnonzero(problem.plant.min_down_up_s.any(axis=0)).tolist()
        """The pumps that have a least time to run or rest."""
        self._locked = np.zeros(self.held.shape, dtype=bool)
        free_s = locked_until_s(problem)
        self._locked[:, : len(free_s)] = self.slots_s[:-1, None] < free_s
        self.fixed = self._locked | ~np.isnan(self.held)
        """[slot, decision]: by a hold, or by the run or rest that is under way."""
        self._locked[0] |= bool(problem.grid_lag_s)
        self.coarse = problem.rules.grid_s > FINE_SLOT_S
        """Whether the grid is too coarse for retiming."""
        self.run_s = self._proving_s = 0.0
        """The seconds that one run takes."""
        self.opening = True
        """While this is set and there is no schedule yet, runs go on past the deadline."""
        self.exact = False
        """Whether to search on true runs, wherever they have no empty tank. Where EPANET's results
        jump, the deepened tanks of the search can lead it elsewhere."""
        self._true_runs: dict[int, Trajectory] = {}
        self.best: Trial | None = None
        self._nearest: Trial | None = None
        self.violations: tuple[Violation, ...] = ()
        """Those of the best timetable, in its true run."""
        self.maker = self.made_by = "own controls"
        """What makes the timetables that are now tried, and what made the best."""
        self.own: Outcome | None = None
        """What the model's own controls do."""

    @property
    def feasibility(self) -> Feasibility:
        return Feasibility.of(self.violations) if self.best else Feasibility.UNSAFE

    @property
    def own_severity(self) -> tuple[int, ...]:
        """How grave the own controls' violations are, apart from switching off the grid."""
        return severity(v for v in (self.own.violations if self.own else ()) if v.kind != "grid")

    @property
    def worse_than_own(self) -> bool:
        return bool(self.own) and (not self.best or severity(self.violations) > self.own_severity)

    @property
    def feasible(self) -> bool:
        return self.feasibility is Feasibility.FEASIBLE

    @property
    def may_stop(self) -> bool:
        return self.problem.effort.stop_early and self.feasibility >= Feasibility.MISSES_TARGETS

    def seconds_left(self) -> float:
        """The time left for searching, less that for proving and judging the result."""
        return self._clock() - 2.5 * self.run_s

    def _clock(self) -> float:
        if self._iterations is None:
            return self._deadline()
        return (self._iterations * SOLVES_PER_ITERATION - self._solves) * SOLVE_S

    def solver_s(self) -> float:
        """The time that an LP may take. An iteration limit cuts none short, so results repeat."""
        if self._iterations:
            return self._deadline() - self._proving_s
        return self.seconds_left()

    def check_time(self, solves: int = 1) -> None:
        self._solves += solves
        late = self._iterations and self.solver_s() <= 0
        if (self.best or not self.opening) and (late or self.seconds_left() <= 0):
            raise OutOfTime

    def conform(self, timetable: Floats) -> None:
        """Change it, in place, to keep the grid, the holds and the least times."""
        problem = self.problem
        if problem.past:
            slot, d = np.nonzero(self._locked)
            settings = timetable[slot, d]
            timetable[slot, d] = self.was_on[d] * np.where(settings > 0, settings, 1)
        if problem.holds:
            timetable[:] = overlaid(timetable, self.held)
        for p in self.timed:
            fixed = self.fixed[:, p] | self._locked[:, p]
            keep_times(problem, p, self.slots_s, timetable[:, p], fixed)

    def attempt(self, timetable: Floats, run: Trajectory | None = None) -> Trial | None:
        """Makes a timetable conform, runs it and scores it. None if EPANET cannot run it.

        A true `run` that has come of it already is used, if the timetable needed no change.
        """
        given = fingerprint(timetable) if run else None
        self.conform(timetable)
        schedule = self.schedule(timetable)
        with suppress(HydraulicError):
            true_run = run if given == fingerprint(timetable) else None
            true_run = true_run or (self._true_run(timetable, schedule) if self.exact else None)
            if not true_run or (true_run.volume_m3 < self.penalties.low_m3).any():
                return self._kept(timetable, schedule, self.run(self._search, schedule), true_run)
            return self._kept(timetable, schedule, true_run, true_run)
        return None

    def _true_run(self, timetable: Floats, schedule: Schedule) -> Trajectory:
        """The latest true runs are remembered, since mending returns to the same timetables."""
        if (key := fingerprint(timetable)) not in self._true_runs:
            latest = list(self._true_runs.items())[-KEPT_RUNS:]
            self._true_runs = {**dict(latest), key: self.run(self.proof, schedule)}
        return self._true_runs[key]

    def run(self, project: Project, schedule: Schedule) -> Trajectory:
        before_s, real_s = self._clock(), self._deadline()
        run = run_schedule(project, schedule, self.check_time)
        self.run_s = max(0.8 * self.run_s, min(before_s - self._clock(), 2 * self.run_s or np.inf))
        self._proving_s = 2.5 * (real_s - self._deadline())
        return run

    def _kept(
        self, timetable: Floats, schedule: Schedule, run: Trajectory, true_run: Trajectory | None
    ) -> Trial:
        """Scores a run. The timetable becomes the best if its true run bears that out."""
        trial = self.penalties.scored(timetable, run)
        self._nearest = min(trial, self._nearest or trial, key=self.merit)
        if self._beats_best(self.rank(trial)) or (true_run and true_run is not run):
            with suppress(HydraulicError):
                true_run = true_run or run_schedule(self.proof, schedule, self.check_time)
                own_lost_m3 = self.penalties.own_lost_m3
                violations = judge(self.problem, schedule, true_run, own_lost_m3).violations
                if self._beats_best(self.rank(trial, severity(violations))):
                    self.best, self.violations, self.made_by = trial, violations, self.maker
        return trial

    def _beats_best(self, rank: Rank) -> bool:
        return not self.best or rank < self.rank(self.best, severity(self.violations))

    def rank(self, trial: Trial, broken: tuple[int, ...] | None = None) -> Rank:
        """Whether it is worse than the own controls, the priority of its gravest violation,
        whether it has more violations than they do, and its merit.

        Nothing else is counted, or it would pay to avoid one violation by deepening another.
        """
        broken = trial.severity if broken is None else broken
        own = self.own_severity if self.own else broken
        gravest = max((p for p, n in zip(Priority, broken, strict=True) if n), default=-np.inf)
        return broken > own, gravest, sum(broken) > sum(own), self.merit(trial)

    def excess_starts(self, timetable: Floats) -> Floats:
        """By pump: its starts too many, without the chatter that a run shows at a full tank."""
        rows = changed_rows(timetable)
        return self.penalties.excess_starts(timetable[rows], self.slots_s[rows])

    def merit(self, trial: Trial) -> float:
        """A trial's merit, with the penalty for too many starts."""
        return float(trial.merit + self.penalties.per_start * trial.excess_starts.sum())

    def incumbent(self, otherwise: Trial) -> Trial:
        """The trial to go on from: the best if it is feasible, or else that of least merit."""
        return self.rescored((self.best if self.feasible else self._nearest) or otherwise)

    def rescored(self, trial: Trial) -> Trial:
        return self.penalties.scored(trial.timetable, trial.run)

    def reprice(self, penalties: Penalties) -> None:
        self.penalties = penalties
        self.best, self._nearest = (t and self.rescored(t) for t in (self.best, self._nearest))
