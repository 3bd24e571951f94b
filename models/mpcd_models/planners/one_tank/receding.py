"""A controller's plan for one tank, by dynamic programming that expects the forecast to be wrong.

    F[t](v, r) = min_s  starts(r, s) + cost[t, s] + penalty[t](v') + E F[t+1](v' + error, s)

v is the volume, v' = v + pumped[t, s] - demand[t], and r the state of the step before. A plan that
trusted its forecast would count on hitting a limit to the last m3 a day ahead, and would then have
to pump a whole dear step for the few m3 that it lacks.

Under peak charges each peak is given a level, and a step above it pays for the excess. The least
of that cost and the levels' own, over all levels, is the true optimum.
"""

from dataclasses import replace
from functools import cache
from itertools import combinations, permutations, product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mpcd_models.formulation.envelopes import envelopes
from mpcd_models.formulation.matrix import Matrix
from mpcd_models.planners import one_tank, peak_levels
from mpcd_models.planners.calm import token_prices
from mpcd_models.planners.one_tank.table import RATIO, Table
from mpcd_models.planners.settings import TableSettings
from mpcd_models.problem import Deadline, Problem
from mpcd_models.profile import HOUR_S, Floats, Ints
from mpcd_models.rules.limits import TOLERANCE_M3
from mpcd_models.rules.priorities import Priority
from mpcd_models.schedule import Schedule


def suits(problem: Problem) -> bool:
    whole_steps = problem.rules.grid_s <= np.diff(problem.edges_s).max()
    controls = problem.effort.stop_early and problem.past
    return bool(controls and whole_steps and not one_tank.objection(problem, plans_peaks=True))


def plan(problem: Problem, deadline: Deadline) -> Schedule | None:
    """None if time runs out."""
    if problem.flow_margin:
        problem = replace(problem, margin_m3=problem.flow_margin.base_m3)
    table = one_tank.tabulate(problem)
    recursion = _Recursion(table)
    if table.peaks:
        spared_s = min(deadline() / 4, 1.0)
        levels_kw = _best_levels_kw(table, recursion, lambda: deadline() - spared_s)
        to_go = recursion.within(levels_kw, deadline)
    else:
        to_go = recursion.backwards(deadline)
    return table.schedule(recursion.forwards(to_go)) if to_go else None


def _best_levels_kw(table: Table, recursion: "_Recursion", deadline: Deadline) -> Floats:
    """Downhill from those of the relaxation, and from the running plan's."""
    most_kw, peaks = table.station_kw.sum(axis=1).max(), range(len(table.peaks))
    ladders = [peak_levels.ladder_kw(own_kw, most_kw) for own_kw in table.peak_kw]
    prices = np.array([peak.price for peak in table.peaks])

    @cache
    def objective(rungs: peak_levels.Rungs) -> float:
        recursion.keep_to(levels_kw := peak_levels.levels_kw(ladders, rungs))
        return float(prices @ levels_kw) + recursion.least_cost()

    starts_kw = [recursion.relaxed_levels_kw(deadline)]
    if table.problem.previous:
        planned = _hours_changed(table, np.inf) == 0
        planned &= ~planned.all(axis=1, keepdims=True)
        starts_kw.append((table.peak_kw * planned).max(axis=(1, 2)))
    moves = peak_levels.moves_of(peaks, (1, 3, 9))
    # Where one peak's hours lie within another's, neither can rise alone.
    moves += [dict.fromkeys(pair, size) for pair in combinations(peaks, 2) for size in (-2, 2)]
    # One more pump at night is some rungs away, and pays only if another peak falls with it.
    swaps = product(permutations(peaks, 2), (3, 6, 12), (3, 7))
    moves += [{up: rise, down: -fall} for (up, down), rise, fall in swaps]
    found = (
        peak_levels.descend(
            peak_levels.rungs_above(ladders, kw), ladders, moves, objective, deadline
        )
        for kw in starts_kw
    )
    return peak_levels.levels_kw(ladders, min(found, key=objective))


