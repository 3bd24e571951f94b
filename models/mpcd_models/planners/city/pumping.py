"""The paper's two problems, solved: how much each group pumps in each step."""

from dataclasses import dataclass, replace

import numpy as np

from mpcd_models.formulation.matrix import PRECISION
from mpcd_models.planners.city.duties import Duties, expected, held
from mpcd_models.planners.city.programme import Columns, Programme
from mpcd_models.planners.city.steps import affordable_edges_s
from mpcd_models.problem import Deadline, Problem
from mpcd_models.profile import HOUR_S, Bools, Floats, Ints, Profile


@dataclass(frozen=True)
class Pumping:
    flow_m3h: Profile
    """The mean of each step, with a column for each group; and likewise the power."""
    power_kw: Profile
    objective: float
    """With penalties and fixed charges."""
    penalty: float

    def volume_m3(self, problem: Problem, duties: Duties, second: int) -> Floats:
        span_s = np.array([0, second])
        net_m3h = self.flow_m3h.mean_over(span_s) @ problem.plant.into_zones[duties.group_station]
        net_m3h -= problem.demand_m3h.mean_over(span_s)
        return np.asarray(problem.initial_m3 + net_m3h[0] * second / HOUR_S)


def per_pump(
    problem: Problem,
    edges_s: Ints,
    deadline: Deadline,
    room: bool = False,
    most_kw: Profile | None = None,
) -> Pumping | None:
    """Problem 2; None if time runs out.

    With `most_kw`, no group takes a duty above it. Peaks are then settled, and left out.
    """
    duties = Duties(problem.plant)
    allowed = duties.allowed((expected if room else held)(problem, edges_s))
    if most_kw:
        allowed &= duties.power_kw <= most_kw.at(edges_s[:-1])[:, duties.group]
        problem = replace(problem, meters=tuple(replace(m, peaks=()) for m in problem.meters))
    columns = Columns.per_pump(duties, allowed)
    solved = _solved(Programme(problem, duties, edges_s, columns, room), deadline)
    if solved is None:
        return None
    shares = np.insert(solved[0], duties.idle - np.arange(len(duties.idle)), 0, axis=1)
    flow_m3h, power_kw = (duties.by_group(shares * a) for a in (duties.flow_m3h, duties.power_kw))
    return Pumping(Profile(edges_s, flow_m3h), Profile(edges_s, power_kw), *solved[1:])


def per_station(
    problem: Problem, edges_s: Ints, deadline: Deadline, room: bool = False
) -> Pumping | None:
    """Problem 1, in which a station is one pump; its flow is then shared out in merit order."""
    duties = Duties(problem.plant)
    allowed = duties.allowed((expected if room else held)(problem, edges_s))
    stations = np.arange(len(problem.plant.stations))
    member = duties.group_station[:, None] == stations
    full = [own.start + duties.flow_m3h[own].argmax() for own in duties.of_group]
    full_m3h, full_kw = duties.flow_m3h[full] @ member, duties.power_kw[full] @ member
    most, least = (
        extreme.reduceat(np.where(allowed, duties.flow_m3h, other), duties.idle, axis=1) @ member
        for extreme, other in ((np.maximum, 0), (np.minimum, np.inf))
    )
    columns = Columns(stations, full_m3h, full_kw, stations, most / full_m3h, least / full_m3h)
    solved = _solved(Programme(problem, duties, edges_s, columns, room), deadline)
    if solved is None:
        return None
    flow_m3h, power_kw = in_merit_order(duties, allowed, solved[0] * full_m3h)
    return Pumping(Profile(edges_s, flow_m3h), Profile(edges_s, power_kw), *solved[1:])


def in_merit_order(duties: Duties, allowed: Bools, station_m3h: Floats) -> Floats:
    """[(flow, power), step, group]: what takes the least energy for each m3 more comes first.

    This is the auction of the paper's equations 31 to 33.
    """
    shared = np.zeros((2, len(allowed), len(duties.idle)))
    patterns, which = np.unique(allowed, axis=0, return_inverse=True)
    for n, pattern in enumerate(patterns):
        t, bids = which == n, []
        left_m3h = station_m3h[t]
        for g, own in enumerate(duties.of_group):
            points = np.c_[duties.flow_m3h[own], duties.power_kw[own]][pattern[own]]
            at = points[np.lexsort(points.T[::-1])[0]]
            shared[:, t, g] = at[:, None]
            left_m3h[:, duties.group_station[g]] -= at[0]
            while len(rises := points[points[:, 0] > at[0]] - at):
                best = (rises[:, 1] / rises[:, 0]).argmin()
                bids.append((rises[best, 1] / rises[best, 0], g, rises[best, 0]))
                at = points[points[:, 0] > at[0]][best]
        for kwh_per_m3, g, m3h in sorted(bids):
            taken_m3h = left_m3h[:, duties.group_station[g]].clip(0, m3h)
            left_m3h[:, duties.group_station[g]] -= taken_m3h
            shared[:, t, g] += np.outer([1, kwh_per_m3], taken_m3h)
    return shared


def _solved(lp: Programme, deadline: Deadline) -> tuple[Floats, float, float] | None:
    objective = lp.matrix.solve(deadline)
    if objective is None:
        return None
    fixed = sum(charge.cost for meter in lp.problem.meters for charge in meter.fixed)
    return lp.matrix.values[lp.shares], objective + fixed, lp.matrix.penalty


def bound(problem: Problem, deadline: Deadline) -> float | None:
    """The step means of any schedule that keeps every limit solve the LP, at no higher cost.

    That fails with a charge that the LP leaves out, which is a rebate, and with other load.
    """
    prices = [
        price
        for meter in problem.meters
        for price in (
            *(block.price.values.min() for block in meter.blocks),
            *(tier.price for tier in meter.tiers),
            *(peak.weight for peak in meter.peaks),
        )
    ]
    if problem.hydraulics or min(prices, default=0) < 0 or any(m.other for m in problem.meters):
        return None
    solved = per_pump(problem, affordable_edges_s(problem), deadline)
    if not solved or solved.penalty > (error := PRECISION * max(abs(solved.objective), 1)):
        return None
    return solved.objective - error
