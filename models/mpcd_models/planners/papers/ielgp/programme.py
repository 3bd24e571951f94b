"""The goal programme: minimise PEC + sum w[k] (PVC[t,k] + NVC[t,k]), equation 1.

It is written in differences from the last run, whose shares were u0: d[t,k] is what tank k holds
more at edge t. The paper's demand D is thus whatever the run's volumes leave unexplained. The
paper's limits are hard; these are soft, so that there is always a plan.
"""

import numpy as np

from mpcd_models.formulation.kept import Term
from mpcd_models.planners.network.penalties import Trial
from mpcd_models.planners.network.trials import Trials
from mpcd_models.planners.papers.ielgp.damping import Damping
from mpcd_models.planners.papers.ielgp.duties import CombinedPumps, DutyShares
from mpcd_models.planners.papers.ielgp.flows import DutyFlows
from mpcd_models.planners.papers.ielgp.solving import MixedProgramme
from mpcd_models.planners.papers.ielgp.starts import add_starts, add_switching
from mpcd_models.profile import Floats, Ints
from mpcd_models.rules.priorities import Priority

CHANGE_TARGET_M3 = 1.0
"""The paper's VCT."""
BEYOND_TARGET = 0.9
"""What a saving beyond the cost target is worth, against one short of it."""
FINEST_ROUNDED_S = 300
"""On a coarser grid, rounding would move too much water, so run times are whole slots."""
HARDNESS = 10
"""The penalty for a m3 outside a limit, as a multiple of the search's."""
PEAK = 0.3
"""Share of that for a m3 outside within a step, which is known less exactly."""
NEGLIGIBLE = 1e-4


