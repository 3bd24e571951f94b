"""The rest of the bill and the operator's rules, in the Pyomo model.

A share of a step is not a share of the power, so the model also says which states of different
groups run together: w[t,j] is the share of step t in joint state j, and adds up to each u[t,g,s].
"""

from collections import defaultdict
from itertools import pairwise, product, zip_longest
from math import prod

import numpy as np
import pyomo.core as pyo

from mpcd_models.planners.highs import Expression
from mpcd_models.planners.network.linearise import Step
from mpcd_models.planners.network.terms import MeterPeak
from mpcd_models.planners.network.trials import Trial, Trials
from mpcd_models.profile import Floats

MOST_JOINT_STATES = 8000
"""Over all steps. The smallest groups that do not fit count by their mean power."""
FELT = 0.04
"""A group that changes the power by less than this share of the most is left out of them."""
MOST_FOR_RUNGS = 32
"""Joint states in a step."""
ABOVE_MEAN, OVERLAP_H = 1.02, 2.0
"""With more, so many hours above this multiple of the highest mean cost as a higher peak does."""
RUNGS = 24
"""A peak is chosen among so many powers at most."""
KEPT_INSIDE = 0.01
"""Share of a source's limit, for what rounding to the grid adds."""


class _Joint:
    """One gauge of power in one step."""

    def __init__(self, model: pyo.ConcreteModel, steps: list[Step], t: int, gauge: int) -> None:
        self._model, self._t, step = model, t, steps[t]
        own_kw = [table.readings[:, gauge] for table in step.tables]
        spans_kw = np.array([np.ptp(kw) for kw in own_kw])
        felt = [g for g in np.argsort(-spans_kw).tolist() if spans_kw[g] > FELT * spans_kw.max()]
        self._groups = felt.copy()
        while len(self._groups) > 1 and (
            prod(len(own_kw[g]) for g in self._groups) * len(steps) > MOST_JOINT_STATES
        ):
            self._groups.pop()
        self.whole = self._groups == felt
        self._states = list(product(*(range(len(own_kw[g])) for g in self._groups)))
        rest_kw = sum(own_kw[g].min() for g in felt[len(self._groups) :])
        self.kw: Floats = (step.readings[gauge] + rest_kw) + np.array(
            [sum(own_kw[g][s] for g, s in zip(self._groups, j, strict=True)) for j in self._states]
        )
        self.mean_kw = step.readings[gauge] + pyo.quicksum(
            kw * u
            for powers, shares in zip(own_kw, model.u[t], strict=True)
            for kw, u in zip(powers.tolist(), shares, strict=True)
            if abs(kw) > 1e-3
        )
        self._shares: list[Expression] = []

    def shares(self) -> list[Expression]:
        """w[t,j], made when first needed."""
        if not self._shares:
            model, parts = self._model, defaultdict(list)
            for joint in self._states:
                self._shares.append(share := model.share.add())
                for g, s in zip(self._groups, joint, strict=True):
                    parts[g, s].append(share)
            for (g, s), shares in parts.items():
                model.rows.add(pyo.quicksum(shares) == model.u[self._t][g][s])
        return self._shares


def add_power(
    model: pyo.ConcreteModel, trials: Trials, steps: list[Step], peaks_kw: list[float]
) -> Expression:
    """Blocks, power caps and peaks. A cap or peak that touches a step holds for all of it.

    Among many joint states, choosing a peak takes HiGHS too long. A first solve then gives the
    highest means, `peaks_kw`, and in later ones the states above those are made dear.
    """
    problem, penalties, terms = trials.problem, trials.penalties, trials.penalties.terms
    joints: dict[tuple[int, int], _Joint] = {}

    def joint(t: int, gauge: int) -> _Joint:
        if (t, gauge) not in joints:
            joints[t, gauge] = _Joint(model, steps, t, gauge)
        return joints[t, gauge]

    costs, thresholds = [], terms.thresholds.copy()
    model.peak_kw, model.by_means = [], False
    for peak, last_kw in zip_longest(terms.peaks, peaks_kw):
        counted = np.flatnonzero(peak.during.mean_over(problem.edges_s)).tolist()
        own = [joint(t, peak.gauge) for t in counted]
        model.peak_kw.append(peak_kw := _add_peak(model, peak, own))
        costs.append(peak.peak.weight * peak_kw)
        if all(here.whole and len(here.kw) <= MOST_FOR_RUNGS for here in own):
            _add_rungs(model, peak_kw, own)
        elif last_kw is not None:
            thresholds.append(peak.above(last_kw * ABOVE_MEAN, OVERLAP_H))
        else:
            model.by_means = True
    for threshold in thresholds:
        prices = threshold.price.mean_over(problem.edges_s)[:, 0]
        weights = (prices > 0 if threshold.is_cap else prices) * problem.step_hours
        for t in np.flatnonzero(weights).tolist():
            here = joint(t, threshold.gauge)
            over = np.flatnonzero(here.kw > threshold.kw).tolist()
            if not over and here.whole:
                continue
            rates = penalties.over(threshold, here.kw).tolist()
            rate = model.slack.add()
            model.rows.add(rate >= pyo.quicksum(rates[j] * here.shares()[j] for j in over))
            if not here.whole:
                per_kw = penalties.per_capped_kwh if threshold.is_cap else 1.0
                model.rows.add(rate >= per_kw * (here.mean_kw - threshold.kw))
            costs.append(weights[t] * rate)
            if threshold.is_cap:
                model.broken.append(rate)
    return pyo.quicksum(costs)


