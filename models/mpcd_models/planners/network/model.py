"""The front end for a linearised network.

share[t,g,s] is the part of step t that group g spends in state s, and surplus[t,k] the volume of
tank k at the end of step t above that in the simulated run, whose shares were share0. Every
quantity is such a difference, which cancels whatever error the linearisation has at that run.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo

from mpcd_models.formulation.highs import Expression
from mpcd_models.formulation.model import Formulation, dot
from mpcd_models.hydraulics.groups import Counts, PumpGroup
from mpcd_models.hydraulics.linearise import Step
from mpcd_models.planners.network.joint_states import add_rate_limits
from mpcd_models.planners.network.penalties import Penalties, Trial
from mpcd_models.planners.settings import PenaltySettings
from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Floats
from mpcd_models.rules import tank_band
from mpcd_models.rules.limits import UPPER, Limit, Quantity, SumLimit, VolumeLimit

NEGLIGIBLE = 1e-5
"""Share of a tank's band."""
HEADROOM_KEPT, KEPT_INSIDE = 0.01, 0.01
"""Metres of pressure, and the share of a limit on a sum, for what rounding to the grid adds."""


class TrustRegion(NamedTuple):
    """How far from the simulated run the linear model is believed."""

    levels: float
    """Share of each tank's band."""
    move_penalty: float
    """Price of changing a group's state for a step, as a share of what a group's step costs."""
    most_moved: float = np.inf
    """In all, so many steps of a group may change their state."""
    frozen: frozenset[int] = frozenset()
    """Steps in which none may."""


@dataclass(frozen=True)
class LinearSolution:
    shares: list[list[Floats]]
    """[step][group][state]"""
    volume_m3: Floats
    """[edge of a step, tank]"""
    peaks_kw: list[float]


