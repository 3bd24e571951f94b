"""A group's runs under peak charges. Whole pumps draw only certain powers, which make a ladder.

The search begins on the rungs just above the peaks so far, and moves while that gains.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np

from mpcd_models.planners.linear.draft import Draft
from mpcd_models.planners.linear.plant import MOST_STATES
from mpcd_models.planners.linear.whole_runs import Runs, WholeRuns
from mpcd_models.problem import Deadline, OutOfTime
from mpcd_models.profile import Floats

Rungs = tuple[int, ...]
"""By peak, a place on its ladder."""


class _Tried(NamedTuple):
    objective: float
    peaks_kw: Floats
    runs: Runs


def _between(needs_kw: Floats, rungs_kw: Floats) -> Floats:
    """More rungs, where other load or generation lets a state run in some slots at less power."""
    marks_kw = np.linspace(rungs_kw[0], rungs_kw[-1], MOST_STATES)
    known_kw = np.unique(np.r_[rungs_kw[0], needs_kw.clip(rungs_kw[0]).ravel()])
    return np.asarray(known_kw[np.searchsorted(known_kw, marks_kw, "right") - 1])


class PeakSearch:
    """The search over one group's peak levels. Powers count from what is free of charge."""

    def __init__(self, draft: Draft, g: int, paid_kw: Floats, breadth: int) -> None:
        """`paid_kw` is by peak of the horizon: what earlier groups have raised it to."""
        _, self._horizon, self._penalties, _ = draft.linear
        horizon, allowed = self._horizon, draft.linear.plant.groups[g].allowed
        self._runs, self._shape = WholeRuns(draft.task(g), draft.linear, breadth), allowed.shape
        self.peaks = [p for p, peak in enumerate(horizon.peaks) if draft.affects([g], peak)]
        running = draft.linear.plant.groups[g].running.argmax(axis=1)
        self._running = running if horizon.problem.previous and horizon.recedes else None
        self._first_kw = draft.relaxation.peaks_kw[self.peaks]
        self._needs_kw: list[Floats] = []
        self._to_come_kw: list[Floats] = []
        self._ladders: list[Floats] = []
        self._tried: dict[Rungs, _Tried] = {}
        for p, relaxed_kw in zip(self.peaks, self._first_kw, strict=True):
            kw, to_come_kw = draft.readings(g, peak := horizon.peaks[p])
            self._needs_kw.append(np.where(allowed, kw - horizon.free_kw(peak)[:, None], -np.inf))
            self._to_come_kw.append(to_come_kw[:, None].clip(0))
            floor_kw = max(paid_kw[p], relaxed_kw * draft.affects(draft.to_come, peak))
            rungs_kw = np.unique(np.r_[floor_kw, self._needs_kw[-1].max(axis=0)].clip(floor_kw))
            if draft.linear.plant.exact:
                rungs_kw = np.union1d(rungs_kw, _between(self._needs_kw[-1], rungs_kw))
            # A rung that saves next to nothing on the next is not worth a search of its own.
            least_kw = max(self._penalties.usual_start / peak.price, np.ptp(rungs_kw) / 200)
            self._ladders.append(rungs_kw[np.diff(rungs_kw, append=np.inf) > least_kw])
        if draft.shares[g] is not draft.relaxation.shares[g] and not horizon.recedes:
            taken = np.arange(len(allowed)), draft.shares[g].argmax(axis=1)
            self._first_kw = np.array([need_kw[taken].max() for need_kw in self._needs_kw])

    def best(self, deadline: Deadline, seconds: float) -> tuple[Runs, Floats]:
        """The best runs and their peaks' levels. Other rungs are tried for so many `seconds`."""
        rungs, spared_s = self._rungs_above(self._first_kw), deadline() - seconds
        best = self._at(rungs, deadline)
        with suppress(OutOfTime):
            while better := next(self._better(rungs, lambda: deadline() - spared_s), None):
                rungs, best = better, self._tried[better]
        return best.runs, best.peaks_kw

    def _rungs_above(self, peaks_kw: Iterable[float]) -> Rungs:
        pairs = zip(self._ladders, peaks_kw, strict=True)
        return tuple(min(int(np.searchsorted(own, kw - 1e-4)), len(own) - 1) for own, kw in pairs)

    def _better(self, rungs: Rungs, deadline: Deadline) -> Iterator[Rungs]:
        objective = self._tried[rungs].objective
        return (r for r in self._moves(rungs) if self._at(r, deadline).objective < objective)

    def _moves(self, rungs: Rungs) -> Iterator[Rungs]:
        """The rungs to try next: the peaks of these runs or of the running plan, and one peak lower
        with or without another higher. A peak is raised alone only to mend a breach."""
        if not self.peaks:
            return
        _, peaks_kw, runs = self._tried[rungs]
        yield self._rungs_above(peaks_kw)
        broken, taken = self._runs.breaks(runs), (np.arange(len(runs.states)), runs.states)
        if self._running is not None:
            planned_kw = (need_kw[taken[0], self._running].max() for need_kw in self._needs_kw)
            yield tuple(map(min, rungs, self._rungs_above(planned_kw)))
            # The search is dear, and can wait while later plans will raise the peaks, if any do.
            soon_kw = [need_kw[taken][self._horizon.soon].max() for need_kw in self._needs_kw]
            if not (broken or any(self._rungs_above(soon_kw))):
                return
        ups = [p for p, ladder in enumerate(self._ladders) if rungs[p] + 1 < len(ladder)]
        downs = [None] * broken + np.flatnonzero(rungs).tolist()
        for up, down in product([None, *ups], downs):
            yield tuple(rung - (p == down) + (p == up) for p, rung in enumerate(rungs))

    def _at(self, rungs: Rungs, deadline: Deadline) -> _Tried:
        if rungs in self._tried:
            return self._tried[rungs]
        peaks = [self._horizon.peaks[p] for p in self.peaks]
        barred, crowded_kw = np.zeros((2, *self._shape))
        levels = (ladder[rung] for ladder, rung in zip(self._ladders, rungs, strict=True))
        for peak, need_kw, more_kw, kw in zip(
            peaks, self._needs_kw, self._to_come_kw, levels, strict=True
        ):
            barred += (need_kw - kw).clip(0) * peak.price / peak.share
            crowded_kw += (need_kw + more_kw - kw).clip(0, more_kw)
        # Groups to come that are crowded out have to pump at a dearer time.
        crowding = crowded_kw * self._horizon.hours[:, None] * self._penalties.dearest_kwh
        runs = self._runs.search(barred + crowding, deadline)
        taken = np.arange(len(barred)), runs.states
        pairs = zip(self._needs_kw, self._ladders, strict=True)
        peaks_kw = np.array([max(need_kw[taken].max(), ladder[0]) for need_kw, ladder in pairs])
        # A hedge only leans a plan towards safety, and is not worth a higher peak.
        objective = runs.cost - barred[taken].sum() - self._runs.hedging(runs)
        charges = float(peaks_kw @ [peak.price for peak in peaks])
        self._tried[rungs] = _Tried(objective + charges, peaks_kw, runs)
        return self._tried[rungs]
