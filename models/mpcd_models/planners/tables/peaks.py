"""Choosing each peak's level. Whole pumps draw certain powers; the relaxation's lie between."""

from collections.abc import Callable, Iterator
from itertools import permutations

import numpy as np

from mpcd_models.planners.settings import TableSettings
from mpcd_models.planners.tables.model import Relaxation, TableModel
from mpcd_models.planners.tables.rounding import Rounded
from mpcd_models.problem import Deadline
from mpcd_models.profile import DAY_S, Floats
from mpcd_models.rules.limits import Constraint

Rungs = tuple[int, ...]


def best_levels(
    model: TableModel,
    relaxation: Relaxation,
    rounded: Callable[[Floats], Rounded],
    deadline: Deadline,
) -> Rounded:
    """From the levels just above the relaxation's, downhill by moving one or two of them."""
    ladders = [_ladder_kw(model, peak.constraint) for peak in model.peaks]
    tried: dict[Rungs, Rounded] = {}

    def objective(choice: Rungs) -> float:
        if choice not in tried:
            levels_kw = [ladder[i] for ladder, i in zip(ladders, choice, strict=True)]
            tried[choice] = rounded(np.array(levels_kw))
        return tried[choice].objective

    def above(peaks_kw: Floats) -> Rungs:
        pairs = zip(ladders, peaks_kw, strict=True)
        return tuple(min(int(np.searchsorted(own, kw - 1e-4)), len(own) - 1) for own, kw in pairs)

    objective(best := above(relaxation.peak_kw))
    # Whole pumps may have had to go higher, and can then use that level throughout.
    best = min(best, above(tried[best].peaks_kw), key=objective)
    free = _worth_moving(model, tried[best])
    while deadline() > 0:
        moves = (move for move in _moves(best, ladders, free) if deadline() > 0)
        if not (better := next((m for m in moves if objective(m) < objective(best) - 1e-9), None)):
            break
        best = better
    return tried[best]


def _ladder_kw(model: TableModel, peak: Constraint) -> Floats:
    """From 0, above what is free."""
    by_group, powers_kw = model.by_state(peak.limit.quantity).values(), np.zeros(1)
    gap_kw = TableSettings.peak_spacing * sum(own_kw.max() for own_kw in by_group)
    for own_kw in by_group:
        powers_kw = np.unique(np.add.outer(powers_kw, own_kw))
        powers_kw = powers_kw[np.diff(powers_kw // (gap_kw / 20), append=np.inf) > 0]
    ladder_kw: list[float] = []
    for kw in np.unique(np.subtract.outer(powers_kw, np.unique(peak.most)))[::-1].tolist():
        if kw > 1e-4 and (not ladder_kw or ladder_kw[-1] - kw > gap_kw):
            ladder_kw.append(kw)
    return np.array([0, *reversed(ladder_kw)])


def _worth_moving(model: TableModel, first: Rounded) -> list[int]:
    """When stopping early, only if a peak is about to be raised; later plans see to the rest."""
    if not model.problem.effort.stop_early:
        return list(range(len(model.peaks)))
    today = model.problem.edges_s[:-1] < DAY_S
    soon = [p for p, s in enumerate(model.peaks) if s.constraint.terms[0].weights[:, today].any()]
    return soon if (first.peaks_kw[soon] > 1e-4).any() else []


def _moves(choice: Rungs, ladders: list[Floats], free: list[int]) -> Iterator[Rungs]:
    singles = [{p: by} for by in (-1, 1, -2, 2) for p in free]
    for move in [*singles, *({down: -1, up: 1} for down, up in permutations(free, 2))]:
        moved = tuple(i + move.get(p, 0) for p, i in enumerate(choice))
        if all(0 <= i < len(ladder) for i, ladder in zip(moved, ladders, strict=True)):
            yield moved
