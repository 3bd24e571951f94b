"""Peaks and limits on every moment, in the network's model.

A share of a step is not a share of the power, so the model also says which states of different
groups run together: joint_share[t,j] is the part of step t in joint state j, and adds up to each
share[t,g,s].
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from itertools import pairwise, product, zip_longest
from math import prod
from typing import TYPE_CHECKING

import numpy as np
import pyomo.core as pyo

from mpcd_models.formulation.highs import Expression
from mpcd_models.formulation.model import dot
from mpcd_models.planners.network.limits import as_block, hours_under, peak_window
from mpcd_models.profile import Floats

if TYPE_CHECKING:
    from mpcd_models.planners.network.model import NetworkModel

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


class _Joint:
    """One gauge in one step."""

    def __init__(self, model: "NetworkModel", t: int, gauge: int) -> None:
        self._model, self._t, step = model, t, model.steps[t]
        own_kw = [table.readings[:, gauge] for table in step.tables]
        spans_kw = np.array([np.ptp(kw) for kw in own_kw])
        felt = [g for g in np.argsort(-spans_kw).tolist() if spans_kw[g] > FELT * spans_kw.max()]
        self._groups, most = felt.copy(), MOST_JOINT_STATES / len(model.steps)
        while len(self._groups) > 1 and prod(len(own_kw[g]) for g in self._groups) > most:
            self._groups.pop()
        self.whole = self._groups == felt
        self._states = list(product(*(range(len(own_kw[g])) for g in self._groups)))
        rest_kw = sum(own_kw[g].min() for g in felt[len(self._groups) :])
        self.kw: Floats = (step.readings[gauge] + rest_kw) + np.array(
            [sum(own_kw[g][s] for g, s in zip(self._groups, j, strict=True)) for j in self._states]
        )
        pairs = zip(own_kw, model.shares[t], strict=True)
        self.mean_kw = step.readings[gauge] + sum(dot(kw, shares, 1e-3) for kw, shares in pairs)
        self._shares: list[Expression] = []

    def shares(self) -> list[Expression]:
        """Made when first needed."""
        if not self._shares:
            model, parts = self._model, defaultdict(list)
            for joint in self._states:
                self._shares.append(share := model.variable("joint_share", pyo.UnitInterval))
                for g, s in zip(self._groups, joint, strict=True):
                    parts[g, s].append(share)
            for (g, s), shares in parts.items():
                model.require("joint", pyo.quicksum(shares) == model.shares[self._t][g][s])
        return self._shares


def add_rate_limits(
    model: "NetworkModel", means_kw: Sequence[float]
) -> tuple[list[Expression], bool]:
    """Blocks, caps and peaks. One that touches a step holds for all of it.

    Among many joint states, choosing a peak takes HiGHS too long. A first solve then gives the
    highest means, `means_kw`, and in later ones the states above those are made dear. Returns the
    peaks, and whether any of them is such a first mean.
    """
    edges_s, prices = model.problem.edges_s, model.prices
    joint = cache(lambda t, gauge: _Joint(model, t, gauge))
    limits, peaks_kw, by_means = prices.limits.rates.copy(), [], False
    for peak, last_kw in zip_longest(prices.limits.peaks, means_kw):
        counted = np.flatnonzero(peak_window(peak).mean_over(edges_s)).tolist()
        own = [joint(t, prices.gauge(peak)) for t in counted]
        peaks_kw.append(peak_kw := model.variable("peak_kw"))
        peak_kw.setlb(peak.bound)
        model.charge(peak, peak_kw)
        others_kw = peak.others_kw(edges_s)[counted].tolist()
        for here, other_kw in zip(own, others_kw, strict=True):
            model.require("peak", peak_kw >= here.mean_kw + other_kw)
        if all(here.whole and len(here.kw) <= MOST_FOR_RUNGS for here in own):
            _add_rungs(model, peak_kw, own, others_kw)
        elif last_kw is not None:
            limits.append(as_block(peak, last_kw * ABOVE_MEAN, OVERLAP_H))
        else:
            by_means = True
    for limit in limits:
        most, hours = limit.tightest(edges_s), hours_under(limit, edges_s)
        for t in np.flatnonzero(np.isfinite(most) * hours).tolist():
            here = joint(t, prices.gauge(limit))
            over = prices.over(limit, here.kw, most[t]) / prices.of(limit)
            if over.any() or not here.whole:
                excess = model.variable(f"{limit.name}_excess")
                model.charge(limit, hours[t] * excess)
            if over.any():
                model.require(limit.name, excess >= dot(over, here.shares()))
            if not here.whole:
                model.require(limit.name, excess >= limit.side * here.mean_kw - most[t])
    return peaks_kw, by_means


def _add_rungs(
    model: "NetworkModel", peak_kw: Expression, joints: list[_Joint], others_kw: list[float]
) -> None:
    """peak >= free + sum_r rise[r] x[r], where a binary x[r] <= x[r-1] allows the joint states of
    rung r for any share of any step."""
    free_kw = peak_kw.lb
    metered_kw = [joint.kw + kw for joint, kw in zip(joints, others_kw, strict=True)]
    powers_kw = np.sort(np.concatenate(metered_kw))
    if not (powers_kw := powers_kw[powers_kw > free_kw + 1e-3]).size:
        return
    marks_kw = np.linspace(powers_kw[0], powers_kw[-1], RUNGS + 1)[1:]
    rungs_kw = np.unique(powers_kw[np.searchsorted(powers_kw, marks_kw, "right") - 1])
    allowed = [model.variable("rung", pyo.Binary) for _ in rungs_kw]
    for lower, higher in pairwise(allowed):
        model.require("rungs", higher <= lower)
    rises = zip(np.diff(rungs_kw, prepend=free_kw).tolist(), allowed, strict=True)
    model.require("rungs", peak_kw >= free_kw + pyo.quicksum(kw * x for kw, x in rises))
    for joint, kw in zip(joints, metered_kw, strict=True):
        rungs = np.where(kw >= powers_kw[0], np.searchsorted(rungs_kw, kw), -1)
        for r in np.unique(rungs[rungs >= 0]).tolist():
            shares = (joint.shares()[j] for j in np.flatnonzero(rungs == r))
            model.require("rungs", pyo.quicksum(shares) <= allowed[r])
