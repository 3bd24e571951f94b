"""Peaks that whole pumps can keep: which pumps each station may run in each tariff window.

The LP is solved over long steps. For the stations of one zone, window by window, the sets of pumps
nearest to its peak are tried in it. Zones are then freed and settled again, alone or with a
neighbouring station, for as long as that pays.
"""

from dataclasses import dataclass
from itertools import compress, count, islice

import numpy as np

from mpcd_models.planners.city.duties import Duties, downstream_first, expected
from mpcd_models.planners.city.programme import Columns, Programme
from mpcd_models.planners.city.steps import counts, long_edges_s
from mpcd_models.planners.city.vicinity import Vicinity, around
from mpcd_models.planners.settings import CitySettings
from mpcd_models.problem import Deadline, Problem
from mpcd_models.profile import Bools, Floats, Ints, Profile, during
from mpcd_models.rules.limits import PeakLimit

MOST_SETS, SIDE_SETS, MOST_TRIALS = 256, 2, 40
WORTH, NO_LOSS = 1e-5, 2e-5
"""Shares of the cost: the least gain that counts, and a loss for which no other set is tried."""


@dataclass
class _Window:
    """Steps in which one station meets the same peak charges, caps and holds."""

    station: int
    peaks: list[PeakLimit]
    steps: Ints
    sets_kw: Floats
    """[set, group of the station], by rising power and flow."""
    chosen: int | None = None


def whole_peaks(
    problem: Problem, duties: Duties, deadline: Deadline, searching: Deadline
) -> Profile | None:
    """The most kW for each group; None without peak charges, or without time for one LP.

    That LP may take until `deadline`, and the trials until `searching`.
    """
    if not any(peak.weight > 0 for meter in problem.meters for peak in meter.peaks):
        return None
    edges_s = long_edges_s(problem)
    allowed = duties.allowed(expected(problem, edges_s))
    lp = Programme(problem, duties, edges_s, Columns.per_pump(duties, allowed), room=True)
    if lp.matrix.solve(deadline) is None:
        return None
    search = _PeakSearch(lp, duties, allowed, searching)
    _explore(problem, search, searching)
    return search.most_kw()


def _explore(problem: Problem, search: "_PeakSearch", deadline: Deadline) -> None:
    """Zones with the largest pumps lose the most by rounding, so they come first and oftenest."""
    stations, random = problem.plant.stations, np.random.default_rng(problem.effort.seed)
    feeding: dict[str | None, list[_Window]] = {}
    for window in search.windows:
        feeding.setdefault(stations[window.station].feeds, []).append(window)
    size_kw = {zone: sum(w.sets_kw.max() for w in own) + 1 for zone, own in feeding.items()}
    vain = dict.fromkeys(sorted(feeding, key=lambda zone: -size_kw[zone]), 0)
    for zone in vain:
        search.settle(feeding[zone], CitySettings.vicinities[0], 0)
    for _ in islice(count(), problem.effort.iterations):
        zones = [zone for zone in vain if vain[zone] < len(CitySettings.vicinities)]
        if not zones or deadline() <= 0:
            return
        odds = np.array([size_kw[zone] ** 0.7 * 0.7 ** vain[zone] for zone in zones])
        zone = zones[random.choice(len(zones), p=odds / odds.sum())]
        near = [feeding[zone][i] for i in random.permutation(len(feeding[zone]))]
        beside = [w for w in search.windows if stations[w.station].draws_from == zone]
        for origin in dict.fromkeys(stations[w.station].draws_from for w in near):
            beside += feeding.get(origin, [])
        if beside and random.random() < 0.6:
            station = beside[random.integers(len(beside))].station
            near += [w for w in search.windows if w.station == station]
        near.sort(key=lambda window: -len(window.peaks))
        vain[zone] += 1
        if search.settle(near, CitySettings.vicinities[vain[zone] - 1], MOST_TRIALS):
            vain |= {stations[w.station].feeds: 0 for w in near + beside}