class _Recursion:
    def __init__(self, table: Table) -> None:
        problem, hours = table.problem, table.hours[:, None]
        self._table, self._first_m3 = table, float(problem.initial_m3[0])
        self._rise_m3 = table.pumped_m3 - problem.demand_m3h.mean_over(table.edges_s) * hours
        _, falling_s, rising_s = problem.flow_margin or (0, 0, 0)
        self._ahead_m3 = (
            self._rise_m3 / hours * np.where(self._rise_m3 < 0, falling_s, rising_s) / HOUR_S
        )
        """[step, state]: how far beyond the step's end the tank must still keep its margin."""
        self._set_costs()
        self._set_penalties()
        self._lay_grid()
        self._cost_but_peaks: Floats = self._cost

    def keep_to(self, levels_kw: Floats, chance: float = 1.0) -> None:
        """By peak, above what is free. An excess is paid for with this `chance`."""
        excess_kw = np.maximum(self._table.peak_kw - levels_kw[:, None, None], 0)
        prices = [peak.price for peak in self._table.peaks]
        self._cost: Floats = self._cost_but_peaks + chance * np.tensordot(prices, excess_kw, 1)

    def within(self, levels_kw: Floats, deadline: Deadline) -> list[Floats] | None:
        """As `backwards`. A controller allows for a week of more demand than is forecast, since
        water in store costs little and a higher peak much."""
        table, drawn = self._table, np.zeros(len(self._cost), dtype=int)
        controls = table.problem.effort.stop_early
        if controls:
            far = table.edges_s[:-1] >= TableSettings.starts_foreseen_s
            more_m3 = TableSettings.lasting_error * far * (table.pumped_m3 - self._rise_m3)[:, 0]
            cells = np.rint(more_m3.cumsum() / (self._grid_m3[1] - self._grid_m3[0])).astype(int)
            drawn = np.diff(cells, prepend=0)
        self.keep_to(levels_kw, TableSettings.lasting_chance if controls else 1)
        to_go = self.backwards(deadline, drawn=drawn[:, None])
        self.keep_to(levels_kw)
        return to_go

    def least_cost(self) -> float:
        """Roughly, and so quickly: without starts."""
        to_go = self.backwards(lambda: np.inf, first=0, foreseen=-1)
        assert to_go
        return float(np.interp(self._first_m3, self._grid_m3, to_go[0][0]))

    def relaxed_levels_kw(self, deadline: Deadline) -> Floats:
        """The best if states could share a step, which is an LP and so has no false optimum."""
        table, matrix, steps = self._table, Matrix(), len(self._cost)
        costs = np.where(
            table.permitted, self._cost_but_peaks - self._end_credit * self._rise_m3, 0
        )
        shares = matrix.columns(costs, table.permitted)
        levels = matrix.columns([peak.price for peak in table.peaks])
        # Volumes count from the bottom of the grid, since columns are not negative.
        volumes, floor_m3 = matrix.columns(np.zeros(steps)), self._grid_m3[0]
        matrix.add(matrix.rows(np.ones(steps), 1)[:, None], shares, 1)
        before_m3 = np.r_[self._first_m3 - floor_m3, np.zeros(steps - 1)]
        matrix.add(balance := matrix.rows(before_m3, before_m3), volumes, 1)
        matrix.add(balance[1:], volumes[:-1], -1)
        matrix.add(balance[:, None], shares, -self._rise_m3)
        for side, most_m3 in zip(self._sides[:, 0], self._most_m3[..., 0].T, strict=True):
            matrix.add(
                matrix.rows(-np.inf, most_m3 - side * floor_m3, self._dearest), volumes, side
            )
        p, t = np.nonzero(table.peak_kw.any(axis=2))
        matrix.add(under := matrix.rows(-np.inf, np.zeros(len(p))), levels[p], -1)
        matrix.add(under[:, None], shares[t], table.peak_kw[p, t])
        solved = matrix.solve_by_simplex(deadline) is not None
        return matrix.values[levels] if solved else np.zeros(len(levels))

    def _set_costs(self) -> None:
        table = self._table
        tokens = token_prices(table.problem, table.edges_s, [(table.cost, table.flow_m3h)])
        changed_h = _hours_changed(table, TableSettings.starts_foreseen_s)
        moves = TableSettings.move_price * tokens.per_start * changed_h
        self._cost = np.where(
            table.permitted, table.cost - tokens.per_m3 * table.pumped_m3 + moves, np.inf
        )
        shorter = np.clip(table.hours[:2].max() ** -2, 1, TableSettings.short_step_starts)
        self._start_costs = table.start_costs + shorter * tokens.per_start
        self._switch_cost = (~table.running * self._start_costs) @ table.running.T
        # Later starts are still weighed when their turn comes, but not foreseen.
        counted_s = np.inf if table.start_costs.any() else TableSettings.starts_foreseen_s
        self._foreseen = int(np.searchsorted(table.edges_s, counted_s))
        self._dearest = float(np.abs(table.cost).max() + self._start_costs.sum()) or 1.0
        # Water beyond the end target will be used, so a pump need not stop just there.
        pumping = table.flow_m3h > 0
        per_m3 = table.cost[:, pumping] / table.pumped_m3[:, pumping]
        self._end_credit = max(float(per_m3.min()), 0) if pumping.any() else 0.0
        self._dearest_per_m3 = float(np.abs(per_m3).max(initial=0))

    def _set_penalties(self) -> None:
        """The least breach that would be reported costs more than any one step of pumping."""
        table, per_m3 = self._table, self._dearest / TOLERANCE_M3
        # A run or rest that is too short counts as a whole band of water.
        self._cost += per_m3 * (table.breach() + table.problem.plant.band_m3 * table.too_soon)
        found = envelopes(table.problem, table.limits, table.edges_s)
        self._sides = np.array([[each.side] for each in found])
        self._most_m3 = np.array([each.side * each.volume_m3[:, 0] for each in found]).T[..., None]
        self._margins = np.array([[each.priority is Priority.MARGIN] for each in found])
        prices = np.array([per_m3 * each.priority.weight(RATIO) for each in found])
        if table.peaks and table.problem.effort.stop_early:
            # The horizon's end is no real need, and must not buy a peak for the whole month.
            ending = [each.priority is Priority.END_TARGET for each in found]
            prices[ending] = self._dearest_per_m3
        self._per_m3 = np.array([~self._margins[:, 0], self._margins[:, 0]]) * prices
        """[(limits, margins), envelope]"""

    def _lay_grid(self) -> None:
        """It reaches as far beyond the band as the tank must go."""
        table, tank = self._table, self._table.problem.plant.tanks[0]
        possible_m3 = np.where(table.permitted, self._rise_m3, np.nan)
        fullest_m3 = _unavoidable_m3(self._first_m3, np.nanmax(possible_m3, axis=1), tank.max_m3, 1)
        emptiest_m3 = _unavoidable_m3(
            self._first_m3, np.nanmin(possible_m3, axis=1), tank.min_m3, -1
        )
        low_m3 = min(tank.min_m3, fullest_m3.min(), self._first_m3) - tank.band_m3 / 20
        high_m3 = max(tank.max_m3, emptiest_m3.max(), self._first_m3) + tank.band_m3 / 20
        self._grid_m3, cell_m3 = np.linspace(low_m3, high_m3, TableSettings.cells, retstep=True)
        # If rounding gave some steps free water, the plan would start a pump to collect it. So the
        # demand is rounded apart from the pumping, and what rounding adds to that is paid for.
        pumped = np.rint(table.pumped_m3 / cell_m3)
        drawn_m3 = (table.pumped_m3 - self._rise_m3)[:, 0].cumsum()
        rises = pumped - np.diff(np.rint(drawn_m3 / cell_m3), prepend=0)[:, None]
        self._shifts = np.array([rises, rises + np.rint(self._ahead_m3 / cell_m3)], dtype=int)
        self._rounding_cost = self._end_credit * (pumped * cell_m3 - table.pumped_m3)
        error_m3 = TableSettings.error_of_margin * table.problem.margin_m3[0] * np.sqrt(table.hours)
        foreseen = table.edges_s[1:] <= TableSettings.errors_foreseen_s
        self._errors = np.rint(foreseen * error_m3 / cell_m3)

    def backwards(
        self, deadline: Deadline, first: int = 1, foreseen: int | None = None, drawn: Ints | int = 0
    ) -> list[Floats] | None:
        """By step from `first`: the expected cost from there on, [state before or any, volume].

        Starts count up to step `foreseen`. `drawn` cells of demand are added to each step's.
        """
        foreseen = self._foreseen if foreseen is None else foreseen
        cost, shifts = self._cost + self._rounding_cost, self._shifts - drawn
        cells, reach = len(self._grid_m3), int(np.abs(shifts).max())
        beyond_m3 = (self._grid_m3[1] - self._grid_m3[0]) * np.arange(-reach, cells + reach)
        wide_m3, within = (
            self._grid_m3[0] + beyond_m3,
            np.arange(-reach, cells + reach).clip(0, cells - 1),
        )
        states = np.arange(len(self._switch_cost))
        padded = np.empty((len(states), len(wide_m3)))
        windows = sliding_window_view(padded, cells, axis=1)
        penalties = np.empty((2, len(wide_m3)))
        in_margin, shifts = sliding_window_view(penalties[1], cells), shifts + reach
        changed = np.r_[(self._most_m3[1:] != self._most_m3[:-1]).any(axis=(1, 2)), True].tolist()
        # Where starts do not count, neither does a state that pumps the same for more.
        flows = np.unique(self._table.flow_m3h, return_inverse=True)[1]
        alike = np.arange(flows.max() + 1)[:, None] == flows
        thriftiest = np.where(alike, self._cost[:, None], np.inf).argmin(axis=2)
        to_go = [-self._end_credit * self._grid_m3[None]]
        for t in range(len(cost) - 1, first - 1, -1):
            if deadline() <= 0:
                return None
            if changed[t]:
                penalties[:] = self._per_m3 @ np.maximum(
                    self._sides * wide_m3 - self._most_m3[t], 0
                )
            np.add(to_go[-1].take(within, axis=1), penalties[0], out=padded[: len(to_go[-1])])
            own = states if t <= foreseen else thriftiest[t]
            options = windows[own % len(to_go[-1]), shifts[0, t, own]]
            options += in_margin[shifts[1, t, own]]
            options += cost[t, own, None]
            if t <= foreseen:
                best = self._table.best_after_switch(options, self._switch_cost)
            else:
                best = options.min(axis=0, keepdims=True)
            to_go.append(self._expected(best, int(self._errors[t - 1]) if t else 0))
        return to_go[::-1]

    def _expected(self, to_go: Floats, error: int) -> Floats:
        """With an error of so many cells either way, or none. A limit that an error would put out
        of reach is the margin's affair, so no surprise counts for more than a step's pumping."""
        if not 0 < error < to_go.shape[1]:
            return to_go
        rise = (to_go[:, error:] - to_go[:, :-error]).clip(-self._dearest, self._dearest)
        rise *= 1 / 3
        to_go[:, :-error] += rise
        to_go[:, error:] -= rise
        return to_go

    def forwards(self, to_go: list[Floats]) -> Ints:
        """On true volumes, so that the grid's rounding does not add up."""
        table, grid_m3, volume_m3, chosen = self._table, self._grid_m3, self._first_m3, []
        starts = table.running @ (self._start_costs * ~table.problem.running_before)
        states, per_m3 = np.arange(len(starts)), 1 / (grid_m3[1] - grid_m3[0])
        most_m3 = self._most_m3 - self._sides * self._margins * self._ahead_m3[:, None]
        prices = self._per_m3.sum(axis=0)
        for t, after in enumerate(to_go):
            ends_m3 = volume_m3 + self._rise_m3[t]
            penalty = prices @ np.maximum(self._sides * ends_m3 - most_m3[t], 0)
            if len(after) == 1:
                later = np.interp(ends_m3, grid_m3, after[0])
            else:
                place = ((ends_m3 - grid_m3[0]) * per_m3).clip(0, len(grid_m3) - 1.001)
                below, above = after[states, place.astype(int) + np.c_[:2]]
                later = below + (above - below) * (place % 1)
            chosen.append(s := int((self._cost[t] + starts + penalty + later).argmin()))
            volume_m3, starts = ends_m3[s], self._switch_cost[s]
        return np.array(chosen)


def _hours_changed(table: Table, until_s: float) -> Floats:
    """[step, state]: for how long it would not be what the running plan has announced."""
    if not (previous := table.problem.previous):
        return np.zeros(table.cost.shape)
    columns = [previous.links.index(pump) for pump in table.problem.plant.pumps]
    planned = previous.settings.at(table.edges_s[:-1])[:, None, columns]
    soon = table.edges_s[:-1] < min(until_s, previous.duration_s)
    return np.asarray((planned != table.settings).any(axis=2) * (soon * table.hours)[:, None])


def _unavoidable_m3(first_m3: float, rise_m3: Floats, limit_m3: float, side: int) -> Floats:
    """By step, the volume with these rises, where those that would pass the limit are cut short."""
    free_m3 = side * (first_m3 + np.r_[0, rise_m3.cumsum()])
    over_m3 = np.maximum.accumulate(np.maximum(free_m3 - side * limit_m3, 0))
    return np.asarray(side * (free_m3 - over_m3))
