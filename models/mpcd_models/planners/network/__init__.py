"""Planning on an EPANET model, which is a linear plant only near one run of it.

So the plant is measured around a run, its plan is run in EPANET, and that is repeated.

    Judging    `trials` runs timetables and keeps the best; `opening` makes the first
               `limits` sorts the charges and rules, and `penalties` prices a run's breaches
               `min_times` keeps the least run and rest times, and `joining` the limit on starts
    One round  `rounds`: `operating_points` say what the `feeders` of each zone could do,
               `surrogate` makes a linear plant of those, and `planners.linear` finds its runs
               `rota` shares the starts among identical pumps
    Receding   `receding` ends at the first plan that its `review` finds safe for some hours
    To the end `own_controls` gives a slow model a valid plan first
               `search` goes on: `timing` moves the switches as far as `delays` says
               `trigger_search` moves `trigger_levels` where the rounds do not suit

The papers' methods share the judging.
"""

from dataclasses import replace

from mpcd_models.planners import linear
from mpcd_models.planners.memory import Memory
from mpcd_models.planners.network.opening import best_schedule, opened, probed
from mpcd_models.planners.network.receding import replan
from mpcd_models.planners.network.search import Search
from mpcd_models.problem import Deadline, Plan, Problem


def plan(problem: Problem, deadline: Deadline, memory: Memory, solve: linear.Solve) -> Plan:
    """Plans a problem that has an EPANET model.

    Args:
        problem: With `effort.stop_early`, the first plan that is safe is returned.
        deadline: Otherwise the search goes on until this, or until the iteration limit.
        memory: Keeps Pyomo models and measurements for the next plan on the same site.
        solve: Finds whole runs on the linear plant of each round.
    """
    if problem.effort.stop_early and (found := replan(problem, deadline, memory, solve)):
        if found.safe or deadline() <= 0:
            return found.plan
        problem = replace(problem, previous=found.plan.schedule)
    with opened(problem, deadline, counted=True) as (trials, base):
        if base:
            with probed(trials, base) as calibration:
                Search(trials, calibration, memory, solve, base).run()
    return Plan(best_schedule(trials), trials.made_by)
