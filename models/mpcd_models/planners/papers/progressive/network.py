"""The progressive method on the Pyomo model of an EPANET network, with recalibration."""

import logging
from copy import copy
from dataclasses import replace
from itertools import count

import numpy as np

from mpcd_models.formulation.highs import Expression
from mpcd_models.hydraulics.calibration import Calibration
from mpcd_models.hydraulics.groups import PumpGroup, State
from mpcd_models.hydraulics.linearise import Step, linearise
from mpcd_models.planners.network import opening
from mpcd_models.planners.network.layout import lay_out
from mpcd_models.planners.network.model import NetworkModel, TrustRegion
from mpcd_models.planners.network.penalties import Trial
from mpcd_models.planners.network.successive_lp import ROUNDS
from mpcd_models.planners.network.timing import Timing
from mpcd_models.planners.network.trials import Trials
from mpcd_models.planners.papers.progressive.windows import Windows
from mpcd_models.problem import Deadline, Plan, Problem

log = logging.getLogger(__name__)

RELAXED, WHOLE = ROUNDS[:3], (TrustRegion(1, 0.003), TrustRegion(0.7, 0.02), TrustRegion(0.5, 0.05))
"""The solves of one pass: first without integers, then with."""
BELOW_TOP = 0.005
"""Share of a tank's band."""
MENDINGS = 3
"""Until one schedule is valid, mending a near miss is quicker than another pass."""
GAP = 1.0
"""In hundredths of the cost, for all windows together."""
PATIENCE, EARLY_PASSES = 4, 2
"""Passes without a better schedule after which the search ends, and the most for a controller."""


def plan(problem: Problem, deadline: Deadline) -> Plan:
    return Plan(opening.searched(problem, deadline, _Passes), "progressive")


