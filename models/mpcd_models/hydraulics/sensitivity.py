"""How a run would change if each switch came a little later.

A later switch keeps the flows from before it going for longer. Those of both sides are in the run
itself; only switches that coincide need extra solves. The surplus that results is carried forward
by the effect of levels on flow, and ends where a tank fills.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mpcd_models.hydraulics.calibration import Calibration
from mpcd_models.hydraulics.gauges import states_of
from mpcd_models.hydraulics.project import hydraulics_of
from mpcd_models.hydraulics.timetable import Simulated
from mpcd_models.profile import HOUR_S, Bools, Floats, Ints, changed_rows

FULL = 1e-7
"""A tank within this share of its band from the top counts as full."""
TOUCH = 0.002
"""A tank that turns away less than this share of its band has only touched its top."""
NEAR_LIMIT = 0.5
"""Headroom below which a pressure or source limit is followed."""


@dataclass(frozen=True)
class Switches:
    """The switches of a timetable, in order of time."""

    slot: Ints
    decision: Ints
    setting: Floats


class Filling(NamedTuple):
    """One time that a tank fills."""

    tank: int
    turned_m3: float
    """The water that it turns away."""
    slopes: Floats
    """How that volume changes as each switch is delayed."""
    harmful: bool
    last_edge: int
    """The last edge of the run at which the tank is still full."""


class _Side(NamedTuple):
    """The combination on one side of a switch."""

    inflow_m3h: Floats
    power_kw: Floats
    rate: float
    """Penalties and the cost of water, per hour."""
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
    """[interval, gauge, switch]: what the levels add to each gauge's sum."""


def switches_of(
    timetable: Floats, random: np.random.Generator, stops_first: bool = False
) -> Switches:
    """Switches that coincide come in a random order, so that they can part either way.

    With `stops_first`, a stop comes before any start at the same time.
    """
    rows = changed_rows(timetable)[1:]
    which, decision = np.nonzero(timetable[rows] != timetable[rows - 1])
    starts = timetable[rows[which], decision] > 0
    order = np.lexsort((random.random(len(which)), starts & stops_first, which))
    slot, decision = rows[which[order]], decision[order]
    return Switches(slot, decision, timetable[slot, decision])


def sensitivity(calibration: Calibration, base: Simulated, switches: Switches) -> Sensitivity:
    """How the run of `base` would change for each hour that each of its `switches` is delayed."""
    calibration.follow(base.run)
    return _Sweep(calibration, base, switches).through_run()


class _Sweep:
    """Takes the surplus that each switch's delay leaves through the intervals j of a run."""

    def __init__(self, calibration: Calibration, base: Simulated, switches: Switches) -> None:
        grid, gauges, run = calibration.grid, calibration.gauges, base.run
        self._grid, self._calibration, self._switches = grid, calibration, switches
        self._run, self._gauges, problem = run, gauges, grid.problem
        self._states, self._hours, seconds = states_of(run), run.hours, run.edges_s[:-1]
        self._full = run.volume_m3 > calibration.top_m3 - FULL * calibration.band_m3
        self._decided = base.timetable[np.searchsorted(grid.slots_s, seconds, "right") - 1]
        middles_s = seconds + self._hours * HOUR_S / 2
        self._steps = np.searchsorted(problem.edges_s, middles_s, "right") - 1
        self._prices = gauges.prices_over(run.edges_s)
        self._prices_around = np.stack([problem.prices.at(seconds - s) for s in (1, 0)], axis=1)
        self._readings, self._water = gauges.readings(self._states), gauges.water_rate(self._states)
        self._headroom = gauges.headroom(self._states)
        self._faults = gauges.fault_rate(self._states)

        count, (edges, tanks) = len(switches.slot), self._full.shape
        self._surplus_m3: Floats = np.zeros((tanks, count))
        self._effect = Sensitivity(
            volume_m3=np.zeros((edges, tanks, count), np.float32),
            cost=np.zeros((2, count)),
            headroom=[],
            fillings=[],
            resting=np.zeros_like(self._full),
            readings=np.zeros((2, count, len(gauges.quantities))),
            drift=np.zeros((edges - 1, len(gauges.quantities), count), np.float32),
        )

    def through_run(self) -> Sensitivity:
        firsts = np.searchsorted(self._grid.slots_s[self._switches.slot], self._run.edges_s)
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
        grid, second = self._grid, int(self._run.edges_s[j])
        if len(here) == 1 and second % hydraulics_of(grid.problem).network.pattern_step_s:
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
        return _Side(self._states.inflow_m3h[j], self._run.power_kw[j], rate, self._readings[j])

    def _measured(self, j: int, decided: Floats) -> _Side | None:
        grid, calibration, gauges = self._grid, self._calibration, self._gauges
        grid.check_time()
        second = int(self._run.edges_s[j])
        volume_m3 = np.where(self._full[j], np.inf, self._run.volume_m3[j])
        settings = grid.link_settings(decided, second)
        seen = calibration.probe.solve(second, settings, volume_m3, self._states.automatic[j])
        if not seen:
            return None
        rate = float(gauges.fault_rate(seen) + gauges.water_rate(seen))
        return _Side(seen.inflow_m3h, seen.power_kw, rate, gauges.readings(seen))

    def _fill(self, j: int, k: int) -> None:
        """A surplus makes tank k fill sooner, which is a switch of its own."""
        run, effect, inflow_m3h = self._run, self._effect, self._states.inflow_m3h
        if (shut_m3h := inflow_m3h[j - 1, k] - inflow_m3h[j, k]) <= 0:
            return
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
        effect.drift[j] += np.outer(self._readings[j - 1] - self._readings[j], delay_h)

    def _carry(self, j: int) -> None:
        """Carries the surplus through interval j, where it changes flows, power and pressures."""
        effect, surplus_m3 = self._effect, self._surplus_m3
        slopes = self._calibration.slopes(self._steps[j], self._decided[j])
        hours, headroom = self._hours[j], self._headroom[j]
        per_m3 = self._prices[j] @ slopes.power_kw + slopes.water_rate[0]
        effect.cost[:] += hours * per_m3 @ surplus_m3
        effect.drift[j] += hours * slopes.readings @ surplus_m3
        if headroom.size and (least := float(headroom.min())) < NEAR_LIMIT:
            effect.headroom.append((j, least, slopes.headroom[headroom.argmin()] @ surplus_m3))
        shut, eye = self._full[j] & (self._states.inflow_m3h[j] == 0), np.eye(len(surplus_m3))
        implicit = eye - slopes.inflow_m3h * hours * ~shut[:, None] + 1e-12 * eye
        effect.volume_m3[j + 1] = self._surplus_m3 = np.linalg.inv(implicit) @ surplus_m3
