"""Successive linear programming: solve the model around one run, simulate, accept or reject."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from mpcd_models.hydraulics.calibration import Calibration
from mpcd_models.hydraulics.groups import PumpGroup
from mpcd_models.hydraulics.linearise import UnsolvableStep, linearise
from mpcd_models.planners.network.layout import lay_out
from mpcd_models.planners.network.model import NetworkModel, TrustRegion
from mpcd_models.planners.network.penalties import Trial
from mpcd_models.planners.network.trials import Trials
from mpcd_models.planners.settings import NetworkSettings
from mpcd_models.profile import Floats

log = logging.getLogger(__name__)

ROUNDS = (
    TrustRegion(3, 0),
    TrustRegion(1, 0.005),
    TrustRegion(0.5, 0.01),
    TrustRegion(0.3, 0.02),
    TrustRegion(0.2, 0.03),
)
STARTS_TRUST = TrustRegion(0.7, 0.003)


class SuccessiveLP:
    def __init__(self, trials: Trials, calibration: Calibration, groups: list[PumpGroup]) -> None:
        self._trials, self._calibration, self._groups = trials, calibration, groups
        self._milp_s, self._round_s = max(trials.seconds_left() / 30, 1), 0.0
        self._means_kw: list[float] = []
        self.factors: Floats = np.ones((0, 0))
        """[step, group]: on the costs, where a search is to reach another local optimum."""

    def descend(self, start: Trial, rounds: Sequence[TrustRegion], until_s: float) -> Trial:
        """The last step that was accepted. No step is begun that would end after `until_s`.

        After a rejection the next step may move half as much, and nothing where pressure fell.
        A second search rejects nothing: on many models a wild first step is the shortest way.
        """
        trials, base, rejected, accepted = self._trials, start, 0, list[Trial]()
        most_moved, frozen = np.inf, frozenset[int]()
        while (made := len(accepted) + rejected) < len(rounds) or (
            not accepted and rejected < NetworkSettings.most_rejected
        ):
            before_s = trials.seconds_left()
            trust = rounds[min(made, len(rounds) - 1)]
            if not (
                model := self.solved(base, trust._replace(most_moved=most_moved, frozen=frozen))
            ):
                break
            base, tried = trials.rescored(base), self._simulated(model)
            most, self._round_s = self._overshot(base), before_s - trials.seconds_left()
            if accepted:
                most = max(trials.rescored(each).merit for each in accepted[-2:])
                most += NetworkSettings.leeway * trials.penalties.size(most)
            if tried and self._accepts(tried, np.inf if trials.problem.effort.second else most):
                base, most_moved = tried, 2 * most_moved
                accepted.append(tried)
                self._calibration.cut_off(tried.run)
                error_m3 = tried.run.volume_at(trials.problem.edges_s) - model.solution().volume_m3
                if (
                    np.abs(error_m3) < NetworkSettings.agreement * self._calibration.band_m3
                ).all() and not model.by_means:
                    break
            else:
                rejected, most_moved = rejected + 1, model.moved / 2
                before, after = (
                    self._calibration.cut_off(each.run) for each in (base, tried or base)
                )
                frozen |= set(np.flatnonzero(after > before + 1e-9).tolist())
            if 2 * trials.seconds_left() - before_s < until_s:
                break
        return base

    def _overshot(self, base: Trial) -> float:
        return NetworkSettings.overshoot * self._trials.penalties.size(base.merit)

    def _accepts(self, tried: Trial, most: float) -> bool:
        verdict = "accepted" if tried.merit < most else "rejected"
        log.debug("%.1f s left, step %s: %s", self._trials.seconds_left(), verdict, tried)
        return tried.merit < most

    def with_starts(self, base: Trial) -> Trial:
        """One step that counts them, which takes integers. Short of time, timing has to do it."""
        if self._trials.solver_s() < NetworkSettings.milp_rounds * self._round_s:
            return base
        model = self.solved(base, STARTS_TRUST, starts=True)
        tried = self._simulated(model) if model else None
        return tried if tried and self._accepts(tried, self._overshot(base)) else base

    def solved(self, base: Trial, trust: TrustRegion, starts: bool = False) -> NetworkModel | None:
        """The linear model around `base`."""
        trials = self._trials
        try:
            steps = linearise(self._calibration, self._groups, base)
        except UnsolvableStep:
            return None
        if (
            starts
            and sum(len(t.states) for step in steps for t in step.tables)
            > NetworkSettings.most_binaries
        ):
            return None
        for (t, g), factor in np.ndenumerate(self.factors):
            steps[t].tables[g].cost[:] *= factor
        trials.check_time()
        counted = self._groups if starts else ()
        means_kw = [] if trust.levels >= 1 else self._means_kw
        model = NetworkModel(
            trials.problem, trials.penalties, steps, base, trust, counted, means_kw
        )
        trials.check_time()
        seconds = min(trials.seconds_left() / 2, self._milp_s if starts else np.inf)
        nodes = NetworkSettings.counted_nodes if trials.problem.effort.iterations else None
        solution = model.solver.solve(
            trials.solver_s(seconds), gap=NetworkSettings.milp_gap, nodes=nodes
        )
        if solution is None or solution.bound is None:
            return None
        if model.by_means:
            self._means_kw = model.solution().peaks_kw
        if not starts and trust.levels >= 0.5 and np.isinf(trust.most_moved):
            trials.reprice(model.hardened())
        return model

    def _simulated(self, model: NetworkModel) -> Trial | None:
        solution = model.solution()
        peaks_kw = list(map(max, zip_longest(solution.peaks_kw, self._means_kw, fillvalue=0.0)))
        solution = replace(solution, peaks_kw=peaks_kw)
        return self._trials.attempt(lay_out(self._trials, self._groups, model.steps, solution))
