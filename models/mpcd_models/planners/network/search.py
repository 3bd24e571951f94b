"""The order of work on a network: calibrate, solve and simulate until they agree, then polish."""

import logging
from collections.abc import Iterator
from itertools import count, zip_longest

import numpy as np

from mpcd_models.planners.highs import Solver
from mpcd_models.planners.network.anneal import Annealer
from mpcd_models.planners.network.calibration import Calibration
from mpcd_models.planners.network.cost_to_go import Moves
from mpcd_models.planners.network.groups import Group
from mpcd_models.planners.network.layout import lay_out
from mpcd_models.planners.network.linearise import Step, UnsolvableStep, linearise
from mpcd_models.planners.network.lookahead import Lookahead
from mpcd_models.planners.network.model import (
    Trust,
    breached_tanks,
    breaks_rules,
    build,
    solved_peaks_kw,
    solved_relaxation,
    solved_shares,
    solved_volume_m3,
)
from mpcd_models.planners.network.reserves import with_reserves
from mpcd_models.planners.network.timing import Timing
from mpcd_models.planners.network.trials import Trial, Trials
from mpcd_models.profile import Floats

log = logging.getLogger(__name__)

ROUNDS = (Trust(3, 0), Trust(1, 0.005), Trust(0.5, 0.01), Trust(0.3, 0.02), Trust(0.2, 0.03))
STARTS_TRUST = Trust(0.7, 0.003)
AGREEMENT = 0.02
"""Model and simulator agree when no planned level is off by more than this share of its band."""
HOPELESS = 15
"""Where the linear model's schedules stay so many times worse than the one that it started from,
as with pumps that fill small tanks within a step, only the timing of that one is improved."""
MOST_BINARIES = 1500
"""HiGHS finds nothing good for more within seconds; timing then squeezes out the starts."""
MILP_GAP = 0.1
"""In hundredths of the cost."""
COUNTED_NODES = 20
"""Under an iteration limit, these stand in for the MILP's time."""
FINEST_TIMED_GRID_S = 900
FIRST_SHARES, WIDER_SHARES, INFORMED_SHARES = (0.02, 0.05, 0.15), (0.25, 0.3), (0.08,) * 8
"""Of the time, for each beam search."""
INFORMATIVE_MOVES = 200
"""For each slot and tank. Fewer say too little of the cost to go; the beam is then widened."""
ANNEALING_RUNS = 1500
"""Annealing is worth starting only with time for so many runs."""
HEATS = (0.002, 0.002, 0.001, 0.0003)
PASSES_FOR_RULES = 3
"""A controller then accepts a broken operating rule, which may well be past keeping."""
TILT = 0.03
"""Later passes see costs tilted at random by this much, to reach other local optima."""


