"""How often a pump may start.

    starts[t] >= running[t] - running[t-1],    sum of the starts in a window <= max_starts

After a known past, the window is the 24 h before each start. A schedule that stands alone repeats,
so it is limited on average, and one of a few hours may have one start.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from mpcd_models.problem import Problem
from mpcd_models.profile import DAY_S, Bools, Floats, Ints
from mpcd_models.rules.limits import Constraint, Limit, Quantity
from mpcd_models.rules.priorities import Priority, Violation
from mpcd_models.trajectory import Trajectory

Pumps = list[int] | slice
EVERY = slice(None)


class StartLimit:
    """All pumps' limits on starts. Its methods take the `seconds` at which intervals begin."""

    def __init__(self, problem: Problem) -> None:
        most, past = problem.max_starts, problem.past
        self.window_s = DAY_S if past else problem.duration_s + DAY_S
        on_average = np.maximum(np.floor(most * problem.duration_s / DAY_S), np.minimum(most, 1))
        self.most: Floats = most if past else on_average
        self.binds = bool(np.isfinite(most).any())
        before = [sorted(past.starts_s.get(p, ())) if past else [] for p in problem.plant.pumps]
        slots = int(self.most[np.isfinite(most)].max(initial=1))
        self.expiries_s = np.full((len(most), slots), np.inf)
        """[pump, start]: from when each start that a limited pump may make is free, in order."""
        for p in np.flatnonzero(np.isfinite(most) & (most > 0)):
            count = int(self.most[p])
            self.expiries_s[p, :count] = np.add([-DAY_S] * count + before[p], DAY_S)[-count:]

    def allowed(self, seconds: Ints, pumps: Pumps = EVERY) -> Floats:
        """[second, pump]: the starts that the past leaves to the window which ends then."""
        if self.window_s != DAY_S:
            return np.tile(self.most[pumps], (len(seconds), 1))
        free = (self.expiries_s[pumps] <= seconds[:, None, None]).sum(axis=2)
        return np.where(np.isfinite(self.most[pumps]), free, np.inf)

    def allowed_so_far(self, seconds: Ints) -> Floats:
        """[second, pump], from second 0. Beyond 24 h this is less strict than the rule."""
        windows, into_s = np.divmod(seconds, self.window_s)
        whole: Floats = windows[:, None] * np.nan_to_num(self.most, posinf=0)
        return self.allowed(into_s) + whole

    def _firsts(self, seconds: Ints) -> Ints:
        return np.searchsorted(seconds, seconds - self.window_s, "right")

    def excess(self, started: Bools, seconds: Ints, pumps: Pumps = EVERY) -> Floats:
        """[interval, pump]: the starts too many in the window that ends with each interval."""
        if not self.binds:
            return np.zeros(started.shape)
        so_far, firsts = started.cumsum(axis=0), self._firsts(seconds)
        made: Floats = so_far - so_far[firsts] + started[firsts]
        return np.maximum(made - self.allowed(seconds, pumps), 0)

    def constraints(self, kinds: Sequence[Sequence[int]], seconds: Ints) -> Iterator[Constraint]:
        """Pumps of one kind stand in for each other, and pool their starts."""
        firsts, steps = self._firsts(seconds), np.arange(len(seconds))
        for kind in (tuple(kind) for kind in kinds if np.isfinite(self.most[list(kind)]).all()):
            allowed = self.allowed(seconds, list(kind)).sum(axis=1)
            # A window says nothing new if the next holds it whole and allows no more.
            lasts = np.flatnonzero(np.diff(allowed, append=np.inf) + np.diff(firsts, append=0))
            inside = (steps >= firsts[lasts, None]) & (steps <= lasts[:, None])
            starts = Quantity("starts", kind)
            limit = Limit(name="max_starts", quantity=starts, priority=Priority.OPERATING_RULE)
            yield Constraint.of(limit, allowed[lasts], (starts, steps, 1.0 * inside))


def check(problem: Problem, run: Trajectory) -> Iterator[Violation]:
    excess = StartLimit(problem).excess(problem.started(run.running), run.edges_s[:-1])
    for p in np.flatnonzero(excess.any(axis=0)):
        pump, most = problem.plant.pumps[p], problem.max_starts[p]
        text = f"pump {pump} starts more than {most:g} times in 24 h"
        yield Violation("starts", pump, text, second=int(run.edges_s[(excess[:, p] > 0).argmax()]))
