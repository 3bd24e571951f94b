"""From the LP relaxation to whole states, by beam search.

HiGHS alone needs many seconds to find a good schedule for a week. This search runs forward in
time and keeps the partial schedules with the least cost so far plus each tank's outlook.
"""

from dataclasses import dataclass, fields

import numpy as np

from mpcd_models.planners.tables.choices import Choice
from mpcd_models.planners.tables.hinges import Hinges
from mpcd_models.planners.tables.limits import Limits
from mpcd_models.planners.tables.outlook import Outlook
from mpcd_models.planners.tables.relaxation import Relaxation
from mpcd_models.planners.tables.tally import Tally
from mpcd_models.problem import Deadline, Problem
from mpcd_models.profile import Bools, Floats, Ints
from mpcd_models.rules.run_times import owed_s

WIDTH = 200
CELLS = 400
"""Of schedules whose volumes agree to one part in this many of the band, one is kept."""
DETERRENTS = (0.02, 0.08, 0.3, 1.0, 4.0)
"""Prices put on a start to meet a limit on starts, in units of a step's mean cost."""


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
    """These three are the `Tally`'s."""
    state: Ints
    """[schedule, group]; -1 where no step precedes."""
    first: Ints
    """The state in the first step, likewise."""
    starts: Ints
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
    problem: Problem,
    groups: list[Choice],
    limits: Limits,
    hinges: Hinges,
    relaxation: Relaxation,
    deadline: Deadline,
    levels_kw: Floats,
) -> Rounded:
    """`levels_kw` are those that the peaks are to keep to, above what is free."""
    steps = len(problem.step_hours)
    tally = Tally(hinges, relaxation.hinge_value, levels_kw, steps)
    step_cost = abs(relaxation.cost) / steps or 1.0
    tried = []
    for deterrent in (0.0,) if problem.rules.max_starts is None else DETERRENTS:
        search = _Search(problem, groups, limits, hinges, relaxation, tally, deterrent * step_cost)
        tried.append(search.run(deadline))
        peaks = (tried[-1].peaks_kw - relaxation.peak_kw) @ hinges.peak_prices
        if tried[-1].objective - peaks - relaxation.bound < step_cost * 3 or deadline() <= 0:
            break
    return min(tried, key=lambda result: result.objective)


