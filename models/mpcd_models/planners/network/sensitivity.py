"""How a run would change if each switch came a little later.

A later switch keeps the flows from before it going for longer. Those of both sides are in the run
itself; only switches that coincide need extra solves. The surplus that results is carried forward
by the effect of levels on flow, and ends where a tank fills.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mpcd_models.hydraulics.project import hydraulics_of
from mpcd_models.planners.network.calibration import Calibration, Slopes
from mpcd_models.planners.network.terms import Threshold
from mpcd_models.planners.network.trials import Trial, Trials
from mpcd_models.profile import HOUR_S, Bools, Floats, Ints, changed_rows

FULL = 1e-7
TOUCH = 0.002
"""A tank that turns away less than this share of its band has only touched its top."""
NEAR_LIMIT = 0.5
"""Headroom below which a pressure or source limit is followed."""


@dataclass(frozen=True)
class Switches:
    """In order of time."""

    slot: Ints
    decision: Ints
    setting: Floats


class Filling(NamedTuple):
    """One time that a tank fills."""

    tank: int
    turned_m3: float
    """The water that it turns away."""
    slopes: Floats
    """How that changes."""
    harmful: bool
    last_edge: int
    """At which it is still full."""


class _Side(NamedTuple):
    """The combination on one side of a switch."""

    inflow_m3h: Floats
    power_kw: Floats
    rate: float
    """Of penalties and the cost of water."""
    readings: Floats


@dataclass(frozen=True)
class Sensitivity:
    """Per hour of delay; the last axis of each is the switch."""

    volume_m3: Floats
    """[edge of the run, tank, switch]"""
    cost: Floats
    """[(brought forward, put back), switch]; the two differ where the price changes."""
    headroom: list[tuple[int, float, Floats]]
    """For intervals that are near a limit: the interval, its headroom and how that changes."""
    fillings: list[Filling]
    resting: Bools
    """[edge of the run, tank]"""
    readings: Floats
    """[(before, after), switch, gauge]; these are not changes."""
    drift: Floats
    """[interval, gauge, switch]: what the levels add to each gauge's sum, where any is limited."""


def switches_of(timetable: Floats, random: np.random.Generator) -> Switches:
    """Those that coincide come in a random order, which lets them part either way in time."""
    rows = changed_rows(timetable)[1:]
    which, decision = np.nonzero(timetable[rows] != timetable[rows - 1])
    order = np.lexsort((random.random(len(which)), which))
    slot, decision = rows[which[order]], decision[order]
    return Switches(slot, decision, timetable[slot, decision])


def sensitivity(
    trials: Trials,
    calibration: Calibration,
    base: Trial,
    switches: Switches,
    thorough: bool,
    thresholds: list[Threshold] | None = None,
) -> Sensitivity:
    """With `thorough` the effect of levels is measured for each combination, not once a step."""
    calibration.follow(base.run)
    effect = _Sweep(trials, calibration, base, switches, thorough).through_run()
    if thresholds:
        for side, lag_s in enumerate((1, 0)):
            seconds = trials.slots_s[switches.slot] - lag_s
            before, after = trials.penalties.power_rate(thresholds, seconds, effect.readings)
            effect.cost[side] += before - after
    return effect


