"""Peaks that whole pumps can keep: which pumps each station may run in each tariff window.

The LP is solved over long steps. Station by station and window by window, the sets of pumps
nearest to its peak are tried in it, and the cheapest stays. Neighbouring stations are then freed
and settled again, in another order, for as long as that pays.
"""

from dataclasses import dataclass

import numpy as np

from mpcd_models.planners.city.duties import Duties, downstream_first, expected
from mpcd_models.planners.city.programme import Columns
from mpcd_models.planners.city.pumping import programme
from mpcd_models.planners.city.steps import counts, during, long_edges_s
from mpcd_models.problem import Deadline, Problem
from mpcd_models.profile import Bools, Floats, Ints, Profile

MOST_SETS = 256
IDLE_ROUNDS = 3


@dataclass
class _Window:
    """Steps in which one station meets the same peak charges, caps and holds."""

    station: int
    meter: int
    peaks: list[int]
    steps: Ints
    sets_kw: Floats
    """[set, group of the station], by rising power and flow."""
    chosen: int | None = None


def whole_peaks(problem: Problem, duties: Duties, deadline: Deadline) -> Profile | None:
    """The most kW for each group; None without peak charges, or without time for one LP."""
    if not any(peak.weight > 0 for meter in problem.meters for peak in meter.peaks):
        return None
    search = _Search(problem, duties, deadline)
    if search.solve(first=True) is None:
        return None
    windows, stations = search.windows, problem.plant.stations
    best, idle, random = search.settle(windows), 0, np.random.default_rng(0)
    zones = list(dict.fromkeys(stations[window.station].feeds for window in windows))
    while idle < IDLE_ROUNDS and deadline() > 0:
        idle += 1
        for zone in zones:
            near = [w for w in windows if stations[w.station].feeds == zone]
            onward = [w for w in windows if stations[w.station].draws_from == zone]
            if onward and random.random() < 0.5:
                station = onward[random.integers(len(onward))].station
                near += [w for w in onward if w.station == station]
            before = [window.chosen for window in near]
            for window in near:
                search.choose(window, None)
            cost = np.inf
            if search.solve() is not None:
                cost = search.settle([near[i] for i in random.permutation(len(near))], best)
            if cost < best - 1e-6 * abs(best):
                best, idle = cost, 0
            else:
                for window, chosen in zip(near, before, strict=True):
                    search.choose(window, chosen)
    return search.most_kw()


