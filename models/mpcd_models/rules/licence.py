"""A source's abstraction licence: a volume for each month or year, spread evenly over it.

    licence:   drawn in the plan's part of a period <= left = volume - drawn before
    pace:      drawn in the plan <= left * the plan's share of the rest of the period

Time for which there is no record counts as if the source had been drawn at the even rate.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mpcd_models.calendar import Calendar
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Profile
from mpcd_models.rules.limits import Quantity, SumLimit
from mpcd_models.rules.priorities import Priority
from mpcd_models.windows import BillingPeriod

GIVES = "source {subject} gives {value:,.0f} m3, above the {bound:,.0f} m3 "
OVER, FAST = "left of its licence for the ", "at which its licence would last the "


class Abstraction(NamedTuple):
    """What has been recorded since a second after 1970, and for how much of the time."""

    since_s: int = 0
    m3: float = 0.0
    recorded_s: int = 0


NOTHING = Abstraction()


@dataclass(frozen=True)
class Licence:
    source: int
    volume_m3: float
    period: BillingPeriod
    calendar: Calendar
    declared: tuple[int, float] = (0, 0.0)
    """A second after 1970, and what the utility knows to have been drawn in its period by then."""
    recorded: Abstraction = NOTHING

    def _periods_s(self, start: datetime, duration_s: int) -> Iterator[tuple[int, int]]:
        edges_s = self.period.edges_s(self.calendar, start, duration_s) + int(start.timestamp())
        return pairwise(edges_s.tolist())

    def _account(self, begin_s: int, now_s: int) -> tuple[float, Abstraction]:
        """For a period: the volume declared, and what has been recorded since."""
        since_s, m3 = self.declared if begin_s < self.declared[0] <= now_s else (begin_s, 0.0)
        return m3, self.recorded if self.recorded.since_s == since_s else Abstraction(since_s)

    def recording(self, start: datetime, source_m3h: Profile) -> "Licence":
        """The licence with these flows counted as drawn. They have a column for each source."""
        start_s, duration_s = int(start.timestamp()), int(source_m3h.edges_s[-1])
        *_, (begin_s, _) = self._periods_s(start, duration_s)
        since_s, m3, recorded_s = self._account(begin_s, start_s + duration_s)[1]
        spans_s = np.diff(source_m3h.edges_s.clip(since_s - start_s))
        m3 += float(spans_s @ source_m3h.values[:, self.source].clip(0)) / HOUR_S
        return replace(self, recorded=Abstraction(since_s, m3, recorded_s + int(spans_s.sum())))

    def limits(self, problem: Problem) -> Iterator[SumLimit]:
        now_s = int(problem.start.timestamp())
        for begin_s, end_s in self._periods_s(problem.start, problem.duration_s):
            from_s, until_s = max(begin_s, now_s), min(end_s, now_s + problem.duration_s)
            declared_m3, (since_s, recorded_m3, recorded_s) = self._account(begin_s, from_s)
            unknown = max(from_s - since_s - recorded_s, 0) / (end_s - begin_s)
            left_m3 = max(self.volume_m3 * (1 - unknown) - declared_m3 - recorded_m3, 0)
            licence = SumLimit(
                name=f"licence_{self.period.unit}",
                quantity=Quantity("source_m3h", (self.source,)),
                seconds=np.array([[from_s, until_s]]) - now_s,
                weights=np.array([-1.0, 1.0]),
                bound=left_m3,
                priority=Priority.OPERATING_RULE,
                title="an abstraction licence",
                subject=problem.plant.sources[self.source].name,
                message=GIVES + OVER + self.period.unit,
            )
            yield licence
            if until_s < end_s:
                # A controller makes up for it later. A schedule that stands alone repeats.
                yield replace(
                    licence,
                    name=f"licence_pace_{self.period.unit}",
                    bound=left_m3 * (until_s - from_s) / (end_s - from_s),
                    priority=Priority.PACE,
                    message="" if problem.past else GIVES + FAST + self.period.unit,
                )
