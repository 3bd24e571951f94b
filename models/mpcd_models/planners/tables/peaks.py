"""Choosing each peak's level. Whole pumps draw certain powers; the relaxation's lie between."""

from collections.abc import Callable, Iterator
from itertools import permutations

import numpy as np

from mpcd_models.planners.tables.hinges import Hinges
from mpcd_models.planners.tables.relaxation import Relaxation
from mpcd_models.planners.tables.rounding import Rounded
from mpcd_models.problem import Deadline, Problem
from mpcd_models.profile import DAY_S, Floats

SPACING = 0.02
"""Of the most that a meter can draw. Of levels closer than this, the highest is tried."""
Rungs = tuple[int, ...]


def best_levels(
    problem: Problem,
    hinges: Hinges,
    relaxation: Relaxation,
    rounded: Callable[[Floats], Rounded],
    deadline: Deadline,
) -> Rounded:
    """From the levels just above the relaxation's, downhill by moving one or two of them."""
    ladders = [_ladder_kw(hinges, peak) for peak in range(hinges.peaks)]
    pairs = zip(ladders, relaxation.peak_kw, strict=True)
    best = tuple(
        min(int(np.searchsorted(ladder, kw - 1e-4)), len(ladder) - 1) for ladder, kw in pairs
    )
    tried: dict[Rungs, Rounded] = {}

    def objective(choice: Rungs) -> float:
        if choice not in tried:
            levels_kw = [ladder[i] for ladder, i in zip(ladders, choice, strict=True)]
            tried[choice] = rounded(np.array(levels_kw))
        return tried[choice].objective

    objective(best)
    free = _worth_moving(problem, hinges, tried[best])
    while deadline() > 0:
        moves = (move for move in _moves(best, ladders, free) if deadline() > 0)
        if not (better := next((m for m in moves if objective(m) < objective(best) - 1e-9), None)):
            break
        best = better
    return tried[best]


def _ladder_kw(hinges: Hinges, peak: int) -> Floats:
    """From 0, above what is free."""
    row, powers_kw = hinges.of_peak(peak)[0], np.zeros(1)
    gap_kw = SPACING * sum(own[:, row.total].max() for own in hinges.totals)
    for own in hinges.totals:
        powers_kw = np.unique(np.add.outer(powers_kw, own[:, row.total]))
        powers_kw = powers_kw[np.diff(powers_kw // (gap_kw / 20), append=np.inf) > 0]
    ladder_kw: list[float] = []
    for kw in powers_kw[::-1] - row.bound:
        if kw > 1e-4 and (not ladder_kw or ladder_kw[-1] - kw > gap_kw):
            ladder_kw.append(kw)
    return np.array([0, *reversed(ladder_kw)])


def _worth_moving(problem: Problem, hinges: Hinges, first: Rounded) -> list[int]:
    """In closed loop, only while a peak is about to be raised; a later cycle sees to the rest."""
    peaks = range(hinges.peaks)
    if not problem.past:
        return list(peaks)
    soon = [p for p in peaks if problem.edges_s[hinges.of_peak(p)[0].steps[0]] < DAY_S]
    return soon if (first.peaks_kw[soon] > 1e-4).any() else []


def _moves(choice: Rungs, ladders: list[Floats], free: list[int]) -> Iterator[Rungs]:
    singles = [{p: by} for by in (-1, 1, -2, 2) for p in free]
    for move in [*singles, *({down: -1, up: 1} for down, up in permutations(free, 2))]:
        moved = tuple(i + move.get(p, 0) for p, i in enumerate(choice))
        if all(0 <= i < len(ladder) for i, ladder in zip(moved, ladders, strict=True)):
            yield moved
