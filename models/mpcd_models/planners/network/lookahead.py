"""Rounding to a coarse grid, by beam search on EPANET itself.

On a grid of half an hour or more one slot can fill a good part of a tank, which is too large a move
for a linear model. The relaxation's levels and prices for water only guide the search.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from itertools import islice, product
from math import ceil, prod

import numpy as np

from mpcd_models.hydraulics.probe import Snapshot
from mpcd_models.hydraulics.project import hydraulics_of
from mpcd_models.planners.network.calibration import Calibration
from mpcd_models.planners.network.groups import Group, State
from mpcd_models.planners.network.layout import staffed
from mpcd_models.planners.network.linearise import Step
from mpcd_models.planners.network.model import Relaxed
from mpcd_models.planners.network.trials import Trials
from mpcd_models.profile import HOUR_S, Floats, Ints

MOST_COMBINATIONS = 48
FOLLOWED = 4
"""Of the combinations, so many are simulated for each schedule in the beam, on average."""
CELLS, STRATA = 50, 15
"""Schedules whose volumes agree to one cell of each band are alike. The beam is shared evenly
among strata of the water in store, since the cheapest schedules are those about to run dry."""
STRAYING = 0.05
"""Price of being a whole band off the relaxation, in mean costs of a step for each group."""
FINALISTS = 40


@dataclass
class _Beam:
    """One row for each partial schedule; `running`, `first` and `starts` are by kind of pump."""

    cost: Floats
    volume_m3: Floats
    running: Ints
    first: Ints
    starts: Ints
    peaks_kw: Floats
    tallied: Floats

    def take(self, rows: Ints) -> "_Beam":
        return _Beam(*(getattr(self, field.name)[rows] for field in fields(self)))


class Lookahead:
    def __init__(
        self,
        trials: Trials,
        calibration: Calibration,
        groups: list[Group],
        steps: list[Step],
        relaxed: Relaxed,
        caution_m3: Floats,
    ) -> None:
        self._low_m3, self._end_m3 = (
            trials.penalties.low_m3 + caution_m3,
            trials.penalties.end_m3 + caution_m3,
        )
        self._high_m3 = trials.penalties.high_m3 - caution_m3
        self._trials, self._calibration, self._groups = trials, calibration, groups
        self._steps, self._relaxed = steps, relaxed
        problem, seconds = trials.problem, trials.slots_s[:-1]
        self._kinds = [kind for group in groups for kind in group.kinds]
        pumps = [
            [trials.decisions[d] for d in k if d < len(problem.plant.pumps)] for k in self._kinds
        ]
        self._allowed = np.column_stack(
            [
                sum(problem.starts_allowed(p, seconds) for p in own) if own else seconds + np.inf
                for own in pumps
            ]
        )
        self._terms = terms = trials.penalties.terms
        self._weights: Floats = np.zeros((len(seconds), 0))
        """[slot, tally]"""
        if terms.tallies:
            self._weights = terms.tallies.weights.mean_over(trials.slots_s)
        start_costs = np.append(trials.penalties.start_costs, np.zeros(len(trials.decisions)))
        self._start_costs = start_costs[[kind[0] for kind in self._kinds]]
        self._counted = np.isfinite(self._allowed[0]) | (self._start_costs > 0)

    def timetables(self, seconds: float) -> Iterator[Floats]:
        """The best that can be found in about so long, best first."""
        trials, problem = self._trials, self._trials.problem
        was = problem.past.running if problem.past else ()
        running = np.array(
            [[sum(trials.decisions[d] in was for d in kind) for kind in self._kinds]]
        )
        # The peaks that the relaxation pays for are taken as paid.
        sums = np.array([self._relaxed.peaks_kw]), np.zeros_like(self._weights[:1])
        beam = _Beam(np.zeros(1), problem.initial_m3[None], running, running, running * 0, *sums)
        end_s, solves, trail = trials.seconds_left() - seconds, FOLLOWED, []
        slots = len(trials.slots_s) - 1
        for slot in range(slots):
            before_s = trials.seconds_left()
            beam, parents, chosen = self._extend(beam, slot, solves)
            each_s = max(before_s - trials.seconds_left(), 1e-6) / len(parents)
            solves = max(int((trials.seconds_left() - end_s) / (slots - slot) / each_s), FOLLOWED)
            kept = self._spread(beam, self._score(beam, slot))[: ceil(solves / FOLLOWED)]
            if slot == slots - 1:
                kept = np.argsort(beam.cost + self._penalty(beam, slot))[:FINALISTS]
            beam = beam.take(kept)
            beam.cost += self._penalty(beam, slot)
            trail.append((parents[kept], chosen[kept]))
        rows: Ints = np.arange(len(beam.cost))
        columns = []
        for parents, chosen in reversed(trail):
            columns.append(chosen[rows])
            rows = parents[rows]
        return (staffed(trials, self._groups, table) for table in np.stack(columns[::-1], axis=1))

    def _step_of(self, slot: int) -> int:
        middle_s = self._trials.slots_s[slot : slot + 2].mean()
        return int(np.searchsorted(self._trials.problem.edges_s, middle_s, "right")) - 1

    def _combinations(self, t: int) -> Floats:
        """All, if they are few; otherwise those of the relaxation and one change from them."""
        tables, shares = self._steps[t].tables, self._relaxed.shares[t]
        ranked = [
            [tb.states[s] for s in np.argsort(-u)] for tb, u in zip(tables, shares, strict=True)
        ]
        joint: list[tuple[State, ...]] = list(islice(product(*ranked), MOST_COMBINATIONS))
        if prod(map(len, ranked)) > MOST_COMBINATIONS:
            used = [
                states[: np.count_nonzero(u > 1e-3)]
                for states, u in zip(ranked, shares, strict=True)
            ]
            joint = list(islice(product(*used), MOST_COMBINATIONS))
            joint += [
                (*joint[0][:g], s, *joint[0][g + 1 :]) for g, own in enumerate(ranked) for s in own
            ]
        rows: list[Floats] = []
        for states in dict.fromkeys(joint):
            rows.append(np.zeros(len(self._trials.decisions)))
            for group, state in zip(self._groups, states, strict=True):
                rows[-1] = group.applied(state, rows[-1])
        return np.array(rows)

    def _extend(self, beam: _Beam, slot: int, solves: int) -> tuple[_Beam, Ints, Floats]:
        """The most promising continuations, simulated; the row and the settings of each."""
        trials, problem, t = self._trials, self._trials.problem, self._step_of(slot)
        options = self._combinations(t)
        if problem.past and problem.past.grid_lag_s and not slot:
            options = np.array([[float(name in problem.past.running) for name in trials.decisions]])
        counts = np.column_stack([(options[:, list(kind)] > 0).sum(axis=1) for kind in self._kinds])
        parents, option = np.divmod(np.arange(len(beam.cost) * len(options)), len(options))
        grown = beam.take(parents)
        if not slot and not problem.past:
            grown.running = grown.first = counts[option]
        started = np.maximum(counts[option] - grown.running, 0)
        grown.running = counts[option]
        if slot == len(trials.slots_s) - 2 and not problem.past:
            started += np.maximum(grown.first - grown.running, 0)
        grown.starts = grown.starts + started
        excess = np.clip(grown.starts - self._allowed[slot], 0, started).sum(axis=1)
        grown.cost += started @ self._start_costs + excess * trials.penalties.typical_cost
        rows = np.flatnonzero(excess == excess.min())
        if len(rows) > solves:
            # Too many to simulate, so judge them by what each combination did in calibration.
            hours = np.diff(trials.slots_s[slot : slot + 2])[0] / HOUR_S
            guess, prices = (
                grown.take(rows),
                self._terms.prices_over(trials.slots_s[slot : slot + 2])[0],
            )
            seen = [self._calibration.snapshot(t, settings) for settings in options]
            inflow_m3h = np.array([s.inflow_m3h if s else 0 * beam.volume_m3[0] for s in seen])
            guess.volume_m3 = np.minimum(
                guess.volume_m3 + hours * inflow_m3h[option[rows]], self._calibration.top_m3
            )
            guess.cost += (
                hours * np.array([s.power_kw @ prices if s else np.inf for s in seen])[option[rows]]
            )
            if self._terms.charged or self._terms.ruled:
                readings = np.array([self._readings(s) for s in seen])[option[rows]]
                guess.cost += self._charge(guess, slot, readings, readings)
            rows = rows[self._spread(guess, self._score(guess, slot))[:solves]]
        grown = grown.take(rows)
        readings = np.zeros((len(rows), 2, self._terms.gauges))
        for i, settings in enumerate(options[option[rows]]):
            grown.cost[i] += self._simulate(slot, t, settings, grown.volume_m3[i], readings[i])
        moved_m3 = np.abs(grown.volume_m3 - beam.volume_m3[parents[rows]])
        grown.cost += moved_m3 @ problem.plant.flow_weights
        if self._terms.charged or self._terms.ruled:
            grown.cost += self._charge(grown, slot, readings[:, 0], readings[:, 1])
        return grown, parents[rows], options[option[rows]]

    def _readings(self, seen: Snapshot | None) -> Floats:
        terms = self._terms
        return terms.readings(seen.power_kw, seen.source_m3h) if seen else np.zeros(terms.gauges)

    def _charge(self, beam: _Beam, slot: int, mean: Floats, most: Floats) -> Floats:
        """What a slot's readings, [row, gauge], add to the cost. Moves peaks and tallies on."""
        penalties, terms, edges_s = self._trials.penalties, self._terms, self._trials.slots_s
        edges_s = edges_s[slot : slot + 2]
        hours = np.diff(edges_s)[0] / HOUR_S
        cost = hours * terms.water_rate(mean[:, terms.gauges - len(terms.water_prices) :])
        for threshold in terms.thresholds:
            kw = (most if threshold.is_cap else mean)[:, threshold.gauge]
            cost += hours * threshold.price.mean_over(edges_s)[0] * penalties.over(threshold, kw)
        for n, peak in enumerate(terms.peaks):
            if peak.during.mean_over(edges_s).any():
                rise_kw = np.maximum(most[:, peak.gauge] - beam.peaks_kw[:, n], 0)
                beam.peaks_kw[:, n] += rise_kw
                cost += peak.peak.weight * rise_kw
        if tallies := terms.tallies:
            # An excess is certain once nothing to come can take from the sum.
            for sign, rest in ((-1, slot), (1, slot + 1)):
                if sign > 0:
                    beam.tallied += hours * self._weights[slot] * mean[:, tallies.gauge]
                certain = (self._weights[rest:] >= 0).all(axis=0)
                excess = np.maximum(beam.tallied - tallies.most, 0) * certain
                cost += sign * excess @ penalties.tally_prices
        return np.asarray(cost)

    def _simulate(
        self, slot: int, t: int, decided: Floats, volume_m3: Floats, readings: Floats
    ) -> float:
        """Moves `volume_m3` on through the slot in EPANET's own steps, and returns the cost.

        Fills in `readings`, [(mean, most), gauge].
        """
        trials, calibration, top_m3 = self._trials, self._calibration, self._calibration.top_m3
        trials.check_time()
        second, end_s = trials.slots_s[slot : slot + 2].tolist()
        problem, settings, cost = trials.problem, trials.link_settings(decided, second), 0.0
        step_s = hydraulics_of(problem).network.hydraulic_step_s
        slot_s = end_s - second
        while second < end_s:
            levels = np.where(volume_m3 >= top_m3, np.inf, volume_m3)
            seen = calibration.probe.solve(second, settings, levels, calibration.automatic(t))
            if seen is None:
                return 1e3 * trials.penalties.typical_cost
            filling = (seen.inflow_m3h > 1e-6) & (volume_m3 < top_m3)
            to_fill_h = ((top_m3 - volume_m3)[filling] / seen.inflow_m3h[filling]).min(initial=1e6)
            span_s = min(step_s - second % step_s, end_s - second, max(ceil(to_fill_h * HOUR_S), 1))
            faults = trials.penalties.service_rate(calibration.headroom(seen), seen.dead_head)
            prices = self._terms.prices_over(np.array([second, second + span_s]))[0]
            cost += (seen.power_kw @ prices + 10 * faults) * span_s / HOUR_S
            if readings.size:
                readings[0] += (now := self._readings(seen)) * span_s / slot_s
                np.maximum(readings[1], now, out=readings[1])
            np.minimum(volume_m3 + seen.inflow_m3h * span_s / HOUR_S, top_m3, out=volume_m3)
            second += span_s
            if ((volume_m3 > self._high_m3) | (volume_m3 < self._low_m3)).any():
                cost += trials.penalties.start_breach
        return float(cost)

    def _penalty(self, beam: _Beam, slot: int) -> Floats:
        penalties, volume_m3 = self._trials.penalties, beam.volume_m3
        outside_m3 = np.maximum(self._low_m3 - volume_m3, 0)
        daring_m3 = np.maximum(
            np.maximum(penalties.careful_m3 - volume_m3, volume_m3 - penalties.high_careful_m3), 0
        )
        penalty = outside_m3 @ penalties.per_m3 + daring_m3 @ penalties.per_margin_m3
        begin_s, end_s = self._trials.slots_s[slot : slot + 2]
        next_s = end_s + (end_s - begin_s)
        for level in self._terms.levels:
            # One that lies between two edges holds at both.
            if level.from_s < next_s and level.until_s > begin_s:
                past_m3 = np.maximum(level.sign * (level.m3 - volume_m3[:, level.tank]), 0)
                penalty += penalties.per_level_m3(level) * past_m3
                penalty += (past_m3 > 0) * (not level.is_margin) * penalties.start_breach
        if slot == len(self._trials.slots_s) - 2:
            short_m3 = np.maximum(self._end_m3 - volume_m3, 0)
            penalty += (
                short_m3 @ penalties.per_end_m3 + short_m3.any(axis=1) * penalties.start_breach
            )
        return np.asarray(penalty)

    def _score(self, beam: _Beam, slot: int) -> Floats:
        trials, problem = self._trials, self._trials.problem
        planned_m3 = [
            np.interp(trials.slots_s[slot + 1], problem.edges_s, v)
            for v in self._relaxed.volume_m3.T
        ]
        surplus_m3 = beam.volume_m3 - planned_m3
        straying = np.square(surplus_m3 / self._calibration.band_m3).sum(axis=1)
        score = (
            beam.cost
            + self._penalty(beam, slot)
            - surplus_m3 @ self._relaxed.water_value[self._step_of(slot)]
            # The way back to the relaxation's level is flow too.
            + np.abs(surplus_m3) @ problem.plant.flow_weights
        )
        return np.asarray(
            score
            + STRAYING
            * trials.penalties.typical_cost
            * len(self._groups)
            / len(self._steps)
            * straying
        )

    def _spread(self, beam: _Beam, score: Floats) -> Ints:
        """Unlike schedules, in an order that takes the best of each stratum in turn."""
        band_m3, order = self._calibration.band_m3, np.argsort(score, kind="stable")
        fill = (beam.volume_m3[order] - self._trials.problem.plant.min_m3) / band_m3
        history = np.hstack(
            [part[order][:, self._counted] for part in (beam.running, beam.first, beam.starts)]
        )
        unlike = np.sort(
            np.unique(np.hstack([np.floor(fill * CELLS), history]), axis=0, return_index=True)[1]
        )
        order, fill = order[unlike], fill[unlike]
        stratum = np.floor(fill.mean(axis=1) * STRATA) + 1000 * beam.starts[order][
            :, self._counted
        ].sum(axis=1)
        by_stratum = np.argsort(stratum, kind="stable")
        place = np.empty(len(order))
        place[by_stratum] = np.arange(len(order)) - np.searchsorted(
            stratum[by_stratum], stratum[by_stratum]
        )
        doomed = score[order] > score.min() + self._trials.penalties.start_breach * 4
        return order[np.lexsort((place, doomed))]
