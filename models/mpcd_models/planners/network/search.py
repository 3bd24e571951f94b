"""The order of work for a plan that is run to its end: rounds, retiming, and trigger levels."""

import logging
from itertools import count

import numpy as np

from mpcd_models.hydraulics.calibration import Calibration
from mpcd_models.planners import linear
from mpcd_models.planners.linear.horizon import SPARE
from mpcd_models.planners.memory import Memory
from mpcd_models.planners.network.own_controls import make_valid, with_ends_met
from mpcd_models.planners.network.penalties import Trial
from mpcd_models.planners.network.rounds import Rounds
from mpcd_models.planners.network.timing import Timing
from mpcd_models.planners.network.trials import Trials
from mpcd_models.planners.network.trigger_search import TriggerSearch

log = logging.getLogger(__name__)

MOVES = 0, 0.1, 0.5, 2
"""The price, in starts, of departing from the last run for an hour. It rises from round to round,
so that the linear plant and EPANET come to agree."""
AGREEMENT = 0.05
"""Retiming can mend a run whose levels are within this share of each band from the plan's."""
TILT = 0.03
"""Later passes see prices tilted at random by this share, to reach other local optima."""
QUICK_RUNS = 1500
"""If the time allows fewer EPANET runs than this, a valid plan is sought before a cheap one."""
SHARE = 0.35
"""The share of the time left that a round may take, and that retiming leaves for mending."""


class Search:
    """Its result is whatever `Trials` has proved when it returns or runs out of time."""

    def __init__(
        self,
        trials: Trials,
        calibration: Calibration,
        memory: Memory,
        solve: linear.Solve,
        base: Trial,
    ) -> None:
        self._trials, self._calibration, self._base = trials, calibration, base
        self._memory, self._solve = memory, solve
        self._random = np.random.default_rng(trials.problem.effort.seed)

    def run(self) -> None:
        trials, calibration, base = self._trials, self._calibration, self._base
        triggers = TriggerSearch(trials, base)
        if trials.run_s * QUICK_RUNS > trials.seconds_left():
            make_valid(trials, calibration, triggers, base)
        rounds = Rounds(trials, lambda: calibration.probe, self._memory, base.run)
        timing = Timing(trials, calibration, rounds.feeders)
        trial = base
        for i in count():
            if trials.may_stop:
                return
            before_s = trials.seconds_left()
            start = min(trials.incumbent(base), trials.rescored(trial), key=trials.merit)
            trial = self._pass(rounds, start, first=not i)
            if not trials.coarse:
                trial = self._mended(timing, timing.improve(trial, SHARE * trials.seconds_left()))
            if not trials.coarse and not trial.valid:
                triggers.search(2 * trials.seconds_left() - before_s)

    def _mended(self, timing: Timing, trial: Trial) -> Trial:
        """Mends a trial, under ever harder penalties if it would be the best but for a breach."""
        trials, usual = self._trials, None
        while True:
            trial = with_ends_met(trials, self._calibration, timing.mend(trial))
            log.debug("%.1f s left, retimed: %s", trials.seconds_left(), trial)
            harder = trials.penalties.hardened(trials.penalties.breach_m3(trial.run) > 0)
            best = usual or trials.merit(trial) <= trials.merit(trials.incumbent(trial))
            if trial.valid or not best or (harder.per_m3 == trials.penalties.per_m3).all():
                trials.reprice(usual or trials.penalties)
                return trials.rescored(trial)
            usual = usual or trials.penalties
            trials.reprice(harder)
            trial = trials.rescored(trial)

    def _pass(self, rounds: Rounds, base: Trial, first: bool) -> Trial:
        """The best of some rounds from `base`. Later passes have one, if retiming follows."""
        trials, random, tried = self._trials, self._random, list[Trial]()
        tilt = random.normal(1, 0 if first else TILT, len(rounds.horizon.hours))
        thrift = 0.1 if first else 30 ** -random.random()
        band_m3 = self._calibration.band_m3
        room_m3 = 0 * band_m3
        for move in MOVES if first or trials.coarse else [random.choice(MOVES) / 2]:
            before_s = trials.seconds_left()
            posed = rounds.posed(base, move, thrift, tilt).with_room(room_m3)
            timetable, solution = rounds.solved(posed, self._solve)
            trials.maker = solution.label
            if not (trial := trials.attempt(timetable)):
                break
            tried.append(base := trial)
            log.debug("%.1f s left, rounded: %s", trials.seconds_left(), trial)
            off_m3 = trial.run.volume_at(rounds.horizon.edges_s[1:]) - solution.volume_m3
            agreed = (np.abs(off_m3) < AGREEMENT * band_m3).all()
            hurried = before_s - trials.seconds_left() > SHARE * trials.seconds_left()
            if trial.valid or ((agreed or hurried) and not trials.coarse):
                break
            if trials.coarse and move:  # nothing else would mend a slight breach
                room_m3 += SPARE / 2 * band_m3 * (trials.penalties.breach_m3(trial.run) > 0)
        return min(tried, key=trials.merit, default=base)