class _Search:
    def __init__(self, problem: Problem, duties: Duties, deadline: Deadline) -> None:
        self._problem, self._duties, self._deadline = problem, duties, deadline
        self._edges_s = edges_s = long_edges_s(problem)
        self._allowed = duties.allowed(expected(problem, edges_s))
        self._columns = Columns.per_pump(duties, self._allowed)
        self._lp = programme(problem, duties, edges_s, self._columns, room=True)
        self._set_kw = np.zeros((len(edges_s) - 1, len(problem.plant.stations)))
        self._counted = {
            (m, j): counts(problem.meters[m].peaks[j].counted, edges_s) for m, j in self._lp.peaks
        }
        meter_of = {i: m for m, meter in enumerate(problem.meters) for i in meter.stations}
        order = (i for i in downstream_first(problem.plant) if i in meter_of)
        self.windows = [window for i in order for window in self._windows(i, meter_of[i])]
        self._values: Floats = np.zeros(0)

    def solve(self, first: bool = False) -> float | None:
        cost = (self._lp.matrix.solve if first else self._lp.matrix.simplex)(self._deadline)
        if cost is not None:
            self._values = self._lp.matrix.values
        return cost

    def settle(self, windows: list[_Window], to_beat: float = np.inf) -> float:
        """The cost with a set for each. Out of time, they get the next set above the LP's peak."""
        cost = np.inf
        for window in windows:
            totals_kw, wanted_kw = window.sets_kw.sum(axis=1), self._wanted_kw(window)
            above = min(int(np.searchsorted(totals_kw, wanted_kw - 1e-3)), len(totals_kw) - 1)
            cost, best, values = np.inf, above, self._values
            # A second set on either side is tried only if the first was the best so far.
            for tried, beside in ((0, 0), (-1, None), (-2, -1), (1, 0)):
                promising = beside is None or best == above + beside
                if promising and 0 <= above + tried < len(totals_kw) and self._deadline() > 0:
                    self.choose(window, above + tried)
                    found = self._lp.matrix.simplex(self._deadline)
                    if found is not None and found < cost:
                        cost, best, values = found, above + tried, self._lp.matrix.values
            self.choose(window, best)
            self._values = values
            if cost > to_beat:
                return np.inf
        return cost

    def choose(self, window: _Window, chosen: int | None) -> None:
        window.chosen, columns, lp = chosen, self._columns, self._lp
        own = np.flatnonzero(columns.station == window.station)
        at = np.ix_(window.steps, own)
        most, total_kw = columns.most[at], 0.0
        if chosen is not None:
            kw = window.sets_kw[chosen]
            most = most * (columns.power_kw[own] <= kw[columns.group[own] - columns.group[own[0]]])
            total_kw = kw.sum()
        lp.matrix.bound(lp.shares[at], 0, most)
        self._set_kw[window.steps, window.station] = total_kw
        meter = self._problem.meters[window.meter]
        meter_kw = self._set_kw[:, meter.stations].sum(axis=1)
        for j in window.peaks:
            paid_kw = meter_kw[self._counted[window.meter, j]].max() - meter.peaks[j].free_kw
            lp.matrix.bound(np.array(lp.peaks[window.meter, j]), max(paid_kw, 0), np.inf)

    def most_kw(self) -> Profile:
        kw = np.full((len(self._edges_s) - 1, len(self._duties.idle)), np.inf)
        for window in self.windows:
            groups = self._duties.groups_of(window.station)
            kw[window.steps[:, None], groups] = window.sets_kw[window.chosen]
        return Profile(self._edges_s, kw)

    def _wanted_kw(self, window: _Window) -> float:
        """What the LP's peaks leave for the station, beside the others on its meter."""
        meter, columns = self._problem.meters[window.meter], self._columns
        paid_kw = min(
            self._values[self._lp.peaks[window.meter, j]] + meter.peaks[j].free_kw
            for j in window.peaks
        )
        others = np.isin(columns.station, meter.stations) & (columns.station != window.station)
        others_kw = (
            self._values[self._lp.shares[window.steps][:, others]] @ columns.power_kw[others]
        )
        return float(paid_kw - others_kw.min())

    def _windows(self, i: int, m: int) -> list[_Window]:
        problem, duties = self._problem, self._duties
        peaks = [j for j in range(len(problem.meters[m].peaks)) if (m, j) in self._counted]
        if not peaks:
            return []
        cap_kw = np.full(len(self._allowed), np.inf)
        for cap in (cap for cap in problem.power_caps if i in cap.stations):
            inside = during(cap.from_s, cap.until_s, self._edges_s)
            cap_kw[inside] = np.minimum(cap_kw[inside], cap.max_kw)
        counted = np.column_stack([self._counted[m, j] for j in peaks])
        kinds = np.column_stack([counted, cap_kw, self._allowed[:, duties.station == i]])
        _, firsts, kind = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
        windows = [
            _Window(
                i,
                m,
                np.array(peaks)[counted[t]].tolist(),
                np.flatnonzero(kind == n),
                self._sets_kw(i, self._allowed[t], cap_kw[t]),
            )
            for n, t in enumerate(firsts)
            if counted[t].any()
        ]
        return sorted(
            windows, key=lambda w: -sum(problem.meters[m].peaks[j].weight for j in w.peaks)
        )

    def _sets_kw(self, i: int, allowed: Bools, cap_kw: float) -> Floats:
        """Those within the station's limits that no other beats in both flow and power."""
        duties, plant = self._duties, self._problem.plant
        most_m3h = plant.max_source_m3h[plant.from_sources[i] > 0].min(initial=np.inf)
        sets = np.zeros((1, 0), dtype=int)
        for g in duties.groups_of(i):
            own = duties.idle[g] + np.flatnonzero(allowed[duties.of_group[g]])
            sets = np.c_[sets.repeat(len(own), axis=0), np.tile(own, len(sets))]
            kw, m3h = duties.power_kw[sets].sum(axis=1), duties.flow_m3h[sets].sum(axis=1)
            order = np.lexsort((-m3h, kw))
            order = np.r_[order[0], order[(kw[order] <= cap_kw) & (m3h[order] <= most_m3h)]]
            order = order[np.diff(np.maximum.accumulate(m3h[order]), prepend=-1) > 0]
            sets = sets[order[np.unique(np.linspace(0, len(order) - 1, MOST_SETS).astype(int))]]
        return np.asarray(duties.power_kw[sets])