class NetworkModel(Formulation):
    """Shares of a step are continuous, so only peaks and counting starts call for integers."""

    def __init__(
        self,
        problem: Problem,
        penalties: Penalties,
        steps: list[Step],
        base: Trial,
        trust: TrustRegion,
        counted: Sequence[PumpGroup] = (),
        peaks_kw: Sequence[float] = (),
    ) -> None:
        """`counted` are all groups if their starts are to count, and else none."""
        super().__init__(problem)
        self.prices, self.steps, self._run = penalties, steps, base.run
        self._volume_m3 = base.run.volume_at(problem.edges_s)
        self._amounts: list[tuple[Limit, Expression]] = []
        self._running: dict[Quantity, list[Expression]] = {}
        self.ending_by_step: list[list[Expression]] = [[] for _ in steps]
        self._add_shares(trust)
        self._add_surpluses(trust.levels)
        self._add_tank_balance()
        for limit in penalties.volume_limits(problem.plant.max_m3):
            self._add_volume_limit(limit)
        self._add_service_limits()
        self.peaks_kw, self.by_means = add_rate_limits(self, peaks_kw)
        for total in penalties.limits.sums:
            self._add_sum_limit(total)
        for g, group in enumerate(counted):
            self._add_switches(g, group)
        kinds = [running.added for running in self._running]
        prices = problem.plant.start_costs[[kind[0] for kind in kinds]]
        # The first of these steps is the moment at which the plan begins.
        self.add_starts(kinds, prices, np.r_[0, problem.edges_s[:-1]])
        # In hundredths of a typical cost, which suits the solver's tolerances in any currency.
        self.minimise(100 / penalties.typical_cost)

    def _add_shares(self, trust: TrustRegion) -> None:
        """sum_s share[t,g,s] = 1, and moved >= share0 - share for the states that are in use."""
        self.shares = [
            [[self.variable("share", pyo.UnitInterval) for _ in tb.states] for tb in step.tables]
            for step in self.steps
        ]
        moves = []
        for t, step in enumerate(self.steps):
            for table, shares in zip(step.tables, self.shares[t], strict=True):
                self.require("whole_step", pyo.quicksum(shares) == 1)
                self.costs.append(dot(table.cost + table.penalty, shares))
                for s in (
                    np.flatnonzero(table.shares)
                    if trust.move_penalty or np.isfinite(trust.most_moved)
                    else ()
                ):
                    moves.append(moved := self.variable("moved"))
                    moved.setub(1e-6 if t in trust.frozen else None)
                    self.require("move", shares[s] + moved >= table.shares[s])
        per_cell = self.prices.typical_cost / len(self.steps) / len(self.shares[0])
        self.penalties.append(trust.move_penalty * per_cell * pyo.quicksum(moves))
        if np.isfinite(trust.most_moved):
            self.require("most_moved", pyo.quicksum(moves) <= trust.most_moved)

    def _add_surpluses(self, trusted: float) -> None:
        """A full tank turns water away: surplus[t,k] >= -reach (1 - rejected[t,k] / most).

        Without that row, which says that only a tank near its top does so, it would be a throttle.
        """
        plant, prices = self.problem.plant, self.prices
        self.surplus = [
            [self.variable("surplus_m3", pyo.Reals) for _ in plant.tanks] for _ in self.steps
        ]
        self.rejected = [
            {k: self.variable("rejected_m3") for k in s.rejections} for s in self.steps
        ]
        # A tank that has run far below its floor must be able to come all the way back.
        sunk_m3 = np.maximum(plant.min_m3 - self._run.volume_m3.min(axis=0), 0)
        self._reach_m3: list[float] = (trusted * plant.band_m3 + sunk_m3).tolist()
        for step, surplus, rejected in zip(self.steps, self.surplus, self.rejected, strict=True):
            for variable, reach_m3 in zip(surplus, self._reach_m3, strict=True):
                variable.bounds = -reach_m3, reach_m3
            for k, rejection in step.rejections.items():
                rejected[k].setub(most_m3 := 1.3 * rejection.simulated_m3 + 0.03 * plant.band_m3[k])
                self.require(
                    "full", surplus[k] + surplus[k].lb / most_m3 * rejected[k] >= surplus[k].lb
                )
                harm = 1e-3 if rejection.harmless and np.isinf(prices.high_m3[k]) else 1
                self.penalties.append((rejection.cost + prices.per_m3[k] * harm) * rejected[k])

    def _add_tank_balance(self) -> None:
        """surplus[t] = carry[t] (surplus[t-1] + stored (share - share0)) + what rejections add"""
        band_m3 = self.problem.plant.band_m3
        for t, step in enumerate(self.steps):
            before = self.surplus[t - 1] if t else [0.0] * len(band_m3)
            halfway, rejections = (step.carry + np.eye(len(band_m3))) / 2, step.rejections.values()
            stored = [table.stored_m3 @ halfway.T for table in step.tables]
            effects = np.vstack(stored + [rejection.stored_m3 for rejection in rejections])
            shares = [share for own in self.shares[t] for share in own]
            simulated = [tb.shares for tb in step.tables] + [
                np.array([r.simulated_m3 for r in rejections])
            ]
            sizes = np.r_[np.ones(len(shares)), band_m3[list(step.rejections)]]
            effects[np.abs(effects) * sizes[:, None] < NEGLIGIBLE * band_m3] = 0
            amounts = [*shares, *self.rejected[t].values()]
            known = np.concatenate(simulated) @ effects
            for k, surplus in enumerate(self.surplus[t]):
                change = dot(step.carry[k], before, 1e-4) + dot(effects[:, k], amounts)
                self.require("tank_balance", surplus - change == -float(known[k]))
            # Pumping against higher levels takes more energy.
            self.costs += [dot(step.level_cost / 2, m3) for m3 in (before, self.surplus[t])]

    def _add_volume_limit(self, limit: VolumeLimit) -> None:
        """A tank peaks inside a step in which its pumps switch, so the limit holds there too.

        That is for any order of the states: surplus[t-1] + sum_s max(change[s], 0) share[t,g,s].
        """
        problem, k, side, edges_s = self.problem, limit.tank, limit.side, self.problem.edges_s
        seconds = limit.moments_s(edges_s)
        room_m3 = limit.room_m3(self._run, seconds[seconds > 0])
        self.add(replace(limit.constraint(problem, edges_s), most=room_m3))
        covered = (edges_s[:-1] >= limit.from_s) & (edges_s[1:] <= limit.until_s)
        for t in np.flatnonzero(
            covered & (problem.rules.grid_s < problem.step_hours * HOUR_S)
        ).tolist():
            if not (swing := self.steps[t].swings.get(k)):
                continue
            worst_m3 = np.maximum(side * swing.change_m3, 0)
            room = side * (limit.bound - self._volume_m3[t, k])
            if worst_m3.max() + self._reach_m3[k] > room:
                peak = dot(worst_m3, self.shares[t][swing.group])
                peak += side * self.surplus[t - 1][k] if t else 0
                peak -= self.rejected[t].get(k, 0) if side == UPPER else 0
                self.require("swing", peak - (excess := self.variable("swing_excess")) <= room)
                self.penalties.append(PenaltySettings.swing * self.penalty(limit) * excess)

    def _add_service_limits(self) -> None:
        """headroom + slopes surplus + lack >= 0 for critical limits, in the worst state in use."""
        for t, (step, hours) in enumerate(zip(self.steps, self.problem.step_hours, strict=True)):
            lack = self.variable("headroom_lack")
            self.penalties.append(self.prices.gauges.per_fault_hour * hours * lack)
            for n, slopes in enumerate(step.headroom_slopes):
                states = sum(table.headroom[table.shares > 0, n].min() for table in step.tables)
                for edge in (0, 1):
                    levels = dot(slopes, self.surplus[t - 1 + edge], 1e-7) if t + edge else 0
                    need = HEADROOM_KEPT - step.headroom[edge, n]
                    self.require("headroom", states + levels + lack >= need)

    def _add_sum_limit(self, limit: SumLimit) -> None:
        values, bounds, _ = limit.measure(self._run)
        room = limit.side * (bounds - values)
        if limit.priority is not None:
            room += limit.tolerance - KEPT_INSIDE * np.abs(bounds)
        self.add(replace(limit.constraint(self.problem, self.problem.edges_s), most=room))

    def _add_switches(self, g: int, group: PumpGroup) -> None:
        """A binary picks the combination at each edge, and share[t] <= ending[t-1] + ending[t].

        So a group switches once in a step, at any moment. A change of speed is no switch.
        """
        shares: list[dict[Counts, Expression]] = [{} for _ in self.steps]
        for own, step, variables in zip(shares, self.steps, self.shares, strict=True):
            for (counts, _), share in zip(step.tables[g].states, variables[g], strict=True):
                own[counts] = own.get(counts, 0) + share
        endings = []
        for t in range(len(shares) + 1):
            around = {counts for own in shares[max(t - 1, 0) : t + 1] for counts in own}
            endings.append({c: self.variable("ending", pyo.Binary) for c in sorted(around)})
            self.ending_by_step[max(t - 1, 0)] += endings[-1].values()
            self.require("one_ending", pyo.quicksum(endings[-1].values()) == 1)
        for t, own in enumerate(shares):
            for counts, share in own.items():
                self.require("one_switch", share <= endings[t][counts] + endings[t + 1][counts])
        for i, kind in enumerate(group.kinds):
            if kind[0] < len(self.problem.plant.pumps):
                running = [sum(c[i] * x for c, x in ending.items() if c[i]) for ending in endings]
                self._running[Quantity("running", kind)] = running

    def express(self, quantity: Quantity) -> Sequence[Expression]:
        if quantity.series == "running":
            return self._running[quantity]
        if quantity.series == "volume_m3":
            return [surplus[quantity.added[0]] for surplus in self.surplus]
        gauge, changes = self.prices.gauges.quantities.index(quantity), []
        for t, step in enumerate(self.steps):
            parts = [
                dot(table.readings[:, gauge], shares) - table.readings[:, gauge] @ table.shares
                for table, shares in zip(step.tables, self.shares[t], strict=True)
            ]
            slopes = step.reading_slopes[gauge] / 2
            parts += [dot(slopes, m3, 1e-7) for m3 in self.surplus[max(t - 1, 0) : t + 1]]
            changes.append(self.variable(quantity.series, pyo.Reals))
            self.require("reading", changes[-1] == pyo.quicksum(parts))
        return changes

    def reach(self, quantity: Quantity) -> Floats | None:
        if quantity.series != "volume_m3":
            return None
        return np.outer([-1, 1], np.full(len(self.steps), self._reach_m3[quantity.added[0]]))

    def penalty(self, limit: Limit) -> float:
        return self.prices.of(limit)

    def charge(self, limit: Limit, amount: Expression) -> None:
        super().charge(limit, amount)
        self._amounts.append((limit, amount))

    def hardened(self) -> Penalties:
        """After a solve: dearer for the end targets and the rules that it has broken."""
        ruled = (x for x in self._amounts if x[0].priority is not None)
        broken = [limit for limit, amount in ruled if pyo.value(amount) > 1e-3]
        short = [limit.quantity.added[0] for limit in broken if limit.name == "tank_end"]
        rules = {limit.name for limit in broken} - {*tank_band.KINDS, "margin", "max_starts"}
        return self.prices.hardened(np.isin(range(len(self._reach_m3)), short), bool(rules))

    def solution(self) -> LinearSolution:
        volume_m3 = self._volume_m3.copy()
        volume_m3[1:] += [[surplus.value for surplus in step] for step in self.surplus]
        shares = [
            [np.array([share.value for share in own]) for own in step] for step in self.shares
        ]
        return LinearSolution(shares, volume_m3, [peak_kw.value for peak_kw in self.peaks_kw])

    @property
    def moved(self) -> float:
        """After a solve: for how many steps in all the groups have changed their states."""
        pairs = zip(self.steps, self.solution().shares, strict=True)
        changes = (
            tb.shares - u for step, own in pairs for tb, u in zip(step.tables, own, strict=True)
        )
        return float(sum(change.clip(0).sum() for change in changes))

    def water_value(self, seconds: float) -> Floats | None:
        """[step, tank]: what one more m3 at the step's end would save. None if time runs out."""
        # Only a model without integers has duals.
        if hasattr(self.model, "rung") and not self.solver.solve(seconds, relaxed=True):
            return None
        prices = self.solver.prices(self.model.tank_balance.values())
        return prices.reshape(len(self.steps), -1) * self.prices.typical_cost / 100
