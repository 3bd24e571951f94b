"""Peaks, blocks and power caps as the timing sees them: a price on runs that overlap."""

import numpy as np

from mpcd_models.hydraulics.sensitivity import Sensitivity
from mpcd_models.planners.network.limits import NetworkLimits
from mpcd_models.planners.network.penalties import Penalties
from mpcd_models.planners.network.surrogate import READING_ERROR
from mpcd_models.profile import HOUR_S, Floats, Ints, Profile
from mpcd_models.rules.limits import PeakLimit, RateLimit
from mpcd_models.trajectory import Trajectory

CREST = 0.08
"""A peak has no slope until its last overlap goes. So half of its price is put on the mean power
in this share of its window, where power is highest."""


def around(limits: NetworkLimits, run: Trajectory) -> tuple[list[RateLimit], float]:
    """The limits on rates, with each peak as two block rates; and how that changes the cost."""
    rates, change = limits.rates.copy(), 0.0
    for peak in limits.peaks:
        kw, free_kw = peak.quantity.of(run) + peak.others_kw(run.edges_s), np.max(peak.bound)
        hours = run.hours * _window(peak).mean_over(run.edges_s)[:, 0]
        interval_h = np.diff(peak.seconds).max() / HOUR_S
        order, crest_h = np.argsort(-kw), max(CREST * hours.sum(), interval_h)
        foot = min(int(np.searchsorted(hours[order].cumsum(), crest_h)), len(kw) - 1)
        foot_kw, peak_kw = max(kw[order[foot]], free_kw), free_kw + peak.excess(run).max()
        rates += [
            _as_block(peak, foot_kw, 2 * crest_h),
            _as_block(peak, (1 + READING_ERROR) * peak_kw, 2 * interval_h),
        ]
        change += (
            peak.price * (foot_kw + hours @ np.maximum(kw - foot_kw, 0) / crest_h - peak_kw) / 2
        )
    return rates, change


def _window(peak: PeakLimit) -> Profile:
    """1 while power counts towards the peak, and 0 at other times."""
    edges_s = np.r_[-1, peak.edges_s, peak.edges_s[-1] + 1]
    return Profile(edges_s, np.c_[np.arange(len(edges_s) - 1) % 2.0])


def _as_block(peak: PeakLimit, kw: float, hours: float) -> RateLimit:
    """A price on power above `kw`, by which so many `hours` of it cost as much as a higher peak."""
    most_kw, price = np.maximum(kw, peak.bound).max(), peak.price / hours
    bound = Profile(peak.others.edges_s, most_kw - peak.others.values)
    return RateLimit(
        name="peak", quantity=peak.quantity, bound=bound, price=price, prices=_window(peak)
    )


def crossings(
    penalties: Penalties,
    limits: list[RateLimit],
    effect: Sensitivity,
    seconds: Ints,
    bounds_h: Floats,
) -> list[tuple[int, int, float]]:
    """Each start and stop that could pass each other, in order, and the price of an hour of that.

    It is what the two cost together beyond what each costs alone.
    """
    if not limits:
        return []
    gaps_h = (seconds - seconds[:, None]) / HOUR_S
    a, b = np.nonzero(np.triu(gaps_h < bounds_h[1][:, None] + bounds_h[0], 1))
    before, change = effect.readings[0], effect.readings[1] - effect.readings[0]
    prices = np.zeros(len(a))
    # Other switches may lie between the two, so it is reckoned at each.
    for neither, at in ((before[a], seconds[a]), (before[b] - change[a], seconds[b])):
        corners = neither + np.array([0 * change[a], change[a], change[b], change[a] + change[b]])
        for lag_s in (1, 0):
            rates = penalties.rate(limits, at - lag_s, corners)
            prices = np.maximum(prices, rates[1] + rates[2] - rates[0] - rates[3])
    dear = prices > 1e-6 * penalties.typical_cost
    return list(zip(a[dear].tolist(), b[dear].tolist(), prices[dear].tolist(), strict=True))
