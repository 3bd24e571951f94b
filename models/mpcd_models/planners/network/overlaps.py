"""Peaks, blocks and power caps as the timing sees them: a price on runs that overlap."""

import numpy as np

from mpcd_models.planners.network.penalties import Penalties
from mpcd_models.planners.network.sensitivity import Sensitivity
from mpcd_models.planners.network.terms import MeterPeak, Terms, Threshold
from mpcd_models.profile import HOUR_S, Floats, Ints, Profile
from mpcd_models.trajectory import Trajectory

CREST = 0.08
"""A peak has no slope until its last overlap goes. So half of its price is put on the mean power
in this share of its window, where power is highest."""
DRIFT = 1.01
"""The same pumps draw so much more at other levels."""


def _crest(terms: Terms, peak: MeterPeak, run: Trajectory) -> tuple[float, float, float, float]:
    """The peak, the power at the foot of the crest, the crest's mean power, and its hours."""
    kw = terms.readings(run.power_kw, run.source_m3h)[:, peak.gauge]
    hours, free_kw = run.hours * peak.during.mean_over(run.edges_s)[:, 0], peak.peak.free_kw
    order, crest_h = np.argsort(-kw), max(CREST * hours.sum(), peak.interval_h)
    foot = min(int(np.searchsorted(hours[order].cumsum(), crest_h)), len(kw) - 1)
    foot_kw = max(kw[order[foot]], free_kw)
    peak_kw = max(peak.peak.counted.peak_kw(Profile(run.edges_s, kw[:, None])), free_kw)
    return peak_kw, foot_kw, foot_kw + hours @ np.maximum(kw - foot_kw, 0) / crest_h, crest_h


def easing(terms: Terms, run: Trajectory) -> float:
    """What that adds to the true cost."""
    change = 0.0
    for peak in terms.peaks:
        peak_kw, _, mean_kw, _ = _crest(terms, peak, run)
        change += peak.peak.weight * (mean_kw - peak_kw) / 2
    return change


def thresholds_around(terms: Terms, run: Trajectory) -> list[Threshold]:
    thresholds = terms.thresholds.copy()
    for peak in terms.peaks:
        peak_kw, foot_kw, _, crest_h = _crest(terms, peak, run)
        thresholds.append(peak.above(foot_kw, 2 * crest_h))
        thresholds.append(peak.above(DRIFT * peak_kw, 2 * peak.interval_h))
    return thresholds


def crossings(
    penalties: Penalties,
    thresholds: list[Threshold],
    effect: Sensitivity,
    seconds: Ints,
    bounds_h: Floats,
) -> list[tuple[int, int, float]]:
    """Each start and stop that could pass each other, in order, and the price of an hour of that.

    It is what the two cost together beyond what each costs alone.
    """
    if not thresholds:
        return []
    gaps_h = (seconds - seconds[:, None]) / HOUR_S
    a, b = np.nonzero(np.triu(gaps_h < bounds_h[1][:, None] + bounds_h[0], 1))
    before, change = effect.readings[0], effect.readings[1] - effect.readings[0]
    prices = np.zeros(len(a))
    # Other switches may lie between the two, so it is reckoned at each.
    for neither, at in ((before[a], seconds[a]), (before[b] - change[a], seconds[b])):
        corners = neither + np.array([0 * change[a], change[a], change[b], change[a] + change[b]])
        for lag_s in (1, 0):
            rates = penalties.power_rate(thresholds, at - lag_s, corners)
            prices = np.maximum(prices, rates[1] + rates[2] - rates[0] - rates[3])
    dear = prices > 1e-6 * penalties.typical_cost
    return list(zip(a[dear].tolist(), b[dear].tolist(), prices[dear].tolist(), strict=True))
