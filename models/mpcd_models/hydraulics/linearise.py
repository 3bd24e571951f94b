"""A linear model of the network around one simulated timetable, step by step."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from mpcd_models.hydraulics.calibration import Calibration
from mpcd_models.hydraulics.groups import PumpGroup, State, combined
from mpcd_models.hydraulics.probe import Snapshot
from mpcd_models.hydraulics.timetable import Simulated
from mpcd_models.profile import Bools, Floats, changed_rows
from mpcd_models.trajectory import Trajectory

LEAST_EFFICIENCY = 0.5
"""Of the best that the same pump reaches in the same step; further off, it would be damaged."""
CRITICAL_LIMITS, NEAR_LIMIT = 4, 3.0
FULL = 1e-4


class UnsolvableStep(Exception):
    """EPANET finds no solution for any combination of pumps."""


@dataclass(frozen=True)
class StepTable:
    """One group in one step. Effects are for the whole step, against the group's main state."""

    states: list[State]
    shares: Floats
    """Of the step, in the simulated timetable."""
    cost: Floats
    penalty: Floats
    """For limits that the state breaks at the simulated levels."""
    stored_m3: Floats
    """[state, tank]"""
    headroom: Floats
    """[state, critical limit]"""
    power_kw: Floats
    """[state, pump]"""
    readings: Floats
    """[state, gauge]"""


@dataclass(frozen=True)
class Rejection:
    """Water that a full tank turns away, and what becomes of each m3 of it."""

    stored_m3: Floats
    cost: float
    harmless: bool
    """False where a pump is left with nowhere to deliver."""
    simulated_m3: float = 0.0


@dataclass(frozen=True)
class Swing:
    """How far one group's states take a tank up, or down, if they come first in the step."""

    group: int
    change_m3: Floats
    """By state, for the whole step."""


@dataclass(frozen=True)
class Step:
    tables: list[StepTable]
    carry: Floats
    """[tank, tank]: how much of a surplus at the step's start is where at its end."""
    level_cost: Floats
    """Per m3 in each tank."""
    headroom: Floats
    """[(start, end), critical pressure or source limit], with every group in its main state."""
    headroom_slopes: Floats
    rejections: dict[int, Rejection]
    swings: dict[int, Swing]
    """Both by tank."""
    readings: Floats
    """By gauge, with every group in its main state."""
    reading_slopes: Floats
    """[gauge, tank]"""


def linearise(calibration: Calibration, groups: list[PumpGroup], base: Simulated) -> list[Step]:
    calibration.follow(base.run)
    calibration.blame(base)
    grid, problem = calibration.grid, calibration.grid.problem
    prices = problem.prices.mean_over(problem.edges_s)
    edges_s = np.union1d(grid.slots_s[changed_rows(base.timetable)], problem.edges_s)
    rows = base.timetable[np.searchsorted(grid.slots_s, edges_s[:-1], "right") - 1]
    firsts = np.searchsorted(edges_s, problem.edges_s)
    steps = []
    for t, (first, last) in enumerate(pairwise(firsts)):
        weights = np.diff(edges_s[first : last + 1]) / (edges_s[last] - edges_s[first])
        shares: list[Counter[State]] = [Counter() for _ in groups]
        for group, share in zip(groups, shares, strict=True):
            for row, weight in zip(rows[first:last], weights, strict=True):
                share[group.state_in(row)] += weight
        steps.append(_Measured(calibration, groups, t, shares).step(base.run, prices[t]))
    return steps


