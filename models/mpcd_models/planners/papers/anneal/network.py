"""The paper's figure 2 for an EPANET model: calibrate, anneal, then recalibrate and descend."""

import logging
from itertools import count

import numpy as np

from mpcd_models.hydraulics.calibration import Calibration
from mpcd_models.hydraulics.groups import PumpGroup
from mpcd_models.hydraulics.linearise import linearise
from mpcd_models.planners.network import opening
from mpcd_models.planners.network.penalties import Trial
from mpcd_models.planners.network.timing import Timing
from mpcd_models.planners.network.trials import Trials
from mpcd_models.planners.papers.anneal.cooling import WORTHWHILE, anneal
from mpcd_models.planners.papers.anneal.linear import Linear, Restraint
from mpcd_models.planners.papers.anneal.model import slice_edges_s
from mpcd_models.planners.papers.anneal.pace import Pace
from mpcd_models.planners.papers.anneal.walk import Walk
from mpcd_models.problem import Deadline, Plan, Problem
from mpcd_models.profile import Ints

log = logging.getLogger(__name__)

MOVE_PENALTIES = (0.0, 0.02, 0.05, 0.1, 0.2, 0.4)
"""In each descent after a recalibration; rising, so that model and simulator come to agree."""
PATIENCE, EARLY_ROUNDS = 12, 3
"""Rounds without a better schedule after which the search ends, and the most for a controller."""


def plan(problem: Problem, deadline: Deadline) -> Plan:
    return Plan(opening.searched(problem, deadline, _Rounds), "anneal")


class _Rounds:
    def __init__(self, trials: Trials, calibration: Calibration, groups: list[PumpGroup]) -> None:
        self._trials, self._calibration = trials, calibration
        self._groups, self._pace = groups, Pace(trials.problem.effort, trials.seconds_left)
        self._timing = Timing(trials, calibration, groups, thorough=False)
        self._whole_s, self._quarters_s = (slice_edges_s(trials.problem, n) for n in (1, 4))
        self._budget = self._pace.left()

    def __call__(self, base: Trial) -> None:
        """Rounds that gain nothing make the next warmer and slower."""
        trials, misses = self._trials, 0
        for i in count():
            before, proved = trials.incumbent(base), trials.feasible
            edges_s = self._quarters_s if i % 2 else self._whole_s
            base = self._round(base, edges_s, 2 ** min(misses // 2, 3))
            best = trials.incumbent(base)
            gain = (before.merit - best.merit) / trials.penalties.size(before.merit)
            misses = 0 if gain > WORTHWHILE or trials.feasible > proved else misses + 1
            enough = trials.may_stop or (trials.problem.effort.stop_early and i + 1 == EARLY_ROUNDS)
            if enough or misses == PATIENCE or not self._pace.left():
                break
            # Going on from a round's own result gives recalibration the chance to bear it out.
            if trials.feasible and i % 3 == 2:
                base = best

    def _round(self, base: Trial, edges_s: Ints, effort: int) -> Trial:
        pace, band_m3 = self._pace, self._calibration.band_m3
        clearance_m3 = np.zeros_like(band_m3)
        linear, walk = self._walk(base, edges_s, Restraint(clearance_m3))
        anneal(walk, max(pace.left() - self._budget / 4, pace.after(0.5)), effort)
        base = self._simulated(linear, walk, "annealed") or base
        tried = [base]
        for move_penalty in MOVE_PENALTIES:
            linear, walk = self._walk(base, self._quarters_s, Restraint(clearance_m3, move_penalty))
            walk.descend(pace.after(0.15))
            if not (trial := self._simulated(linear, walk, "descended")):
                break
            settled = np.array_equal(trial.timetable, base.timetable)
            tried.append(base := trial)
            if settled or (base.valid and (move_penalty or self._trials.problem.effort.stop_early)):
                break
            if move_penalty and not self._trials.feasible:
                # So that there is a valid schedule, should time run out within this round.
                self._timing.mend(base)
            if move_penalty:
                slip_m3 = self._trials.penalties.breach_m3(base.run)
                clearance_m3 = clearance_m3 + np.minimum(slip_m3, band_m3 / 100)
        # What is left of a breach is often too small for a quarter of a step to mend cheaply.
        return self._timing.mend(min(tried, key=lambda t: (t.excess_starts.sum(), t.merit)))

    def _walk(self, base: Trial, edges_s: Ints, caution: Restraint) -> tuple[Linear, Walk]:
        steps = linearise(self._calibration, self._groups, base)
        linear = Linear(self._trials, self._groups, steps, base, edges_s, caution)
        return linear, Walk(linear.model, linear.start(), self._pace)

    def _simulated(self, linear: Linear, walk: Walk, stage: str) -> Trial | None:
        if trial := self._trials.attempt(linear.timetable(walk.best)):
            log.debug(
                "%.1f left, %s: modelled %.2f, %s", self._pace.left(), stage, walk.merit, trial
            )
        return trial
