"""A source's flow: at any moment, as the mean of a step, and from one mean to the next.

flow(t) <= max_flow,    mean[t] >= min_flow,    |mean[t] - mean[t-1]| <= max_change
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mpcd_models.plant import Source
from mpcd_models.problem import Problem
from mpcd_models.profile import Profile
from mpcd_models.rules.limits import LOWER, MeasuredLimit, Quantity, RateLimit, SumLimit
from mpcd_models.rules.priorities import Priority

MOST = "source {subject} gives {value:.1f} m3/h, above its limit of {bound:.1f} m3/h"
LEAST = "source {subject} gives {value:.1f} m3/h, below its least, {bound:.1f} m3/h"
CHANGE = "source {subject} changes by {value:.1f} m3/h in a step, above {bound:.1f} m3/h"


@dataclass(frozen=True)
class FlowCap:
    """A lower `max_flow` for one source, from `from_s` until `until_s`."""

    source: int
    from_s: int
    until_s: int
    max_m3h: float

    def limits(self, problem: Problem) -> Iterator[RateLimit]:
        window = Profile.window(self.from_s, self.until_s, self.max_m3h, np.inf)
        yield replace(_most(problem, self.source, window), name="source_cap")


def _most(problem: Problem, j: int, bound_m3h: Profile) -> RateLimit:
    return RateLimit(
        name="source_flow",
        quantity=Quantity("source_m3h", (j,)),
        bound=bound_m3h,
        priority=Priority.PLANT_LIMIT,
        subject=problem.plant.sources[j].name,
        message=MOST,
    )


def limits(problem: Problem) -> Iterator[MeasuredLimit]:
    for j, source in enumerate(problem.plant.sources):
        flow = Quantity("source_m3h", (j,))
        if np.isfinite(source.max_flow_m3h):
            yield _most(problem, j, Profile.constant(source.max_flow_m3h))
        means = SumLimit(
            name="source_least",
            quantity=flow,
            side=LOWER,
            seconds=np.c_[problem.edges_s[:-1], problem.edges_s[1:]],
            weights=np.outer(1 / problem.step_hours, [-1, 1]),
            bound=source.min_flow_m3h,
            each_step=True,
            priority=Priority.OPERATING_RULE,
            title="a source's min_flow",
            subject=source.name,
            message=LEAST,
        )
        if source.min_flow_m3h:
            yield means
        if np.isfinite(source.max_change_m3h):
            yield _max_change(problem, source, means)


def _max_change(problem: Problem, source: Source, means: SumLimit) -> SumLimit:
    """A schedule that stands alone repeats, so its last step precedes its first."""
    seconds = np.c_[means.seconds, np.roll(means.seconds, 1, axis=0)]
    rises = np.c_[means.weights, -np.roll(means.weights, 1, axis=0)]
    before_m3h = np.zeros(len(rises))
    if past := problem.past:
        rises[0, 2:], before_m3h[0] = 0, past.source_m3h.get(source.name, 0)
        rises[0] *= source.name in past.source_m3h
    return SumLimit(
        name="source_change",
        quantity=means.quantity,
        seconds=np.r_[seconds, seconds],
        weights=np.r_[rises, -rises],
        offset=np.r_[-before_m3h, before_m3h],
        bound=source.max_change_m3h,
        each_step=True,
        priority=Priority.OPERATING_RULE,
        title="a source's max_change",
        subject=source.name,
        message=CHANGE,
    )
