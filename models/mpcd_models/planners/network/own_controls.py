"""A valid plan from the own controls, for a model so slow that a search may not finish.

The own controls switch at any second. Rounded to the grid they miss their own levels by a little,
and in a model whose results jump they can miss them by much.
"""

import numpy as np

from mpcd_models.hydraulics.calibration import Calibration
from mpcd_models.planners.network.delays import best_delays
from mpcd_models.planners.network.penalties import Trial
from mpcd_models.planners.network.timing import Timing
from mpcd_models.planners.network.trials import Trials
from mpcd_models.planners.network.trigger_search import TriggerSearch
from mpcd_models.profile import HOUR_S, Profile
from mpcd_models.rules.priorities import Priority

SHARE = 0.15
"""The share of the time limit for making a plan valid. While the best plan is less safe than the
own controls, each improvement extends that to half of the time left."""
TURN = 5
"""So many sets of trigger levels are tried in a row, and then so many retimings."""
END_SPARES = 0.001, 0.002, 0.004
"""Switches in the last step aim so much of each band above the end targets, one after another."""


def make_valid(
    trials: Trials, calibration: Calibration, triggers: TriggerSearch, base: Trial
) -> None:
    budget_s, timing = trials.seconds_left(), Timing(trials, calibration, [])
    probes = len(trials.problem.step_hours) * len(calibration.band_m3)
    calibration.hurried = trials.run_s * probes / len(base.run.hours) > SHARE * budget_s
    trials.exact, mended, onward = True, base, False
    best, until_s = trials.best, (1 - SHARE) * budget_s
    while not trials.feasible and trials.seconds_left() > until_s:
        trials.check_time()
        trials.maker = "own controls"
        with_ends_met(trials, calibration, _without_dead_head(trials, trials.best or base))
        triggers.search(until_s, enough=True, most=TURN)
        if not trials.feasible:
            # Where results jump, a walk that has gone on from its own last step gets further.
            onward = mended is not base and not onward
            mended = timing.mend(mended if onward else trials.best or base, until_s, TURN)
        if trials.worse_than_own and trials.best and (not best or trials.best.run is not best.run):
            best, until_s = trials.best, trials.seconds_left() / 2
    calibration.hurried = trials.exact = False


def with_ends_met(trials: Trials, calibration: Calibration, trial: Trial) -> Trial:
    """Adds switches to a trial that misses only its end targets. Retiming cannot add any."""
    for spare in END_SPARES:
        if trial.keeps(Priority.OPERATING_RULE) and not trial.valid:
            trial = _with_last_minutes(trials, calibration, trial, spare)
    return trial


def _with_last_minutes(
    trials: Trials, calibration: Calibration, trial: Trial, spare: float
) -> Trial:
    """End targets are met by switching just before the end, which disturbs nothing earlier."""
    run, penalties, last = trial.run, trials.penalties, trial.timetable[-1]
    assert run.service
    end_m3, second, gauges = run.volume_m3[-1], int(trials.slots_s[-2]), penalties.gauges
    volume_m3 = np.where(end_m3 >= calibration.top_m3, np.inf, end_m3)
    options = [last, *np.where(np.eye(len(last)), last == 0, last)]
    now, *switched = (
        calibration.probe.solve(
            second, trials.link_settings(each, second), volume_m3, run.service.automatic[-1]
        )
        for each in options
    )
    if not now:
        return trial
    fit = [s if s and gauges.fault_rate(s) <= gauges.fault_rate(now) else now for s in switched]
    gains_m3h = np.array([each.inflow_m3h - now.inflow_m3h for each in fit])
    room_m3, prices = end_m3 - penalties.end_m3, penalties.per_tank(Priority.END_TARGET)
    needs_m3 = spare * calibration.band_m3 * (room_m3 < 0) - room_m3
    rows = [row for row in zip(gains_m3h.T, needs_m3, prices, strict=True) if np.isfinite(row[1])]
    cost, free = np.full(len(last), prices.min() * 1e-3), ~trials.fixed[-1]
    hours = best_delays(
        np.array([-cost, cost]),
        np.outer([0, trials.problem.step_hours.max()], free),
        rows,
        penalties.typical_cost,
        trials.solver_s(),
    )
    if hours is None or not (hours > 1e-6).any():
        return trial
    late = trials.slots_s[1:, None] > trials.slots_s[-1] - hours * HOUR_S + 1e-3
    return trials.attempt(np.where(late, last == 0, trial.timetable)) or trial


def _without_dead_head(trials: Trials, trial: Trial) -> Trial:
    """A pump that runs without flow for too long is off in the slots in which it has none."""
    assert trial.run.service
    late = {violation.subject for violation in trials.violations if violation.kind == "dead_head"}
    dead = trial.run.service.dead_head & np.isin(trials.problem.plant.pumps, list(late))
    timetable = trial.timetable.copy()
    timetable[:, : dead.shape[1]] *= (
        Profile(trial.run.edges_s, 1.0 * dead).mean_over(trials.slots_s) < 1
    )
    return (trials.attempt(timetable) if late else None) or trial