class _PeakSearch:
    def __init__(self, lp: Programme, duties: Duties, allowed: Bools, deadline: Deadline) -> None:
        self._lp, self._duties, self._allowed, self._deadline = lp, duties, allowed, deadline
        self._problem, self._edges_s = problem, edges_s = lp.problem, lp.edges_s
        self._vicinity = Vicinity(lp)
        self._set_kw = np.zeros((len(edges_s) - 1, len(problem.plant.stations)))
        self._counted = {peak: counts(peak, edges_s) for peak in lp.peaks}
        self.windows = [w for i in downstream_first(problem.plant) for w in self._windows(i)]

    def settle(self, windows: list[_Window], size: int, most_trials: int) -> bool:
        """Looks for cheaper sets than they have, depth first. Whether any were found.

        `size` stations may move. Out of time, a window without a set gets the next above the LP's.
        """
        vicinity, kept = self._vicinity, [window.chosen for window in windows]
        if self._deadline() > 0:
            vicinity.move_to(around(self._problem.plant, [w.station for w in windows], size))
        best, values, trials = np.inf, vicinity.values, 0
        if None not in kept:
            best = (cost := vicinity.cost) - WORTH * abs(cost)

        def descend(depth: int, cost: float, solution: Floats) -> None:
            nonlocal best, values, kept, trials
            if depth == len(windows):
                best, values = cost - WORTH * abs(cost), solution
                kept = [window.chosen for window in windows]
                return
            options = self._options(windows[depth], cost, solution, best)
            trials += len(options) + 1
            for cost, chosen, solution in options:
                if cost < best and (trials < most_trials or chosen == options[0][1]):
                    self.choose(windows[depth], chosen)
                    descend(depth + 1, cost, solution)
            self.choose(windows[depth], None)

        for window in windows:
            self.choose(window, None)
        if (freed := vicinity.solve(self._deadline, best)) < best:
            descend(0, freed, vicinity.solution())
        for window, chosen in zip(windows, kept, strict=True):
            self.choose(window, self._above(window, values) if chosen is None else chosen)
        found, vicinity.values = values is not vicinity.values, values
        return found

    def _options(
        self, window: _Window, free_cost: float, values: Floats, to_beat: float
    ) -> list[tuple[float, int, Floats]]:
        """The sets on either side of the LP's peak, by rising cost, each with its solution."""
        above, options = self._above(window, values), []
        for side in (range(above, len(window.sets_kw)), range(above - 1, -1, -1)):
            for chosen in side[:SIDE_SETS]:
                self.choose(window, chosen)
                if (cost := self._vicinity.solve(self._deadline, to_beat)) >= to_beat:
                    break
                options.append((cost, chosen, self._vicinity.solution()))
                if cost - free_cost <= NO_LOSS * abs(cost):
                    return options[-1:]
        return sorted(options, key=lambda option: option[0])

    def _above(self, window: _Window, values: Floats) -> int:
        totals_kw, wanted_kw = window.sets_kw.sum(axis=1), self._wanted_kw(window, values)
        return min(int(np.searchsorted(totals_kw, wanted_kw - 1e-3)), len(totals_kw) - 1)

    def choose(self, window: _Window, chosen: int | None) -> None:
        window.chosen, columns, lp = chosen, self._lp.columns, self._lp
        own = np.flatnonzero(columns.station == window.station)
        at = np.ix_(window.steps, own)
        most, total_kw = columns.most[at], 0.0
        if chosen is not None:
            kw = window.sets_kw[chosen]
            most = most * (columns.power_kw[own] <= kw[columns.group[own] - columns.group[own[0]]])
            total_kw = kw.sum()
        self._vicinity.bound(lp.shares[at], 0, most)
        self._set_kw[window.steps, window.station] = total_kw
        meter_kw = self._set_kw[:, window.peaks[0].quantity.added].sum(axis=1)
        for peak in window.peaks:
            with_others_kw = meter_kw + peak.others_kw(self._edges_s)
            paid_kw = with_others_kw[self._counted[peak]].max() - peak.bound
            self._vicinity.bound(np.array([lp.peaks[peak]]), max(paid_kw, 0), np.inf)

    def most_kw(self) -> Profile:
        kw = np.full((len(self._edges_s) - 1, len(self._duties.idle)), np.inf)
        for window in self.windows:
            groups = self._duties.groups_of(window.station)
            kw[window.steps[:, None], groups] = window.sets_kw[window.chosen]
        return Profile(self._edges_s, kw)

    def _wanted_kw(self, window: _Window, values: Floats) -> float:
        """What the LP's peaks leave for the station, beside the others on its meter."""
        metered, columns = window.peaks[0].quantity.added, self._lp.columns
        paid_kw = min(
            values[self._lp.peaks[peak]]
            + peak.bound
            - peak.others_kw(self._edges_s)[window.steps].max()
            for peak in window.peaks
        )
        others = np.isin(columns.station, metered) & (columns.station != window.station)
        others_kw = values[self._lp.shares[window.steps][:, others]] @ columns.power_kw[others]
        return float(paid_kw - others_kw.min())

    def _windows(self, i: int) -> list[_Window]:
        problem, duties = self._problem, self._duties
        peaks = [peak for peak in self._counted if i in peak.quantity.added]
        if not peaks:
            return []
        cap_kw = np.full(len(self._allowed), np.inf)
        for cap in (cap for cap in problem.power_caps if i in cap.stations):
            inside = during(cap.from_s, cap.until_s, self._edges_s)
            cap_kw[inside] = np.minimum(cap_kw[inside], cap.max_kw)
        counted = np.column_stack([self._counted[peak] for peak in peaks])
        kinds = np.column_stack([counted, cap_kw, self._allowed[:, duties.station == i]])
        _, firsts, kind = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
        windows = [
            _Window(
                i,
                list(compress(peaks, counted[t])),
                np.flatnonzero(kind == n),
                self._sets_kw(i, self._allowed[t], cap_kw[t]),
            )
            for n, t in enumerate(firsts)
            if counted[t].any()
        ]
        return sorted(windows, key=lambda window: -sum(peak.price for peak in window.peaks))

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
