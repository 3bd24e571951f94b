"""One slot of a coarse grid, simulated and priced for every schedule of a beam at once."""

import numpy as np

from mpcd_models.hydraulics.calibration import Calibration
from mpcd_models.hydraulics.project import hydraulics_of
from mpcd_models.planners.network.beam import Beam
from mpcd_models.planners.network.limits import hours_under, peak_window
from mpcd_models.planners.network.penalties import Penalties
from mpcd_models.planners.network.trials import Trials
from mpcd_models.profile import HOUR_S, Floats, Ints
from mpcd_models.rules.limits import SumLimit
from mpcd_models.rules.priorities import Priority

UNSOLVED = 1e3
"""Price of a combination that EPANET cannot solve, in typical costs."""
FAULT_WEIGHT = 10
"""Times the search's penalty for low pressure or pumping without flow."""
MOST_SAMPLES, RIDGE = 100, 0.01
"""For fitting the linear model's error. The ridge keeps it flat where the samples hardly differ."""


class Slot:
    def __init__(
        self,
        trials: Trials,
        calibration: Calibration,
        penalties: Penalties,
        index: int,
        sums: list[tuple[SumLimit, Floats, Floats]],
    ) -> None:
        """Each of `sums` comes with its weights [row, slot], and the most for each row."""
        self._trials, self._calibration = trials, calibration
        self._penalties, self._sums = penalties, sums
        self.index, self.step = index, int(trials.step_of[index])
        self.is_last = index == len(trials.step_of) - 1
        self._edges_s = trials.slots_s[index : index + 2]

    def corrected(self, beam: Beam, decided: Floats, ends_m3: Floats, samples: int) -> Floats:
        """The linear model's `ends_m3`, less its error as fitted to some simulated rows.

        Far from the run that it was made around, it would rule out moves that skim a limit.
        """
        calibration = self._calibration
        known = np.c_[beam.volume_m3, ends_m3] / np.tile(calibration.band_m3, 2)
        if samples < 2 * known.shape[1]:
            return ends_m3
        random = np.random.default_rng(self._trials.problem.effort.seed)
        rows = random.choice(len(known), min(samples, MOST_SAMPLES), replace=False)
        true_m3 = beam.volume_m3[rows]
        self._run(decided[rows], true_m3)
        error_m3 = true_m3 - np.minimum(ends_m3[rows], calibration.top_m3)
        known -= known[rows].mean(axis=0)
        gram = known[rows].T @ known[rows] + RIDGE * np.eye(known.shape[1])
        slopes = np.linalg.solve(gram, known[rows].T @ error_m3)
        return np.asarray(ends_m3 + error_m3.mean(axis=0) + known @ slopes)

    def guess(self, beam: Beam, ends_m3: Floats, cost: Floats, readings: Floats) -> None:
        """Moves each row on by what the linear model expects of it."""
        beam.volume_m3 = np.minimum(ends_m3, self._calibration.top_m3)
        beam.cost += cost + self._charge(beam, readings, readings)

    def simulate(self, beam: Beam, decided: Floats) -> None:
        """Moves each row on under its row of `decided`."""
        cost, mean, most = self._run(decided, beam.volume_m3)
        beam.cost += cost + self._charge(beam, mean, most)

    def penalty(self, volume_m3: Floats) -> Floats:
        """By row of volumes at the slot's end."""
        penalties, (begin_s, end_s) = self._penalties, self._edges_s
        penalty = np.maximum(penalties.low_m3 - volume_m3, 0) @ penalties.per_m3
        for limit in penalties.limits.volumes:
            # One that lies between two edges holds at both.
            if limit.from_s < end_s + (end_s - begin_s) and limit.until_s > begin_s:
                past_m3 = np.maximum(limit.side * (volume_m3[:, limit.tank] - limit.bound), 0)
                penalty += penalties.of(limit) * past_m3
                penalty += (past_m3 > 0) * (limit.name != "margin") * penalties.per_start
        if self.is_last:
            short_m3 = np.maximum(penalties.end_m3 - volume_m3, 0)
            penalty += short_m3 @ penalties.per_tank(Priority.END_TARGET)
            penalty += short_m3.any(axis=1) * penalties.per_start
        return np.asarray(penalty)

    def _run(self, decided: Floats, volume_m3: Floats) -> tuple[Floats, Floats, Floats]:
        """Moves each row of `volume_m3` on, in EPANET's own steps.

        Returns each row's cost, and the mean and the greatest of its readings.
        """
        trials, calibration, top_m3 = self._trials, self._calibration, self._calibration.top_m3
        penalties, (begin_s, end_s) = self._penalties, self._edges_s.tolist()
        settings = trials.link_settings(decided, begin_s)
        gauges, automatic = penalties.gauges, calibration.automatic(self.step)
        seconds, cost = np.full(len(decided), begin_s), np.zeros(len(decided))
        mean, most = np.zeros((2, len(decided), len(penalties.gauges.quantities)))
        prices = penalties.gauges.prices_over(np.arange(begin_s, end_s + 1))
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
            rates = FAULT_WEIGHT * gauges.fault_rate(seen) + gauges.water_rate(seen)
            cost[rows] += (seen.power_kw * paid).sum(axis=1) + rates * span_s / HOUR_S
            if gauges.quantities:
                readings = gauges.readings(seen)
                mean[rows] += readings * span_s[:, None] / (end_s - begin_s)
                most[rows] = np.maximum(most[rows], readings)
            after_m3 = volume_m3[rows] + seen.inflow_m3h * span_s[:, None] / HOUR_S
            volume_m3[rows] = after_m3 = np.minimum(after_m3, top_m3)
            seconds[rows] += span_s
            outside = (after_m3 > penalties.high_m3) | (after_m3 < penalties.low_m3)
            cost[rows] += outside.any(axis=1) * penalties.per_start
        return cost, mean, most

    def _span_s(self, now_s: Ints, room_m3: Floats, inflow_m3h: Floats) -> Ints:
        """By row: until EPANET's next step, the end of the slot, or a tank's filling."""
        step_s = hydraulics_of(self._trials.problem).network.hydraulic_step_s
        longest_s = np.minimum(step_s - now_s % step_s, self._edges_s[1] - now_s)
        filling = (inflow_m3h > 1e-6) & (room_m3 > 0)
        fills_h = np.divide(room_m3, inflow_m3h, out=filling * 0 + 1e6, where=filling)
        return np.asarray(np.ceil(fills_h.min(axis=1) * HOUR_S).clip(1, longest_s), dtype=int)

    def _charge(self, beam: Beam, mean: Floats, most: Floats) -> Floats:
        """What the readings, [row, gauge], add to the cost. Moves peaks and sums on."""
        penalties, edges_s, cost = self._penalties, self._edges_s, np.zeros(len(mean))
        for limit in penalties.limits.rates:
            values = (mean if limit.priority is None else most)[:, penalties.gauge(limit)]
            over = penalties.over(limit, values, limit.tightest(edges_s))
            cost += hours_under(limit, edges_s) * over
        for n, peak in enumerate(penalties.limits.peaks):
            if peak_window(peak).mean_over(edges_s).any():
                kw = most[:, penalties.gauge(peak)] + peak.others_kw(edges_s)
                rise_kw = np.maximum(kw - beam.peaks_kw[:, n], 0)
                beam.peaks_kw[:, n] += rise_kw
                cost += peak.price * rise_kw
        first = 0
        for total, weights, bounds in self._sums:
            sums = beam.sums[:, first : (first := first + len(bounds))]
            for sign, to_come in ((-1, self.index), (1, self.index + 1)):
                # An excess is certain once nothing to come can take from the sum.
                certain = (weights[:, to_come:] >= 0).all(axis=1)
                cost += sign * penalties.of(total) * (np.maximum(sums - bounds, 0) @ certain)
                sums += (sign < 0) * np.outer(
                    mean[:, penalties.gauge(total)], weights[:, self.index]
                )
        return cost
