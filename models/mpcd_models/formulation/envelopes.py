"""The limits on volume at the end of each step, for all tanks at once."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mpcd_models.problem import Problem
from mpcd_models.profile import Floats, Ints
from mpcd_models.rules.limits import Limit, VolumeLimit
from mpcd_models.rules.priorities import Priority


class Envelope(NamedTuple):
    """side * (volume - volume_m3) <= 0"""

    side: int
    priority: Priority
    volume_m3: Floats
    """[step, tank]; infinite where there is no limit."""


def envelopes(
    problem: Problem, limits: Iterable[Limit], edges_s: Ints, leeway_m3: float = 0.0
) -> list[Envelope]:
    """The tightest for each side and priority. A limit inside a step binds both of its ends."""
    tightest: dict[tuple[int, Priority], Floats] = {}
    for limit in limits:
        if isinstance(limit, VolumeLimit) and limit.priority is not None:
            free = np.full((len(edges_s), len(problem.plant.tanks)), np.inf)
            first = np.searchsorted(edges_s, limit.from_s, "right") - 1
            edges = slice(first, np.searchsorted(edges_s, limit.until_s) + 1)
            own = tightest.setdefault((limit.side, limit.priority), free)[edges, limit.tank]
            np.minimum(own, limit.side * limit.bound_at(edges_s[edges]) + leeway_m3, out=own)
    return [Envelope(side, priority, side * m3[1:]) for (side, priority), m3 in tightest.items()]
