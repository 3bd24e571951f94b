"""Which of several identical pumps run."""

import numpy as np

from mpcd_models.planners.network.feeders import Kind
from mpcd_models.planners.network.trials import Trials
from mpcd_models.profile import Bools, Floats, Ints, changed_rows
from mpcd_models.rules.run_times import locked_until_s

ROTAS_TRIED = 60
"""Random ways of sharing out the starts, until one keeps each pump within its limit."""


def staffed(trials: Trials, kinds: list[Kind], timetable: Floats) -> Floats:
    """The same number of each kind running, with the starts shared among identical pumps."""
    for kind in (list(kind.decisions) for kind in kinds if len(kind.decisions) > 1):
        settings = timetable[:, kind]
        on = _rota(trials, kind, np.count_nonzero(settings, axis=1))
        timetable[:, kind] = on * settings.max(axis=1, keepdims=True)
    return timetable


def _rota(trials: Trials, kind: list[int], counts: Ints) -> Bools:
    """[slot, pump]: which of a kind's identical pumps run, sharing the starts between them."""
    problem, rows = trials.problem, changed_rows(counts[:, None])
    random, seconds = np.random.default_rng(0), trials.slots_s[rows]
    allowed = trials.penalties.start_limit.allowed_so_far(seconds)[:, kind]
    locked_s, minimum_s = locked_until_s(problem)[kind], problem.plant.min_down_up_s[:, kind[0]]
    best, least_excess = np.zeros((len(rows), len(kind)), dtype=bool), np.inf
    for attempt in range(ROTAS_TRIED):
        on, free_s = trials.was_on[kind], locked_s
        rota, starts = np.zeros_like(best), np.zeros(len(kind))
        for i, wanted in enumerate(counts[rows]):
            noise = attempt * random.random(len(kind)) / 10
            spent = starts - np.minimum(allowed[i], len(rows)) + noise
            # Running pumps stay on; the one with the most starts to spare starts, or stops.
            # Before that comes whether its run or rest has lasted long enough.
            wait_s = np.maximum(free_s - seconds[i], 0)
            order = np.lexsort((np.where(on, -spent, spent), np.where(on, -wait_s, wait_s), ~on))
            rota[i, order[:wanted]] = True
            free_s = np.where(rota[i] != on, seconds[i] + minimum_s[rota[i].astype(int)], free_s)
            starts, on = starts + (rota[i] & ~on), rota[i]
        everyone = np.zeros((len(rows), len(problem.plant.pumps)), dtype=bool)
        everyone[:, kind] = rota
        excess = trials.penalties.excess_starts(everyone, seconds).sum()
        if excess < least_excess:
            best, least_excess = rota, excess
        if not excess or excess > 2 * len(kind):
            break
    return np.repeat(best, np.diff(rows, append=len(counts)), axis=0)
