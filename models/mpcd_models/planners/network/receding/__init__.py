"""A controller's plan on an EPANET model: whole runs, found again each cycle in a second or less.

    standby            the running plan, or level control, is run in EPANET
    operating_points   say what else the `feeders` of each zone could do
    surrogate          joins the two, over the slots of the `horizon`
    water_value        an LP prices the water in each tank
    whole_runs         dynamic programming plans one zone at a time, and pays for `switching`

EPANET runs the result. Where that is not as predicted, the search is made again around it.
"""

import logging
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from itertools import count
from typing import NamedTuple

import numpy as np

from mpcd_models.hydraulics.calibration import Calibration
from mpcd_models.hydraulics.groups import find_groups
from mpcd_models.hydraulics.influence import influence
from mpcd_models.hydraulics.probe import Probe
from mpcd_models.hydraulics.project import Project
from mpcd_models.hydraulics.run import run_schedule
from mpcd_models.hydraulics.timetable import Simulated
from mpcd_models.hydraulics.toolkit import HydraulicError
from mpcd_models.planners.network.limits import NetworkLimits
from mpcd_models.planners.network.opening import priced, scaled_penalties, warm_notes
from mpcd_models.planners.network.penalties import Penalties
from mpcd_models.planners.network.receding import standby
from mpcd_models.planners.network.receding.feeders import feeders_of
from mpcd_models.planners.network.receding.horizon import LIMIT, Horizon
from mpcd_models.planners.network.receding.operating_points import OperatingPoints
from mpcd_models.planners.network.receding.surrogate import Surrogate
from mpcd_models.planners.network.receding.water_value import water_values
from mpcd_models.planners.network.receding.whole_runs import SoFar, WholeRuns
from mpcd_models.planners.network.rota import staffed
from mpcd_models.planners.network.trials import OutOfTime, Trials
from mpcd_models.planners.settings import RecedingSettings
from mpcd_models.problem import Deadline, Problem
from mpcd_models.profile import Floats
from mpcd_models.schedule import Schedule

log = logging.getLogger(__name__)


class Replanned(NamedTuple):
    schedule: Schedule
    safe: bool
    """For the first hours, as far as the pumps can make it so."""


def suits(problem: Problem) -> bool:
    """A peak charge, or a limit on a sum over time, ties all zones and hours together."""
    if not (problem.effort.stop_early and problem.past):
        return False
    limits = NetworkLimits(problem)
    return not (limits.peaks or limits.sums)


def replan(problem: Problem, deadline: Deadline) -> Replanned | None:
    """None where EPANET can run none of the timetables."""
    problem = priced(problem)
    with ExitStack() as stack, suppress(HydraulicError):
        project = stack.enter_context(Project(problem, for_search=True))
        trials = Trials(project, project, Penalties(problem, 1.0), deadline, counted=False)
        probe = cache(lambda: Probe(stack.enter_context(Project(problem, for_search=True))))
        return _Replanning(trials, probe).run()
    return None


