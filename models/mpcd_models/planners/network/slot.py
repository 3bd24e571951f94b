"""One slot of a coarse grid, simulated and priced for every schedule of a beam at once."""

import numpy as np

from mpcd_models.hydraulics.probe import Snapshot
from mpcd_models.hydraulics.project import hydraulics_of
from mpcd_models.planners.network.beam import Beam
from mpcd_models.planners.network.calibration import Calibration
from mpcd_models.planners.network.penalties import Penalties
from mpcd_models.planners.network.trials import Trials
from mpcd_models.profile import HOUR_S, Floats, Ints

UNSOLVED = 1e3
"""Price of a combination that EPANET cannot solve, in typical costs."""
FAULT_WEIGHT = 10
"""Times the search's penalty for low pressure or pumping without flow."""


class Slot:
    def __init__(
        self,
        trials: Trials,
        calibration: Calibration,
        penalties: Penalties,
        index: int,
        weights: Floats,
    ) -> None:
        """`weights` is [slot, tally], for all slots."""
        self._trials, self._calibration = trials, calibration
        self._penalties, self._terms = penalties, penalties.terms
        self.index, self.step = index, int(trials.step_of[index])
        self.is_last = index == len(trials.step_of) - 1
        self._edges_s, self._weights = trials.slots_s[index : index + 2], weights[index:]
        self._hours = np.diff(self._edges_s)[0] / HOUR_S

    def guess(self, beam: Beam, options: Floats, chosen: Ints) -> None:
        """Moves each row on by what its combination, `options[chosen]`, did in calibration."""
        prices, hours = self._terms.prices_over(self._edges_s)[0], self._hours
        seen = [self._calibration.snapshot(self.step, settings) for settings in options]
        inflow_m3h = np.array([s.inflow_m3h if s else 0 * beam.volume_m3[0] for s in seen])
        after_m3 = beam.volume_m3 + hours * inflow_m3h[chosen]
        beam.volume_m3 = np.minimum(after_m3, self._calibration.top_m3)
        beam.cost += hours * np.array([s.power_kw @ prices if s else np.inf for s in seen])[chosen]
        if self._terms.charged or self._terms.ruled:
            readings = np.array([self._readings(s) for s in seen])[chosen]
            beam.cost += self._charge(beam, readings, readings)

    def simulate(self, beam: Beam, decided: Floats) -> None:
        """Moves each row on under its row of `decided`."""
        before_m3 = beam.volume_m3.copy()
        cost, mean, most = self._run(decided, beam.volume_m3)
        beam.cost += cost
        beam.cost += np.abs(beam.volume_m3 - before_m3) @ self._trials.problem.plant.flow_weights
        if self._terms.charged or self._terms.ruled:
            beam.cost += self._charge(beam, mean, most)

    def penalty(self, volume_m3: Floats) -> Floats:
        """By row of volumes at the slot's end."""
        penalties, (begin_s, end_s) = self._penalties, self._edges_s
        outside_m3 = np.maximum(penalties.low_m3 - volume_m3, 0)
        daring_m3 = np.maximum(
            np.maximum(penalties.careful_m3 - volume_m3, volume_m3 - penalties.high_careful_m3), 0
        )
        penalty = outside_m3 @ penalties.per_m3 + daring_m3 @ penalties.per_margin_m3
        for level in self._terms.levels:
            # One that lies between two edges holds at both.
            if level.from_s < end_s + (end_s - begin_s) and level.until_s > begin_s:
                past_m3 = np.maximum(level.sign * (level.m3 - volume_m3[:, level.tank]), 0)
                penalty += penalties.per_level_m3(level) * past_m3
                penalty += (past_m3 > 0) * (not level.is_margin) * penalties.start_breach
        if self.is_last:
            short_m3 = np.maximum(penalties.end_m3 - volume_m3, 0)
            missed = short_m3.any(axis=1)
            penalty += short_m3 @ penalties.per_end_m3 + missed * penalties.start_breach
        return np.asarray(penalty)

    def _run(self, decided: Floats, volume_m3: Floats) -> tuple[Floats, Floats, Floats]:
        """Moves each row of `volume_m3` on, in EPANET's own steps.

        Returns each row's cost, and the mean and the greatest of its readings.
        """
        trials, calibration, top_m3 = self._trials, self._calibration, self._calibration.top_m3
        penalties, (begin_s, end_s) = self._penalties, self._edges_s.tolist()
        settings = trials.link_settings(decided, begin_s)
        automatic = calibration.automatic(self.step)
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
            cost[rows[~solved]] = UNSOLVED * penalties.typical_cost
            if not len(rows := rows[solved]):
                break
            now_s = seconds[rows]
            span_s = self._span_s(now_s, top_m3 - volume_m3[rows], seen.inflow_m3h)
            paid = price_sums[now_s + span_s - begin_s] - price_sums[now_s - begin_s]
            faults = FAULT_WEIGHT * calibration.fault_rate(seen) * span_s / HOUR_S
            cost[rows] += (seen.power_kw * paid).sum(axis=1) + faults
            if self._terms.gauges:
                readings = self._readings(seen)
                mean[rows] += readings * span_s[:, None] / (end_s - begin_s)
                most[rows] = np.maximum(most[rows], readings)
            after_m3 = volume_m3[rows] + seen.inflow_m3h * span_s[:, None] / HOUR_S
            volume_m3[rows] = after_m3 = np.minimum(after_m3, top_m3)
            seconds[rows] += span_s
            outside = (after_m3 > penalties.high_m3) | (after_m3 < penalties.low_m3)
            cost[rows] += outside.any(axis=1) * penalties.start_breach
        return cost, mean, most

    def _span_s(self, now_s: Ints, room_m3: Floats, inflow_m3h: Floats) -> Ints:
        """By row: until EPANET's next step, the end of the slot, or a tank's filling."""
        step_s = hydraulics_of(self._trials.problem).network.hydraulic_step_s
        longest_s = np.minimum(step_s - now_s % step_s, self._edges_s[1] - now_s)
        filling = (inflow_m3h > 1e-6) & (room_m3 > 0)
        fills_h = np.divide(room_m3, inflow_m3h, out=filling * 0 + 1e6, where=filling)
        return np.asarray(np.ceil(fills_h.min(axis=1) * HOUR_S).clip(1, longest_s), dtype=int)

    def _readings(self, seen: Snapshot | None) -> Floats:
        terms = self._terms
        return terms.readings(seen.power_kw, seen.source_m3h) if seen else np.zeros(terms.gauges)

    def _charge(self, beam: Beam, mean: Floats, most: Floats) -> Floats:
        """What the readings, [row, gauge], add to the cost. Moves peaks and tallies on."""
        penalties, terms, edges_s, hours = self._penalties, self._terms, self._edges_s, self._hours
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

            def certain(weights_to_come: Floats) -> Floats:
                """An excess is certain once nothing to come can take from the sum."""
                excess = np.maximum(beam.tallied - tallies.most, 0)
                excess *= (weights_to_come >= 0).all(axis=0)
                return np.asarray(excess @ penalties.tally_prices)

            cost -= certain(self._weights)
            beam.tallied += hours * self._weights[0] * mean[:, tallies.gauge]
            cost += certain(self._weights[1:])
        return np.asarray(cost)
