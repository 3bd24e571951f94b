"""A controller's rounds. They begin with the running plan, and end when EPANET bears a plan out."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cache
from typing import NamedTuple

from mpcd_models.hydraulics.probe import Probe
from mpcd_models.hydraulics.project import Project
from mpcd_models.hydraulics.timetable import Simulated
from mpcd_models.hydraulics.toolkit import HydraulicError
from mpcd_models.planners import linear
from mpcd_models.planners.memory import Memory
from mpcd_models.planners.network.opening import own_timetable, priced, scaled_penalties
from mpcd_models.planners.network.penalties import Penalties
from mpcd_models.planners.network.review import Review
from mpcd_models.planners.network.rounds import Rounds, measurements
from mpcd_models.planners.network.trials import Trials
from mpcd_models.planners.network.trigger_levels import TriggerControl, kept_full
from mpcd_models.problem import Deadline, OutOfTime, Plan, Problem
from mpcd_models.profile import Floats

MOST_ROUNDS = 3
"""After so many rounds that EPANET has not borne out, the best run so far is taken."""


class Replanned(NamedTuple):
    plan: Plan
    safe: bool
    """Whether its first hours are as safe as the pumps and the time limit allow."""


def replan(
    problem: Problem, deadline: Deadline, memory: Memory, solve: linear.Solve
) -> Replanned | None:
    """A controller's next plan; None if EPANET can run none of the timetables."""
    problem = priced(problem)
    with ExitStack() as stack, suppress(HydraulicError):
        project = stack.enter_context(Project(problem, for_search=True))
        trials = Trials(project, project, Penalties(problem, 1.0), deadline, counted=False)
        probe = cache(lambda: Probe(stack.enter_context(Project(problem, for_search=True))))
        return _Replanning(trials, probe, memory, solve).run()
    return None


class _Replanning:
    def __init__(
        self, trials: Trials, probe: Callable[[], Probe], memory: Memory, solve: linear.Solve
    ) -> None:
        self._trials, self._influence = trials, measurements(trials, memory).influence
        self._tried: list[tuple[Simulated, str]] = []
        """Each run, with the label of what made it."""
        if previous := trials.problem.previous:
            self._try(trials.timetable(previous.extended(trials.problem.duration_s)), "last plan")
        else:
            self._try_level_controls()
        trials.reprice(scaled_penalties(trials, [run := self._tried[-1][0].run]))
        self._rounds, self._solve = Rounds(trials, probe, memory, run), solve
        self._review = Review(trials.penalties, self._rounds.horizon, self._rounds.penalties)

    def _try(self, timetable: Floats, maker: str) -> Simulated:
        trials = self._trials
        trials.conform(timetable)
        run = trials.run(trials.proof, trials.schedule(timetable))
        self._tried.append((tried := Simulated(timetable, run), maker))
        return tried

    def _try_level_controls(self) -> None:
        """Tries the own controls, and level control near the tops, even past the deadline."""
        self._trials.opening = True
        own = self._try(own_timetable(self._trials), "level").timetable
        full = kept_full(self._trials, self._influence, own)
        self._try(TriggerControl(self._trials).run(full)[0], "level")

    @property
    def _best(self) -> tuple[Simulated, str]:
        return min(self._tried, key=lambda tried: self._review.merit(tried[0].run))

    def run(self) -> Replanned:
        trials, found = self._trials, list[Plan]()
        trials.opening = False
        with suppress(OutOfTime):
            found += self._search(self._best[0])
        if found:
            return Replanned(found[-1], safe=True)
        rounded = any(maker not in ("level", "last plan") for _, maker in self._tried)
        best, maker = self._best
        if trials.problem.previous and (maker == "last plan" or not self._review.safe(best.run)):
            self._try_level_controls()
            best, maker = self._best
        # Where no round has ended in time, the longer search has nothing to go on either.
        safe = not rounded or self._review.safe(best.run)
        return Replanned(Plan(trials.schedule(best.timetable), maker), safe)

    def _search(self, base: Simulated) -> Iterator[Plan]:
        """Each plan whose first hours EPANET bears out, until one holds to its end."""
        for _ in range(MOST_ROUNDS):
            timetable, solution = self._rounds.solved(self._rounds.posed(base), self._solve)
            base = self._try(timetable, solution.label)
            if self._review.bears_out(base.run, solution.volume_m3):
                yield Plan(self._trials.schedule(base.timetable), solution.label, solution.gap)
                if self._review.holds_throughout(base.run, solution.volume_m3):
                    return
