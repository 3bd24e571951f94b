"""From shares of steps to a timetable with few starts."""

from collections import defaultdict
from itertools import groupby, pairwise, permutations

import numpy as np

from mpcd_models.hydraulics.groups import Counts, PumpGroup, State
from mpcd_models.hydraulics.linearise import Step, StepTable
from mpcd_models.planners.network.model import LinearSolution
from mpcd_models.planners.network.rota import staffed
from mpcd_models.planners.network.stagger import Mix, staggered
from mpcd_models.planners.network.trials import Trials
from mpcd_models.profile import Floats

MOST_STATES_A_STEP = 4


def lay_out(
    trials: Trials,
    groups: list[PumpGroup],
    steps: list[Step],
    solution: LinearSolution,
) -> Floats:
    mixes = [
        [_mix(step.tables[g], u[g]) for step, u in zip(steps, solution.shares, strict=True)]
        for g in range(len(groups))
    ]
    befores = [group.counts_in(trials.was_on) if trials.problem.past else None for group in groups]
    if trials.penalties.limits.order_matters:
        centres = np.array([step.readings for step in steps])
        courses = staggered(trials, mixes, centres, befores, solution.peaks_kw)
    else:
        courses = [_switching_least(trials, *own) for own in zip(mixes, befores, strict=True)]
    timetable, off = np.zeros(trials.held.shape), np.zeros(len(trials.decisions))
    for group, course in zip(groups, courses, strict=True):
        last = 0
        for state, slots in groupby(course):
            first, last = last, last + len(list(slots))
            timetable[first:last] += group.applied(state, off)
    return staffed(trials, groups, timetable)


def _mix(table: StepTable, shares: Floats) -> Mix:
    """Each combination at its mean speed: two speeds in one step stand for one between."""
    totals: dict[Counts, Floats] = defaultdict(lambda: np.zeros(2))
    for (counts, speed), share in zip(table.states, shares, strict=True):
        if share > 1e-3:
            totals[counts] += share, share * speed
    kept = dict(sorted(totals.items(), key=lambda item: -item[1][0])[:MOST_STATES_A_STEP])
    kept_shares = np.array([share for share, _ in kept.values()])
    weights = np.array([[own == counts for own, _ in table.states] for counts in kept]) * shares
    weights /= weights.sum(axis=1, keepdims=True)
    return Mix(
        [(counts, round(moment / share, 3)) for counts, (share, moment) in kept.items()],
        kept_shares / sum(kept_shares),
        weights @ table.readings,
        weights @ table.power_kw,
    )


def _switching_least(trials: Trials, mixes: list[Mix], before: Counts | None) -> list[State]:
    """One group's state in each slot."""
    edges_s, begins_s, states = trials.problem.edges_s, [], []
    for t, (mix, order) in enumerate(zip(mixes, _orders(mixes, before), strict=True)):
        second = float(edges_s[t])
        for i in map(mix.counts.index, order):
            begins_s.append(second)
            states.append(mix.states[i])
            second += mix.shares[i] * (edges_s[t + 1] - edges_s[t])
    return [states[i - 1] for i in np.searchsorted(begins_s, trials.middles_s, "right").tolist()]


def _orders(mixes: list[Mix], before: Counts | None) -> list[tuple[Counts, ...]]:
    """The order of combinations within each step that switches least, by dynamic programming."""

    def switches(*path: Counts | None) -> int:
        pairs = pairwise(path)
        return sum(abs(x - y) for a, b in pairs if a and b for x, y in zip(a, b, strict=True))

    best: dict[Counts | None, tuple[int, list[tuple[Counts, ...]]]] = {before: (0, [])}
    for mix in mixes:
        options = sorted(
            (total + switches(last, *order), [*orders, order])
            for last, (total, orders) in best.items()
            for order in permutations(mix.counts)
        )
        best = {orders[-1][-1]: (total, orders) for total, orders in reversed(options)}
    return min(best.values())[1]
