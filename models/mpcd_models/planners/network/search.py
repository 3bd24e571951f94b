"""The order of work on a network: calibrate, solve and simulate until they agree, then polish."""

import logging
from itertools import count

import numpy as np

from mpcd_models.hydraulics.calibration import Calibration
from mpcd_models.hydraulics.groups import PumpGroup
from mpcd_models.planners.network.anneal import Annealer
from mpcd_models.planners.network.cost_to_go import Relaxed
from mpcd_models.planners.network.lookahead import Lookahead
from mpcd_models.planners.network.penalties import Trial
from mpcd_models.planners.network.reserves import with_reserves
from mpcd_models.planners.network.successive_lp import ROUNDS, SuccessiveLP
from mpcd_models.planners.network.timing import Timing
from mpcd_models.planners.network.trials import Trials
from mpcd_models.planners.network.trigger_search import TriggerSearch
from mpcd_models.planners.settings import NetworkSettings, PenaltySettings
from mpcd_models.profile import Floats
from mpcd_models.rules.priorities import Feasibility

log = logging.getLogger(__name__)


class Search:
    """Its result is whatever `Trials` has proved when it returns or runs out of time."""

    def __init__(
        self,
        trials: Trials,
        calibration: Calibration,
        groups: list[PumpGroup],
        triggers: TriggerSearch,
    ) -> None:
        self._trials, self._calibration, self._groups = trials, calibration, groups
        self._budget_s, self._early = trials.seconds_left(), trials.problem.effort.stop_early
        affordable = trials.run_s * len(calibration.band_m3) < self._budget_s / 100
        self._second = trials.problem.effort.second
        thorough = affordable and not (self._early or self._second)
        self._timing = Timing(trials, calibration, groups, thorough)
        self._lp, self._triggers = SuccessiveLP(trials, calibration, groups), triggers
        self._random, self._passes = np.random.default_rng(trials.problem.effort.seed), 0

    def run(self, base: Trial) -> None:
        trials = self._trials
        if trials.coarse:
            self._round_to_grid(base)
        elif not self._make_passes(base) and not self._done:
            self._triggers.search(self._budget_s * (0.3 if self._quick else 0), self._early)
            self._note("triggers", trials.best or base)
        if not self._done:
            annealer, warm = Annealer(trials, self._groups), self._quick
            for i, heat in enumerate(NetworkSettings.heats):
                seconds = trials.seconds_left() / (len(NetworkSettings.heats) - i)
                trials.consult_partner()
                annealer.cool(trials.incumbent(base), heat * warm, seconds)
                self._note("annealed", trials.best or base)

    @property
    def _quick(self) -> bool:
        """Whether there is time for passes from several starts, and for annealing with heat."""
        return self._trials.run_s * NetworkSettings.quick_runs < self._budget_s

    @property
    def _done(self) -> bool:
        """A controller plans again within the hour, from levels that it cannot foresee."""
        trials = self._trials
        safe = trials.feasibility >= Feasibility.BREAKS_RULES
        safe &= not (trials.best and trials.best.excess_starts.any())
        return trials.may_stop or (
            self._early and safe and self._passes >= NetworkSettings.passes_for_rules
        )

    def _note(self, stage: str, trial: Trial) -> None:
        log.debug("%.1f s left, %s: %s", self._trials.seconds_left(), stage, trial)

    def _make_passes(self, base: Trial) -> bool:
        """Whether the linearisation suits the model."""
        trials, latest, suited = self._trials, base, False
        restarts = self._quick
        for i in count():
            before_s = trials.seconds_left()
            cells = (len(trials.problem.step_hours), len(self._groups))
            self._lp.factors = self._random.normal(
                1, NetworkSettings.tilt if restarts and i else 0, cells
            )
            start = base if i == 0 or (restarts and i % 2 == 0) else self._better(latest)
            latest = self._pass(trials.rescored(start), count_starts=i % 4 < 2 and not self._second)
            self._passes += 1
            suited |= (
                latest.merit
                < NetworkSettings.unsuited * trials.penalties.size(self._better(base).merit)
                and latest.cost < base.cost
            )
            enough_s = self._budget_s * 0.5 if restarts else (before_s - trials.seconds_left()) / 2
            if (
                self._done
                or trials.seconds_left() < enough_s
                or not (suited or restarts or self._early)
            ):
                break
        while (
            suited and not (restarts or self._done) and trials.seconds_left() > self._budget_s / 20
        ):
            # What is left goes to a near miss that would be cheaper than the best.
            if latest.valid or (
                trials.feasible and trials.best and trials.best.cost < 1.01 * latest.cost
            ):
                break
            latest = self._retime(trials.rescored(latest))
        return suited

    def _better(self, trial: Trial) -> Trial:
        either = self._trials.incumbent(trial), self._trials.rescored(trial)
        return min(either, key=self._trials.merit)

    def _pass(self, start: Trial, count_starts: bool) -> Trial:
        trials, rounds = self._trials, list(ROUNDS)
        if self._passes or trials.problem.previous:
            rounds = rounds[1:3] if self._early else rounds[1:]
        spared = 0.25 if self._second else 0.45
        rounds = rounds[: -2 if self._second else None]
        base = self._lp.descend(start, rounds, until_s=trials.seconds_left() * spared)
        costly = trials.problem.plant.start_costs.any() and not self._early
        if count_starts and (costly or base.excess_starts.any()):
            base = self._lp.with_starts(base)
        if self._passes or all(x.name == "margin" for x in trials.penalties.limits.volumes):
            return self._retime(base)
        return self._with_reserves(self._retime(base, spared=0.7))

    def _with_reserves(self, trial: Trial) -> Trial:
        trials = self._trials
        if trials.feasibility >= Feasibility.MISSES_TARGETS:
            return trial
        if not (kept := with_reserves(trials, trial, until_s=trials.seconds_left() / 2)):
            return self._timing.mend(trial)
        # Raise the reserve's penalty first, or retiming would give the reserve up to save energy.
        trials.reprice(
            trials.penalties.hardened(np.ones(1, dtype=bool), times=PenaltySettings.hardest)
        )
        self._note("with reserves", kept := trials.rescored(kept))
        return self._retime(kept)

    def _retime(self, trial: Trial, spared: float = 0.0) -> Trial:
        """`spared` is the share of its time that mending leaves over."""
        trials, friction = self._trials, NetworkSettings.mending_friction
        # Where runs are slow, another LP may gain more than timing does in the same time.
        if trial.excess_starts.any() or not self._second or self._quick:
            trial = self._timing.improve(trial, until_s=trials.seconds_left() * 0.35)
            self._note("timed", trial)
        elif self._passes and trials.feasible:
            friction = NetworkSettings.untimed_friction
        trial = self._timing.mend(trial, trials.seconds_left() * spared, friction=friction)
        self._note("mended", trial)
        return trial

    def _round_to_grid(self, base: Trial) -> None:
        trials = self._trials
        most_m3, found = self._calibration.band_m3 / 50, False
        clearance_m3 = for_drift_m3 = 0 * most_m3
        for i, share in enumerate(NetworkSettings.beams):
            before_s = trials.seconds_left()
            if not (model := self._lp.solved(base, ROUNDS[0])):
                return
            solution = model.solution()
            if (water_value := model.water_value(trials.solver_s())) is None:
                return
            relaxed = Relaxed(trials, model.steps, solution, water_value)
            lenient = (len(NetworkSettings.beams) - i) % 2 == self._second
            ahead = Lookahead(relaxed, self._calibration, self._groups, clearance_m3, lenient)
            wanted_s = self._budget_s * (0.2 if self._early else share)
            # A beam that took less time than its preparation would waste that.
            wanted_s = max(wanted_s, before_s - trials.seconds_left())
            base, drift_m3 = self._looked_ahead(ahead, wanted_s) or (base, 0 * most_m3)
            self._note("rounded", base)
            self._passes += 1
            if self._done:
                return
            # The search solves more exactly than the model's own options do, so the two drift.
            slip_m3 = np.minimum(2 * trials.penalties.breach_m3(base.run), most_m3)
            for_drift_m3 = for_drift_m3 + np.minimum(slip_m3, 2 * drift_m3)
            # Clearance helps a narrow beam too, but would bar a wide one from the best.
            found |= base.valid
            clearance_m3 = for_drift_m3 if found else clearance_m3 + slip_m3

    def _looked_ahead(self, ahead: Lookahead, wanted_s: float) -> tuple[Trial, Floats] | None:
        """The first valid timetable of one beam search, or the best of those there was time for;
        and by tank, how far its run is from what the search expected."""
        trials, tried = self._trials, list[tuple[Trial, Floats]]()
        seconds = min(wanted_s, trials.seconds_left() * 0.8)
        stop_s = trials.seconds_left() - seconds * 1.2
        for timetable, expected_m3 in ahead.timetables(seconds):
            if trial := trials.attempt(timetable):
                off_m3 = trial.run.volume_at(trials.slots_s[1:]) - expected_m3
                tried.append((trial, np.abs(off_m3).max(axis=0)))
                if trial.valid or trials.seconds_left() < stop_s:
                    break
        return min(tried, key=lambda each: (not each[0].valid, each[0].merit), default=None)
