"""A cap on some stations' power: power(t) <= max, for from <= t < until"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpcd_models.problem import Problem
from mpcd_models.profile import Profile
from mpcd_models.rules.limits import Quantity, RateLimit
from mpcd_models.rules.priorities import Priority


@dataclass(frozen=True)
class PowerCap:
    name: str
    stations: tuple[int, ...]
    from_s: int
    until_s: int
    max_kw: float

    def limits(self, problem: Problem) -> Iterator[RateLimit]:
        yield RateLimit(
            name="power",
            quantity=Quantity("power_kw", self.stations),
            bound=Profile.window(self.from_s, self.until_s, self.max_kw, np.inf),
            priority=Priority.OPERATING_RULE,
            title="power caps",
            subject=self.name,
            message="{subject} draws {value:.1f} kW, above its cap of {bound:.1f} kW",
        )
