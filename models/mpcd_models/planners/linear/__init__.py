"""The planner. Tables of states and EPANET models both come to it as a linear plant.

horizon      the slots, and the limits that hold in them
plant        the linear plant, which `tables` and `network` make
penalties    the one scale of what starts and breaches cost
targets      the volumes to aim for, with a controller's hedge against lasting errors
model        the Pyomo model, whose relaxation gives a bound and the value of water
diving       fixes the peaks of a very large plant in that relaxation
rounding     one group after another takes its task from the `draft`, and gets `whole_runs`,
             within the best `peaks` and at the price of `switching`
objective    what the result comes to, and which groups are at fault
integer      HiGHS solves the MILP from that schedule, unless it is good enough
"""

from collections.abc import Callable
from typing import NamedTuple

from mpcd_models.formulation.kept import KeptModels
from mpcd_models.planners.linear.diving import at_whole_peaks
from mpcd_models.planners.linear.integer import solved_from
from mpcd_models.planners.linear.model import PlantModel, Relaxation, affordable, step_edges
from mpcd_models.planners.linear.rounding import Rounded, improved, rounded
from mpcd_models.planners.linear.targets import LinearProblem
from mpcd_models.problem import Deadline, OutOfTime
from mpcd_models.profile import Floats, Ints

ROUNDED, MILP = "rounded LP", "milp"
"""What the journal and the status page call a plan, by the stage that made it."""
GOOD_ENOUGH = 0.005
"""The gap at which HiGHS stops, as a share of the cost."""


class Solution(NamedTuple):
    states: list[Ints]
    """By group and slot."""
    volume_m3: Floats
    """[slot, tank], at the slot's end."""
    label: str
    gap: float
    """How far the cost and penalties are above the bound, as a share of the cost."""

    @classmethod
    def of(cls, linear: LinearProblem, best: Rounded, label: str, bound: float) -> "Solution":
        size = max(abs(best.score.cost), linear.penalties.usual_start)
        return cls(best.states, best.volume_m3, label, max(best.score.objective - bound, 0) / size)


Solve = Callable[[LinearProblem, KeptModels, Deadline], Solution]
"""A search over a linear plant. It raises `OutOfTime` if it has no plan by the deadline."""


def relaxed(linear: LinearProblem, models: KeptModels, deadline: Deadline) -> Relaxation:
    """Solve the LP, in which pumps may run in part. Raises `OutOfTime`."""
    edges, merged = step_edges(linear.plant, linear.horizon)
    if merged and not affordable(linear.plant, len(edges), deadline()):
        raise OutOfTime
    if merged and linear.horizon.peaks and linear.plant.exact:
        return at_whole_peaks(linear, edges, deadline)
    model = PlantModel(linear, edges)
    # Over long steps a pump seems to need hardly any starts.
    if not (
        solved := models.solve((model if merged else model.count_starts()).programme, deadline)
    ):
        raise OutOfTime
    return model.relaxation(solved)


def solve(linear: LinearProblem, models: KeptModels, deadline: Deadline) -> Solution:
    """Solve the LP, round it to whole runs, and give those to HiGHS if they are not good enough.

    A plan that will soon be replaced, or that EPANET has yet to correct, is good enough if it keeps
    the limits that the LP keeps. Any other plan must also be near the optimum.
    """
    relaxation, problem = relaxed(linear, models, deadline), linear.horizon.problem
    best = rounded(linear, relaxation, deadline)
    if final := linear.plant.exact and not problem.effort.stop_early:
        best = improved(linear, relaxation, best, deadline)
    found = Solution.of(linear, best, ROUNDED, relaxation.bound)
    mendable = linear.plant.exact and best.score.breaks and not relaxation.breaks_limits
    if not (found.gap > GOOD_ENOUGH if final else mendable):
        return found
    gap = GOOD_ENOUGH * abs(best.score.cost)
    better, bound = solved_from(linear, relaxation, best, deadline, gap)
    return Solution.of(linear, better, ROUNDED if better is best else MILP, bound)
