"""Planning for a whole city, after Błaszczyk et al. 2012.

An LP says what share of each step every pump runs, and those shares are made into whole runs.
`stages` has the order of work:

    pumping    solves the LP of `programme`, per pump or per station, and gives the bound
    peaks      chooses peaks that whole pumps can keep, re-solving one `vicinity` at a time
    layout     gives one group after another its runs in a `draft`: `tasks` prices the group's
               options, and `runs` finds the cheapest, or `corridor` quick ones
    first_day  cuts out the beginning, for a detailed planner

All of them share `duties` (the states of the pumps), `steps` (time) and `limits`.
"""

from mpcd_models.planners.settings import CitySettings
from mpcd_models.problem import Deadline, Plan, Planner, Problem


def suits(problem: Problem) -> bool:
    """Whether the problem is too large to be left to the table MILP alone."""
    groups = len(problem.plant.groups)
    large = (
        groups >= CitySettings.fewest_groups
        and groups * len(problem.step_hours) >= CitySettings.fewest_choices
    )
    return large and not problem.hydraulics


def objection(problem: Problem) -> str | None:
    return "needs tables of states, not an EPANET model" if problem.hydraulics else None


def plan(problem: Problem, deadline: Deadline, detailed: Planner | None = None) -> Plan:
    """From the LP per pump. `detailed` plans the first day anew, towards the LP's levels."""
    from mpcd_models.planners.city import stages  # other sites need no SciPy

    return stages.by_pump(problem, deadline, detailed)


def bound(problem: Problem, seconds: float) -> float | None:
    """No schedule that keeps every limit costs less. None where that is not proved in time."""
    from mpcd_models.planners.city import pumping

    return pumping.bound(problem, lambda: seconds)
