"""Saving starts by joining runs, where timing has not squeezed the short ones out."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from mpcd_models.planners.network.penalties import Trial
from mpcd_models.planners.network.trials import Trials
from mpcd_models.profile import Floats, changed_rows

TRIED = 8
"""Ways of joining two runs that are run in EPANET, for each start that is saved."""


def joined(trials: Trials, trial: Trial) -> Trial:
    """Within the limits on starts, if that can be. Each pump runs for as long as before."""
    excess = trials.excess_starts
    while (over := excess(trial.timetable)).any():
        fewer = (
            timetable
            for timetable in _swaps(trial.timetable, int(over.argmax()))
            if excess(timetable).sum() < over.sum()
        )
        tried = filter(None, map(trials.attempt, islice(fewer, TRIED)))
        better = [each for each in tried if excess(each.timetable).sum() < over.sum()]
        if not better:
            break
        trial = min(better, key=trials.merit)
    return trial


def _swaps(timetable: Floats, pump: int) -> Iterator[Floats]:
    """A run and the rest beside it change places. Those that move the least water come first."""
    edges = np.r_[changed_rows(1 * (timetable[:, [pump]] > 0)), len(timetable)]
    lengths = np.diff(edges)
    for i in np.argsort(lengths[:-1] * lengths[1:]):
        swapped, both = timetable.copy(), slice(edges[i], edges[i + 2])
        swapped[both, pump] = np.roll(timetable[both, pump], -lengths[i])
        yield swapped
