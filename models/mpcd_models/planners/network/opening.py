"""How every search of a network begins and ends."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from mpcd_models.hydraulics.probe import Probe
from mpcd_models.hydraulics.project import Project, hydraulics_of
from mpcd_models.hydraulics.run import run_own_controls
from mpcd_models.hydraulics.toolkit import HydraulicError
from mpcd_models.planners.network.calibration import Calibration, Memory
from mpcd_models.planners.network.groups import Group, find_groups
from mpcd_models.planners.network.penalties import Penalties
from mpcd_models.planners.network.terms import Terms
from mpcd_models.planners.network.trials import OutOfTime, Trial, Trials
from mpcd_models.problem import Deadline, Problem
from mpcd_models.profile import Floats, Profile
from mpcd_models.schedule import Schedule
from mpcd_models.trajectory import Trajectory

STRENGTH_DRIFT = 0.01
TOKEN_PRICE = 1e-4
"""Per kWh of free energy, too little to outweigh a real charge."""


class _Learned:
    """What one cycle has found out about a site's network, for the next."""

    def __init__(self) -> None:
        self._site: object = None
        self._strengths = np.ones(0)
        self.groups: list[Group] | None = None
        self.memory: Memory = {}

    def recall(self, problem: Problem, terms: Terms) -> None:
        hydraulics, plant = hydraulics_of(problem), problem.plant
        drives = [(s.min_speed, s.start_cost, s.min_run_s, s.min_rest_s) for s in plant.stations]
        limits = dict(hydraulics.min_pressure_m), plant.sources
        site = hydraulics.network.inp, limits, drives, terms.wiring
        strengths = np.array([hydraulics.pump_strength.get(pump, 1.0) for pump in plant.pumps])
        if site != self._site or not problem.past:
            self._site, self._strengths, self.groups, self.memory = site, strengths, None, {}
        elif np.abs(strengths - self._strengths).max() > STRENGTH_DRIFT:
            self._strengths, self.memory = strengths, {}


_learned = _Learned()


@contextmanager
def opened(
    problem: Problem, deadline: Deadline, counted: bool = False
) -> Iterator[tuple[Trials, Trial | None]]:
    """The trials, and the one to start from; None if there is nothing to decide or no time.

    Running out of time ends the block. With `counted`, an iteration limit counts EPANET's solves;
    otherwise it is the caller's to keep.
    """
    if not counted:
        problem = replace(problem, effort=replace(problem.effort, iterations=None))
    if not (prices := problem.prices).values.any():
        # Where power is free, use as little of it as can be.
        token = np.full_like(prices.values, TOKEN_PRICE if Terms(problem).charged else 1)
        problem = replace(problem, prices=Profile(prices.edges_s, token))
    with Project(problem, for_search=True) as search, Project(problem) as proof:
        trials = Trials(search, proof, Penalties(problem, typical_cost=1.0), deadline)
        base = None
        with suppress(OutOfTime):
            base = _first_trial(trials)
        trials.opening = False
        with suppress(OutOfTime):
            yield trials, base if np.isnan(trials.held).any() else None


@contextmanager
def calibrated(trials: Trials, base: Trial) -> Iterator[tuple[Calibration, list[Group]]]:
    """Around `base`, with what the last cycle found out."""
    _learned.recall(trials.problem, trials.penalties.terms)
    with Project(trials.problem, for_search=True) as probe:
        calibration = Calibration(trials, Probe(probe), _learned.memory)
        calibration.follow(base.run)
        _learned.groups = _learned.groups or find_groups(trials, calibration)
        yield calibration, [group.parted(trials.held) for group in _learned.groups]


def best_schedule(trials: Trials) -> Schedule:
    if not trials.best:
        raise HydraulicError("EPANET cannot balance the network under any schedule that was tried")
    return trials.schedule(trials.best.timetable)


def _first_trial(trials: Trials) -> Trial | None:
    """The last plan and then the own controls, or else every pump on. It scales the penalties."""
    problem, pumps = trials.problem, len(trials.problem.plant.pumps)
    timetable: Floats = np.ones(trials.held.shape)
    with suppress(HydraulicError):
        timetable = trials.timetable(run_own_controls(problem)[0])
    if problem.previous:
        known = trials.slots_s[:-1] < problem.previous.duration_s
        timetable[known] = trials.timetable(problem.previous)[known]
    tried = list(filter(None, [trials.attempt(timetable)]))
    if not trials.best or not timetable[:, :pumps].any():
        flat_out = np.hstack([np.ones((len(timetable), pumps)), timetable[:, pumps:]])
        tried += filter(None, [trials.attempt(flat_out)])
    trials.reprice(_scaled_penalties(trials, [trial.run for trial in tried]))
    return min(map(trials.rescored, tried), key=lambda trial: trial.merit, default=None)


def _scaled_penalties(trials: Trials, runs: list[Trajectory]) -> Penalties:
    problem, terms = trials.problem, trials.penalties.terms
    power_kw = [Profile(r.edges_s, r.power_kw).at(trials.middles_s).sum(axis=1) for r in runs]
    # The median, because a run that cuts off a zone can show absurd powers for a while.
    typical_kw = max((np.median(kw[kw > 0]) for kw in power_kw if kw.any()), default=1.0)
    price = np.abs(problem.prices.mean_over(problem.edges_s)).mean()
    cost = float(typical_kw * price * problem.step_hours.sum())
    if terms.charged:
        # A peak that is paid for already is still dear to exceed.
        peaks = typical_kw * max((peak.peak.weight for peak in terms.peaks), default=0)
        cost += max([peaks, *(abs(terms.cost(run)) for run in runs)])
    return Penalties(problem, cost, float(typical_kw))
