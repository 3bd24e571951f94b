"""Making the own controls keep every limit on the grid, since a longer search may not finish.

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
from mpcd_models.planners.settings import NetworkSettings
from mpcd_models.profile import HOUR_S, Profile
from mpcd_models.rules.priorities import Feasibility, Priority


def repair(trials: Trials, calibration: Calibration, triggers: TriggerSearch, base: Trial) -> None:
    budget_s, timing = trials.seconds_left(), Timing(trials, calibration, [], thorough=False)
    probes = len(trials.problem.step_hours) * len(calibration.band_m3)
    share_s = NetworkSettings.repair_share * budget_s
    calibration.hurried = trials.run_s * probes / len(base.run.hours) > share_s
    trials.exact, turn = True, NetworkSettings.repair_turn

    def until_s() -> float:
        if trials.worse_than_own:
            near = trials.feasibility is Feasibility.MISSES_TARGETS
            return 0 if near else max(budget_s - NetworkSettings.repair_runs * trials.run_s, 0)
        # Nothing here takes a start away.
        return budget_s - share_s * (not base.excess_starts.any())

    def going() -> bool:
        return not trials.feasible and trials.seconds_left() > until_s()

    if triggers.far_off:
        triggers.search(until_s(), enough=True, most=len(NetworkSettings.top_up_h))
    mended, nudger, onward = base, _Nudger(trials), False
    while going():
        trial = _without_dead_head(trials, trials.best or base)
        for spare in NetworkSettings.end_spares:
            if trials.feasibility is Feasibility.MISSES_TARGETS and going():
                trial = _with_last_minutes(trials, calibration, trial, spare)
        tries = len(NetworkSettings.top_up_h) if mended is base else turn
        triggers.search(until_s(), enough=True, most=tries)
        if not trials.feasible:
            # Where results jump, a walk that has gone on from its own last step gets further.
            onward = mended is not base and not onward
            mended = timing.mend(mended if onward else trials.best or base, until_s(), turn)
        for _ in range(NetworkSettings.nudges):
            if going() and trials.worse_than_own:
                nudger.nudge(trials.best or base)
        trials.check_time()
    calibration.hurried = trials.exact = False


class _Nudger:
    """Moves one switch by a few slots, whatever it costs. A move that helps is doubled."""

    def __init__(self, trials: Trials) -> None:
        self._trials, self._random = trials, np.random.default_rng(trials.problem.effort.seed)
        self._at: Trial | None = None
        self._helped: tuple[int, int, int] | None = None

    def _lack(self, trial: Trial) -> tuple[float, float]:
        trial = self._trials.rescored(trial)
        return self._trials.rank(trial)[1], trial.merit - trial.cost

    def nudge(self, best: Trial) -> None:
        at = self._at = min(self._at or best, best, key=self._lack)
        slots, decisions = np.nonzero(np.diff(at.timetable, axis=0))
        if not len(slots):
            return
        i, by = self._random.integers(len(slots)), self._random.choice([-4, -2, -1, 1, 2, 4])
        slot, d, by = self._helped or (slots[i] + 1, decisions[i], by)
        timetable = at.timetable.copy()
        moved = slice(max(min(slot, slot + by), 0), max(slot, slot + by))
        timetable[moved, d] = timetable[slot - (by > 0), d]
        tried, self._helped = self._trials.attempt(timetable), None
        if tried and self._lack(tried) < self._lack(at):
            self._at = tried
            self._helped = (slot + by, d, 2 * by) if 0 < slot + by < len(timetable) else None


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
    if not now or trial.valid:
        return trial
    fit = [s if s and gauges.fault_rate(s) <= gauges.fault_rate(now) else now for s in switched]
    gains_m3h = np.array([each.inflow_m3h - now.inflow_m3h for each in fit])
    room_m3, prices = end_m3 - penalties.end_m3, penalties.per_tank(Priority.END_TARGET)
    needs_m3 = spare * calibration.band_m3 * (room_m3 < 0) - room_m3
    rows = [row for row in zip(gains_m3h.T, needs_m3, prices, strict=True) if np.isfinite(row[1])]
    cost, free = np.full(len(last), prices.min() * 1e-3), ~trials.fixed[-1]
    hours = best_delays(
        np.array([-cost, cost]),
        np.outer([0, NetworkSettings.last_h], free),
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
