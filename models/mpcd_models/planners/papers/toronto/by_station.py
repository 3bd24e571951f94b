"""The paper's problem 1: the LP chooses only each station's flow, and pumps join in merit order."""

from functools import partial

import numpy as np

from mpcd_models.planners.memory import Memory
from mpcd_models.planners.papers.toronto import finely, rounded_lp
from mpcd_models.planners.tables import planning
from mpcd_models.planners.tables.states import StateTable, by_station
from mpcd_models.problem import Deadline, Plan, Problem


def objection(problem: Problem) -> str | None:
    return "needs tables of states, not an EPANET model" if problem.hydraulics else None


def plan(problem: Problem, deadline: Deadline, memory: Memory | None = None) -> Plan:
    models, solve = (memory or Memory()).models, partial(rounded_lp, "lp-stations")
    return planning.plan(
        finely(problem), deadline, models, solve, partial(by_station, fewer=_in_merit_order)
    )


def _in_merit_order(table: StateTable) -> StateTable:
    """From the least flow up, by the state that takes least energy for each m3 more.

    This is the auction of the paper's equations 31 to 33, among the states that each hold allows.
    """
    kept = set()
    for bids, m3h, kw in table.duties:
        kept.add(s := int(bids[np.lexsort((kw[bids], m3h[bids]))[0]]))
        while len(bids := bids[m3h[bids] > m3h[s]]):
            kwh_per_m3 = ((kw[bids] - kw[s]) / (m3h[bids] - m3h[s])).round(9)
            kept.add(s := int(bids[np.lexsort((m3h[bids], kwh_per_m3))[0]]))
    return table.only(kept)
