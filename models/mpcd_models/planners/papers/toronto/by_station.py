"""The paper's problem 1: the LP chooses only each station's flow, and pumps join in merit order."""

from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np

from mpcd_models.planners import tables
from mpcd_models.planners.memory import Memory
from mpcd_models.planners.papers.toronto import rounded_lp
from mpcd_models.planners.tables.states import StateTable
from mpcd_models.problem import Deadline, Plan, Problem


def objection(problem: Problem) -> str | None:
    return "needs tables of states, not an EPANET model" if problem.hydraulics else None


def plan(problem: Problem, deadline: Deadline, memory: Memory | None = None) -> Plan:
    models, solve = (memory or Memory()).models, partial(rounded_lp, "lp-stations")
    return tables.plan(problem, deadline, models, solve, _stations)


def _stations(own: list[StateTable]) -> list[StateTable]:
    stations = []
    for _, (first, *others) in groupby(own, lambda table: table.station):
        for other in others:
            first = _in_merit_order(first.joined(other))
        stations.append(_in_merit_order(first))
    return stations


def _in_merit_order(table: StateTable) -> StateTable:
    """From the least flow up, by the state that takes least energy for each m3 more.

    This is the auction of the paper's equations 31 to 33, among the states that each hold allows.
    """
    m3h, kw = table.flow_m3h.sum(axis=1), table.power_kw.sum(axis=1)
    kept = {table.state_before or 0}
    for allowed in np.unique(table.allowed, axis=0):
        bids = np.flatnonzero(allowed)
        kept.add(s := int(bids[np.lexsort((kw[bids], m3h[bids]))[0]]))
        while len(bids := bids[m3h[bids] > m3h[s]]):
            kwh_per_m3 = ((kw[bids] - kw[s]) / (m3h[bids] - m3h[s])).round(9)
            kept.add(s := int(bids[np.lexsort((m3h[bids], kwh_per_m3))[0]]))
    states = sorted(kept)
    by_state = ("settings", "tank_m3h", "flow_m3h", "power_kw", "source_m3h")
    return replace(
        table,
        **{name: getattr(table, name)[states] for name in by_state},
        cost=table.cost[:, states],
        allowed=table.allowed[:, states],
        state_before=table.state_before and states.index(table.state_before),
    )
