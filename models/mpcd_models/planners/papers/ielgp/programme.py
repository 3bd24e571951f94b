"""The goal programme: minimise PEC + sum w[k] (PVC[t,k] + NVC[t,k]), equation 1.

It is written in differences from the last run, whose shares were u0: d[t,k] is what tank k holds
more at edge t. The paper's demand D is thus whatever the run's volumes leave unexplained. The
paper's limits are hard; these are soft, so that there is always a plan. A `Matrix` holds it,
because a week's programme is built anew in each of many iterations.
"""

import numpy as np

from mpcd_models.planners.network.penalties import Trial
from mpcd_models.planners.network.trials import Trials
from mpcd_models.planners.papers.ielgp.damping import Damping
from mpcd_models.planners.papers.ielgp.duties import CombinedPumps, DutyShares
from mpcd_models.planners.papers.ielgp.flows import DutyFlows
from mpcd_models.planners.papers.ielgp.solving import MixedMatrix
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
"""Times the search's penalty for a m3 outside a limit."""
PEAK = 0.3
"""Share of that for a m3 outside within a step, which is known less exactly."""
NEGLIGIBLE = 1e-4


class GoalProgramme:
    def __init__(
        self, trials: Trials, duties: CombinedPumps, base: Trial, flows: DutyFlows, damping: Damping
    ) -> None:
        self._trials, self._duties, self._flows, self._damping = trials, duties, flows, damping
        self._problem = problem = trials.problem
        self._base, self._matrix = base, MixedMatrix()
        self._volume_m3 = base.run.volume_at(problem.edges_s)
        self._u0 = duties.shares(base.timetable, flows.speeds)
        self._u = self._matrix.columns(flows.fault, 1)
        at_first = self._matrix.columns(np.zeros(len(problem.plant.tanks)), 0)
        self._d = np.vstack([at_first, self._matrix.free_columns(self._volume_m3[1:].shape)])
        self._running: Ints | None = None

        self._add_combined_pumps()
        self._add_tank_balance()
        self._add_tank_limits()
        self._add_timed_limits()
        if problem.counts_starts:
            self._running = e = add_switching(self._matrix, trials, duties, self._u, base.timetable)
            for i, kind in duties.pump_kinds.items():
                add_starts(
                    self._matrix, trials, kind, e, damping.spare_starts[i], damping.start_breach
                )

    def cheapest(self, cost: Floats, patience: float) -> DutyShares | None:
        """Step 4: the least `cost[step, duty]` alone."""
        self._add_cost_goal(cost, -np.abs(cost).sum())
        return self._solved(patience)

    def nearest_goals(self, target: float, patience: float) -> DutyShares | None:
        """Step 15."""
        self._add_cost_goal(self._flows.cost, target)
        self._add_flow_goal()
        self._add_move_penalty()
        return self._solved(patience)

    def _solved(self, patience: float) -> DutyShares | None:
        trials = self._trials
        values = self._matrix.optimum(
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
        matrix, duties, u = self._matrix, self._duties, self._u
        held = duties.held[:, [kind[0] for kind in duties.kinds]]
        # The sum is 1 if held on, 0 if held off, and between them if `held` is NaN.
        matrix.add(matrix.rows(held > 0, held != 0)[:, duties.kind], u, 1)
        each = np.eye(len(duties.kind))
        self._add_whole(each[:, duties.slow] + each[:, np.roll(duties.slow, -1)], np.ones(len(u)))
        if self._problem.rules.grid_s > FINEST_ROUNDED_S:
            self._add_whole(duties.runs[:, ~duties.runs[duties.slow].any(axis=0)], duties.slots)

    def _add_whole(self, sums: Floats, parts: Floats | Ints) -> None:
        """Each column of `sums[duty, :]` adds up shares, to a whole number of a step's `parts`."""
        matrix, parts = self._matrix, parts[:, None]
        whole = matrix.whole_columns(self._u0 @ sums * parts, parts)
        rows = matrix.rows(np.zeros(whole.shape), 0)
        matrix.add(rows[:, None], self._u[:, :, None], sums * parts[:, None])
        matrix.add(rows, whole, -1)

    def _add_change(self, rows: Ints, m3: Floats) -> None:
        """Adds sum_j m3[t,j,k] u[t,j] to `rows[t,k]`."""
        self._matrix.add(rows[:, None], self._u[:, :, None], m3)

    def _at_u0(self, m3: Floats) -> Floats:
        return np.asarray(np.einsum("tjk,tj->tk", m3, self._u0))

    def _sparse(self, m3: Floats) -> Floats:
        plant = self._problem.plant
        return np.where(np.abs(m3) > NEGLIGIBLE * plant.band_m3, m3, 0)

    def _add_tank_balance(self) -> None:
        """Equation 14: d[t+1] = carry[t] d[t] + sum_j stored[t,j] (u[t,j] - u0[t,j]) + refused."""
        matrix, flows, d = self._matrix, self._flows, self._d
        stored_m3 = self._sparse(flows.stored_m3)
        known_m3 = self._at_u0(stored_m3) - flows.refused_m3
        rows = matrix.rows(known_m3, known_m3)
        self._add_change(rows, stored_m3)
        carry = np.where(np.abs(flows.carry) > NEGLIGIBLE, flows.carry, 0)
        matrix.add(rows[:, :, None], d[:-1, None], carry)
        matrix.add(rows, d[1:], -1)

    def _at_least(self, least: Floats, penalty: Floats | float) -> Ints:
        """Soft rows, of which those with no finite `least` say nothing."""
        rows, binding = self._matrix.rows(least, np.inf), np.isfinite(least)
        lack = self._matrix.columns(np.broadcast_to(penalty, least.shape)[binding])
        self._matrix.add(rows[binding], lack, 1)
        return rows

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
        rows = self._at_least(short_m3, HARDNESS * penalties.per_tank(Priority.END_TARGET) / 2)
        self._matrix.add(rows, self._d[-1], 1)

    def _add_timed_limits(self) -> None:
        """Reserves, ceilings, margins and the targets for turnover, at the edges of the run."""
        penalties, edges_s, run = self._trials.penalties, self._problem.edges_s, self._base.run
        for limit in penalties.limits.volumes:
            k, seconds = limit.tank, limit.moments_s(run.edges_s)
            t = np.minimum(np.searchsorted(edges_s, seconds, "right"), len(self._u)) - 1
            later = (seconds - edges_s[t]) / np.diff(edges_s)[t]
            lack_m3 = self._damping.cushion_m3[k] - limit.room_m3(run, seconds)
            penalty = HARDNESS * penalties.of(limit)
            weights = -limit.side * np.array([1 - later, later])
            self._matrix.add(self._at_least(lack_m3, penalty), self._d[[t, t + 1], k], weights)

    def _keep(self, sign: int, limit_m3: Floats, penalty: Floats) -> None:
        """sign (volume - limit[t,k]) >= 0 at the end of each step, and at its peak or trough."""
        matrix, flows, volume_m3 = self._matrix, self._flows, self._volume_m3
        if not np.isfinite(limit_m3).any():
            return
        matrix.add(self._at_least(sign * (limit_m3 - volume_m3[1:]), penalty), self._d[1:], sign)

        worst_m3 = flows.lowest_m3 if sign > 0 else flows.highest_m3
        on_m3, off_m3 = (np.minimum(sign * m3, 0) for m3 in (flows.change_m3, flows.idle_m3))
        relief_m3 = self._sparse(on_m3 - off_m3)
        if not self._problem.counts_starts:
            # A pump that runs first in the step comes too late for the level at its beginning.
            relief_m3[(worst_m3 == volume_m3[:-1])[:, None] & (relief_m3 > 0)] = 0
        need_m3 = sign * (limit_m3 - worst_m3 - flows.refused_m3) + self._at_u0(relief_m3)
        rows = self._at_least(need_m3, PEAK * penalty)
        self._add_change(rows, relief_m3 * np.isfinite(need_m3)[:, None])
        matrix.add(rows, self._d[:-1], sign)

    def _add_cost_goal(self, cost: Floats, target: float) -> None:
        """Equations 2 and 3: EC - PEC + NEC = ECT.

        The paper has no NEC, and trusts that the target cannot be met. Where it can, that would
        leave savings untaken, so NEC earns a reward.
        """
        row = self._matrix.rows(target, target)
        self._matrix.add(row, self._u, cost)
        self._matrix.add(row, self._matrix.columns([1, -BEYOND_TARGET]), [-1, 1])

    def _add_flow_goal(self) -> None:
        """Equation 13: NVC - PVC = VCT - VC, for the tanks that have a weight."""
        matrix, weights = self._matrix, self._problem.plant.flow_weights
        tanks = np.flatnonzero(weights)
        short_m3 = CHANGE_TARGET_M3 - np.diff(self._volume_m3[:, tanks], axis=0)
        rows = matrix.rows(short_m3, short_m3)
        for sign, d in ((1, self._d[1:]), (-1, self._d[:-1])):
            matrix.add(rows, d[:, tanks], sign)
            matrix.add(rows, matrix.columns(np.broadcast_to(weights[tanks], rows.shape)), sign)

    def _add_move_penalty(self) -> None:
        """The price of |x - x0| for each pump's run time, and of a change in its speed."""
        matrix, duties = self._matrix, self._duties
        typical = self._trials.penalties.typical_cost / duties.held.size
        mix = np.hstack([duties.runs, np.eye(len(duties.slow))[:, duties.slow]])
        before = self._u0 @ mix
        rows = matrix.rows(before, before, self._damping.move_penalty * typical)
        matrix.add(rows[:, None], self._u[:, :, None], mix)
