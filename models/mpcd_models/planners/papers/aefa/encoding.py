"""From a charge's position to a timetable, and back.

The paper's particles are one bit for each pump and hour, and it does not say how a real position
becomes a bit. Here a coordinate is the share of a step for which a pump runs or a valve is open,
rounded to the switching grid. Where the grid is the step, that is the paper's bit. The limit on
switches (equation 6) is kept by joining runs before a timetable is simulated.
"""

import numpy as np

from mpcd_models.planners.network.joining import within_start_limits
from mpcd_models.planners.network.trials import Trials
from mpcd_models.profile import Floats

SPEED_DIGITS = 2


class Encoding:
    """A position is a flat [step, column]: the decisions' shares, then the drives' speeds."""

    def __init__(self, trials: Trials) -> None:
        self._trials, problem = trials, trials.problem
        edges = np.unique(np.searchsorted(trials.slots_s, problem.edges_s))
        self._firsts, self._lengths = edges[:-1], np.diff(edges)[:, None]
        self._step = np.repeat(np.arange(len(self._firsts)), np.diff(edges))
        self._driven = np.flatnonzero(trials.min_speed < 1)
        self._slowest = trials.min_speed[self._driven]

    def position(self, timetable: Floats) -> Floats:
        """It keeps the time run in each step, and the mean speed."""
        slots = np.add.reduceat((timetable > 0).astype(float), self._firsts)
        total, run = np.add.reduceat(timetable, self._firsts), slots[:, self._driven]
        speed = np.divide(total[:, self._driven], run, out=np.ones_like(run), where=run > 0)
        pace = (speed - self._slowest) / (1 - self._slowest)
        return np.hstack([slots / self._lengths, pace]).ravel()

    def timetable(self, position: Floats) -> Floats:
        trials, problem = self._trials, self._trials.problem
        share, pace = np.hsplit(position.reshape(len(self._firsts), -1), [len(trials.decisions)])
        slots = np.rint(share.clip(0, 1) * self._lengths)
        # A part of a step leans against the busier neighbour, so that it needs no start of its own.
        around = np.vstack([share[:1], share, share[-1:]])
        begins = self._firsts[:, None] + (around[2:] > around[:-2]) * (self._lengths - slots)
        since = np.arange(len(self._step))[:, None] - begins[self._step]
        timetable: Floats = ((since >= 0) & (since < slots[self._step])).astype(float)
        if np.isfinite(problem.max_starts).any():
            trials.conform(timetable)
            timetable = within_start_limits(trials, timetable)
        speed = (self._slowest + pace * (1 - self._slowest)).round(SPEED_DIGITS)
        timetable[:, self._driven] *= speed.clip(self._slowest, 1)[self._step]
        trials.conform(timetable)
        return timetable