class GoalProgramme:
    def __init__(
        self, trials: Trials, duties: CombinedPumps, base: Trial, flows: DutyFlows, damping: Damping
    ) -> None:
        self._trials, self._duties, self._flows, self._damping = trials, duties, flows, damping
        self._problem = problem = trials.problem
        self._base, self._programme = base, MixedProgramme()
        self._volume_m3 = base.run.volume_at(problem.edges_s)
        self._u0 = duties.shares(base.timetable, flows.speeds)
        self._u = self._programme.add("share", flows.fault, most=1)
        free = np.where(problem.edges_s > 0, np.inf, 0)[:, None]
        self._d = self._programme.add("surplus_m3", np.zeros_like(self._volume_m3), -free, free)
        self._running: Ints | None = None

        self._add_combined_pumps()
        self._add_tank_balance()
        self._add_tank_limits()
        self._add_timed_limits()
        if problem.counts_starts:
            self._running = add_switching(self._programme, trials, duties, self._u, base.timetable)
            for i, kind in duties.pump_kinds.items():
                spare, breach = damping.spare_starts[i], damping.start_breach
                add_starts(self._programme, trials, kind, self._running[:, kind], spare, breach)

    def cheapest(self, cost: Floats, patience: float) -> DutyShares | None:
        """Step 4: the least `cost[step, duty]` alone."""
        self._add_cost_goal(cost, -np.abs(cost).sum())
        return self._solved(patience)

    def nearest_goals(self, target: float, patience: float) -> DutyShares | None:
        """Step 15: the shares that come nearest to the cost target and to steady levels."""
        self._add_cost_goal(self._flows.cost, target)
        self._add_flow_goal()
        self._add_move_penalty()
        return self._solved(patience)

    def _solved(self, patience: float) -> DutyShares | None:
        trials = self._trials
        values = self._programme.optimum(
            trials.penalties.typical_cost, self._running is not None, trials.seconds_left, patience
        )
        if values is None:
            return None
        late = np.zeros(self._duties.held.shape, dtype=bool)
        if self._running is not None:
            late[:, : self._running.shape[1]] = np.diff(values[self._running], axis=0) > 0.5
        return DutyShares(values[self._u].clip(0, 1), late)

    def _add_combined_pumps(self) -> None:
        """Equation 12: one combined pump of a kind at a time. With drives, for the whole step."""
        duties, u = self._duties, self._u
        held = duties.held[:, [kind[0] for kind in duties.kinds]]
        # The sum is 1 if held on, 0 if held off, and between them if `held` is NaN.
        of_kind = self._shares(np.eye(len(duties.kinds))[duties.kind])
        self._programme.require("one_duty", of_kind, least=held > 0, most=held != 0)
        each = np.eye(len(duties.kind))
        self._add_whole(each[:, duties.slow] + each[:, np.roll(duties.slow, -1)], np.ones(len(u)))
        if self._problem.rules.grid_s > FINEST_ROUNDED_S:
            self._add_whole(duties.runs[:, ~duties.runs[duties.slow].any(axis=0)], duties.slots)

    def _add_whole(self, sums: Floats, parts: Floats | Ints) -> None:
        """Each column of `sums[duty, :]` adds up shares, to a whole number of a step's `parts`."""
        parts = parts[:, None]
        whole = self._programme.add_whole("parts", self._u0 @ sums * parts, parts)
        self._equal(
            "whole", np.zeros(whole.shape), self._shares(sums * parts[:, None]), (-1, whole)
        )

    def _shares(self, weights: Floats) -> Term:
        """For rows [t,k]: the sum over duties j of weights[t,j,k] u[t,j]."""
        return weights.mT, self._u[:, None]

    def _equal(self, name: str, value: Floats, *terms: Term) -> None:
        self._programme.require(name, *terms, least=value, most=value)

    def _near(self, name: str, value: Floats, price: Floats | float, *terms: Term) -> None:
        """Each unit by which the terms miss `value`, on either side, costs `price`."""
        over, under = self._programme.add(name, np.broadcast_to(price, (2, *value.shape)))
        self._equal(name, value, *terms, (-1, over), (1, under))

    def _at_least(self, name: str, least: Floats, price: Floats | float, *terms: Term) -> None:
        """Each unit by which the terms fall short of `least` costs `price`."""
        lack = self._programme.add(name, np.broadcast_to(price, least.shape))
        self._programme.require(name, *terms, (1, lack), least=least)

    def _at_u0(self, m3: Floats) -> Floats:
        return np.asarray(np.einsum("tjk,tj->tk", m3, self._u0))

    def _sparse(self, m3: Floats) -> Floats:
        plant = self._problem.plant
        return np.where(np.abs(m3) > NEGLIGIBLE * plant.band_m3, m3, 0)

    def _add_tank_balance(self) -> None:
        """Equation 14: d[t+1] = carry[t] d[t] + sum_j stored[t,j] (u[t,j] - u0[t,j]) + refused."""
        flows, d, stored_m3 = self._flows, self._d, self._sparse(self._flows.stored_m3)
        carry = np.where(np.abs(flows.carry) > NEGLIGIBLE, flows.carry, 0)
        terms = self._shares(stored_m3), (carry, d[:-1, None]), (-1, d[1:])
        self._equal("tank_balance", self._at_u0(stored_m3) - flows.refused_m3, *terms)

    def _add_tank_limits(self) -> None:
        """Equations 15 and 16, and the same for raised floors."""
        problem, penalties = self._problem, self._trials.penalties
        cushion_m3, shape = self._damping.cushion_m3, self._d[1:].shape
        top_m3 = np.minimum(penalties.high_m3, problem.plant.max_m3)
        top_m3 = np.where(self._flows.rests_full[0], np.inf, top_m3)
        # A tank that is to end nearly full has less room for cushions.
        ending_m3 = np.clip((top_m3 - penalties.end_m3) / 2, 0, cushion_m3)
        high_m3 = np.tile(top_m3 - cushion_m3, (shape[0], 1))
        high_m3[-1] = top_m3 - ending_m3
        penalty = HARDNESS * penalties.per_m3
        self._keep(1, np.broadcast_to(penalties.low_m3 + cushion_m3, shape), penalty)
        self._keep(-1, high_m3, penalty)
        floor_m3 = np.maximum(self._flows.floor_m3, self._damping.floor_m3)
        floor_m3 = np.where(floor_m3 > penalties.low_m3, floor_m3 + cushion_m3, -np.inf)
        self._keep(1, floor_m3, penalties.per_m3)
        short_m3 = penalties.end_m3 + ending_m3 - self._volume_m3[-1]
        penalty = HARDNESS * penalties.per_tank(Priority.END_TARGET) / 2
        self._at_least("tank_end", short_m3, penalty, (1, self._d[-1]))

    def _add_timed_limits(self) -> None:
        """Reserves, ceilings, margins and the targets for turnover, at the edges of the run."""
        penalties, edges_s, run = self._trials.penalties, self._problem.edges_s, self._base.run
        for limit in penalties.limits.volumes:
            k, seconds = limit.tank, limit.moments_s(run.edges_s)
            t = np.minimum(np.searchsorted(edges_s, seconds, "right"), len(self._u)) - 1
            later = (seconds - edges_s[t]) / np.diff(edges_s)[t]
            lack_m3 = self._damping.cushion_m3[k] - limit.room_m3(run, seconds)
            surplus = -limit.side * np.c_[1 - later, later], self._d[np.c_[t, t + 1], k]
            self._at_least(limit.name, lack_m3, HARDNESS * penalties.of(limit), surplus)

    def _keep(self, sign: int, limit_m3: Floats, penalty: Floats) -> None:
        """sign (volume - limit[t,k]) >= 0 at the end of each step, and at its peak or trough."""
        flows, volume_m3 = self._flows, self._volume_m3
        if not np.isfinite(limit_m3).any():
            return
        self._at_least(
            "tank_bound", sign * (limit_m3 - volume_m3[1:]), penalty, (sign, self._d[1:])
        )

        worst_m3 = flows.lowest_m3 if sign > 0 else flows.highest_m3
        on_m3, off_m3 = (np.minimum(sign * m3, 0) for m3 in (flows.change_m3, flows.idle_m3))
        relief_m3 = self._sparse(on_m3 - off_m3)
        if not self._problem.counts_starts:
            # A pump that runs first in the step comes too late for the level at its beginning.
            relief_m3[(worst_m3 == volume_m3[:-1])[:, None] & (relief_m3 > 0)] = 0
        need_m3 = sign * (limit_m3 - worst_m3 - flows.refused_m3) + self._at_u0(relief_m3)
        terms = self._shares(relief_m3), (sign, self._d[:-1])
        self._at_least("inside_step", need_m3, PEAK * penalty, *terms)

    def _add_cost_goal(self, cost: Floats, target: float) -> None:
        """Equations 2 and 3: EC - PEC + NEC = ECT.

        The paper has no NEC, and trusts that the target cannot be met. Where it can, that would
        leave savings untaken, so NEC earns a reward.
        """
        over, under = self._programme.add("cost_goal", [1, -BEYOND_TARGET])
        self._equal("cost_goal", np.array(target), (cost, self._u), (-1, over), (1, under))

    def _add_flow_goal(self) -> None:
        """Equation 13: NVC - PVC = VCT - VC, for the tanks that have a weight."""
        tanks = np.flatnonzero(weights := self._problem.plant.flow_weights)
        short_m3 = CHANGE_TARGET_M3 - np.diff(self._volume_m3[:, tanks], axis=0)
        change = (1, self._d[1:, tanks]), (-1, self._d[:-1, tanks])
        self._near("flow_goal", short_m3, weights[tanks], *change)

    def _add_move_penalty(self) -> None:
        """The price of |x - x0| for each pump's run time, and of a change in its speed."""
        duties = self._duties
        price = self._damping.move_penalty * self._trials.penalties.typical_cost / duties.held.size
        mix = np.hstack([duties.runs, np.eye(len(duties.slow))[:, duties.slow]])
        self._near("move", self._u0 @ mix, price, self._shares(mix))
