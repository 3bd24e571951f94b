"""What a source may give in a day: drawn(until) - drawn(from) <= max"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpcd_models.problem import Problem
from mpcd_models.rules.limits import Quantity, SumLimit
from mpcd_models.rules.priorities import Priority

MESSAGE = "source {subject} gives {value:.1f} m3 in a day at hour {hour:.4g}, above {bound:.1f} m3"


@dataclass(frozen=True)
class SourceCap:
    source: int
    from_s: int
    until_s: int
    max_m3: float

    def limits(self, problem: Problem) -> Iterator[SumLimit]:
        yield SumLimit(
            name="source_daily",
            quantity=Quantity("source_m3h", (self.source,)),
            seconds=np.array([[self.from_s, self.until_s]]),
            weights=np.array([-1.0, 1.0]),
            bound=self.max_m3,
            priority=Priority.OPERATING_RULE,
            title="a source's max_daily",
            subject=problem.plant.sources[self.source].name,
            message=MESSAGE,
        )