def _add_peak(model: pyo.ConcreteModel, peak: MeterPeak, joints: list[_Joint]) -> Expression:
    """It is no less than what is free, or than the mean power of any step."""
    peak_kw = model.slack.add()
    peak_kw.setlb(peak.peak.free_kw)
    for joint in joints:
        model.rows.add(peak_kw >= joint.mean_kw)
    return peak_kw


def _add_rungs(model: pyo.ConcreteModel, peak_kw: Expression, joints: list[_Joint]) -> None:
    """peak >= free + sum_r rise[r] x[r], where a binary x[r] <= x[r-1] allows the joint states of
    rung r for any share of any step."""
    free_kw = peak_kw.lb
    powers_kw = np.sort(np.concatenate([joint.kw for joint in joints]))
    if not (powers_kw := powers_kw[powers_kw > free_kw + 1e-3]).size:
        return
    marks_kw = np.linspace(powers_kw[0], powers_kw[-1], RUNGS + 1)[1:]
    rungs_kw = np.unique(powers_kw[np.searchsorted(powers_kw, marks_kw, "right") - 1])
    allowed = [model.rung.add() for _ in rungs_kw]
    for lower, higher in pairwise(allowed):
        model.rows.add(higher <= lower)
    rises = zip(np.diff(rungs_kw, prepend=free_kw).tolist(), allowed, strict=True)
    model.rows.add(peak_kw >= free_kw + pyo.quicksum(kw * x for kw, x in rises))
    for joint in joints:
        rungs = np.where(joint.kw >= powers_kw[0], np.searchsorted(rungs_kw, joint.kw), -1)
        for r in np.unique(rungs[rungs >= 0]).tolist():
            shares = (joint.shares()[j] for j in np.flatnonzero(rungs == r))
            model.rows.add(pyo.quicksum(shares) <= allowed[r])


def add_tallies(
    model: pyo.ConcreteModel, trials: Trials, steps: list[Step], base: Trial
) -> Expression:
    """simulated + sum_t weight[t] (readings (u - u0) + slopes d) <= most + excess"""
    problem, penalties, run = trials.problem, trials.penalties, base.run
    if not (tallies := penalties.terms.tallies):
        return 0
    changes = {}
    for gauge, (t, step) in product(set(tallies.gauge.tolist()), enumerate(steps)):
        parts = [
            amount * (u - u0)
            for table, shares in zip(step.tables, model.u[t], strict=True)
            for amount, u, u0 in zip(
                table.readings[:, gauge].tolist(), shares, table.shares.tolist(), strict=True
            )
        ]
        for surplus in model.d[max(t - 1, 0) : t + 1]:
            slopes = zip(step.reading_slopes[gauge].tolist(), surplus, strict=True)
            parts += [slope / 2 * d for slope, d in slopes if abs(slope) > 1e-7]
        changes[gauge, t] = model.surplus.add()
        model.rows.add(changes[gauge, t] == pyo.quicksum(parts))
    weights = tallies.weights.mean_over(problem.edges_s) * problem.step_hours[:, None]
    ruled, costs = np.isnan(tallies.price), []
    rooms = tallies.most - KEPT_INSIDE * np.abs(tallies.most) * ruled
    rooms -= tallies.of(run.edges_s, penalties.terms.readings(run.power_kw, run.source_m3h))
    for n, price in enumerate(penalties.tally_prices.tolist()):
        change = (
            weights[t, n] * changes[tallies.gauge[n], t]
            for t in np.flatnonzero(weights[:, n]).tolist()
        )
        excess = model.slack.add()
        model.rows.add(pyo.quicksum(change) - excess <= rooms[n])
        costs.append(price * excess)
        if ruled[n]:
            model.broken.append(excess)
    return pyo.quicksum(costs)