class _Search:
    def __init__(
        self,
        problem: Problem,
        groups: list[Choice],
        limits: Limits,
        hinges: Hinges,
        relaxation: Relaxation,
        tally: Tally,
        deterrent: float,
    ) -> None:
        self.problem, self.groups, self.limits = problem, groups, limits
        self.hinges, self.tally, self.deterrent = hinges, tally, deterrent
        plant, seconds = problem.plant, problem.edges_s[:-1]
        start_costs = np.array([group.start_cost + deterrent for group in groups])
        self.outlooks = [
            Outlook(problem, groups, limits, relaxation, tally, k, start_costs)
            for k in range(len(plant.tanks))
        ]
        self.onward_m3h = np.minimum(relaxation.tank_m3h, 0)
        self.may_switch = problem.on_grid(seconds)
        self.allowed = np.column_stack([problem.starts_allowed(p, seconds) for p in plant.pumps])
        timed = [group.timed for group in groups]
        # Like schedules are found by a hash; fixed weights make the search repeat exactly.
        weights = np.random.default_rng(0).integers(1, 2**40, len(plant.tanks) + len(groups))
        self.tank_weights = weights[: len(plant.tanks)]
        self.group_weights = weights[len(plant.tanks) :] * (
            (start_costs > 0) | timed | (tally.slots > 1)
        )
        self.timed_pumps = len(plant.pumps) * any(timed)
        self.pump_weights = np.random.default_rng(1).integers(1, 2**40, self.timed_pumps)

    def run(self, deadline: Deadline) -> Rounded:
        beam, trail = self._root(), []
        for t in range(len(self.problem.step_hours)):
            width = WIDTH if deadline() > 0 else WIDTH // 20
            beam.volume_m3 -= [outlook.draw_m3[t] for outlook in self.outlooks]
            beam.totals[:] = 0
            for g in range(len(self.groups)):
                beam, parents = self._extend(beam, t, g)
                kept = self._best(beam, t, g)[:width]
                beam = beam.take(kept)
                trail.append((parents[kept], beam.state[:, g].copy()))
            beam.cost += self._penalty(beam, t, len(self.groups))
            if self.hinges.rows:
                paid, made_up = self.tally.close(t, beam.totals, beam.sums, beam.peaks_kw)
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
        problem, plant = self.problem, self.problem.plant
        before = [-1 if g.state_before is None else g.state_before for g in self.groups]
        on = problem.running_before[None, : self.timed_pumps]
        return _Beam(
            cost=np.zeros(1),
            deterred=np.zeros(1),
            volume_m3=problem.initial_m3[None].copy(),
            totals=np.zeros((1, len(self.hinges.adders))),
            sums=np.zeros((1, self.tally.slots)),
            peaks_kw=np.zeros((1, self.hinges.peaks)),
            state=np.array([before]),
            first=np.array([before]),
            starts=np.zeros((1, len(plant.pumps)), dtype=int),
            on=on.copy(),
            first_on=on.copy(),
            free_s=owed_s(problem)[None, : self.timed_pumps],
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
        # The outlook's draw stood in for this group's until now.
        tank_m3h = group.tank_m3h - self.onward_m3h[t, g]
        grown.volume_m3 += tank_m3h[state] * self.problem.step_hours[t]
        grown.totals += self.hinges.totals[g][state]
        grown.cost += group.cost[t, state] + starts * group.start_cost
        grown.deterred += starts * self.deterrent
        if self.problem.rules.max_starts is not None:
            # Where no step precedes, a pump that begins running may turn out to have started.
            started = group.running[state] & ~(group.running[was] & (was >= 0)[:, None])
            grown.starts[:, group.pumps] += started
            excess = started & (grown.starts[:, group.pumps] > self.allowed[t, group.pumps])
            grown.cost += excess.sum(axis=1) * self.limits.start_penalty
        if group.timed:
            self._keep_times(grown, t, group.pumps, group.running[state])
        return grown, parents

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
        beam.cost += (lacking * switched).sum(axis=1) * self.limits.time_penalty
        beam.free_s[:, pumps] = np.where(switched, free_s, beam.free_s[:, pumps])
        beam.on[:, pumps] = on

    def _penalty(self, beam: _Beam, t: int, decided: int) -> Floats:
        """For the tanks whose feeders are among the first `decided` groups."""
        penalty = np.zeros(len(beam.cost))
        for k, outlook in enumerate(self.outlooks):
            if max(outlook.feeders, default=-1) < decided:
                end_m3 = self.problem.end_m3[k] if t == len(self.may_switch) - 1 else None
                penalty += self.limits.tank_penalty(k, t, beam.volume_m3[:, k], end_m3)
        return np.asarray(penalty)

    def _best(self, beam: _Beam, t: int, g: int) -> Ints:
        """Rows from the most promising down, without those that are like a better one."""
        score = beam.cost + beam.deterred + self._penalty(beam, t, g + 1)
        score += self.tally.so_far(t, g, beam.totals, beam.sums)
        for k, outlook in enumerate(self.outlooks):
            decided = sum(feeder <= g for feeder in outlook.feeders)
            score += outlook.cost(t, decided, beam.volume_m3[:, k], beam.state)
        plant = self.problem.plant
        cell = (beam.volume_m3 * (CELLS / plant.band_m3)).astype(np.int64)
        order = np.argsort(score, kind="stable")
        likeness = (cell @ self.tank_weights + beam.state @ self.group_weights)[order]
        if self.timed_pumps:
            bound_s = np.maximum(beam.free_s - self.problem.edges_s[t + 1], 0)
            history = 2 * bound_s + beam.first_on
            likeness += (history @ self.pump_weights)[order]
        return order[np.sort(np.unique(likeness, return_index=True)[1])]