class _Measured:
    """One step, in which each group tries its states while the others keep their main ones."""

    def __init__(
        self,
        calibration: Calibration,
        groups: list[PumpGroup],
        t: int,
        shares: list[Counter[State]],
    ) -> None:
        grid, self._gauges, self._calibration, self._t = (
            calibration.grid,
            calibration.gauges,
            calibration,
            t,
        )
        self._groups, self._shares = groups, shares
        self._edges_s, self._hours = grid.problem.edges_s[t : t + 2], grid.problem.step_hours[t]
        self._main = combined(groups, (share.most_common(1)[0][0] for share in shares))
        held = grid.held_over(self._edges_s)[0].tolist()
        self._held = {d: setting for d, setting in enumerate(held) if not np.isnan(setting)}
        self._snapshots = [
            {
                state: snapshot
                for state in group.candidates(share, self._held)
                if (snapshot := calibration.snapshot(t, group.applied(state, self._main)))
            }
            for group, share in zip(groups, shares, strict=True)
        ]
        if not (seen := [snapshot for own in self._snapshots for snapshot in own.values()]):
            raise UnsolvableStep
        self._centre = calibration.snapshot(t, self._main) or seen[0]
        # The limits that come nearest to being broken, in any state.
        nearest = np.min([self._gauges.headroom(snapshot) for snapshot in seen], axis=0)
        critical = np.argsort(nearest)[:CRITICAL_LIMITS]
        self._critical = critical[nearest[critical] < NEAR_LIMIT]

    def step(self, run: Trajectory, prices: Floats) -> Step:
        calibration, gauges, t = self._calibration, self._gauges, self._t
        centre, hours, critical = self._centre, self._hours, self._critical
        tables = [self._table(g, prices) for g in range(len(self._groups))]
        slopes = calibration.rough_slopes(t, self._main)
        expected_m3 = sum((tb.shares @ tb.stored_m3 for tb in tables), centre.inflow_m3h * hours)
        swings, rejections = {}, {}
        for k, fills in enumerate(_fills(calibration, run, *self._edges_s)):
            g = int(np.argmax([np.ptp(table.stored_m3[:, k]) for table in tables]))
            own_m3, used = tables[g].stored_m3[:, k], tables[g].shares
            change_m3 = expected_m3[k] - used @ own_m3 + own_m3
            if change_m3.min() < 0 < change_m3.max():
                swings[k] = Swing(g, change_m3)
            if fills:
                state = tables[g].states[np.argmax(np.where(used, own_m3, -np.inf))]
                filling = self._groups[g].applied(state, self._main)
                rejections[k] = _rejection(calibration, t, filling, k, prices)
        ends_m3 = run.volume_at(self._edges_s)
        return Step(
            tables,
            # Implicit, because tanks that stand close together even out within a step.
            carry=np.linalg.pinv(np.eye(len(expected_m3)) - slopes.inflow_m3h * hours),
            level_cost=(prices @ slopes.power_kw + slopes.water_rate[0]) * hours,
            headroom=gauges.headroom(centre)[critical]
            + (ends_m3 - calibration.volume_m3(t)) @ slopes.headroom[critical].T,
            headroom_slopes=slopes.headroom[critical],
            rejections=_with_amounts(rejections, ends_m3[1] - ends_m3[0] - expected_m3),
            swings=swings,
            readings=gauges.readings(centre),
            reading_slopes=slopes.readings,
        )

    def _table(self, g: int, prices: Floats) -> StepTable:
        gauges, group, share, centre = self._gauges, self._groups[g], self._shares[g], self._centre
        in_use = {state: self._snapshots[g].get(state, centre) for state in share}
        snapshots = _usable(group, self._snapshots[g], self._held, centre) | in_use
        columns = zip(*(vars(snapshot).values() for snapshot in snapshots.values()), strict=True)
        seen = Snapshot(*map(np.array, columns))
        awkward = list(self._calibration.awkward.intersection(group.decisions))
        risky = np.array([group.applied(state, self._main)[awkward].any() for state in snapshots])
        return StepTable(
            states=list(snapshots),
            shares=np.array([share[state] for state in snapshots], dtype=float),
            cost=(gauges.cost_rate(seen, prices) - gauges.cost_rate(centre, prices)) * self._hours,
            penalty=(gauges.fault_rate(seen) + risky * gauges.per_fault_hour) * self._hours,
            stored_m3=(seen.inflow_m3h - centre.inflow_m3h) * self._hours,
            headroom=(gauges.headroom(seen) - gauges.headroom(centre))[:, self._critical],
            power_kw=seen.power_kw - centre.power_kw,
            readings=gauges.readings(seen) - gauges.readings(centre),
        )


def _fills(calibration: Calibration, run: Trajectory, begin_s: int, end_s: int) -> Bools:
    """By tank, whether it is full at some moment of the step after its first."""
    inside_m3 = run.volume_m3[(run.edges_s > begin_s) & (run.edges_s <= end_s)]
    highest_m3 = np.vstack([run.volume_at(np.array([end_s])), inside_m3]).max(axis=0)
    return np.asarray(highest_m3 > calibration.top_m3 - FULL * calibration.band_m3)


def _with_amounts(rejections: dict[int, Rejection], unexplained_m3: Floats) -> dict[int, Rejection]:
    """Solved together, since what one full tank turns away the next may turn away again."""
    if not (full := list(rejections)):
        return {}
    passed_on = np.array([rejection.stored_m3[full] for rejection in rejections.values()])
    turned_m3 = np.linalg.lstsq(passed_on.T, unexplained_m3[full], 0.01)[0].clip(0).tolist()
    return {
        k: replace(rejections[k], simulated_m3=m3) for k, m3 in zip(full, turned_m3, strict=True)
    }


def _usable(
    group: PumpGroup, snapshots: dict[State, Snapshot], held: dict[int, float], centre: Snapshot
) -> dict[State, Snapshot]:
    """Without the states in which a pump that is free is dead-headed or far off its best."""
    pumps = [d for d in group.decisions if d < len(centre.flow_m3h) and d not in held]
    best = np.max([s.efficiency[pumps] for s in snapshots.values()], axis=0, initial=0)
    return {
        state: s
        for state, s in snapshots.items()
        if not s.dead_head[pumps].any()
        and not ((s.power_kw[pumps] > 0) & (s.efficiency[pumps] < LEAST_EFFICIENCY * best)).any()
    }


def _rejection(
    calibration: Calibration, t: int, filling: Floats, k: int, prices: Floats
) -> Rejection:
    open_, shut = calibration.snapshot(t, filling), calibration.snapshot(t, filling, (k,))
    harmless = bool(open_ and shut and shut.dead_head.sum() <= open_.dead_head.sum())
    if (
        open_
        and shut
        and (lost_m3h := open_.inflow_m3h[k] - shut.inflow_m3h[k]) > FULL * calibration.band_m3[k]
    ):
        before, after = (calibration.gauges.cost_rate(state, prices) for state in (open_, shut))
        cost = float((after - before) / lost_m3h)
        return Rejection((shut.inflow_m3h - open_.inflow_m3h) / lost_m3h, cost, harmless)
    # Nothing shows where the water would go, so it counts as lost.
    return Rejection(-np.eye(len(calibration.band_m3))[k], 0.0, harmless)