class _Passes:
    def __init__(self, trials: Trials, calibration: Calibration, groups: list[PumpGroup]) -> None:
        self._trials, self._calibration, self._groups = trials, calibration, groups
        self._nodes = trials.problem.effort.iterations
        self._timing = Timing(trials, calibration, groups, thorough=False)
        self._overspent = False
        self._clearance_m3, self._making_s = np.zeros_like(calibration.band_m3), 0.0

    def __call__(self, base: Trial) -> None:
        trials, misses = self._trials, 0
        for i in count(1):
            before = trials.best and trials.best.timetable
            # On a coarse grid, a rounded LP is a worse point to calibrate at than a whole schedule.
            later = () if trials.coarse else RELAXED[1:]
            base = self._pass(base, later if i > 1 or trials.problem.previous else RELAXED)
            misses = misses + 1 if trials.best and trials.best.timetable is before else 0
            enough = trials.may_stop or (trials.problem.effort.stop_early and i == EARLY_PASSES)
            if enough or misses >= PATIENCE * (1 if trials.feasible else 3):
                break

    def _pass(self, base: Trial, relaxed: tuple[TrustRegion, ...]) -> Trial:
        trials = self._trials
        for trust in relaxed:
            base = self._solved(base, trust, whole=False) or base
        for trust in WHOLE if trials.coarse or trials.problem.counts_starts else ():
            base = self._solved(base, trust, whole=True) or base
            if base.valid or not (trials.coarse or base.excess_starts.any()):
                break
            self._overspent |= bool(base.excess_starts.any())
            slip_m3 = np.minimum(
                trials.penalties.breach_m3(base.run), self._calibration.band_m3 / 50
            )
            self._clearance_m3 = self._clearance_m3 / 2 + slip_m3
        for _ in range(MENDINGS):
            if base.excess_starts.any() and not trials.coarse:
                base = self._timing.improve(base, until_s=self._spared_s())
            base = self._timing.mend(base)
            if trials.feasible or trials.problem.effort.stop_early or trials.coarse:
                break
        log.debug("%.1f s left, mended: %s", trials.seconds_left(), base)
        return base

    def _solved(self, base: Trial, trust: TrustRegion, whole: bool) -> Trial | None:
        trials, groups = self._trials, self._groups
        trials.check_time()
        steps = linearise(self._calibration, groups, base)
        if not trials.feasible:
            self._lower_tops(steps)
        # Making a model cannot be interrupted.
        if (before_s := trials.seconds_left()) < 2 * self._making_s:
            return None
        counted = groups if whole and trials.problem.counts_starts else ()
        penalties = trials.penalties.narrowed(self._clearance_m3)
        model = NetworkModel(self._thrifty(), penalties, steps, base, trust, counted)
        if whole and trials.coarse:
            _add_slots(model, trials)
        trials.check_time()
        windows = Windows(model.solver, model.ending_by_step)
        solved = model.solver.solve(trials.seconds_left() * 0.8 - self._making_s, gap=GAP / 10)
        self._making_s = min(before_s - trials.seconds_left(), self._making_s or np.inf)
        if not solved:
            return None
        trials.reprice(model.hardened().narrowed(-self._clearance_m3))
        spared_s = self._spared_s()
        if whole and not windows.fix_all(
            lambda: trials.seconds_left() - spared_s, GAP, self._nodes
        ):
            return None
        if tried := trials.attempt(lay_out(trials, groups, steps, model.solution())):
            stage = "windows" if whole else "LP"
            log.debug("%.1f s left, %s: %s", trials.seconds_left(), stage, tried)
        return tried

    def _lower_tops(self, steps: list[Step]) -> None:
        """A tank that leaves its pump without flow when full gets a limit, which timing can see."""
        trials, plant = self._trials, self._trials.problem.plant
        tanks = [k for step in steps for k, met in step.rejections.items() if not met.harmless]
        top_m3 = plant.max_m3 - BELOW_TOP * self._calibration.band_m3
        needed_m3 = np.maximum(trials.problem.initial_m3, trials.problem.end_m3)
        lowered = np.isin(np.arange(len(top_m3)), tanks) & (top_m3 > needed_m3)
        penalties = copy(trials.penalties)
        penalties.high_m3 = np.minimum(penalties.high_m3, np.where(lowered, top_m3, np.inf))
        trials.reprice(penalties)

    def _spared_s(self) -> float:
        """For the stages that follow. One that the clock stopped would not repeat."""
        return 0.0 if self._nodes else self._trials.seconds_left() * 0.4

    def _thrifty(self) -> Problem:
        """Relaxed steps seem to need no starts, so early windows spend all. One is held back."""
        problem = self._trials.problem
        if not self._overspent or self._trials.feasible:
            return problem
        limited = zip(problem.plant.pumps, problem.max_starts, strict=True)
        fewer = {pump: int(most) - 1 for pump, most in limited if 1 < most < np.inf}
        fewer = dict(problem.rules.pump_max_starts) | fewer
        return replace(problem, rules=replace(problem.rules, pump_max_starts=fewer))


def _add_slots(model: NetworkModel, trials: Trials) -> None:
    """slots[t] share[t,g,s] is whole, and steps within one slot have the same states."""
    problem, edges_s = trials.problem, trials.problem.edges_s
    slots = np.rint(np.diff(edges_s) / problem.rules.grid_s).clip(1).tolist()
    within = np.searchsorted(trials.slots_s, (edges_s[:-1] + edges_s[1:]) / 2, "right")
    for g in range(len(model.shares[0])):
        before: dict[State, Expression] = {}
        for t, step in enumerate(model.steps):
            shares = dict(zip(step.tables[g].states, model.shares[t][g], strict=True))
            for state, share in shares.items():
                model.require("whole_slots", (whole := model.variable("slots")) == slots[t] * share)
                if t and within[t] == within[t - 1]:
                    model.require("unswitched", share == before.get(state, 0))
                model.ending_by_step[t].append(whole)
            before = shares
