"""Bringing a timetable within the limits on starts, by joining runs."""

from itertools import pairwise

import numpy as np

from mpcd_models.planners.network.trials import Trials
from mpcd_models.profile import Bools, Floats

Run = tuple[int, int]
"""A run's first slot, and the slot after its last."""


def within_start_limits(trials: Trials, timetable: Floats) -> Floats:
    """A copy with no start too many, in which each pump runs for as long as before."""
    joined, past = timetable.copy(), trials.problem.past
    for p, allowed in enumerate(trials.penalties.start_limit.allowed_so_far(trials.slots_s[:-1]).T):
        own = timetable[:, p]
        on = limit_starts(own > 0, allowed, bool(trials.was_on[p]) if past else None)
        joined[:, p] = on * np.where(own > 0, own, own.max())
    return joined


def limit_starts(on: Bools, allowed: Floats, before: bool | None) -> Bools:
    """One pump's slots, with no more than `allowed[slot]` starts up to each.

    `before` is whether it runs before the first slot; None where the timetable repeats.
    """
    edges = np.flatnonzero(np.diff(on, prepend=False, append=False)).tolist()
    runs: list[Run] = list(zip(edges[::2], edges[1::2], strict=True))
    while (late := _first_excess(runs, allowed, before)) is not None:
        if late:
            # Of the runs so far, join the two for which the least water moves the least far.
            moved = [min(b - a, d - c) * (c - b) for (a, b), (c, d) in pairwise(runs[: late + 1])]
            i = moved.index(min(moved))
            (a, b), (c, d) = runs[i : i + 2]
            stays = b - a >= d - c or (before and a == 0)
            runs[i : i + 2] = [(a, b + d - c) if stays else (c - b + a, d)]
        elif before:
            runs[0] = 0, runs[0][1] - runs[0][0]
        elif (first := int(np.searchsorted(allowed, 1))) < runs[0][1]:
            runs[0] = first, runs[0][1]
        else:
            del runs[0]
    limited = np.zeros_like(on)
    for first, last in runs:
        limited[first:last] = True
    return limited


def _first_excess(runs: list[Run], allowed: Floats, before: bool | None) -> int | None:
    """The first run that starts once too often."""
    if not runs:
        return None
    carried = runs[0][0] == 0 and (runs[-1][1] == len(allowed) if before is None else before)
    return next((i for i, run in enumerate(runs) if i + 1 - carried > allowed[run[0]]), None)
