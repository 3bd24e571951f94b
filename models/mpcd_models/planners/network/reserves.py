"""Keeping a tank's reserve with a pump that the linear model will not take.

Where that pump would set a new peak, the model wants only a sliver of it, too short to be run.
"""

from collections.abc import Iterator

import numpy as np

from mpcd_models.planners.network.penalties import Trial
from mpcd_models.planners.network.trials import Trials
from mpcd_models.profile import HOUR_S, Floats
from mpcd_models.rules.limits import LOWER
from mpcd_models.rules.priorities import Priority

SHORTEST_S, LONGEST_S = HOUR_S, 8 * HOUR_S


def with_reserves(trials: Trials, trial: Trial, until_s: float) -> Trial | None:
    """The cheapest with one more run that keeps every rule, among the shortest runs that do."""
    missed_s = [
        limit.until_s
        for limit in trials.penalties.limits.volumes
        if limit.side == LOWER and limit.name != "margin" and limit.excess(trial.run).any()
    ]
    length_s, kept = SHORTEST_S, list[Trial]()
    while missed_s and not kept and length_s <= LONGEST_S:
        for timetable in _with_a_run(trials, trial.timetable, min(missed_s), length_s):
            if trials.seconds_left() < until_s:
                break
            if (tried := trials.attempt(timetable)) and tried.keeps(Priority.OPERATING_RULE):
                kept.append(tried)
        length_s *= 2
    return min(kept, key=lambda tried: tried.merit, default=None)


def _with_a_run(trials: Trials, timetable: Floats, due_s: int, length_s: int) -> Iterator[Floats]:
    """Each pump in each span before `due_s`: beside the others, and for a cap's sake alone."""
    pumps, slots_s = len(trials.problem.plant.pumps), trials.slots_s[:-1]
    for from_s in range(0, due_s, length_s):
        during = (slots_s >= from_s) & (slots_s < from_s + length_s)
        for pump in np.flatnonzero(((timetable == 0) & ~trials.fixed)[during, :pumps].any(axis=0)):
            beside = timetable.copy()
            beside[during, pump] = 1
            alone = beside.copy()
            alone[during, :pumps] = np.arange(pumps) == pump
            yield from [beside] if (alone == beside).all() else [beside, alone]
