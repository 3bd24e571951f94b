"""The default planner. For tables of states it is a MILP that HiGHS solves from a rounded LP.

An EPANET model goes to `network`, and a very large site to `city`. For the rest, in order:

    substeps     shorter steps for a controller's first hours
    choices      each group's states as arrays
    calm         token prices for fewer starts and fuller tanks
    limits       the soft limits, and the price of breaking each
    hinges       every charge and rule on power and flow, in one form
    model        the Pyomo model, from the constraints in `states`, `tanks` and `charges`
    relaxation   its LP, for a bound and for the value of water
    rounding     a beam search for whole states, guided by each tank's `outlook` and by the
                 `tally` of the hinges
    peaks        that search again, at other levels of the peaks

HiGHS then starts from the rounded schedule, unless a controller's plan is near enough already.
"""

from dataclasses import replace
from functools import partial

from mpcd_models.planners import level_control
from mpcd_models.planners.highs import Solver
from mpcd_models.planners.tables.calm import calmed
from mpcd_models.planners.tables.choices import choices, to_schedule
from mpcd_models.planners.tables.hinges import hinges
from mpcd_models.planners.tables.limits import limits
from mpcd_models.planners.tables.model import build, get_states, set_states
from mpcd_models.planners.tables.peaks import best_levels
from mpcd_models.planners.tables.relaxation import relax
from mpcd_models.planners.tables.rounding import round_to_states
from mpcd_models.problem import Deadline, Plan, Problem

GAP = 0.005
CLOSED_LOOP_GAP = 0.025
"""Only the first step of such a plan is used, and the forecast's error outweighs the rest."""
SOLVER_SHARE, SOLVER_RESERVE_S = 0.9, 0.2
"""HiGHS looks at the time only now and then."""


def plan(problem: Problem, deadline: Deadline) -> Plan:
    groups = calmed(problem, choices(problem))
    soft = limits(problem, groups)
    bends = hinges(problem, groups, soft)
    solver = Solver(build(problem, groups, soft, bends))
    relaxation = relax(problem, groups, solver, deadline())
    if relaxation is None:
        return level_control.plan(problem)
    if problem.effort.fine_s:
        # Water beyond the end target will be used. If it counted for nothing, each plan would
        # start a pump for some minutes just to hit that target.
        soft = replace(soft, end_credit=relaxation.end_value)
    at_levels = partial(round_to_states, problem, groups, soft, bends, relaxation, deadline)
    rounded = best_levels(problem, bends, relaxation, at_levels, deadline)
    states, objective = rounded.states, rounded.objective

    scale, bound = abs(relaxation.cost) or 1.0, relaxation.bound
    gap = scale * (CLOSED_LOOP_GAP if problem.past else GAP)
    # In closed loop the relaxation has mostly proved enough already. HiGHS would spend the whole
    # time limit on the part of the gap that comes of whole pumps under a peak.
    whole_pumps = max(float((rounded.peaks_kw - relaxation.peak_kw) @ bends.peak_prices), 0)
    near = gap and objective - whole_pumps - bound <= gap
    # With one tank and nothing that spans steps, the outlook has left nothing for HiGHS to find.
    spanning = bends.rows or problem.rules.max_starts is not None or any(g.timed for g in groups)
    exact = len(problem.plant.tanks) == 1 and not spanning
    if not (problem.past and (near or exact)):
        set_states(solver.model, states)
        seconds = deadline() * SOLVER_SHARE - SOLVER_RESERVE_S
        solution = solver.solve(seconds, gap=gap, warm=True, nodes=problem.effort.iterations)
        if solution is not None:
            states, objective = get_states(solver.model, *states.shape), solution.objective
            bound = max(bound, solution.bound or bound)
    return Plan(to_schedule(problem, groups, states), "milp", max(objective - bound, 0) / scale)
