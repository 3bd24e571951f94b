"""One round: a linear plant around a run of the model, and the timetable of its whole runs."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count

import numpy as np

from mpcd_models.formulation.kept import KeptModels
from mpcd_models.hydraulics.influence import Influence, influence
from mpcd_models.hydraulics.probe import Probe
from mpcd_models.hydraulics.project import hydraulics_of
from mpcd_models.hydraulics.timetable import Simulated
from mpcd_models.planners import linear
from mpcd_models.planners.linear.horizon import Horizon
from mpcd_models.planners.linear.penalties import MOVE, Penalties
from mpcd_models.planners.linear.targets import LinearProblem
from mpcd_models.planners.memory import Memory
from mpcd_models.planners.network.feeders import Feeders, Kind, feeders_of, find_kinds, parted
from mpcd_models.planners.network.operating_points import OperatingPoint, OperatingPoints
from mpcd_models.planners.network.rota import staffed
from mpcd_models.planners.network.surrogate import Surrogate
from mpcd_models.planners.network.trials import SOLVES_PER_ITERATION, Trials
from mpcd_models.profile import DAY_S, Floats, Ints
from mpcd_models.trajectory import Trajectory

FIRST_POINTS, LATER_POINTS = 16, 2
"""The most operating points that a controller measures in one round, at first and later."""
MEASURING = 0.06
"""The share of the time left for operating points, in each round of a plan run to its end."""


@dataclass
class Measurements:
    """What is known of one site's model, for as long as the site stays the same."""

    site: object
    influence: Influence
    kinds: list[Kind] = field(default_factory=list)
    feeders: list[Feeders] = field(default_factory=list)
    points: list[OperatingPoint] = field(default_factory=list)


def measurements(trials: Trials, memory: Memory) -> Measurements:
    problem, hydraulics, plant = trials.problem, hydraulics_of(trials.problem), trials.problem.plant
    pumps = [
        (s.min_speed, s.start_cost, s.min_run_s, s.min_rest_s, s.change_limits)
        for s in plant.stations
    ]
    limits = dict(hydraulics.min_pressure_m), plant.sources, problem.rules
    network, gauged = hydraulics.network, trials.penalties.gauges.quantities
    site = network.inp, network.tanks, limits, pumps, gauged
    if not memory.network or memory.network.site != site:
        memory.network = Measurements(site, influence(problem))
    return memory.network


class Rounds:
    def __init__(
        self, trials: Trials, probe: Callable[[], Probe], memory: Memory, first: Trajectory
    ) -> None:
        """`probe` opens a model to measure in. The `first` run scales the penalties."""
        self._trials, self._probe, self._memory, self._first = trials, probe, memory, first
        self._known = measurements(trials, memory)
        penalties = trials.penalties
        top_m3 = np.array([tank.max_m3 for tank in hydraulics_of(trials.problem).network.tanks])
        volumes, own = penalties.volume_limits(top_m3), penalties.limits
        # A tank that may rest full has no top.
        kept = (x for x in volumes if x.name != "tank_high" or x.bound < top_m3[x.tank])
        self.horizon = Horizon(trials.problem, [*own.rates, *own.peaks, *own.sums, *kept])
        # A run that hardly pumps says nothing of what a day costs.
        cost = max(abs(penalties.gauges.billed(first)), penalties.typical_cost / 5)
        day_cost = cost * DAY_S / trials.problem.duration_s
        self.penalties = Penalties(self.horizon, day_cost, _kwh_per_m3(self._known.influence))

    @cached_property
    def feeders(self) -> list[Feeders]:
        trials, known = self._trials, self._known
        known.kinds = known.kinds or find_kinds(trials, self._probe(), self._first)
        kinds, gauged = parted(known.kinds, trials.held), trials.penalties.gauges.quantities
        feeders = feeders_of(trials.problem.plant, kinds, known.influence, gauged)
        if feeders != known.feeders:
            known.feeders, known.points = feeders, []
        return known.feeders

    def posed(
        self, base: Simulated, move: float = MOVE, thrift: float = 1, tilt: Floats | float = 1
    ) -> LinearProblem:
        """The linear problem around a run. Raises `OutOfTime`.

        Args:
            base: The run around which the plant is measured.
            move: The price of departing from `base` for an hour, in starts.
            thrift: Multiplies the worth of a start that is left unused under a limit.
            tilt: Multiplies each slot's prices.
        """
        trials, horizon, gauges = self._trials, self.horizon, self._trials.penalties.gauges
        # Under an iteration limit, a round counts as one iteration or more.
        trials.check_time(max(len(horizon.hours), SOLVES_PER_ITERATION))
        points = OperatingPoints(trials, gauges, self.feeders, self._known.points)
        by_step = points.for_steps(base, self._probe, self._allowance())
        surrogate = Surrogate(trials, gauges, horizon, base, points, by_step, tilt)
        penalties = copy(self.penalties)
        penalties.move, penalties.unspent = move * penalties.usual_start, thrift * penalties.unspent
        return LinearProblem.of(surrogate.linear_plant(self._known.influence), horizon, penalties)

    def solved(self, posed: LinearProblem, solve: linear.Solve) -> tuple[Floats, linear.Solution]:
        """The linear planner's solution, and its timetable. Raises `OutOfTime`."""
        # Far from the last round's run, most of the model is new, and is quicker built anew.
        models = self._memory.models if self.horizon.recedes else KeptModels()
        solution = solve(posed, models, self._trials.solver_s)
        return self.timetable(solution.states), solution

    def timetable(self, states: list[Ints]) -> Floats:
        """From the state of each zone's feeders in each slot of the horizon."""
        trials = self._trials
        slots = np.searchsorted(self.horizon.edges_s, trials.slots_s[:-1], "right") - 1
        timetable = np.zeros(trials.held.shape)
        for feeders, own in zip(self.feeders, states, strict=True):
            timetable[:, feeders.decisions] = feeders.settings[own[slots]]
        return staffed(trials, [kind for f in self.feeders for kind in f.kinds], timetable)

    def _allowance(self) -> Callable[[], bool]:
        """Whether one more operating point may be measured."""
        most, seconds_left = np.inf, self._trials.seconds_left
        asked, until_s = count(), seconds_left() * (1 - MEASURING)
        if self.horizon.recedes:
            most = max(FIRST_POINTS - len(self._known.points), LATER_POINTS)
            until_s = seconds_left() / 2
        return lambda: next(asked) < most and seconds_left() > until_s


def _kwh_per_m3(influence: Influence) -> float:
    """The energy for a m3 into the dearest tank by its best pump, doubled for earlier lifts."""
    pumping = (influence.inflow_m3h > 0) & (influence.power_kw[:, None] > 0)
    each = np.where(pumping, influence.power_kw[:, None] / influence.inflow_m3h.clip(1e-6), np.inf)
    best = each.min(axis=0)
    return 2 * float(best[np.isfinite(best)].max(initial=0))
