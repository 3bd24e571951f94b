"""How a run would change if each switch came a little later.

A later switch keeps the flows from before it going for longer. Those of both sides are in the run
itself; only switches that coincide need extra solves. The surplus that results is carried forward
by the effect of levels on flow, and ends where a tank fills.
"""

from dataclasses import dataclass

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


@dataclass(frozen=True)
class Sensitivity:
    """Per hour of delay; the last axis of each is the switch."""

    volume_m3: Floats
    """[edge of the run, tank, switch]"""
    cost: Floats
    """[(brought forward, put back), switch]; the two differ where the price changes."""
    headroom: list[tuple[int, float, Floats]]
    """For intervals that are near a limit: the interval, its headroom and how that changes."""
    fillings: list[tuple[int, float, Floats, bool, int]]
    """Each time a tank fills: the tank, the water that it turns away, how that changes, whether
    harm comes of it, and the last edge at which it is full."""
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
    problem, penalties, run = trials.problem, trials.penalties, base.run
    assert run.service
    calibration.follow(run)
    seconds, hours, inflow_m3h = run.edges_s[:-1], run.hours, run.service.inflow_m3h
    full = run.volume_m3 > calibration.top_m3 - FULL * calibration.band_m3
    decided = base.timetable[np.searchsorted(trials.slots_s, seconds, "right") - 1]
    steps = np.searchsorted(problem.edges_s, seconds + hours * HOUR_S / 2, "right") - 1
    terms, prices = penalties.terms, penalties.terms.prices_over(run.edges_s)
    either_side = np.stack([problem.prices.at(seconds - 1), problem.prices.at(seconds)], axis=1)
    readings, water = terms.readings(run.power_kw, run.source_m3h), terms.water_rate(run.source_m3h)
    headroom = penalties.headroom(run.service.pressure_m, run.source_m3h)
    faults = penalties.service_rate(headroom, run.service.dead_head)

    def slopes(j: int) -> Slopes:
        if thorough:
            return calibration.slopes(steps[j], decided[j], tuple(np.flatnonzero(full[j]).tolist()))
        return calibration.slopes(
            steps[j], None if calibration.has_slopes(steps[j]) else decided[j]
        )

    count, tanks = len(switches.slot), full.shape[1]
    volume_m3 = np.zeros((len(run.edges_s), tanks, count), dtype=np.float32)
    cost, near, surplus_m3 = np.zeros((2, count)), [], np.zeros((tanks, count))
    resting, fillings = np.zeros_like(full), []
    passed = np.zeros((2, count, terms.gauges))
    summed = np.zeros((len(hours), terms.gauges if terms.tallies else 0, count), dtype=np.float32)
    firsts = np.searchsorted(trials.slots_s[switches.slot], run.edges_s)
    for j in range(len(hours)):
        here = np.arange(firsts[j], firsts[j + 1])
        for k in np.flatnonzero(full[j] & ~full[j - 1]).tolist() if j else ():
            if (shut_m3h := inflow_m3h[j - 1, k] - inflow_m3h[j, k]) <= 0:
                continue  # it overflows instead
            stays = j + np.argmin(np.r_[full[j + 1 :, k] & (inflow_m3h[j:, k] <= 0), False])
            turned_m3 = shut_m3h * max(run.edges_s[stays] - seconds[j], hours[j] * HOUR_S) / HOUR_S
            if len(here) or (turned_m3 < TOUCH * calibration.band_m3[k] and not faults[j]):
                continue
            # A surplus makes the tank fill sooner, which is a switch of its own.
            resting[j : stays + 1, k] = True
            fillings.append(
                (k, turned_m3, surplus_m3[k].copy(), faults[j] > faults[j - 1], int(stays))
            )
            delay_h = -surplus_m3[k] / shut_m3h
            surplus_m3 += np.outer(inflow_m3h[j - 1] - inflow_m3h[j], delay_h)
            saved = (run.power_kw[j - 1] - run.power_kw[j]) @ prices[j] + (water[j - 1] - water[j])
            cost += saved * delay_h
            if terms.tallies:
                summed[j] += np.outer(readings[j - 1] - readings[j], delay_h)
        if len(here):
            sides = [
                (inflow_m3h[i], run.power_kw[i], faults[i] + water[i], readings[i])
                for i in (j - 1, j)
            ]
            path = _path(trials, calibration, base, j, decided, switches, here, full[j], sides)
            for e, before, after in zip(here, path, path[1:], strict=False):
                surplus_m3[:, e] += before[0] - after[0]
                cost[:, e] += either_side[j] @ (before[1] - after[1]) + before[2] - after[2]
                passed[:, e] = before[3], after[3]
        slope, shut = slopes(j), full[j] & (inflow_m3h[j] == 0)
        cost += hours[j] * (prices[j] @ slope.power_kw) @ surplus_m3
        if terms.charged:
            cost += hours[j] * (terms.water_prices @ slope.source_m3h) @ surplus_m3
        if terms.tallies:
            summed[j] += (
                hours[j] * terms.readings(slope.power_kw.T, slope.source_m3h.T).T @ surplus_m3
            )
        if headroom.size and (least := headroom[j].min()) < NEAR_LIMIT:
            near.append((j, float(least), slope.headroom[headroom[j].argmin()] @ surplus_m3))
        drift = np.eye(tanks) - slope.inflow_m3h * hours[j] * ~shut[:, None]
        volume_m3[j + 1] = surplus_m3 = np.linalg.inv(drift + 1e-12 * np.eye(tanks)) @ surplus_m3
    for side, lag_s in enumerate((1, 0) if thresholds else ()):
        rates = penalties.power_rate(
            thresholds or [], trials.slots_s[switches.slot] - lag_s, passed
        )
        cost[side] += rates[0] - rates[1]
    return Sensitivity(volume_m3, cost, near, fillings, resting, passed, summed)


Side = tuple[Floats, Floats, float, Floats]
"""Of one combination: inflows, power, the rate of penalties and water's cost, and the readings."""


def _path(
    trials: Trials,
    calibration: Calibration,
    base: Trial,
    j: int,
    decided: Floats,
    switches: Switches,
    here: Ints,
    full: Bools,
    sides: list[Side],
) -> list[Side]:
    """The combinations passed through as the switches at edge `j` are made one by one."""
    assert base.run.service
    second = int(base.run.edges_s[j])
    if len(here) == 1 and second % hydraulics_of(trials.problem).network.pattern_step_s:
        return sides
    # Demand may change at this moment too, so both sides are measured afresh.
    volume_m3 = np.where(full, np.inf, base.run.volume_m3[j])
    state, path = decided[j - 1].copy(), list[Side]()
    for e in (None, *here):
        trials.check_time()
        if e is not None:
            state[switches.decision[e]] = switches.setting[e]
        automatic = base.run.service.automatic[j]
        seen = calibration.probe.solve(
            second, trials.link_settings(state, second), volume_m3, automatic
        )
        if seen is None:
            path.append(path[-1] if path else sides[0])
        else:
            rate = trials.penalties.service_rate(calibration.headroom(seen), seen.dead_head)
            terms = trials.penalties.terms
            rate = rate + terms.water_rate(seen.source_m3h)
            readings = terms.readings(seen.power_kw, seen.source_m3h)
            path.append((seen.inflow_m3h, seen.power_kw, float(rate), readings))
    return path