class _Sweep:
    """Takes the surplus that each switch's delay leaves through the intervals j of a run."""

    def __init__(
        self,
        trials: Trials,
        calibration: Calibration,
        base: Trial,
        switches: Switches,
        thorough: bool,
    ) -> None:
        self._trials, self._calibration, self._switches = trials, calibration, switches
        self._run, self._terms, self._thorough = base.run, trials.penalties.terms, thorough
        problem, penalties, terms, run = trials.problem, trials.penalties, self._terms, base.run
        assert run.service
        self._service, self._hours, seconds = run.service, run.hours, run.edges_s[:-1]
        self._full = run.volume_m3 > calibration.top_m3 - FULL * calibration.band_m3
        self._decided = base.timetable[np.searchsorted(trials.slots_s, seconds, "right") - 1]
        middles_s = seconds + self._hours * HOUR_S / 2
        self._steps = np.searchsorted(problem.edges_s, middles_s, "right") - 1
        self._prices = terms.prices_over(run.edges_s)
        self._prices_around = np.stack([problem.prices.at(seconds - s) for s in (1, 0)], axis=1)
        self._readings = terms.readings(run.power_kw, run.source_m3h)
        self._water = terms.water_rate(run.source_m3h)
        self._headroom = penalties.headroom(run.service.pressure_m, run.source_m3h)
        self._faults = penalties.service_rate(self._headroom, run.service.dead_head)

        count, (edges, tanks) = len(switches.slot), self._full.shape
        self._surplus_m3: Floats = np.zeros((tanks, count))
        self._effect = Sensitivity(
            volume_m3=np.zeros((edges, tanks, count), np.float32),
            cost=np.zeros((2, count)),
            headroom=[],
            fillings=[],
            resting=np.zeros_like(self._full),
            readings=np.zeros((2, count, terms.gauges)),
            drift=np.zeros((edges - 1, terms.gauges if terms.tallies else 0, count), np.float32),
        )

    def through_run(self) -> Sensitivity:
        firsts = np.searchsorted(self._trials.slots_s[self._switches.slot], self._run.edges_s)
        for j, (first, last) in enumerate(pairwise(firsts.tolist())):
            if first < last:
                self._switch(j, range(first, last))
            elif j:
                for k in np.flatnonzero(self._full[j] & ~self._full[j - 1]).tolist():
                    self._fill(j, k)
            self._carry(j)
        return self._effect

    def _switch(self, j: int, here: range) -> None:
        for e, (before, after) in zip(here, pairwise(self._sides(j, here)), strict=True):
            self._surplus_m3[:, e] += before.inflow_m3h - after.inflow_m3h
            energy = self._prices_around[j] @ (before.power_kw - after.power_kw)
            self._effect.cost[:, e] += energy + before.rate - after.rate
            self._effect.readings[:, e] = before.readings, after.readings

    def _sides(self, j: int, here: range) -> list[_Side]:
        """The combinations passed through as the switches at edge `j` are made one by one."""
        trials, second = self._trials, int(self._run.edges_s[j])
        if len(here) == 1 and second % hydraulics_of(trials.problem).network.pattern_step_s:
            return [self._simulated(j - 1), self._simulated(j)]
        # Demand may change at this moment too, so both sides are measured afresh.
        decided = self._decided[j - 1].copy()
        sides = [self._measured(j, decided) or self._simulated(j - 1)]
        for e in here:
            decided[self._switches.decision[e]] = self._switches.setting[e]
            sides.append(self._measured(j, decided) or sides[-1])
        return sides

    def _simulated(self, j: int) -> _Side:
        rate = self._faults[j] + self._water[j]
        return _Side(self._service.inflow_m3h[j], self._run.power_kw[j], rate, self._readings[j])

    def _measured(self, j: int, decided: Floats) -> _Side | None:
        trials, calibration, terms = self._trials, self._calibration, self._terms
        trials.check_time()
        second = int(self._run.edges_s[j])
        volume_m3 = np.where(self._full[j], np.inf, self._run.volume_m3[j])
        settings = trials.link_settings(decided, second)
        seen = calibration.probe.solve(second, settings, volume_m3, self._service.automatic[j])
        if not seen:
            return None
        rate = float(calibration.fault_rate(seen) + terms.water_rate(seen.source_m3h))
        readings = terms.readings(seen.power_kw, seen.source_m3h)
        return _Side(seen.inflow_m3h, seen.power_kw, rate, readings)

    def _fill(self, j: int, k: int) -> None:
        """A surplus makes tank k fill sooner, which is a switch of its own."""
        run, effect, inflow_m3h = self._run, self._effect, self._service.inflow_m3h
        if (shut_m3h := inflow_m3h[j - 1, k] - inflow_m3h[j, k]) <= 0:
            return  # it overflows instead
        last = j + int(np.argmin(np.r_[self._full[j + 1 :, k] & (inflow_m3h[j:, k] <= 0), False]))
        full_s = max(run.edges_s[last] - run.edges_s[j], self._hours[j] * HOUR_S)
        turned_m3 = shut_m3h * full_s / HOUR_S
        if turned_m3 < TOUCH * self._calibration.band_m3[k] and not self._faults[j]:
            return
        harmful = self._faults[j] > self._faults[j - 1]
        effect.resting[j : last + 1, k] = True
        effect.fillings.append(Filling(k, turned_m3, self._surplus_m3[k].copy(), harmful, last))
        delay_h = -self._surplus_m3[k] / shut_m3h
        self._surplus_m3 += np.outer(inflow_m3h[j - 1] - inflow_m3h[j], delay_h)
        energy = (run.power_kw[j - 1] - run.power_kw[j]) @ self._prices[j]
        effect.cost[:] += (energy + (self._water[j - 1] - self._water[j])) * delay_h
        if self._terms.tallies:
            effect.drift[j] += np.outer(self._readings[j - 1] - self._readings[j], delay_h)

    def _carry(self, j: int) -> None:
        """Through the interval, in which the surplus changes flows, power and pressures."""
        terms, effect, surplus_m3 = self._terms, self._effect, self._surplus_m3
        slopes, hours, headroom = self._slopes(j), self._hours[j], self._headroom[j]
        effect.cost[:] += hours * (self._prices[j] @ slopes.power_kw) @ surplus_m3
        if terms.charged:
            effect.cost[:] += hours * (terms.water_prices @ slopes.source_m3h) @ surplus_m3
        if terms.tallies:
            readings = terms.readings(slopes.power_kw.T, slopes.source_m3h.T).T
            effect.drift[j] += hours * readings @ surplus_m3
        if headroom.size and (least := float(headroom.min())) < NEAR_LIMIT:
            effect.headroom.append((j, least, slopes.headroom[headroom.argmin()] @ surplus_m3))
        shut, eye = self._full[j] & (self._service.inflow_m3h[j] == 0), np.eye(len(surplus_m3))
        implicit = eye - slopes.inflow_m3h * hours * ~shut[:, None] + 1e-12 * eye
        effect.volume_m3[j + 1] = self._surplus_m3 = np.linalg.inv(implicit) @ surplus_m3

    def _slopes(self, j: int) -> Slopes:
        t, decided = self._steps[j], self._decided[j]
        if not self._thorough:
            return self._calibration.rough_slopes(t, decided)
        return self._calibration.slopes(t, decided, tuple(np.flatnonzero(self._full[j]).tolist()))
