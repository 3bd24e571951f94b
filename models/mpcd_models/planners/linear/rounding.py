"""From the relaxation to whole runs, one group after another from downstream up.

That order can leave a group no way to keep its rules, or to keep clear of the others' runs. The
running plan is then adjusted group by group, or the groups choose in another order.
"""

from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mpcd_models.planners.linear.draft import Draft
from mpcd_models.planners.linear.model import Relaxation
from mpcd_models.planners.linear.objective import Score, score
from mpcd_models.planners.linear.peaks import PeakSearch
from mpcd_models.planners.linear.targets import LinearProblem
from mpcd_models.problem import Deadline, OutOfTime
from mpcd_models.profile import Bools, Floats, Ints

MOST_REPAIRS = 2
"""How many groups at fault get to choose first. Each such repair takes as long as a rounding."""
BREADTHS = 1, 4, 16
"""How many times more partial plans each pass that improves an offline plan follows."""


class Rounded(NamedTuple):
    states: list[Ints]
    """By group and slot."""
    volume_m3: Floats
    """[slot, tank], at the slot's end."""
    score: Score


def downstream_first(draws_from: Bools) -> Ints:
    """The order of the groups. `draws_from[a, b]` is whether a draws from a tank that b fills."""
    depth = np.zeros(len(draws_from))
    for _ in draws_from:
        depth = (draws_from * (depth + 1)).max(axis=1)
    return np.argsort(-depth, kind="stable")


def rounded(linear: LinearProblem, relaxation: Relaxation, deadline: Deadline) -> Rounded:
    """Whole runs near the relaxation. Raises `OutOfTime` if not even the first pass ends."""
    groups, every = linear.plant.groups, range(len(linear.plant.groups))
    draft = Draft(linear, relaxation, relaxation.shares, relaxation.volume_m3)
    # A works that seldom changes its rate cannot follow the others, so they follow it.
    first = sorted(every, key=lambda g: not groups[g].rates)
    best, tried = _judged(_in_turn(draft, first, deadline)), set[int]()
    # A plan that is run to its end on a model is mended by retiming, or by the next round.
    mends = linear.plant.exact or linear.horizon.recedes
    with suppress(OutOfTime):
        known = linear.horizon.problem.previous or not linear.plant.exact
        if (best.score.overlaps or (mends and best.score.at_fault)) and known and len(groups) > 1:
            running = [group.running.argmax(axis=1) for group in groups]
            draft = _draft(linear, relaxation, running, linear.plant.around_m3[1:])
            for g in every:
                _in_turn(draft, [g], deadline)
            best = _better(best, draft)
        if best.score.overlaps and not (linear.horizon.recedes and linear.horizon.problem.previous):
            draft = Draft(linear, relaxation, relaxation.shares, relaxation.volume_m3)
            best = _better(best, _in_turn(draft, reversed(every), deadline))
        while mends and len(tried) < MOST_REPAIRS and (due := best.score.at_fault - tried):
            tried.add(g := max(due))
            draft = _draft(linear, relaxation, best.states, best.volume_m3)
            if neighbours := draft.neighbours(g):
                best = _better(best, _in_turn(draft, [g, *neighbours], deadline))
    return best


def improved(
    linear: LinearProblem, relaxation: Relaxation, best: Rounded, deadline: Deadline
) -> Rounded:
    """Each group chooses again while the others stand, by ever broader searches."""
    every = range(len(linear.plant.groups))
    with suppress(OutOfTime):
        for breadth in BREADTHS:
            for g in sorted(every, key=lambda g: g not in best.score.at_fault):
                draft = _draft(linear, relaxation, best.states, best.volume_m3)
                best = _better(best, _in_turn(draft, [g], deadline, breadth))
    return best


def _draft(
    linear: LinearProblem, relaxation: Relaxation, states: list[Ints], volume_m3: Floats
) -> Draft:
    pairs = zip(linear.plant.groups, states, strict=True)
    return Draft(linear, relaxation, [np.eye(len(g.counts))[own] for g, own in pairs], volume_m3)


def _in_turn(draft: Draft, order: Iterable[int], deadline: Deadline, breadth: int = 1) -> Draft:
    order, paid_kw = list(order), np.zeros(len(draft.linear.horizon.peaks))
    spared_s = deadline() / 2
    for i, g in enumerate(order):
        draft.to_come = set(order[i + 1 :])
        search = PeakSearch(draft, g, paid_kw, breadth)
        seconds = (deadline() - spared_s) / (len(order) - i)
        runs, paid_kw[search.peaks] = search.best(deadline, seconds)
        draft.take(g, runs)
    return draft


def _better(best: Rounded, draft: Draft) -> Rounded:
    return min(best, _judged(draft), key=lambda each: each.score.objective)


def _judged(draft: Draft) -> Rounded:
    states, volume_m3 = [own.argmax(axis=1) for own in draft.shares], draft.volume_m3
    found = score(draft.linear, states, volume_m3, draft.relaxation)
    return Rounded(states, volume_m3, found)
