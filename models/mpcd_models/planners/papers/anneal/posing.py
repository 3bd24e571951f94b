"""The model that is annealed, made from the default planner's linear plant and its penalties.

Tables of states and EPANET models both come here as a `LinearProblem`.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from mpcd_models.planners.linear.horizon import BAND
from mpcd_models.planners.linear.plant import COST, HEADROOM
from mpcd_models.planners.linear.targets import LinearProblem
from mpcd_models.planners.papers.anneal.model import (
    Carry,
    Charges,
    LinearModel,
    Part,
    PeakRows,
    Signals,
    Spill,
)
from mpcd_models.profile import Floats, Ints, changed_rows
from mpcd_models.rules import run_times
from mpcd_models.rules.limits import TOLERANCE_M3, Constraint, PeakLimit, Quantity
from mpcd_models.rules.starts import StartLimit

FIRMNESS = 30.0
"""Multiplies the penalty for low pressure, since the least that mends it is a whole slice."""
HEADROOM_KEPT = 0.01
"""Metres of pressure kept above each limit, for the error of the linear plant."""


def posed_model(linear: LinearProblem, whole_steps: bool) -> tuple[LinearModel, Ints]:
    """The model, and its schedule that is nearest to the running plan.

    Its slices are the horizon's slots. With `whole_steps`, pumps switch only between steps.
    """
    plant, horizon = linear.plant, linear.horizon
    problem, allowed = horizon.problem, np.hstack([group.allowed for group in plant.groups])
    blocks = np.arange(len(horizon.edges_s))
    if whole_steps:
        blocks = np.append(changed_rows(np.c_[horizon.steps, allowed]), blocks[-1])
    posing = _Posing(linear)
    before = [problem.running_before[list(kind)].sum() for kind in posing.kinds]
    model = LinearModel(
        blocks,
        np.cumsum([0, *(len(group.counts) for group in plant.groups)]),
        allowed,
        posing.signals,
        posing.effects(),
        posing.offset(),
        posing.charges(),
        np.array(before) if problem.past else None,
        None if plant.exact else Carry(posing.carry),
        posing.spills,
    )
    if model.spills:
        model.fill(volume_m3 := model.offset[:, model.signals.volume, None].copy())
        model = replace(model, correction_m3=plant.around_m3[1:, :, None] - volume_m3)
    running = np.hstack([group.running for group in plant.groups])
    return model, model.nearest(running * horizon.hours[:, None])


class _Posing:
    def __init__(self, linear: LinearProblem) -> None:
        self._linear, plant, horizon = linear, linear.plant, linear.horizon
        problem, tanks = horizon.problem, len(plant.full_m3)
        priced = problem.plant.start_costs.astype(bool) | problem.plant.min_down_up_s.any(axis=0)
        counted = np.flatnonzero(priced | np.isfinite(problem.max_starts))
        self.kinds = [kind for group in plant.groups for kind in group.kinds if kind[0] in counted]
        """Of the pumps whose starts have a price or a rule."""
        self.signals = Signals(tanks, len(horizon.quantities), len(self.kinds))
        self._hours = horizon.hours[:, None]
        self._slopes = np.zeros((len(self._hours), tanks, plant.base.shape[1]))
        """[slice, tank, rate]: the change per m3 in the tank, in the running plan."""
        for group in plant.groups:
            self._slopes[:, group.tanks] = np.einsum("js,jskf->jkf", group.running, group.per_m3)
        # Implicit, because tanks that stand close together even out within a slice.
        gains = self._slopes[..., :COST].mT * self._hours[..., None]
        self.carry: Floats = np.linalg.pinv(np.eye(tanks) - gains)
        """[slice, tank, tank]: where a surplus at the slice's start is at its end."""
        self.spills = tuple(_spills(linear))
        self._spilling = [spill.tank for spill in self.spills]
        self._entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        self._bounds: list[float] = []
        self._prices = [np.zeros((len(Part), 0))]
        self._peaks: list[PeakRows] = []

    def effects(self) -> Floats:
        """[slice, state, signal]"""
        signals, found = self.signals, []
        for group in self._linear.plant.groups:
            own = np.zeros((*group.allowed.shape, signals.count))
            moving = self._linear.penalties.move * (1 - group.running)
            own[..., Part.COST] = (group.change[..., COST] + moving) * self._hours
            own[..., signals.volume] = (
                group.change[..., :COST] @ self.carry.mT * self._hours[:, None]
            )
            own[..., signals.gauge] = group.readings
            own[..., signals.headroom] = group.change[..., HEADROOM]
            for kind, counts in zip(group.kinds, group.counts.T, strict=True):
                if kind in self.kinds:
                    own[..., signals.running.start + self.kinds.index(kind)] = counts
            found.append(own)
        return np.concatenate(found, axis=1)

    def offset(self) -> Floats:
        """[slice, signal]: what the plant does before any state's effect is added."""
        plant, signals = self._linear.plant, self.signals
        stored_m3, around_m3 = plant.base[:, :COST] * self._hours, plant.around_m3[1:].copy()
        stored_m3[0] += plant.around_m3[0]
        offset = np.zeros((len(self._hours), signals.count))
        by_level = (self._slopes[..., COST] * around_m3).sum(axis=1)
        offset[:, Part.COST] = (plant.base[:, COST] - by_level) * self._hours[:, 0]
        # A tank's spill is taken off afterwards, so here its volume goes on above its top.
        around_m3[:, self._spilling] = stored_m3.cumsum(axis=0)[:, self._spilling]
        stored_m3 -= np.einsum("tk,tkj->tj", around_m3, self._slopes[..., :COST]) * self._hours
        offset[:, signals.volume] = np.einsum("tkj,tj->tk", self.carry, stored_m3)
        offset[:, signals.gauge] = plant.readings
        offset[:, signals.headroom] = plant.base[:, HEADROOM]
        return offset

    def charges(self) -> Charges:
        horizon, penalties, signals = self._linear.horizon, self._linear.penalties, self.signals
        problem, seconds = horizon.problem, horizon.edges_s[:-1]
        self._add_levels()
        for limit in (*horizon.rates, *horizon.peaks, *horizon.sums):
            self._add_constraint(limit.constraint(problem, horizon.edges_s), penalties.of(limit))
        limited = StartLimit(problem).constraints(self.kinds, seconds)
        for constraint in (*limited, *run_times.constraints(problem, self.kinds, seconds)):
            self._add_constraint(constraint, penalties.refused)
        cost = np.zeros((len(seconds), signals.count))
        cost[:, Part.COST], cost[:, signals.volume] = 1, self._slopes[..., COST] * self._hours
        cost[:, signals.started] = problem.plant.start_costs[[kind[0] for kind in self.kinds]]
        weights, rows, columns = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        matrix = csr_array((weights, (rows, columns)), (len(self._bounds), cost.size))
        prices = np.hstack(self._prices)
        return Charges(matrix, np.array(self._bounds), prices, cost.ravel(), self._peaks)

    def _add_levels(self) -> None:
        """The tanks' limits and end targets, and the pressures, which move with the levels."""
        linear, hours, slices = self._linear, self._hours, np.c_[: len(self._hours)]
        plant, targets, tanks = linear.plant, linear.targets, np.r_[self.signals.volume]
        for upper, gravity, k in np.argwhere(np.isfinite(targets.bounds_m3).any(axis=0)).tolist():
            price, volume = hours * linear.penalties.per_m3h[gravity, k], tanks[k]
            most_m3 = targets.bounds_m3[:, upper, gravity, k]
            if upper and k in self._spilling:
                most_m3 = np.where(most_m3 < plant.full_m3[k], most_m3, np.inf)
            self._add(Part.LEVELS, price, most_m3, (slices, volume, 2 * upper - 1))
        for end_m3, prices in zip(targets.ends_m3, targets.end_prices, strict=True):
            self._add(Part.END, prices, -end_m3, (slices[-1], tanks[:, None], -1))
        if plant.fault_price:
            slopes = self._slopes[..., HEADROOM]
            room = -HEADROOM_KEPT - (slopes * plant.around_m3[1:]).sum(axis=1)
            terms = (slices, self.signals.headroom, -1), (slices, tanks, -slopes)
            self._add(Part.RULES, FIRMNESS * plant.fault_price * hours, room, *terms)

    def _add(
        self, part: Part, price: ArrayLike, bound: ArrayLike, *terms: tuple[ArrayLike, ...]
    ) -> None:
        """A row for each finite `bound`: price * max(sum of the terms - bound, 0).

        A term has slices, signals and weights, which broadcast to [row, entry].
        """
        bounds = np.ravel(bound)
        kept = np.isfinite(bounds)
        numbers = len(self._bounds) + kept.cumsum()[:, None] - 1
        for term in terms:
            row, slices, signals, weights = np.broadcast_arrays(numbers, *term)
            used = kept[:, None] & (weights != 0)
            columns = slices[used] * self.signals.count + signals[used]
            self._entries.append((weights[used], row[used], columns))
        self._bounds += bounds[kept].tolist()
        prices = np.broadcast_to(np.ravel(price), len(bounds))[kept]
        self._prices.append(np.outer(np.eye(len(Part))[part], prices))

    def _add_constraint(self, constraint: Constraint, price: float) -> None:
        limit, first = constraint.limit, len(self._bounds)
        pumps = (Quantity(series, kind) for series in ("running", "starts") for kind in self.kinds)
        quantities = [*self._linear.horizon.quantities, *pumps]
        terms = [
            (t, self.signals.gauge.start + quantities.index(q), w) for q, t, w in constraint.terms
        ]
        part = Part.SWITCHING if limit.quantity.series == "starts" else Part.RULES
        prices = 0 if isinstance(limit, PeakLimit) else price * constraint.scale
        self._add(Part.COST if limit.priority is None else part, prices, constraint.most, *terms)
        if isinstance(limit, PeakLimit):
            (_, signal, weights), rows = terms[0], slice(first, len(self._bounds))
            slices = np.flatnonzero(weights.any(axis=0))
            self._peaks.append(PeakRows(rows, signal, slices, constraint.most[0], price))


def _spills(linear: LinearProblem) -> Iterator[Spill]:
    """The tanks that may rest full and do so in the run, with the mean effect of a m3 refused."""
    plant, no_top = linear.plant, np.isinf(linear.horizon.bounds_m3[:, 1, BAND]).all(axis=0)
    reached = plant.around_m3[1:].max(axis=0) > plant.full_m3 - TOLERANCE_M3
    for k in np.flatnonzero(reached & no_top).tolist():
        # Where nothing is known of a full tank, the water that it turns away is lost.
        per_m3 = -np.eye(plant.base.shape[1])[k]
        for group in (group for group in plant.groups if k in group.tanks):
            shut, own = (
                group.when_full[:, :, group.tanks.index(k)].sum(axis=(0, 1)),
                [*group.tanks, COST],
            )
            if shut[k] < 0:
                per_m3[own] = shut[own] / -shut[k]
        yield Spill(k, plant.full_m3[k], per_m3[:COST], max(per_m3[COST], 0))
