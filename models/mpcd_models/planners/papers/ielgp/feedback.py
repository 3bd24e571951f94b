"""The paper's steps 1 to 17: solve, simulate, and feed the flows back until they agree."""

import logging
from contextlib import suppress

import numpy as np

from mpcd_models.hydraulics.calibration import Calibration
from mpcd_models.hydraulics.toolkit import HydraulicError
from mpcd_models.planners.network.feeders import find_kinds, parted
from mpcd_models.planners.network.penalties import Trial
from mpcd_models.planners.network.trials import Trials
from mpcd_models.planners.papers.ielgp.damping import Damping
from mpcd_models.planners.papers.ielgp.duties import CombinedPumps
from mpcd_models.planners.papers.ielgp.flows import DutyFlows, Survey
from mpcd_models.planners.papers.ielgp.programme import GoalProgramme
from mpcd_models.profile import Floats, Profile

log = logging.getLogger(__name__)

TOLERANCE = 0.01
MOST_ITERATIONS = 40
PATIENCE = 0.25
"""Share of the time left that one programme may spend on branching."""
STUCK = 4
"""So many agreeing runs in a row end the iteration even though they break a limit."""


def iterate(trials: Trials, calibration: Calibration, trial: Trial) -> None:
    """Its result is the best that `trials` has proved when it returns or runs out of time."""
    kinds = parted(find_kinds(trials, calibration.probe, trial.run), trials.held)
    duties, iterations = CombinedPumps(trials, kinds), trials.problem.effort.iterations
    survey = Survey(trials, calibration, duties)
    patience, stuck, misled = 1 if iterations else PATIENCE, 0, False
    flows = survey.measure(trial)
    damping, ideal_cost = Damping(trials, duties, flows), _ideal_cost(trials, duties, flows)
    choice = GoalProgramme(trials, duties, trial, flows, damping).cheapest(ideal_cost, patience)
    if not choice:
        return
    target = float((ideal_cost * choice.shares).sum())
    for i in range(iterations or MOST_ITERATIONS):
        if i:
            damping.learn(trial, flows := survey.measure(trial))
        # A controller's last plan is a better beginning than the schedule that set the target.
        if i or trials.problem.previous:
            choice = GoalProgramme(trials, duties, trial, flows, damping).nearest_goals(
                target, patience
            )
        if not choice or not (tried := trials.attempt(duties.timetable(choice, flows.speeds))):
            return
        # The search runs on deepened tanks, whose tops EPANET does not always treat alike.
        if misled := misled or _disproved(trials, tried):
            tried = _true_run(trials, tried)
        error = _flow_error(trials, duties, trial, tried)
        log.debug("iteration %d: %s, flows off by %.1f%%", i + 1, tried, 100 * error)
        # The schedule that set the target has not met the goal for flows yet.
        agrees = error < TOLERANCE and i > 0
        stuck = (stuck + 1) * (agrees and damping.settling)
        if (agrees and tried.valid) or stuck >= STUCK:
            return
        trial = tried


def _disproved(trials: Trials, trial: Trial) -> bool:
    """Whether it would be the best, had its true run not broken a limit."""
    beaten = trials.best and trials.feasible and trials.best.merit <= trial.merit
    return trial.valid and not beaten


def _true_run(trials: Trials, trial: Trial) -> Trial:
    with suppress(HydraulicError):
        run = trials.run(trials.proof, trials.schedule(trial.timetable))
        return trials.penalties.scored(trial.timetable, run)
    return trial


def _ideal_cost(trials: Trials, duties: CombinedPumps, flows: DutyFlows) -> Floats:
    """[step, duty], as if each kind of pump always worked at its best point.

    A model of constant efficiency has no best efficiency point, so this takes the least energy for
    a m3 that the kind shows in any step.
    """
    problem = trials.problem
    prices = problem.prices.mean_over(problem.edges_s) * problem.step_hours[:, None]
    cost = flows.cost.copy()
    for i, kind in duties.pump_kinds.items():
        own = duties.kind == i
        flow_m3h, kw = flows.flow_m3h[:, own], flows.power_kw[:, own]
        if (working := (flow_m3h > 0) & (kw > 0)).any():
            best_kwh_m3 = (kw[working] / flow_m3h[working]).min()
            cost[:, own] -= working * (kw - best_kwh_m3 * flow_m3h) * prices[:, kind[:1]]
    return cost


def _flow_error(trials: Trials, duties: CombinedPumps, before: Trial, after: Trial) -> float:
    """Steps 9 and 12: the greatest change in the flow of a running pump in a step, as a share.

    A pump that runs in a step for the first time counts as wholly off.
    """
    problem, pumps = trials.problem, duties.pump_kinds.values()

    def flow_m3h(trial: Trial) -> Floats:
        run = trial.run
        mean_m3h, share = (
            Profile(run.edges_s, values).mean_over(problem.edges_s)
            for values in (run.flow_m3h * run.running, 1.0 * run.running)
        )
        each = [mean_m3h[:, k].sum(axis=1) / share[:, k].sum(axis=1).clip(1e-9) for k in pumps]
        return np.array(each)

    old_m3h, new_m3h = flow_m3h(before), flow_m3h(after)
    running = new_m3h > 0
    return float((np.abs(new_m3h - old_m3h)[running] / new_m3h[running]).max(initial=0))
