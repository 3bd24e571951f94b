"""The progressive method on the Pyomo model of an EPANET network, with recalibration."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from dataclasses import replace
from itertools import chain, count

import numpy as np
import pyomo.core as pyo

from mpcd_models.planners.highs import Expression
from mpcd_models.planners.network import opening
from mpcd_models.planners.network.calibration import Calibration
from mpcd_models.planners.network.groups import Group, State
from mpcd_models.planners.network.layout import lay_out
from mpcd_models.planners.network.linearise import Step, UnsolvableStep, linearise
from mpcd_models.planners.network.model import (
    Trust,
    breached_tanks,
    breaks_rules,
    build,
    solved_peaks_kw,
    solved_shares,
)
from mpcd_models.planners.network.search import FINEST_TIMED_GRID_S, ROUNDS
from mpcd_models.planners.network.timing import Timing
from mpcd_models.planners.network.trials import Trial, Trials
from mpcd_models.planners.papers.progressive.windows import Windows, relax
from mpcd_models.problem import Deadline, Problem
from mpcd_models.schedule import Schedule

log = logging.getLogger(__name__)

RELAXED, WHOLE = ROUNDS[:3], (Trust(1, 0.003), Trust(0.7, 0.02), Trust(0.5, 0.05))
"""The solves of one pass: first without integers, then with."""
BELOW_TOP = 0.005
"""Share of a tank's band."""
MENDINGS = 3
"""Until one schedule is valid, mending a near miss is quicker than another pass."""
GAP = 1.0
"""In hundredths of the cost, for all windows together."""
PATIENCE, CLOSED_LOOP_PASSES = 4, 2
"""Passes without a better schedule after which the search ends, and the most for a controller."""


def best_schedule(problem: Problem, deadline: Deadline) -> Schedule:
    with opening.opened(problem, deadline) as (trials, base):
        if base:
            with opening.calibrated(trials, base) as calibrated, suppress(UnsolvableStep):
                _Passes(trials, *calibrated, problem.effort.iterations).run(base)
    return opening.best_schedule(trials)


class _Passes:
    def __init__(
        self, trials: Trials, calibration: Calibration, groups: list[Group], nodes: int | None
    ) -> None:
        self._trials, self._calibration, self._groups = trials, calibration, groups
        self._nodes, self._timing = nodes, Timing(trials, calibration, groups, thorough=False)
        self._overspent = False
        self._coarse = trials.problem.rules.grid_s > FINEST_TIMED_GRID_S
        self._clearance_m3, self._making_s = np.zeros_like(calibration.band_m3), 0.0

    def run(self, base: Trial) -> None:
        trials, misses = self._trials, 0
        for i in count(1):
            before = trials.best and trials.best.timetable
            # On a coarse grid, a rounded LP is a worse point to calibrate at than a whole schedule.
            later = () if self._coarse else RELAXED[1:]
            base = self._pass(base, later if i > 1 or trials.problem.previous else RELAXED)
            misses = misses + 1 if trials.best and trials.best.timetable is before else 0
            enough = trials.problem.past and (trials.safe or i == CLOSED_LOOP_PASSES)
            if enough or misses >= PATIENCE * (1 if trials.proved else 3):
                break

    def _pass(self, base: Trial, relaxed: tuple[Trust, ...]) -> Trial:
        trials = self._trials
        for trust in relaxed:
            base = self._solved(base, trust, whole=False) or base
        for trust in WHOLE if self._coarse or trials.problem.counts_starts else ():
            base = self._solved(base, trust, whole=True) or base
            if base.valid or not (self._coarse or base.excess_starts.any()):
                break
            self._overspent |= bool(base.excess_starts.any())
            slip_m3 = np.minimum(
                trials.penalties.breach_m3(base.run), self._calibration.band_m3 / 50
            )
            self._clearance_m3 = self._clearance_m3 / 2 + slip_m3
        for _ in range(MENDINGS):
            if base.excess_starts.any() and not self._coarse:
                base = self._timing.improve(base, until_s=self._spared_s())
            base = self._timing.mend(base)
            if trials.proved or trials.problem.past or self._coarse:
                break
        log.debug("%.1f s left, mended: %s", trials.seconds_left(), base)
        return base

    def _solved(self, base: Trial, trust: Trust, whole: bool) -> Trial | None:
        trials, groups = self._trials, self._groups
        trials.check_time()
        steps = linearise(trials, self._calibration, groups, base)
        if not trials.proved:
            self._lower_tops(steps)
        # Making a model cannot be interrupted.
        if (before_s := trials.seconds_left()) < 2 * self._making_s:
            return None
        starts = whole and trials.problem.counts_starts
        model = build(self._careful(), groups, steps, base, trust, starts, [])
        by_step = [list[Expression]() for _ in steps]
        for t, integer in chain(
            model.ending_by_step if starts else (),
            _add_slots(model, trials, steps) if whole and self._coarse else (),
        ):
            by_step[t].append(integer)
        relax(chain.from_iterable(by_step))
        trials.check_time()
        windows = Windows(model, by_step)
        solved = windows.solve(trials.seconds_left() * 0.8 - self._making_s, gap=GAP / 10)
        self._making_s = min(before_s - trials.seconds_left(), self._making_s or np.inf)
        if not solved:
            return None
        trials.reprice(trials.penalties.hardened(breached_tanks(model), breaks_rules(model)))
        spared_s = self._spared_s()
        if whole and not windows.fix_all(
            lambda: trials.seconds_left() - spared_s, GAP, self._nodes
        ):
            return None
        shares, peaks_kw = solved_shares(model), solved_peaks_kw(model)
        if tried := trials.attempt(lay_out(trials, groups, steps, shares, peaks_kw)):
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

    def _careful(self) -> Trials:
        """For the model alone: further inside the limits that the simulator has seen missed."""
        trials, rules = copy(self._trials), self._trials.problem.rules
        trials.penalties = trials.penalties.narrowed(self._clearance_m3)
        # Relaxed steps seem to need no starts, so early windows spend them all. One is held back.
        if self._overspent and not trials.proved and rules.max_starts:
            fewer = replace(rules, max_starts=max(rules.max_starts - 1, 1))
            trials.problem = replace(trials.problem, rules=fewer)
        return trials


def _add_slots(
    model: pyo.ConcreteModel, trials: Trials, steps: list[Step]
) -> Iterator[tuple[int, Expression]]:
    """n[t,g,s] = slots[t] u[t,g,s] is whole, and steps within one slot have the same states."""
    problem = trials.problem
    model.slots = pyo.VarList(domain=pyo.NonNegativeReals)
    slots = np.rint(np.diff(problem.edges_s) / problem.rules.grid_s).clip(1).tolist()
    within = np.searchsorted(
        trials.slots_s, (problem.edges_s[:-1] + problem.edges_s[1:]) / 2, "right"
    )
    for g in range(len(steps[0].tables)):
        before: dict[State, Expression] = {}
        for t, step in enumerate(steps):
            shares = dict(zip(step.tables[g].states, model.u[t][g], strict=True))
            for state, share in shares.items():
                model.rows.add((whole := model.slots.add()) == slots[t] * share)
                if t and within[t] == within[t - 1]:
                    model.rows.add(share == before.get(state, 0))
                yield t, whole
            before = shares
