"""A walk from schedule to schedule by the Metropolis criterion (equation 12), and descent."""

import numpy as np

from mpcd_models.planners.papers.anneal.model import LinearModel, Part
from mpcd_models.planners.papers.anneal.moves import Moves, drawn, every_single_change
from mpcd_models.problem import Deadline, Effort
from mpcd_models.profile import Floats, Ints

DRAWN = 256
"""Moves that are drawn from one schedule."""
BATCH_NUMBERS = 150_000
"""The most numbers in the signals of one batch, so that they stay in the processor's cache."""
ROUNDING = 1e-10
"""Changes below this share of the objective are none."""
MOVES_PER_ITERATION = 1000


class Pace:
    """What is left to spend: seconds, or under an iteration limit the iterations."""

    def __init__(self, effort: Effort, deadline: Deadline) -> None:
        self._iterations, self.deadline = effort.iterations, deadline
        self.random = np.random.default_rng(effort.seed)
        self.moves = 0

    def left(self) -> float:
        seconds = self.deadline()
        if self._iterations is None or seconds <= 0:
            return max(seconds, 0.0)
        return max(self._iterations - self.moves / MOVES_PER_ITERATION, 0.0)

    def after(self, share: float, until: float = 0.0) -> float:
        """What will be left once this share of the way to `until` is spent."""
        return until + max(self.left() - until, 0) * (1 - share)


class Walk:
    """Moves are assessed in batches, which changes only the speed: the first that passes is made,
    and the next batch begins with the move after it."""

    def __init__(self, model: LinearModel, states: Ints, pace: Pace) -> None:
        self.model, self.pace = model, pace
        self.stiffness = np.ones(len(Part))
        """By part, the share of its price that the walk feels. The best is chosen at full price."""
        self.peak_prices = np.array([peak.price for peak in model.charges.peaks])
        self.ceilings_kw = np.full(len(self.peak_prices), np.inf)
        """No move may take a peak above these."""
        self._largest = int(np.clip(BATCH_NUMBERS // model.offset.size, 4, DRAWN // 2))
        self._batch = 8.0
        self.go_to(states)
        self.best, self.best_parts = states.copy(), self.parts

    @property
    def merit(self) -> float:
        """The best schedule's cost and penalties."""
        return float(self.best_parts.sum())

    @property
    def by_group(self) -> list[Ints]:
        """The best schedule as each group's own state in each slice."""
        return list((self.best - self.model.firsts[:-1]).T)

    def go_to(self, states: Ints) -> None:
        self.states, self.totals = states.copy(), self.model.totals(states)
        parts, peaks_kw = self._assess(self.totals[:, :, None].copy())
        self.parts, self.peaks_kw = parts[:, 0], peaks_kw[:, 0]

    def offer(self, states: Ints) -> bool:
        """Go there, and say whether it is the new best."""
        self.go_to(states)
        if better := bool(self.parts.sum() < self.merit - ROUNDING * abs(self.merit)):
            self.best, self.best_parts = states.copy(), self.parts
        return better

    def _assess(self, totals: Floats) -> tuple[Floats, Floats]:
        parts, peaks_kw = self.model.assess(totals)
        if len(peaks_kw):
            parts[Part.COST] += self.peak_prices @ peaks_kw
            parts[Part.COST, (peaks_kw > self.ceilings_kw[:, None]).any(axis=0)] = np.inf
        return parts, peaks_kw

    def _after(self, moves: Moves, first: int, last: int) -> tuple[Floats, Floats]:
        """What each of these moves would lead to."""
        model, own = self.model, slice(moves.firsts[first], moves.firsts[last])
        slices, states, signals = moves.slices[own], moves.states[own], model.signals.count
        before = self.states[slices, model.group_of[states]]
        change = model.effects[slices, states] - model.effects[slices, before]
        cells = (slices[:, None] * signals + np.arange(signals)) * (last - first)
        totals = np.repeat(self.totals, last - first)
        np.add.at(totals, (cells + (moves.move[own, None] - first)).ravel(), change.ravel())
        return self._assess(totals.reshape(-1, signals, last - first))

    def _moved(self, moves: Moves, m: int) -> Ints:
        own, states = slice(moves.firsts[m], moves.firsts[m + 1]), self.states.copy()
        states[moves.slices[own], self.model.group_of[moves.states[own]]] = moves.states[own]
        return states

    def sample(self) -> Floats:
        """[part, move]: what some moves would change."""
        moves = drawn(self.model, self.states, self.pace.random, 2 * DRAWN)
        batches = [
            self._after(moves, first, min(first + self._largest, len(moves)))[0]
            for first in range(0, len(moves), self._largest)
            if self.pace.left()
        ]
        return np.hstack([self.parts[:, None], *batches]) - self.parts[:, None]

    def try_drawn(self, temperature: float, until: float) -> int:
        return self._try(
            drawn(self.model, self.states, self.pace.random, DRAWN), temperature, until
        )

    def _try(self, moves: Moves, temperature: float, until: float) -> int:
        """Tries each move in turn. Returns how many of them changed the objective."""
        tolerated = temperature * self.pace.random.exponential(size=len(moves))
        first, changed = 0, 0
        self.pace.moves += not len(moves)
        while first < len(moves) and self.pace.left() > until:
            last = min(first + int(self._batch), len(moves))
            parts, peaks_kw = self._after(moves, first, last)
            merits, least = parts.sum(axis=0), ROUNDING * np.abs(self.parts).sum()
            if merits[m := int(merits.argmin())] < self.merit - least:
                self.best, self.best_parts = self._moved(moves, first + m), parts[:, m]
            rises = self.stiffness @ parts - self.stiffness @ self.parts
            passes = rises < tolerated[first:last] - least
            if passes[m := int(passes.argmax())]:
                last = first + m + 1
                self._make(moves, last - 1)
                self.parts, self.peaks_kw = parts[:, m], peaks_kw[:, m]
                changed += bool(abs(rises[m]) > least)
            self._batch = min(max(self._batch * (0.93 if passes[m] else 1.15), 4), self._largest)
            self.pace.moves += last - first
            first = last
        return changed

    def _make(self, moves: Moves, m: int) -> None:
        model, slices = self.model, moves.slices[moves.firsts[m] : moves.firsts[m + 1]]
        self.states = self._moved(moves, m)
        effects = model.effects[slices[:, None], self.states[slices]]
        self.totals[slices] = model.offset[slices] + effects.sum(axis=1)

    def descend(self, until: float) -> None:
        """From the best schedule, until no single change improves it, nor as many drawn moves."""
        self.stiffness[:] = 1
        self.go_to(self.best)
        changed = 1
        while changed and self.pace.left() > until:
            changed = sum(
                self.try_drawn(0, until) for _ in range(self.model.neighbours // DRAWN + 2)
            )
            singles = every_single_change(self.model, self.states, self.pace.random)
            changed += self._try(singles, 0, until)
