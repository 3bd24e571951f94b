"""From shares of steps to a timetable with few starts."""

from collections import defaultdict
from itertools import pairwise, permutations

import numpy as np

from mpcd_models.planners.network.groups import Group, State
from mpcd_models.planners.network.linearise import Step, Table
from mpcd_models.planners.network.stagger import Mix, staggered
from mpcd_models.planners.network.trials import Trials
from mpcd_models.profile import Bools, Floats, Ints, changed_rows
from mpcd_models.run_times import owed_s

Counts = tuple[int, ...]
MOST_STATES_A_STEP = 4
ROTAS_TRIED = 60


def lay_out(
    trials: Trials,
    groups: list[Group],
    steps: list[Step],
    shares: list[list[Floats]],
    peaks_kw: list[float],
) -> Floats:
    if trials.penalties.terms.order_matters:
        return _placed(trials, groups, steps, shares, peaks_kw)
    middles_s = (trials.slots_s[:-1] + trials.slots_s[1:]) / 2
    edges_s = trials.problem.edges_s
    timetable = np.zeros((len(middles_s), len(trials.decisions)))
    for g, group in enumerate(groups):
        used = [_merged(step.tables[g].states, u[g]) for step, u in zip(steps, shares, strict=True)]
        begins_s, counts, speeds = [], [], []
        for t, order in enumerate(_orders(used, _running_before(trials, group))):
            second = float(edges_s[t])
            for running in order:
                share, speed = used[t][running]
                begins_s.append(second)
                counts.append(running)
                speeds.append(speed)
                second += share * (edges_s[t + 1] - edges_s[t])
        in_force = np.searchsorted(begins_s, middles_s, "right") - 1
        for slot in changed_rows(in_force[:, None]):
            state = counts[in_force[slot]], speeds[in_force[slot]]
            timetable[slot:, group.decisions] = group.applied(state, timetable[slot])[
                group.decisions
            ]
    return staffed(trials, groups, timetable)


def _placed(
    trials: Trials,
    groups: list[Group],
    steps: list[Step],
    shares: list[list[Floats]],
    peaks_kw: list[float],
) -> Floats:
    """With each run where it costs least, and not only where it saves a switch."""
    mixes = [
        [_mix(step.tables[g], u[g]) for step, u in zip(steps, shares, strict=True)]
        for g in range(len(groups))
    ]
    centres = np.array([step.readings for step in steps])
    befores = [_running_before(trials, group) for group in groups]
    timetable = np.zeros((len(trials.slots_s) - 1, len(trials.decisions)))
    for group, states in zip(
        groups, staggered(trials, mixes, centres, befores, peaks_kw), strict=True
    ):
        rows = {state: group.applied(state, np.zeros(timetable.shape[1])) for state in set(states)}
        timetable += [rows[state] for state in states]
    return staffed(trials, groups, timetable)


def _mix(table: Table, shares: Floats) -> Mix:
    merged = _merged(table.states, shares)
    weights = (
        np.array([[state[0] == counts for state in table.states] for counts in merged]) * shares
    )
    weights /= weights.sum(axis=1, keepdims=True)
    return Mix(
        [(counts, speed) for counts, (_, speed) in merged.items()],
        np.array([share for share, _ in merged.values()]),
        weights @ table.readings,
        weights @ table.power_kw,
    )


def staffed(trials: Trials, groups: list[Group], timetable: Floats) -> Floats:
    """The same number of each kind running, with the starts shared among identical pumps."""
    for kind in (kind for group in groups for kind in group.kinds if len(kind) > 1):
        settings = timetable[:, list(kind)]
        on = _rota(trials, kind, np.count_nonzero(settings, axis=1))
        timetable[:, list(kind)] = on * settings.max(axis=1, keepdims=True)
    return timetable


def _merged(states: list[State], shares: Floats) -> dict[Counts, tuple[float, float]]:
    """Each combination's share and mean speed: two speeds in one step stand for one between."""
    totals: dict[Counts, Floats] = defaultdict(lambda: np.zeros(2))
    for (counts, speed), share in zip(states, shares, strict=True):
        if share > 1e-3:
            totals[counts] += share, share * speed
    kept = sorted(totals.items(), key=lambda item: -item[1][0])[:MOST_STATES_A_STEP]
    whole = sum(share for _, (share, _) in kept)
    return {counts: (share / whole, round(moment / share, 3)) for counts, (share, moment) in kept}


def _running_before(trials: Trials, group: Group) -> Counts | None:
    if not (past := trials.problem.past):
        return None
    return tuple(sum(trials.decisions[d] in past.running for d in kind) for kind in group.kinds)


def _orders(
    used: list[dict[Counts, tuple[float, float]]], before: Counts | None
) -> list[tuple[Counts, ...]]:
    """The order of combinations within each step that switches least, by dynamic programming."""

    def switches(*path: Counts | None) -> int:
        pairs = pairwise(path)
        return sum(abs(x - y) for a, b in pairs if a and b for x, y in zip(a, b, strict=True))

    best: dict[Counts | None, tuple[int, list[tuple[Counts, ...]]]] = {before: (0, [])}
    for step in used:
        options = sorted(
            (total + switches(last, *order), [*orders, order])
            for last, (total, orders) in best.items()
            for order in permutations(step)
        )
        best = {orders[-1][-1]: (total, orders) for total, orders in reversed(options)}
    return min(best.values())[1]


def _rota(trials: Trials, kind: tuple[int, ...], counts: Ints) -> Bools:
    """[slot, pump]: which of a kind's identical pumps run, sharing the starts between them."""
    problem, rows = trials.problem, changed_rows(counts[:, None])
    random, seconds = np.random.default_rng(0), trials.slots_s[rows]
    names = [trials.decisions[d] for d in kind]
    allowed = np.column_stack([problem.starts_allowed(name, seconds) for name in names])
    owed, least_s = owed_s(problem)[list(kind)], problem.plant.least_s[:, kind[0]]
    best, least_excess = np.zeros((len(rows), len(kind)), dtype=bool), np.inf
    for attempt in range(ROTAS_TRIED):
        on = np.array([bool(problem.past and name in problem.past.running) for name in names])
        rota, starts = np.zeros_like(best), np.zeros(len(kind))
        free_s = owed
        for i, wanted in enumerate(counts[rows]):
            spent = (
                starts - np.minimum(allowed[i], len(rows)) + attempt * random.random(len(kind)) / 10
            )
            # Running pumps stay on; the one with the most starts to spare starts, or stops.
            # Before that comes whether its run or rest has lasted long enough.
            wait_s = np.maximum(free_s - seconds[i], 0)
            order = np.lexsort((np.where(on, -spent, spent), np.where(on, -wait_s, wait_s), ~on))
            rota[i, order[:wanted]] = True
            free_s = np.where(rota[i] != on, seconds[i] + least_s[rota[i].astype(int)], free_s)
            starts, on = starts + (rota[i] & ~on), rota[i]
        everyone = np.zeros((len(rows), len(problem.plant.pumps)), dtype=bool)
        everyone[:, list(kind)] = rota
        excess = trials.penalties.excess_starts(problem.started(everyone), seconds).sum()
        if excess < least_excess:
            best, least_excess = rota, excess
        if not excess or excess > 2 * len(kind):
            break
    return np.repeat(best, np.diff(rows, append=len(counts)), axis=0)
