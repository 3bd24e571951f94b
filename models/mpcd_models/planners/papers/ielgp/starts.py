"""Limits and costs on starts, which the paper does not have.

A binary e[t,p] says whether pump p runs at edge t. The pump switches at most once in a step, so a
part-step run either ends an earlier run or begins the next:

    e[t] + e[t+1] - 1 <= x[t] <= e[t] + e[t+1],    start[t] >= e[t+1] - e[t]

Identical pumps pool their starts, and take turns afterwards.
"""

import numpy as np

from mpcd_models.planners.network.trials import Trials
from mpcd_models.planners.papers.ielgp.duties import CombinedPumps
from mpcd_models.planners.papers.ielgp.solving import MixedProgramme
from mpcd_models.profile import Floats, Ints


def add_switching(
    programme: MixedProgramme, trials: Trials, duties: CombinedPumps, u: Ints, timetable: Floats
) -> Ints:
    """Adds the binaries e and returns them. Branching starts from what `timetable` has."""
    problem, pumps = trials.problem, len(trials.problem.plant.pumps)
    before = np.searchsorted(trials.slots_s, problem.edges_s) - 1
    before[0] = 0 if problem.past else -1
    guess = np.zeros((len(before), len(trials.decisions)))
    for kind in duties.kinds:
        guess[:, kind] = np.sort(timetable[before][:, kind] > 0)[:, ::-1]
    e, runs = programme.add_whole("running", guess[:, :pumps], 1), duties.runs[:, :pumps]
    x, after, zeros = (runs.T, u[:, None]), (-1, e[1:]), np.zeros(e[1:].shape)
    programme.require("one_switch", x, (-1, e[:-1]), after, least=-1, most=zeros)
    # Where a pump cannot run for part of a step, x[t] = e[t+1] leaves less to branch on.
    slack = ~((duties.slots == 1)[:, None] | runs[duties.slow].any(axis=0)) * 1.0
    programme.require("whole_step", x, after, least=-slack, most=slack)
    if not problem.past:
        programme.require("repeats", (1, e[0]), (-1, e[-1]), least=0, most=zeros[0])
    return e


def add_starts(
    programme: MixedProgramme,
    trials: Trials,
    kind: list[int],
    own: Ints,
    spare: float,
    breach: float,
) -> None:
    """Counts the starts of one kind of pump, whose columns of e are `own`.

    The kind leaves `spare` of its allowed starts unused, or pays `breach` for each one too many.
    """
    problem, zeros = trials.problem, np.zeros(own.shape)
    programme.require("in_order", (1, own[:, :-1]), (-1, own[:, 1:]), least=zeros[:, 1:])
    # The first row is for second 0, and the others for the steps.
    starts = programme.add("starts", zeros + problem.plant.start_costs[kind[0]])
    programme.require("starts", (1, starts[1:]), (1, own[:-1]), (-1, own[1:]), least=zeros[1:])
    if problem.past:
        programme.require("at_once", (1, own[0]), (-1, starts[0]), most=trials.was_on[kind].sum())
    for limit in trials.penalties.start_limit.constraints([kind], np.r_[0, problem.edges_s[:-1]]):
        (_, steps, weights), excess = limit.terms[0], programme.add("excess", breach * limit.scale)
        most = np.maximum(limit.most - spare, 0)
        programme.require(
            "max_starts", (weights[..., None], starts[steps]), (-1, excess), most=most
        )
