"""The paper's figure 2 for an EPANET model: calibrate, anneal, then recalibrate and descend."""

from itertools import count

import numpy as np

from mpcd_models.hydraulics.calibration import Calibration
from mpcd_models.planners.memory import Memory
from mpcd_models.planners.network.penalties import Trial
from mpcd_models.planners.network.rounds import Rounds
from mpcd_models.planners.network.timing import Timing
from mpcd_models.planners.network.trials import Trials
from mpcd_models.planners.papers.anneal.cooling import WORTHWHILE, anneal
from mpcd_models.planners.papers.anneal.posing import posed_model
from mpcd_models.planners.papers.anneal.walk import Pace, Walk

MOVES = 0.0, 0.05, 0.15, 0.3, 0.6, 1.3
"""The price, in starts, of departing from the last run for an hour. It rises from one descent to
the next, so that the linear model and EPANET come to agree."""
PATIENCE, EARLY_ROUNDS = 12, 3
"""Rounds without a better schedule after which the search ends, and the most for a controller."""


class Annealing:
    """Its result is the best that `trials` has proved when `run` returns or runs out of time."""

    def __init__(self, trials: Trials, calibration: Calibration, base: Trial) -> None:
        self._trials, self._base = trials, base
        self._rounds = Rounds(trials, lambda: calibration.probe, Memory(), base.run)
        self._timing = Timing(trials, calibration, self._rounds.feeders)
        self._pace = Pace(trials.problem.effort, trials.seconds_left)
        self._budget = self._pace.left()

    def run(self) -> None:
        """Rounds that gain nothing make the next one warmer and slower."""
        trials, base, misses = self._trials, self._base, 0
        for i in count():
            before, proved = trials.incumbent(base), trials.feasible
            base = self._round(base, i % 2 == 0, 2 ** min(misses // 2, 3))
            best = trials.incumbent(base)
            gain = (before.merit - best.merit) / trials.penalties.size(before.merit)
            misses = 0 if gain > WORTHWHILE or trials.feasible > proved else misses + 1
            enough = trials.may_stop or (trials.problem.effort.stop_early and i + 1 == EARLY_ROUNDS)
            if enough or misses == PATIENCE or self._pace.left() <= self._budget / 50:
                break
            # Going on from a round's own result gives recalibration the chance to bear it out.
            if trials.feasible and i % 3 == 2:
                base = best

    def _round(self, base: Trial, whole_steps: bool, effort: int) -> Trial:
        trials, pace, rounds = self._trials, self._pace, self._rounds
        walk = Walk(*posed_model(rounds.posed(base, move=0), whole_steps), pace)
        anneal(walk, max(pace.left() - self._budget / 4, pace.after(0.5)), effort)
        tried = [base := trials.attempt(rounds.timetable(walk.by_group)) or base]
        room_m3 = np.zeros_like(band_m3 := trials.problem.plant.band_m3)
        for move in MOVES:
            walk = Walk(*posed_model(rounds.posed(base, move).with_room(room_m3), False), pace)
            walk.descend(pace.after(0.15))
            if not (trial := trials.attempt(rounds.timetable(walk.by_group))):
                break
            settled = np.array_equal(trial.timetable, base.timetable)
            tried.append(base := trial)
            if settled or (base.valid and (move or trials.problem.effort.stop_early)):
                break
            if move and not trials.feasible:
                # So that there is a valid schedule, should time run out within this round.
                self._timing.mend(base)
            if move:
                room_m3 += np.minimum(trials.penalties.breach_m3(base.run), band_m3 / 100)
        # What is left of a breach is often too small for a quarter of a step to mend cheaply.
        return self._timing.mend(min(tried, key=self._timing.once_mended))
