"""Minimum up and down times: how long a pump runs, and rests, once it has switched.

sum of the starts within min_run before t  <= running[t]
sum of the starts within min_rest before t <= 1 - running[t - min_rest]
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpcd_models.problem import Problem
from mpcd_models.profile import Bools, Ints
from mpcd_models.rules.limits import Constraint, Limit, Quantity
from mpcd_models.rules.priorities import Priority, Violation
from mpcd_models.schedule import Schedule


class RunOrRest(NamedTuple):
    """From the switch at edge `first` to that at edge `last`."""

    first: int
    last: int
    """Before `first` where a schedule that stands alone carries it over its end."""
    running: bool
    length_s: int
    minimum_s: int


def switch_edges(problem: Problem, p: int, on: Bools) -> Ints:
    """The edges at which pump `p` starts or stops, from `on[interval]`."""
    before = problem.running_before[p] if problem.past else on[-1]
    return np.flatnonzero(on != np.r_[before, on[:-1]])


def runs_and_rests(problem: Problem, p: int, edges_s: Ints, on: Bools) -> Iterator[RunOrRest]:
    """The runs and rests of pump `p` that the schedule both begins and ends."""
    edges = switch_edges(problem, p, on).tolist()
    for first, last in zip(edges, edges[1:] + ([] if problem.past else edges[:1]), strict=False):
        length_s = int((edges_s[last] - edges_s[first]) % edges_s[-1])
        minimum_s = int(problem.plant.min_down_up_s[int(on[first]), p])
        yield RunOrRest(first, last, bool(on[first]), length_s, minimum_s)


def locked_until_s(problem: Problem) -> Ints:
    """By pump, until when the run or rest under way must last. A hold may end it sooner."""
    plant, past = problem.plant, problem.past
    until_s = np.zeros(len(plant.pumps), dtype=int)
    for p, pump in enumerate(plant.pumps):
        if past and pump in past.switched_s:
            on = pump in past.running
            holds = (h for h in problem.holds if h.link == pump and h.until_s > 0)
            ends_s = [hold.from_s for hold in holds if (hold.setting > 0) != on]
            until_s[p] = min([past.switched_s[pump] + plant.min_down_up_s[int(on), p], *ends_s])
    return until_s.clip(0)


def constraints(
    problem: Problem, kinds: Sequence[Sequence[int]], seconds: Ints
) -> Iterator[Constraint]:
    """On steps that begin at `seconds`, for kinds of pumps that stand in for each other."""
    t, repeats, locked_s = np.c_[: len(seconds)], not problem.past, locked_until_s(problem)
    for kind in map(tuple, kinds):
        running, starts = Quantity("running", kind), Quantity("starts", kind)
        before = problem.running_before[list(kind)]
        for on, minimum_s in enumerate(problem.plant.min_down_up_s[:, kind[0]].tolist()):
            reach = int((np.searchsorted(seconds, seconds + minimum_s) - t[:, 0]).max())
            earlier = t - np.arange(min(2 * reach, len(t)))
            recent = (seconds[t] - seconds[earlier]) % problem.duration_s < minimum_s
            recent &= (earlier >= 0) | repeats
            locked = (seconds[t] < locked_s[list(kind)][before == on]).sum(axis=1)
            name, begun = ("min_rest", "min_run")[on], (starts, earlier % len(t), 1.0 * recent)
            limit = Limit(name=name, quantity=starts, priority=Priority.OPERATING_RULE)
            if on:
                rows = Constraint.of(limit, -locked, begun, (running, t, -1.0))
            else:
                first = t - recent.sum(axis=1, keepdims=True)
                known = (first >= 0) | repeats
                room = len(kind) - locked - before.sum() * ~known[:, 0]
                rows = Constraint.of(limit, room, begun, (running, first % len(t), 1.0 * known))
            yield rows.only((recent.sum(axis=1) > 1) | (locked > 0))


def check(problem: Problem, schedule: Schedule) -> Iterator[Violation]:
    plant, past, edges_s = problem.plant, problem.past, schedule.settings.edges_s
    locked_s = locked_until_s(problem)
    for p in np.flatnonzero(plant.min_down_up_s.any(axis=0)).tolist():
        pump = plant.pumps[p]
        on = schedule.settings.values[:, schedule.links.index(pump)] > 0
        made = runs_and_rests(problem, p, edges_s, on)
        short = [(e.running, e.length_s, edges_s[e.last]) for e in made if e.length_s < e.minimum_s]
        switches_s = edges_s[switch_edges(problem, p, on)]
        if past and (switches_s < locked_s[p]).any():
            short.append(
                (pump in past.running, switches_s[0] - past.switched_s[pump], switches_s[0])
            )
        for running, length_s, end_s in {s[0]: s for s in sorted(short, reverse=True)}.values():
            what, minutes = "run" if running else "rest", plant.min_down_up_s[int(running), p] / 60
            text = f"{what}s for {length_s / 60:.4g} min, below its minimum of {minutes:g} min"
            yield Violation(f"min_{what}", pump, f"pump {pump} {text}", second=int(end_s))
