"""Rounding to a coarse grid, by beam search on EPANET itself.

On a grid of half an hour or more one slot can fill a good part of a tank, which is too large a move
for a linear model. The relaxation's levels and prices for water only guide the search.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product
from math import ceil, prod

import numpy as np

from mpcd_models.hydraulics.probe import Snapshot
from mpcd_models.hydraulics.project import hydraulics_of
from mpcd_models.planners.network.beam import Beam
from mpcd_models.planners.network.calibration import Calibration
from mpcd_models.planners.network.cost_to_go import CostToGo, Moves
from mpcd_models.planners.network.groups import Group, State
from mpcd_models.planners.network.layout import staffed
from mpcd_models.planners.network.linearise import Step
from mpcd_models.planners.network.model import Relaxed
from mpcd_models.planners.network.trials import Trials
from mpcd_models.profile import HOUR_S, Floats, Ints

MOST_COMBINATIONS = 48
FOLLOWED = 4
"""Of the combinations, so many are simulated for each schedule in the beam, on average."""
STRAYING = 0.05
"""Price of being a whole band off the relaxation, in mean costs of a step for each group."""
FINALISTS = 40
DOOMED = 0.8
"""So much of the price of a broken limit behind the best, a schedule goes to the back."""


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
        self.moves: list[Moves] = []
        """By slot, all that were simulated."""

    def timetables(self, seconds: float, earlier: list[list[Moves]]) -> Iterator[Floats]:
        """The best that can be found in about so long, best first.

        The moves of `earlier` searches, if any are given, guide it in place of the relaxation.
        """
        trials, problem = self._trials, self._trials.problem
        was = problem.past.running if problem.past else ()
        running = np.array(
            [[sum(trials.decisions[d] in was for d in kind) for kind in self._kinds]]
        )
        # The peaks that the relaxation pays for are taken as paid.
        sums = np.array([self._relaxed.peaks_kw]), np.zeros_like(self._weights[:1])
        beam = Beam(np.zeros(1), problem.initial_m3[None], running, running, running * 0, *sums)
        end_s, solves, trail = trials.seconds_left() - seconds, FOLLOWED, []
        slots = len(trials.slots_s) - 1
        water_value = self._relaxed.water_value[list(map(self._step_of, range(slots)))]
        to_go = CostToGo(earlier, self._calibration.band_m3, water_value) if earlier else None
        for slot in range(slots):
            before_s, before = trials.seconds_left(), beam
            beam, parents, chosen = self._extend(beam, slot, solves)
            each_s = max(before_s - trials.seconds_left(), 1e-6) / len(parents)
            solves = max(int((trials.seconds_left() - end_s) / (slots - slot) / each_s), FOLLOWED)
            cost = beam.cost + self._penalty(beam, slot)
            spent = cost - before.cost[parents]
            self.moves.append(Moves(before.volume_m3, parents, beam.volume_m3, spent))
            score = cost + to_go.after(slot, beam.volume_m3) if to_go else self._score(beam, slot)
            kept = self._spread(beam, score, bool(to_go))[: ceil(solves / FOLLOWED)]
            if slot == slots - 1:
                kept = np.argsort(cost)[:FINALISTS]
            beam = replace(beam, cost=cost).take(kept)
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

    def _extend(self, beam: Beam, slot: int, solves: int) -> tuple[Beam, Ints, Floats]:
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
        cost, mean, most = self._simulate(slot, t, options[option[rows]], grown.volume_m3)
        grown.cost += cost
        moved_m3 = np.abs(grown.volume_m3 - beam.volume_m3[parents[rows]])
        grown.cost += moved_m3 @ problem.plant.flow_weights
        if self._terms.charged or self._terms.ruled:
            grown.cost += self._charge(grown, slot, mean, most)
        return grown, parents[rows], options[option[rows]]

    def _readings(self, seen: Snapshot | None) -> Floats:
        terms = self._terms
        return terms.readings(seen.power_kw, seen.source_m3h) if seen else np.zeros(terms.gauges)

    def _charge(self, beam: Beam, slot: int, mean: Floats, most: Floats) -> Floats:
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
        self, slot: int, t: int, decided: Floats, volume_m3: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Moves each row of `volume_m3` on through the slot, in EPANET's own steps.

        Returns each row's cost, and the mean and the greatest of its readings.
        """
        trials, calibration, top_m3 = self._trials, self._calibration, self._calibration.top_m3
        penalties, (begin_s, end_s) = trials.penalties, trials.slots_s[slot : slot + 2].tolist()
        settings, automatic = trials.link_settings(decided, begin_s), calibration.automatic(t)
        step_s = hydraulics_of(trials.problem).network.hydraulic_step_s
        seconds, cost = np.full(len(decided), begin_s), np.zeros(len(decided))
        mean, most = np.zeros((2, len(decided), self._terms.gauges))
        prices = self._terms.prices_over(np.arange(begin_s, end_s + 1))
        price_sums = np.cumsum(np.vstack([prices[0] * 0, prices]), axis=0) / HOUR_S
        # EPANET starts from its last solution, so like follows like.
        rows = np.lexsort((volume_m3[:, 0], *decided.T))
        while len(rows := rows[seconds[rows] < end_s]):
            levels = np.where(volume_m3[rows] >= top_m3, np.inf, volume_m3[rows])
            solved, seen = calibration.probe.solve_each(
                seconds[rows], settings[rows], levels, automatic, trials.check_time
            )
            cost[rows[~solved]] = 1e3 * penalties.typical_cost
            if not len(rows := rows[solved]):
                break
            now_s, room_m3 = seconds[rows], top_m3 - volume_m3[rows]
            filling = (seen.inflow_m3h > 1e-6) & (room_m3 > 0)
            fills_h = np.divide(room_m3, seen.inflow_m3h, out=filling * 0 + 1e6, where=filling)
            span_s = np.minimum(step_s - now_s % step_s, end_s - now_s)
            span_s = np.ceil(fills_h.min(axis=1) * HOUR_S).clip(1, span_s).astype(int)
            faults = penalties.service_rate(calibration.headroom(seen), seen.dead_head)
            paid = price_sums[now_s + span_s - begin_s] - price_sums[now_s - begin_s]
            cost[rows] += (seen.power_kw * paid).sum(axis=1) + 10 * faults * span_s / HOUR_S
            if self._terms.gauges:
                readings = self._readings(seen)
                mean[rows] += readings * span_s[:, None] / (end_s - begin_s)
                most[rows] = np.maximum(most[rows], readings)
            after_m3 = volume_m3[rows] + seen.inflow_m3h * span_s[:, None] / HOUR_S
            volume_m3[rows] = after_m3 = np.minimum(after_m3, top_m3)
            seconds[rows] += span_s
            outside = (after_m3 > self._high_m3) | (after_m3 < self._low_m3)
            cost[rows] += outside.any(axis=1) * penalties.start_breach
        return cost, mean, most

    def _penalty(self, beam: Beam, slot: int) -> Floats:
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

    def _score(self, beam: Beam, slot: int) -> Floats:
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

    def _spread(self, beam: Beam, score: Floats, informed: bool = False) -> Ints:
        trials = self._trials
        fill = (beam.volume_m3 - trials.problem.plant.min_m3) / self._calibration.band_m3
        doomed = score > score.min() + trials.penalties.start_breach * DOOMED
        return beam.spread(score, doomed, fill, self._counted, informed)