class _Replanning:
    def __init__(self, trials: Trials, probe: Callable[[], Probe]) -> None:
        self._trials, self._probe, self._notes = trials, probe, warm_notes(trials)
        problem = trials.problem
        if "influence" not in self._notes:
            self._notes["influence"] = influence(problem)
        self._tried: list[Simulated] = []
        if problem.previous:
            self._try(standby.continued(trials, problem.previous))
        else:
            self._try_standbys()
        trials.reprice(scaled_penalties(trials, [self._tried[-1].run]))
        run, gauges = self._tried[-1].run, trials.penalties.gauges
        cost = run.hours @ gauges.cost_rate(run, gauges.prices_over(run.edges_s))
        self._horizon = Horizon(trials, self._notes["influence"], float(cost))

    def _try(self, timetable: Floats) -> Simulated:
        trials = self._trials
        trials.conform(timetable)
        run = run_schedule(trials.proof, trials.schedule(timetable), trials.check_time)
        self._tried.append(Simulated(timetable, run))
        return self._tried[-1]

    def _try_standbys(self) -> None:
        """However little time is left."""
        self._trials.opening = True
        own = self._try(standby.own_controls(self._trials)).timetable
        self._try(standby.kept_full(self._trials, self._notes["influence"], own))

    def run(self) -> Replanned:
        trials, horizon, best = self._trials, self._horizon, None
        trials.opening = False
        with suppress(OutOfTime):
            best = self._search(min(self._tried, key=horizon.merit))
        if best:
            return Replanned(trials.schedule(best.timetable), safe=True)
        best = min(self._tried, key=horizon.merit)
        if trials.problem.previous and (best is self._tried[0] or not self._safe(best)):
            self._try_standbys()
            best = min(self._tried, key=horizon.merit)
        return Replanned(trials.schedule(best.timetable), self._safe(best))

    def _search(self, base: Simulated) -> Simulated | None:
        """The first plan that EPANET bears out."""
        trials, notes, horizon = self._trials, self._notes, self._horizon
        trials.check_time()
        if not notes["groups"]:
            calibration = Calibration(trials, trials.penalties.gauges, self._probe(), {})
            calibration.follow(base.run)
            notes["groups"] = find_groups(calibration)
        groups = [group.parted(trials.held) for group in notes["groups"]]
        feeders = feeders_of(trials.problem.plant, groups, notes["influence"])
        if notes.get("feeders") != feeders:
            notes.update(feeders=feeders, points=[])
        points = OperatingPoints(trials, trials.penalties.gauges, notes["feeders"], notes["points"])
        for _ in range(RecedingSettings.rounds):
            by_step = points.for_steps(base, self._probe, self._allowance())
            model = Surrogate(
                trials, horizon, base, notes["feeders"], points, by_step, notes["influence"]
            )
            timetable, predicted_m3 = self._whole_runs(model)
            base = self._try(staffed(trials, groups, timetable))
            if self._as_predicted(base, predicted_m3):
                return base
        return None

    def _allowance(self) -> Callable[[], bool]:
        """Whether one more operating point may be measured."""
        first, later = RecedingSettings.new_points
        most = max(first - len(self._notes["points"]), later)
        asked, until_s = count(), self._trials.seconds_left() / 2
        return lambda: next(asked) < most and self._trials.seconds_left() > until_s

    def _whole_runs(self, model: Surrogate) -> tuple[Floats, Floats]:
        """A timetable, and the volumes [slot, tank] that it should give."""
        trials, horizon = self._trials, self._horizon
        if (value := water_values(model, trials.seconds_left)) is None:
            raise OutOfTime
        slots = np.searchsorted(horizon.edges_s, trials.slots_s[:-1], "right") - 1
        timetable, so_far = (
            np.zeros(trials.held.shape),
            SoFar(model.inflow_m3h, model.headroom, model.readings),
        )
        predicted_m3 = model.volume_m3[1:].copy()
        for own in model.effects:
            search = WholeRuns(trials, model, own, so_far, value).search
            states, predicted_m3[:, own.feeders.tanks] = search()
            so_far = so_far.after(own, states)
            timetable[:, own.feeders.group.decisions] = own.feeders.settings[states[slots]]
        return timetable, predicted_m3

    def _safe(self, trial: Simulated) -> bool:
        """For the first hours. A tank that is outside a limit already must only get no further."""
        horizon = self._horizon
        soon = horizon.edges_s[:-1] < RecedingSettings.soon_s
        outside_m3 = horizon.outside_m3(trial.run.volume_at(horizon.edges_s[1:]))[:, LIMIT]
        return not ((outside_m3 > outside_m3[0])[soon].any() or horizon.has_faults_soon(trial))

    def _as_predicted(self, trial: Simulated, predicted_m3: Floats) -> bool:
        horizon, problem = self._horizon, self._trials.problem
        soon = horizon.edges_s[:-1] < RecedingSettings.soon_s
        true_m3 = trial.run.volume_at(horizon.edges_s[1:])
        worse_m3 = (horizon.outside_m3(true_m3) - horizon.outside_m3(predicted_m3))[soon].max(
            axis=(0, 1)
        )
        allowed_m3 = np.maximum(problem.margin_m3 / 2, problem.plant.band_m3 / 100)
        log.debug(
            "%.2f s left, %s m3 worse than predicted", self._trials.seconds_left(), worse_m3.round()
        )
        return bool((worse_m3 <= allowed_m3).all()) and not horizon.has_faults_soon(trial)
