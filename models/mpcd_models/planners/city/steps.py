"""The divisions of time: the LP's steps, longer ones for choosing peaks, and short slots."""

import numpy as np

from mpcd_models.planners.settings import CitySettings
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Bools, Floats, Ints
from mpcd_models.rules.catalogue import limits_of
from mpcd_models.rules.limits import SumLimit
from mpcd_models.rules.run_times import locked_until_s

LONG_S = 6 * HOUR_S
MERGED_S = (HOUR_S, 2 * HOUR_S, 3 * HOUR_S, LONG_S)
SLOTS_S = (900, 300, 60)
SLOTS_TO_FILL = 6
"""No pump is to fill a tank in fewer."""


def fine_edges_s(problem: Problem) -> Ints:
    """The problem's steps, cut wherever a price or a rule changes."""
    return _joined(problem, problem.edges_s, _rule_edges_s(problem), _price_edges_s(problem))


def affordable_edges_s(problem: Problem) -> Ints:
    """The fine steps. In a large problem, those with the same prices and rules are merged."""
    shares = sum(len(group.states) - 1 for group in problem.plant.groups)
    edges_s = fine_edges_s(problem)
    for length_s in MERGED_S:
        if shares * (len(edges_s) - 1) > CitySettings.most_columns:
            kept_s = _joined(problem, _rule_edges_s(problem), _price_edges_s(problem))
            edges_s = _merged(problem, kept_s, length_s)
    return edges_s


def long_edges_s(problem: Problem) -> Ints:
    """Between two changes of rule, steps of a few hours."""
    return _merged(problem, _rule_edges_s(problem), LONG_S)


def slot_s(problem: Problem) -> int:
    """How finely starts and stops are timed."""
    plant = problem.plant
    fill_s = HOUR_S * plant.band_m3 / np.maximum(largest_m3h(problem), 1e-9)
    fitting = (s for s in SLOTS_S if s * SLOTS_TO_FILL <= fill_s.min())
    wanted_s, grid_s = next(fitting, SLOTS_S[-1]), problem.rules.grid_s
    return -(-wanted_s // grid_s) * grid_s


def largest_m3h(problem: Problem) -> Floats:
    """By tank, the greatest flow that one pump alone brings or takes."""
    stations = problem.plant.stations
    m3h = [
        max(s.flow_m3h / len(s.pumps) for group in station.groups for s in group.states[1:])
        for station in stations
    ]
    return np.asarray((np.abs(problem.plant.into_zones).T * m3h).max(axis=1))


def slot_edges_s(problem: Problem) -> tuple[Ints, Bools]:
    """Slots in which nothing changes, and whether pumps may switch as each begins."""
    length_s, second_step_s = slot_s(problem), int(problem.edges_s[1])
    anchor_s = second_step_s - (second_step_s + problem.grid_lag_s) % problem.rules.grid_s
    regular_s = np.arange(anchor_s % length_s, problem.duration_s, length_s)
    edges_s = _joined(problem, regular_s, fine_edges_s(problem), problem.demand_m3h.edges_s)
    return edges_s, problem.on_grid(edges_s[:-1])


def counts(limit: SumLimit, edges_s: Ints) -> Bools:
    """By step, whether it begins in one of the windows of a peak or a tier."""
    return np.asarray(np.searchsorted(limit.edges_s, edges_s[:-1], "right") % 2 == 1)


def _merged(problem: Problem, kept_s: Ints, length_s: int) -> Ints:
    """A step that is cut by an edge of `kept_s` is not merged."""
    steps_s = problem.edges_s
    stretch = np.searchsorted(kept_s, steps_s, side="right") - 1
    part = (steps_s - kept_s[stretch]) // length_s
    around_s = steps_s[np.searchsorted(steps_s, [kept_s[:-1] + 1, kept_s[:-1]]) - [[1], [0]]]
    return _joined(problem, kept_s, around_s.ravel(), steps_s[1:][np.diff(part) > 0])


def _price_edges_s(problem: Problem) -> Ints:
    blocks = [limit.edges_s for limit in limits_of(problem) if limit.name == "block"]
    return _joined(problem, problem.prices.changes_s, *blocks)


def _rule_edges_s(problem: Problem) -> Ints:
    holds_s = np.ravel([(hold.from_s, hold.until_s) for hold in problem.holds])
    limits = [limit.edges_s for limit in limits_of(problem) if limit.name != "block"]
    return _joined(problem, holds_s, locked_until_s(problem), *limits)


def _joined(problem: Problem, *seconds: Ints) -> Ints:
    every = np.concatenate([[0, problem.duration_s], *seconds]).astype(int)
    return np.unique(every.clip(0, problem.duration_s))
