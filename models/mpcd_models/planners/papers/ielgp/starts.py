"""Limits and costs on starts, which the paper does not have.

A binary e[t,p] says whether pump p runs at edge t. The pump switches at most once in a step, so a
part-step run either ends an earlier run or begins the next:

    e[t] + e[t+1] - 1 <= x[t] <= e[t] + e[t+1],    start[t] >= e[t+1] - e[t]

Identical pumps pool their starts, and take turns afterwards.
"""

from dataclasses import replace

import numpy as np

from mpcd_models.planners.network.trials import Trials
from mpcd_models.planners.papers.ielgp.duties import CombinedPumps
from mpcd_models.planners.papers.ielgp.solving import MixedMatrix
from mpcd_models.profile import Floats, Ints


def add_switching(
    matrix: MixedMatrix, trials: Trials, duties: CombinedPumps, u: Ints, timetable: Floats
) -> Ints:
    """Returns e. The search starts from what `timetable` has."""
    problem, pumps = trials.problem, len(trials.problem.plant.pumps)
    before = np.searchsorted(trials.slots_s, problem.edges_s) - 1
    before[0] = 0 if problem.past else -1
    guess = np.zeros((len(before), len(trials.decisions)))
    for kind in duties.kinds:
        guess[:, kind] = np.sort(timetable[before][:, kind] > 0)[:, ::-1]
    e, runs = matrix.whole_columns(guess[:, :pumps], 1), duties.runs[:, :pumps]
    within = matrix.rows(np.full(e[1:].shape, -1), 0)
    matrix.add(within[:, None], u[:, :, None], runs)
    matrix.add(within, [e[:-1], e[1:]], -1)
    # Where a pump cannot run for part of a step, x[t] = e[t+1] leaves less to branch on.
    slack = ~((duties.slots == 1)[:, None] | runs[duties.slow].any(axis=0)) * 1.0
    same = matrix.rows(-slack, slack)
    matrix.add(same[:, None], u[:, :, None], runs)
    matrix.add(same, e[1:], -1)
    if not problem.past:
        matrix.add(matrix.rows(np.zeros(pumps), 0), e[[0, -1]], [[1], [-1]])
    return e


def add_starts(
    matrix: MixedMatrix, trials: Trials, kind: list[int], e: Ints, spare: float, breach: float
) -> None:
    """For one kind of pump, which leaves `spare` of its starts unused or pays `breach` for each."""
    problem, own = trials.problem, e[:, kind]
    ordered = matrix.rows(np.zeros(own[:, 1:].shape), 1)
    matrix.add(ordered, own[:, :-1], 1)
    matrix.add(ordered, own[:, 1:], -1)

    # The first row is for second 0, and the others for the steps.
    starts = matrix.columns(np.full(own.shape, trials.problem.plant.start_costs[kind[0]]))
    counted = matrix.rows(np.zeros(own[1:].shape), np.inf)
    matrix.add(counted, [starts[1:], own[:-1]], 1)
    matrix.add(counted, own[1:], -1)
    if problem.past:
        at_once = matrix.rows(-np.inf, trials.was_on[kind].sum())
        matrix.add(at_once, [own[0], starts[0]], [[1], [-1]])

    seconds = np.r_[0, problem.edges_s[:-1]]
    for limit in trials.penalties.start_limit.constraints([kind], seconds):
        fewer = replace(limit, most=np.maximum(limit.most - spare, 0))
        matrix.add_constraint(fewer, breach, lambda _: (starts, np.ones(len(kind))))
