"""How every search of a network begins and ends."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from mpcd_models.billing.water_contract import WaterContract
from mpcd_models.evaluate import evaluate, judge
from mpcd_models.hydraulics.calibration import Calibration
from mpcd_models.hydraulics.probe import Probe
from mpcd_models.hydraulics.project import Project
from mpcd_models.hydraulics.run import run_own_controls
from mpcd_models.hydraulics.toolkit import HydraulicError
from mpcd_models.planners.network.penalties import Penalties, Trial
from mpcd_models.planners.network.trials import Trials
from mpcd_models.problem import Deadline, OutOfTime, Problem
from mpcd_models.profile import Floats, Profile
from mpcd_models.rules.priorities import Feasibility, severity
from mpcd_models.schedule import Schedule
from mpcd_models.trajectory import Trajectory

TOKEN_PRICE = 1e-4
"""The price given to a kWh of free energy. It is too small to outweigh a real charge."""


def priced(problem: Problem) -> Problem:
    """Gives free power a price, so that a plan uses as little of it as it can."""
    if (prices := problem.prices).values.any():
        return problem
    token = np.full_like(prices.values, TOKEN_PRICE if _charged(problem) else 1)
    return replace(problem, prices=Profile(prices.edges_s, token))


@contextmanager
def opened(
    problem: Problem, deadline: Deadline, counted: bool = False
) -> Iterator[tuple[Trials, Trial | None]]:
    """The trials, and the one to start from; None if there is nothing to decide or no time.

    Running out of time ends the block. With `counted`, an iteration limit counts EPANET's solves;
    otherwise it is the caller's to keep.
    """
    problem = priced(problem)
    with Project(problem, for_search=True) as search, Project(problem) as proof:
        trials = Trials(search, proof, Penalties(problem, typical_cost=1.0), deadline, counted)
        base = None
        with suppress(OutOfTime):
            base = _first_trial(trials)
        trials.opening = False
        with suppress(OutOfTime):
            yield trials, base if np.isnan(trials.held).any() else None


@contextmanager
def probed(trials: Trials, base: Trial) -> Iterator[Calibration]:
    """A calibration around the run of `base`, in a model of its own."""
    with Project(trials.problem, for_search=True) as probe:
        calibration = Calibration(trials, trials.penalties.gauges, Probe(probe))
        calibration.follow(base.run)
        yield calibration


def searched(
    problem: Problem, deadline: Deadline, search: Callable[[Trials, Calibration, Trial], None]
) -> Schedule:
    """The best schedule that `search` has tried, however it ends. It gets the first trial."""
    with opened(problem, deadline) as (trials, base):
        if base:
            with probed(trials, base) as calibration, suppress(HydraulicError):
                search(trials, calibration, base)
    return best_schedule(trials)


def best_schedule(trials: Trials) -> Schedule:
    """The best timetable's schedule, or the own controls' if every timetable was less safe."""
    if not trials.best:
        raise HydraulicError("EPANET cannot balance the network under any schedule that was tried")
    if trials.problem.effort.near_miss:
        return trials.schedule(trials.incumbent(trials.best).timetable)
    if (own := trials.own) and severity(own.violations) < (ours := severity(trials.violations)):
        with suppress(HydraulicError):
            if severity(evaluate(trials.problem, own.schedule).violations) < ours:
                trials.made_by = "own controls"
                return own.schedule
    return trials.schedule(trials.best.timetable)


def _charged(problem: Problem) -> bool:
    """Whether anything is charged for besides energy."""
    contracts = problem.rules_of(WaterContract)
    return (
        any(own.limits(problem) for own in problem.meters)
        or bool(contracts)
        or any(source.cost_per_m3 for source in problem.plant.sources)
    )


def own_timetable(trials: Trials) -> Floats:
    """Runs the own controls and returns their timetable; all on, if EPANET cannot run them."""
    with suppress(HydraulicError):
        trials.own = judge(trials.problem, *run_own_controls(trials.problem))
        return trials.timetable(trials.own.schedule)
    return np.ones(trials.held.shape)


def _first_trial(trials: Trials) -> Trial | None:
    """The last plan, the own controls, or else every pump on. It scales the penalties."""
    problem, pumps = trials.problem, len(trials.problem.plant.pumps)
    own, tried = own_timetable(trials), list[Trial]()
    if problem.previous:
        known = trials.slots_s[:-1, None] < problem.previous.duration_s
        tried += filter(
            None, [trials.attempt(np.where(known, trials.timetable(problem.previous), own))]
        )
    if trials.feasibility is Feasibility.UNSAFE:
        tried += filter(None, [trials.attempt(own)])
    if not trials.best or not any(trial.timetable[:, :pumps].any() for trial in tried):
        tried += filter(None, [trials.attempt(np.c_[np.ones((len(own), pumps)), own[:, pumps:]])])
    trials.reprice(scaled_penalties(trials, [trial.run for trial in tried]))
    return min(map(trials.rescored, tried), key=lambda trial: trial.merit, default=None)


def scaled_penalties(trials: Trials, runs: list[Trajectory]) -> Penalties:
    problem, limits, gauges = trials.problem, trials.penalties.limits, trials.penalties.gauges
    power_kw = [Profile(r.edges_s, r.power_kw).at(trials.middles_s).sum(axis=1) for r in runs]
    # The median, because a run that cuts off a zone can show absurd powers for a while.
    typical_kw = max((np.median(kw[kw > 0]) for kw in power_kw if kw.any()), default=1.0)
    price = np.abs(problem.prices.mean_over(problem.edges_s)).mean()
    cost = float(typical_kw * price * problem.step_hours.sum())
    billed = [limit for limit in limits.charges if limit.name != "flow_weight"]
    more = [run.hours @ gauges.source_rate(run) + sum(x.cost(run) for x in billed) for run in runs]
    # A peak that is paid for already is still dear to exceed.
    cost += max([0.0, *map(float, more), *(typical_kw * peak.price for peak in limits.peaks)])
    return Penalties(problem, cost, float(typical_kw))
