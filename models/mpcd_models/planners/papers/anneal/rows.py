"""The constraints of charges and rules as rows of the model, alike for tables and networks."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from mpcd_models.planners.papers.anneal.model import OWN, Charges, Part, PeakRows, Signals
from mpcd_models.problem import Problem
from mpcd_models.profile import Floats, Ints
from mpcd_models.rules import run_times
from mpcd_models.rules.limits import Constraint, PeakLimit, Quantity
from mpcd_models.rules.starts import StartLimit

Entries = tuple[ArrayLike, ArrayLike, ArrayLike]
"""Slices, signals and weights, which broadcast to [row, entry]."""


class Rows:
    """A kind lists pumps that stand in for each other, by their places in `Plant.pumps`."""

    def __init__(
        self,
        problem: Problem,
        edges_s: Ints,
        gauges: list[Quantity],
        kinds: Sequence[Sequence[int]],
        headrooms: int = 0,
    ) -> None:
        plant, self._problem, self._edges_s = problem.plant, problem, edges_s
        matters = (plant.start_costs != 0) | plant.min_down_up_s.any(axis=0)
        self.kinds = [tuple(k) for k in kinds if (matters | np.isfinite(problem.max_starts))[k[0]]]
        self.signals = signals = Signals(len(plant.tanks), len(gauges) + headrooms, len(self.kinds))
        tanks = [Quantity("volume_m3", (k,)) for k in range(len(plant.tanks))]
        pumps = [
            *(Quantity("running", k) for k in self.kinds),
            *(Quantity("starts", k) for k in self.kinds),
        ]
        self._signal_of = {q: s for s, q in enumerate(tanks + gauges, OWN)}
        self._signal_of |= {q: s for s, q in enumerate(pumps, signals.running.start)}
        self.slices = np.c_[: len(edges_s) - 1]
        """As a column, for a row in each."""
        self.linear = np.zeros((len(Part), len(self.slices), signals.count))
        self.linear[range(OWN), :, range(OWN)] = 1
        self.linear[Part.COST, :, signals.started] = plant.start_costs[[k[0] for k in self.kinds]]
        self._entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        self._bounds: list[float] = []
        self._prices = [np.zeros((len(Part), 0))]
        self._peaks: list[PeakRows] = []

    @property
    def running_before(self) -> Floats | None:
        before = [self._problem.running_before[list(kind)].sum() for kind in self.kinds]
        return np.array(before) if self._problem.past else None

    def add(self, part: Part, price: ArrayLike, bound: ArrayLike, *terms: Entries) -> None:
        """A row for each `bound` that is finite: price * max(sum of the terms - bound, 0)."""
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

    def add_constraint(self, constraint: Constraint, price: float) -> None:
        limit, first = constraint.limit, len(self._bounds)
        terms = [
            (t, self._signal_of[quantity], weights) for quantity, t, weights in constraint.terms
        ]
        parts = {"volume_m3": Part.LEVELS, "starts": Part.SWITCHING}
        part = (
            Part.END if limit.name == "tank_end" else parts.get(limit.quantity.series, Part.RULES)
        )
        prices = 0 if isinstance(limit, PeakLimit) else price * constraint.scale
        self.add(Part.COST if limit.priority is None else part, prices, constraint.most, *terms)
        if isinstance(limit, PeakLimit):
            (_, signal, weights), rows = terms[0], slice(first, len(self._bounds))
            slices = np.flatnonzero(weights.any(axis=0))
            self._peaks.append(PeakRows(rows, signal, slices, constraint.most[0], price))

    def add_switching(self, penalty: float) -> None:
        problem, seconds = self._problem, self._edges_s[:-1]
        limited = StartLimit(problem).constraints(self.kinds, seconds)
        for constraint in (*limited, *run_times.constraints(problem, self.kinds, seconds)):
            self.add_constraint(constraint, penalty)

    def charges(self) -> Charges:
        weights, rows, columns = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        linear = self.linear.reshape(len(Part), -1)
        matrix = csr_array((weights, (rows, columns)), (len(self._bounds), linear.shape[1]))
        return Charges(matrix, np.array(self._bounds), np.hstack(self._prices), linear, self._peaks)
