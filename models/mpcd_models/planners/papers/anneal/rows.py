"""Writing charges and limits as rows of the model, alike for tables of states and networks."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from mpcd_models.planners.papers.anneal.model import OWN, Charges, Part, Peak, Signals
from mpcd_models.problem import Problem
from mpcd_models.profile import Floats, Ints
from mpcd_models.rules.run_times import owed_s

Term = tuple[ArrayLike, ArrayLike, ArrayLike]
"""Slices, signals and weights, which broadcast to [row, entry]."""
Kinds = Sequence[Sequence[int]]
"""Each lists pumps by their places in `Plant.pumps`."""


class Rows:
    def __init__(self, problem: Problem, edges_s: Ints, signals: Signals) -> None:
        self._problem, self._edges_s, self._signals = problem, edges_s, signals
        self.slices = np.c_[: len(edges_s) - 1]
        """As a column, for a row in each."""
        self.linear = np.zeros((len(Part), len(self.slices), signals.count))
        self.linear[range(OWN), :, range(OWN)] = 1
        self._entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        self._bounds: list[float] = []
        self._prices = [np.zeros((len(Part), 0))]
        self._peaks: list[Peak] = []

    def add(self, part: Part, price: ArrayLike, bound: ArrayLike, *terms: Term) -> None:
        """A row for each `bound` that is finite: price * max(sum of the terms - bound, 0)."""
        bounds = np.ravel(bound)
        kept = np.isfinite(bounds)
        numbers = len(self._bounds) + kept.cumsum()[:, None] - 1
        for term in terms:
            row, slices, signals, weights = np.broadcast_arrays(numbers, *term)
            used = kept[:, None] & (weights != 0)
            columns = slices[used] * self._signals.count + signals[used]
            self._entries.append((weights[used], row[used], columns))
        self._bounds += bounds[kept].tolist()
        prices = np.broadcast_to(np.ravel(price), len(bounds))[kept]
        self._prices.append(np.outer(np.eye(len(Part))[part], prices))

    def add_peak(self, signal: int, shares: Floats, free_kw: float, price: float) -> None:
        """`shares[interval, slice]` give the mean power of each interval."""
        first, slices = len(self._bounds), np.flatnonzero(shares.any(axis=0))
        self.add(Part.COST, 0, np.full(len(shares), free_kw), (self.slices.T, signal, shares))
        self._peaks.append(Peak(slice(first, len(self._bounds)), signal, slices, free_kw, price))

    def add_level(
        self, part: Part, price: float, k: int, sign: int, m3: float, seconds: Ints
    ) -> None:
        """sign (volume - m3) >= 0 for tank `k` at these seconds."""
        seconds, signal = seconds[seconds > 0, None], self._signals.volume.start + k
        t = np.searchsorted(self._edges_s, seconds) - 1
        share = (seconds - self._edges_s[t]) / np.diff(self._edges_s)[t]
        initial_m3 = (1 - share) * (t == 0) * self._problem.initial_m3[k]
        before = t - 1, signal, -sign * (1 - share) * (t > 0)
        self.add(part, price, sign * (initial_m3 - m3), before, (t, signal, -sign * share))

    def add_band(self, sign: int, m3: Floats, price: ArrayLike) -> None:
        """The same for every tank and slice."""
        for k, (own_m3, own_price) in enumerate(np.broadcast(m3, price)):
            self.add_level(Part.LEVELS, own_price, k, sign, own_m3, self._edges_s)

    def add_end_targets(self, m3: Floats, price: ArrayLike) -> None:
        self.add(Part.END, price, -m3, (self.slices[-1], np.r_[self._signals.volume][:, None], -1))

    def add_flow_weights(self) -> None:
        """On what each tank gains or loses over each whole step."""
        edges = np.searchsorted(self._edges_s, self._problem.edges_s)[:, None]
        first, last = edges[:-1], edges[1:] - 1
        for k, tank in enumerate(self._problem.plant.tanks):
            signal = self._signals.volume.start + k
            for sign in (1, -1) if tank.flow_weight else ():
                bound = sign * (first == 0) * self._problem.initial_m3[k]
                rise = (last, signal, sign), (first - 1, signal, -sign * (first > 0))
                self.add(Part.COST, tank.flow_weight, bound, *rise)

    def add_starts(self, kinds: Kinds, penalty: float) -> None:
        """Their cost and their limit, which the pumps of a kind pool."""
        problem, plant = self._problem, self._problem.plant
        for signal, kind in enumerate(kinds, self._signals.started.start):
            self.linear[Part.COST, :, signal] = plant.start_costs[kind[0]]
            each = [problem.starts_allowed(plant.pumps[p], self._edges_s[:-1]) for p in kind]
            if np.isfinite(allowed := np.sum(each, axis=0)).all():
                lasts = np.flatnonzero(np.diff(allowed, append=np.inf))
                so_far = self.slices.T, signal, lasts[:, None] >= self.slices.T
                self.add(Part.SWITCHING, penalty, allowed[lasts], so_far)

    def add_run_times(self, kinds: Kinds, penalty: float) -> None:
        """Pumps that started within the least run are on, and likewise for rests."""
        problem, plant, t = self._problem, self._problem.plant, self.slices
        seconds, owed, before = self._edges_s[:-1], owed_s(problem), running_before(problem, kinds)
        for n, kind in enumerate(kinds):
            rest_s, run_s = plant.min_down_up_s[:, kind[0]]
            if not rest_s and not run_s:
                continue
            running, started = self._signals.running.start + n, self._signals.started.start + n
            reach = int((np.searchsorted(seconds, seconds + max(rest_s, run_s)) - t[:, 0]).max())
            recent = t - np.arange(min(2 * reach, len(t)))
            ago_s = (seconds[t] - seconds[recent]) % problem.duration_s
            in_run, in_rest = (
                (ago_s < least_s) & ((recent >= 0) | (before is None))
                for least_s in (run_s, rest_s)
            )
            owing = np.zeros((2, len(t)))
            for p in kind:
                owing[int(problem.running_before[p])] += seconds < owed[p]
            lately = recent % len(t)
            began = lately, started, in_run
            self.add(Part.SWITCHING, penalty, -owing[1], began, (t, running, -1))
            # No pump both ran a least rest ago and has started since.
            first = t - in_rest.sum(axis=1, keepdims=True)
            known = (first >= 0) | (before is None)
            room = len(kind) - owing[0] - (0 if before is None else before[n]) * ~known[:, 0]
            earlier = first % len(t), running, known
            self.add(Part.SWITCHING, penalty, room, (lately, started, in_rest), earlier)

    def charges(self) -> Charges:
        weights, rows, columns = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        linear = self.linear.reshape(len(Part), -1)
        matrix = csr_array((weights, (rows, columns)), (len(self._bounds), linear.shape[1]))
        return Charges(matrix, np.array(self._bounds), np.hstack(self._prices), linear, self._peaks)


def counted(problem: Problem, kinds: Kinds) -> Kinds:
    """Those whose switches have a price or a limit."""
    plant, limited = problem.plant, problem.rules.max_starts is not None
    matters = (plant.start_costs != 0) | plant.min_down_up_s.any(axis=0)
    return [kind for kind in kinds if limited or matters[kind[0]]]


def running_before(problem: Problem, kinds: Kinds) -> Floats | None:
    if not problem.past:
        return None
    return np.array([problem.running_before[list(kind)].sum() for kind in kinds])