class Search:
    """Its result is whatever `Trials` has proved when it returns or runs out of time."""

    def __init__(self, trials: Trials, calibration: Calibration, groups: list[Group]) -> None:
        self._trials, self._calibration, self._groups = trials, calibration, groups
        self._budget_s = trials.seconds_left()
        affordable = trials.run_s * len(calibration.band_m3) < self._budget_s / 100
        self._timing = Timing(trials, calibration, groups, affordable and not trials.problem.past)
        self._random = np.random.default_rng(trials.problem.effort.seed)
        self._passes = 0
        self._means_kw: list[float] = []
        self._by_means = False
        """Whether the last model took some peak for no more than a step's mean power."""

    def run(self, base: Trial) -> None:
        trials = self._trials
        # Where runs are quick, there is time for tilted passes and for annealing with heat.
        quick = trials.run_s * ANNEALING_RUNS < self._budget_s
        if trials.problem.rules.grid_s > FINEST_TIMED_GRID_S:
            self._round_to_grid(base)
        else:
            self._make_passes(base, quick)
        if not self._done:
            annealer = Annealer(trials, self._groups)
            for i, heat in enumerate(HEATS):
                seconds = trials.seconds_left() / (len(HEATS) - i)
                annealer.cool(trials.rescored(trials.best or base), heat * quick, seconds)
                self._note("annealed", trials.best or base)

    @property
    def _done(self) -> bool:
        """A controller plans again within the hour, from levels that it cannot foresee."""
        trials = self._trials
        given_up = trials.sound and self._passes >= PASSES_FOR_RULES
        return bool(trials.problem.past and (trials.safe or given_up))

    def _note(self, stage: str, trial: Trial) -> None:
        log.debug("%.1f s, %s: %s", self._budget_s - self._trials.seconds_left(), stage, trial)

    def _make_passes(self, base: Trial, quick: bool) -> None:
        trials = self._trials
        if not quick and not trials.problem.past:
            # A pass may not finish, so first make what there is keep its limits.
            self._timing.mend(base, until_s=self._budget_s * 0.8)
        latest = base
        for i in count():
            before_s = trials.seconds_left()
            if i == 0 and not trials.problem.previous:
                rounds: tuple[Trust, ...] = ROUNDS
            else:
                rounds = ROUNDS[1:3] if trials.problem.past else ROUNDS[1:]
            if quick and i % 2 == 0:
                latest = base
            elif i and trials.best and trials.proved:
                latest = trials.best
            tilt = TILT if quick and i else 0.0
            latest = self._pass(trials.rescored(latest), rounds, tilt, count_starts=i % 4 < 2)
            self._passes += 1
            enough_s = self._budget_s * 0.5 if quick else (before_s - trials.seconds_left()) / 2
            if self._done or trials.seconds_left() < enough_s:
                break
        if quick:
            return
        while not (trials.proved or self._done) and trials.seconds_left() > self._budget_s / 20:
            either = map(trials.rescored, (latest, trials.best or latest))
            latest = self._retime(min(either, key=lambda trial: trial.merit))

    def _pass(
        self, base: Trial, rounds: tuple[Trust, ...], tilt: float, count_starts: bool
    ) -> Trial:
        trials, first_s = self._trials, self._trials.seconds_left()
        factors = self._random.normal(1, tilt, (len(trials.problem.step_hours), len(self._groups)))
        start = base
        for trust in rounds:
            before_s = trials.seconds_left()
            base, error = self._solve(base, trust, factors, starts=False)
            agreed = error < AGREEMENT and not self._by_means
            if agreed or 2 * trials.seconds_left() - before_s < first_s * 0.45:
                break
        if base.merit > HOPELESS * trials.penalties.size(trials.rescored(start).merit):
            return self._retime(trials.rescored(trials.best or start))
        costly = trials.penalties.start_costs.any() and not trials.problem.past
        if count_starts and (costly or base.excess_starts.any()):
            base = self._solve(base, STARTS_TRUST, factors, starts=True)[0]
        if self._passes or not trials.penalties.terms.levels:
            return self._retime(base)
        return self._with_reserves(self._retime(base, spared=0.7))

    def _with_reserves(self, trial: Trial) -> Trial:
        trials = self._trials
        if trials.safe:
            return trial
        if not (kept := with_reserves(trials, trial, until_s=trials.seconds_left() / 2)):
            return self._timing.mend(trial)
        # Or timing would trade the reserve away again.
        trials.reprice(trials.penalties.hardest())
        self._note("with reserves", kept := trials.rescored(kept))
        return self._retime(kept)

    def _retime(self, trial: Trial, spared: float = 0.0) -> Trial:
        """`spared` is the share of its time that mending leaves over."""
        trial = self._timing.improve(trial, until_s=self._trials.seconds_left() * 0.35)
        self._note("timed", trial)
        trial = self._timing.mend(trial, until_s=self._trials.seconds_left() * spared)
        self._note("mended", trial)
        return trial

    def _modelled(
        self, base: Trial, trust: Trust, factors: Floats, starts: bool
    ) -> tuple[list[Step], Solver] | None:
        """The linear model around `base`, solved."""
        trials = self._trials
        try:
            steps = linearise(trials, self._calibration, self._groups, base)
        except UnsolvableStep:
            return None
        if starts and sum(len(t.states) for step in steps for t in step.tables) > MOST_BINARIES:
            return None
        for (t, g), factor in np.ndenumerate(factors):
            steps[t].tables[g].cost[:] *= factor
        trials.check_time()
        means_kw = [] if trust.levels >= 1 else self._means_kw
        solver = Solver(build(trials, self._groups, steps, base, trust, starts, means_kw))
        trials.check_time()
        seconds = min(trials.seconds_left() / 2, max(self._budget_s / 30, 1) if starts else np.inf)
        nodes = COUNTED_NODES if trials.problem.effort.iterations else None
        solution = solver.solve(trials.solver_s(seconds), gap=MILP_GAP, nodes=nodes)
        if solution is None or solution.bound is None:
            return None
        self._by_means = solver.model.by_means
        if self._by_means:
            self._means_kw = solved_peaks_kw(solver.model)
        if not starts and trust.levels >= 0.5:
            model = solver.model
            trials.reprice(trials.penalties.hardened(breached_tanks(model), breaks_rules(model)))
        return steps, solver

    def _solve(
        self, base: Trial, trust: Trust, factors: Floats, starts: bool
    ) -> tuple[Trial, float]:
        """The next timetable, and how far the model was out about its levels."""
        trials, edges_s = self._trials, self._trials.problem.edges_s[1:]
        if not (modelled := self._modelled(base, trust, factors, starts)):
            return base, np.inf
        steps, solver = modelled
        shares, peaks_kw = solved_shares(solver.model), solved_peaks_kw(solver.model)
        peaks_kw = [max(both) for both in zip_longest(peaks_kw, self._means_kw, fillvalue=0.0)]
        tried = trials.attempt(lay_out(trials, self._groups, steps, shares, peaks_kw))
        if not tried:
            return base, np.inf
        self._note("MILP" if starts else "LP", tried)
        planned_m3 = solved_volume_m3(solver.model, trials, base)[1:]
        error = np.abs(tried.run.volume_at(edges_s) - planned_m3) / self._calibration.band_m3
        return tried, float(error.max())

    def _beams(self, searches: list[list[Moves]]) -> Iterator[tuple[float, list[list[Moves]]]]:
        """Each search's share of the time, and which of those made so far are to guide it."""
        yield from ((share, []) for share in FIRST_SHARES)
        moves = np.mean([len(slot.cost) for slot in searches[-1]])
        if moves >= INFORMATIVE_MOVES * len(self._calibration.band_m3):
            yield from ((share, searches) for share in INFORMED_SHARES)
        else:
            yield from ((share, []) for share in WIDER_SHARES)

    def _round_to_grid(self, base: Trial) -> None:
        trials = self._trials
        clearance_m3 = np.zeros(len(self._calibration.band_m3))
        searches: list[list[Moves]] = []
        for share, earlier in self._beams(searches):
            if not (modelled := self._modelled(base, ROUNDS[0], np.ones((0, 0)), starts=False)):
                return
            steps, solver = modelled
            relaxed = solved_relaxation(solver, trials, base)
            ahead = Lookahead(trials, self._calibration, self._groups, steps, relaxed, clearance_m3)
            wanted_s = self._budget_s * (0.2 if trials.problem.past else share)
            base = self._looked_ahead(ahead, wanted_s, earlier) or base
            self._note("rounded", base)
            searches.append(ahead.moves)
            self._passes += 1
            if self._done:
                return
            # The search solves more exactly than the model's own options do, so the two drift.
            slip_m3 = 2 * trials.penalties.breach_m3(base.run)
            clearance_m3 = clearance_m3 + np.minimum(slip_m3, self._calibration.band_m3 / 50)

    def _looked_ahead(
        self, ahead: Lookahead, wanted_s: float, earlier: list[list[Moves]]
    ) -> Trial | None:
        """The first valid timetable of one beam search, or the best of those there was time for."""
        trials, tried = self._trials, list[Trial]()
        seconds = min(wanted_s, trials.seconds_left() / 2)
        stop_s = trials.seconds_left() - seconds * 1.2
        for timetable in ahead.timetables(seconds, earlier):
            tried += filter(None, [trials.attempt(timetable)])
            if tried and (tried[-1].valid or trials.seconds_left() < stop_s):
                break
        return min(tried, key=lambda trial: (not trial.valid, trial.merit), default=None)
