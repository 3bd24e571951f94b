"""The default planner for EPANET models. It can be stopped at any time.

It builds a linear model around one simulated timetable, solves that, simulates the answer and goes
round again. Then it polishes the result. EPANET judges every timetable, and the best is kept.

Read `trials`, `opening` and `search` first; `search` calls the rest in this order:

    Judging      `trials` runs timetables and keeps the best; `opening` makes the first
                 `terms` has the bill and the rules, and `penalties` the price of each breach
                 `spells` keeps least times to run and rest
    Measuring    `calibration` asks EPANET what a combination of pumps does in a step
                 `groups` picks the combinations; `linearise` makes a table of them for each step
    Solving      `model` gives each combination a share of each step, with `charges` and `starts`
    Fine grid    `layout` turns shares into a timetable, by `stagger` where overlaps cost money
                 `rota` shares the starts among identical pumps
                 `timing` moves its switches: `sensitivity` and `overlaps` tell what that would
                 change, and `delays` how far to go
                 `reserves` adds a run that the model would not
    Coarse grid  `lookahead` searches slot by slot instead, with `beam`, `slot` and `cost_to_go`
    Polishing    `anneal` spends the rest of the time on random moves

The other methods for EPANET models share the judging, and most of them the measuring.
"""

from mpcd_models.planners.network.opening import best_schedule, calibrated, opened
from mpcd_models.planners.network.search import Search
from mpcd_models.problem import Deadline, Plan, Problem


def plan(problem: Problem, deadline: Deadline) -> Plan:
    with opened(problem, deadline, counted=True) as (trials, base):
        if base:
            with calibrated(trials, base) as (calibration, groups):
                Search(trials, calibration, groups).run(base)
    return Plan(best_schedule(trials), "milp")
