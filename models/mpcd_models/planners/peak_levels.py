"""Searching for each peak's level. Whole pumps draw only certain powers, which make a ladder."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import permutations

import numpy as np

from mpcd_models.planners.settings import TableSettings
from mpcd_models.problem import Deadline
from mpcd_models.profile import Floats

Rungs = tuple[int, ...]
"""By peak, a place on its ladder."""
Move = dict[int, int]
"""By peak, rungs upwards."""


def ladder_kw(excesses_kw: Floats, most_kw: float) -> Floats:
    """From 0, above what is free. `most_kw` is what the pumps can draw."""
    kept_kw: list[float] = []
    for kw in np.unique(excesses_kw)[::-1].tolist():
        if kw > 1e-4 and (not kept_kw or kept_kw[-1] - kw > TableSettings.peak_spacing * most_kw):
            kept_kw.append(kw)
    return np.array([0, *reversed(kept_kw)])


def rungs_above(ladders: Sequence[Floats], peaks_kw: Iterable[float]) -> Rungs:
    pairs = zip(ladders, peaks_kw, strict=True)
    return tuple(min(int(np.searchsorted(own, kw - 1e-4)), len(own) - 1) for own, kw in pairs)


def levels_kw(ladders: Sequence[Floats], rungs: Rungs) -> Floats:
    return np.array([ladder[i] for ladder, i in zip(ladders, rungs, strict=True)])


def moves_of(peaks: Sequence[int], sizes: Iterable[int]) -> list[Move]:
    """One peak by each size, and one down for another up."""
    singles = [{p: sign * size} for size in sizes for sign in (-1, 1) for p in peaks]
    return [*singles, *({down: -1, up: 1} for down, up in permutations(peaks, 2))]


def descend(
    best: Rungs,
    ladders: Sequence[Floats],
    moves: Sequence[Move],
    objective: Callable[[Rungs], float],
    deadline: Deadline,
) -> Rungs:
    """Until no move gains. `objective` is asked the same again, so it should remember."""

    def neighbours(rungs: Rungs) -> Iterator[Rungs]:
        for move in (move for move in moves if deadline() > 0):
            moved = [i + move.get(p, 0) for p, i in enumerate(rungs)]
            yield tuple(np.clip(moved, 0, [len(own) - 1 for own in ladders]).tolist())

    while better := next(
        (n for n in neighbours(best) if objective(n) < objective(best) - 1e-9), ()
    ):
        best = better
    return best
