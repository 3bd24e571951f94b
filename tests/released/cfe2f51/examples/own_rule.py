"""A rule of one's own: the works may give only so much at night, while its filters are washed."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import mpcd
from mpcd_models.problem import Problem
from mpcd_models.rules.limits import Quantity, SumLimit
from mpcd_models.rules.priorities import Priority


@dataclass(frozen=True)
class FirstHours:
    pumps: tuple[str, ...]
    hours: int
    most_m3: float

    def limits(self, problem: Problem) -> Iterator[SumLimit]:
        names = [station.name for station in problem.plant.stations]  # a model's pump is a station
        yield SumLimit(
            name="washing",
            quantity=Quantity("flow_m3h", tuple(map(names.index, self.pumps))),
            seconds=np.array([[0, self.hours * 3600]]),  # the m3 so far at these times,
            weights=np.array([-1.0, 1.0]),  # so weighted,
            bound=self.most_m3,  # are at most this
            priority=Priority.OPERATING_RULE,
            message="the works gives {value:,.0f} m3 during the washing, above {bound:,.0f} m3",
        )


site = mpcd.load_site(Path(__file__).with_name("town.toml"))
washing = FirstHours(("W1", "W2"), hours=4, most_m3=500)
# Searches that count their work repeat exactly, however busy the computer is.
free = mpcd.plan(site, iterations=30, time_limit=60)
ruled = mpcd.plan(site, iterations=30, time_limit=60, rules=[washing])

print(f"The rule costs {ruled.cost - free.cost:.2f} {ruled.currency} a day.")
print("Limits broken:", ruled.violations)
