"""From the LP relaxation to whole states, by beam search.

HiGHS alone needs many seconds to find a good schedule for a week. This search runs forward in
time and keeps the partial schedules with the least cost so far plus each tank's cost to go.
"""

from dataclasses import dataclass, fields

import numpy as np

from mpcd_models.planners.settings import TableSettings
from mpcd_models.planners.tables.cost_to_go import TankCostToGo
from mpcd_models.planners.tables.model import Relaxation, TableModel
from mpcd_models.planners.tables.running_sums import RunningSums
from mpcd_models.problem import Deadline
from mpcd_models.profile import Bools, Floats, Ints
from mpcd_models.rules.run_times import locked_until_s
from mpcd_models.rules.starts import StartLimit


@dataclass
class _Beam:
    """One row for each partial schedule."""

    cost: Floats
    """Penalties included."""
    deterred: Floats
    """The made-up price of its starts and peaks, which steers the search but is not paid."""
    volume_m3: Floats
    totals: Floats
    sums: Floats
    peaks_kw: Floats
    """These three are the `RunningSums`'."""
    state: Ints
    """[schedule, group]; -1 where no step precedes."""
    first: Ints
    """The state in the first step, likewise."""
    expiries_s: Floats
    """[schedule, pump, start], as the `StartLimit` has them; empty where there is none."""
    on: Bools
    first_on: Bools
    free_s: Ints
    """When it may next switch. These three are by pump, and empty where no group is timed."""

    def take(self, rows: Ints) -> "_Beam":
        return _Beam(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(frozen=True)
class Rounded:
    states: Ints
    """[step, group]"""
    objective: float
    peaks_kw: Floats


def round_to_states(
    model: TableModel,
    relaxation: Relaxation,
    sums: RunningSums,
    deadline: Deadline,
    levels_kw: Floats,
) -> Rounded:
    """`levels_kw` are those that the peaks are to keep to, above what is free."""
    sums.keep_to(levels_kw)
    step_cost, tried = abs(relaxation.cost) / len(model.problem.step_hours) or 1.0, []
    for deterrent in (
        TableSettings.start_prices if np.isfinite(model.problem.max_starts).any() else (0.0,)
    ):
        tried.append(_BeamSearch(model, relaxation, sums, deterrent * step_cost).run(deadline))
        peaks = (tried[-1].peaks_kw - relaxation.peak_kw) @ sums.peak_prices
        if tried[-1].objective - peaks - relaxation.bound < step_cost * 3 or deadline() <= 0:
            break
    return min(tried, key=lambda result: result.objective)


class _BeamSearch:
    def __init__(
        self, model: TableModel, relaxation: Relaxation, sums: RunningSums, deterrent: float
    ) -> None:
        problem, groups = model.problem, model.groups
        self.problem, self.groups, self.prices = problem, groups, model.prices
        self.sums, self.deterrent, plant = sums, deterrent, problem.plant
        start_costs = np.array([group.start_cost + deterrent for group in groups])
        tanks = range(len(plant.tanks))
        self.to_go = [TankCostToGo(model, relaxation, sums, k, start_costs) for k in tanks]
        self.onward_m3h = np.minimum(relaxation.tank_m3h, 0)
        self.may_switch, self.start_limit = problem.on_grid(problem.edges_s), StartLimit(problem)
        timed = [group.timed for group in groups]
        # Like schedules are found by a hash; fixed weights make the search repeat exactly.
        weights = np.random.default_rng(0).integers(1, 2**40, len(plant.tanks) + len(groups))
        self.tank_weights = weights[: len(plant.tanks)]
        self.group_weights = weights[len(plant.tanks) :] * (
            (start_costs > 0) | timed | (sums.slots > 1)
        )
        self.timed_pumps = len(plant.pumps) * any(timed)
        self.pump_weights = np.random.default_rng(1).integers(1, 2**40, self.timed_pumps)

    def run(self, deadline: Deadline) -> Rounded:
        beam, trail = self._root(), []
        for t in range(len(self.problem.step_hours)):
            width = TableSettings.beam_width if deadline() > 0 else TableSettings.beam_width // 20
            beam.volume_m3 -= [to_go.draw_m3[t] for to_go in self.to_go]
            beam.totals[:] = 0
            for g in range(len(self.groups)):
                beam, parents = self._extend(beam, t, g)
                kept = self._best(beam, t, g)[:width]
                beam = beam.take(kept)
                trail.append((parents[kept], beam.state[:, g].copy()))
            beam.cost += self._penalty(beam, t, len(self.groups))
            if beam.totals.size:
                paid, made_up = self.sums.close(t, beam.totals, beam.sums, beam.peaks_kw)
                beam.cost, beam.deterred = beam.cost + paid, beam.deterred + made_up
        for g, group in enumerate(() if self.problem.past else self.groups):
            # The schedule repeats, so a pump that runs at both ends has not started.
            running_on = group.running[beam.first[:, g]] & group.running[beam.state[:, g]]
            beam.cost -= group.start_cost * running_on.sum(axis=1)
        row = int(beam.cost.argmin())
        cost, peaks_kw = float(beam.cost[row]), beam.peaks_kw[row]
        states = np.zeros(len(trail), dtype=int)
        for i, (parents, state) in reversed(list(enumerate(trail))):
            row, states[i] = parents[row], state[row]
        return Rounded(states.reshape(-1, len(self.groups)), cost, peaks_kw)

    def _root(self) -> _Beam:
        """The one schedule of no steps."""
        problem, limit = self.problem, self.start_limit
        before = [-1 if g.state_before is None else g.state_before for g in self.groups]
        on = problem.running_before[None, : self.timed_pumps]
        return _Beam(
            cost=np.zeros(1),
            deterred=np.zeros(1),
            volume_m3=problem.initial_m3[None].copy(),
            totals=np.zeros((1, self.sums.totals[0].shape[1])),
            sums=np.zeros((1, self.sums.slots)),
            peaks_kw=np.zeros((1, len(self.sums.peak_prices))),
            state=np.array([before]),
            first=np.array([before]),
            expiries_s=limit.expiries_s[None, : None if limit.binds else 0].astype(np.float32),
            on=on.copy(),
            first_on=on.copy(),
            free_s=locked_until_s(problem)[None, : self.timed_pumps],
        )

    def _extend(self, beam: _Beam, t: int, g: int) -> tuple[_Beam, Ints]:
        """Every schedule with every state of one group, and the row that each came from."""
        group = self.groups[g]
        options: Ints = np.flatnonzero(group.allowed[t])
        if self.may_switch[t]:
            parents, option = np.divmod(np.arange(len(beam.cost) * len(options)), len(options))
            state = options[option]
        else:
            parents, state = np.arange(len(beam.cost)), beam.state[:, g]
        was = beam.state[parents, g]
        starts = np.where(
            was >= 0, group.starts_between[was, state], group.running[state].sum(axis=1)
        )
        grown = beam.take(parents)
        grown.state[:, g] = state
        if not t:
            grown.first[:, g] = state
        # Until now the cost to go has had this group draw as it did in the relaxation.
        tank_m3h = group.tank_m3h - self.onward_m3h[t, g]
        grown.volume_m3 += tank_m3h[state] * self.problem.step_hours[t]
        grown.totals += self.sums.totals[g][state]
        grown.cost += group.cost[t, state] + starts * group.start_cost
        grown.deterred += starts * self.deterrent
        if self.start_limit.binds:
            # Where no step precedes, a pump that begins running may turn out to have started.
            started = group.running[state] & ~(group.running[was] & (was >= 0)[:, None])
            self._count_starts(grown, t, group.pumps, started)
        if group.timed:
            self._keep_times(grown, t, group.pumps, group.running[state])
        return grown, parents

    def _count_starts(self, beam: _Beam, t: int, pumps: Ints, started: Bools) -> None:
        """Each start takes the first of its pump's that is free, for the length of the window."""
        limit, second = self.start_limit, self.problem.edges_s[t]
        row, i = np.nonzero(started & np.isfinite(limit.most[pumps]))
        expiries_s = beam.expiries_s[row, pumps[i]]
        np.add.at(beam.cost, row, (expiries_s[:, 0] > second) * self.prices.per_switch)
        expiries_s[np.isfinite(expiries_s[:, 0]), 0] = second + limit.window_s
        beam.expiries_s[row, pumps[i]] = np.sort(expiries_s)

    def _keep_times(self, beam: _Beam, t: int, pumps: Ints, on: Bools) -> None:
        """Charge for the steps that a run or rest lacks."""
        problem, second = self.problem, self.problem.edges_s[t]
        switched = on != beam.on[:, pumps]
        if not (t or problem.past):
            # It may turn out to be a switch, once the last step is known.
            switched[:], beam.first_on[:, pumps] = True, on
        free_s = second + problem.plant.min_down_up_s[on.astype(int), pumps]
        lacking = (np.searchsorted(problem.edges_s[:-1], beam.free_s[:, pumps]) - t).clip(0)
        if not problem.past:
            lacking += (free_s > problem.duration_s) & (on != beam.first_on[:, pumps])
        beam.cost += (lacking * switched).sum(axis=1) * self.prices.per_switch
        beam.free_s[:, pumps] = np.where(switched, free_s, beam.free_s[:, pumps])
        beam.on[:, pumps] = on

    def _penalty(self, beam: _Beam, t: int, decided: int) -> Floats:
        """For the tanks whose feeders are among the first `decided` groups."""
        penalty = np.zeros(len(beam.cost))
        for k, to_go in enumerate(self.to_go):
            if max(to_go.feeders, default=-1) < decided:
                penalty += self.prices.of_tank(k, t, beam.volume_m3[:, k])
        return np.asarray(penalty)

    def _best(self, beam: _Beam, t: int, g: int) -> Ints:
        """Rows from the most promising down, without those that are like a better one."""
        score = beam.cost + beam.deterred + self._penalty(beam, t, g + 1)
        score += self.sums.so_far(t, g, beam.totals, beam.sums)
        for k, to_go in enumerate(self.to_go):
            decided = sum(feeder <= g for feeder in to_go.feeders)
            score += to_go.cost(t, decided, beam.volume_m3[:, k], beam.state)
        plant = self.problem.plant
        cell = (beam.volume_m3 * (TableSettings.beam_cells / plant.band_m3)).astype(np.int64)
        order = np.argsort(score, kind="stable")
        likeness = (cell @ self.tank_weights + beam.state @ self.group_weights)[order]
        if self.timed_pumps:
            bound_s = np.maximum(beam.free_s - self.problem.edges_s[t + 1], 0)
            history = 2 * bound_s + beam.first_on
            likeness += (history @ self.pump_weights)[order]
        return order[np.sort(np.unique(likeness, return_index=True)[1])]
