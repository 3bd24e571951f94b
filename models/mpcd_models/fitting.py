"""Robust statistics of what each combination of pumps delivers and draws, from noisy records."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpcd_models.profile import HOUR_S, Bools, Floats, Ints

KW_PER_M3H_M = 9.80665 / 3600
LEAST_HOURS, LEAST_ROWS = 6.0, 5
SETTLE_S = 120
"""The time after a switch that a soft start, a check valve and a meter's damping need."""
SPEED_BAND = 0.05
NARROW_RANGE, NARROW_BAND = 0.12, 0.02
"""A drive that keeps within the first range, as against a high static head, gets finer bands."""
STUDENT_OF_FOUR = 3.18
"""Student's t for a 95% range of the mean of four values."""
RATES_APART, RATE_SCATTER = 0.08, 0.04
"""As shares of the greatest flow: the least gap between held rates, and the scatter of each."""
MOST_SCATTER, MOST_SCATTER_IN_SHORT_RUNS = 0.6, 0.25
"""The widest spread from the 5th to the 95th percentile at one speed, over the median."""


@dataclass(frozen=True)
class Figure:
    """A fitted flow or power."""

    value: float
    low: float
    high: float
    """The 5th and 95th percentile."""
    hours: float
    outlier_hours: float
    latest: float
    """The mean over the last quarter of its rows, which shows a drift."""
    error: float
    """Half the width of the value's 95% range. A meter's own bias is not in it."""


@dataclass(frozen=True)
class SteadyPeriod:
    """The rows of the records in which exactly these pumps run, without those next to a switch."""

    pumps: tuple[str, ...]
    run_hours: float
    """All of its time, with the rows next to a switch."""
    rows: Ints
    hours: Floats
    speed: Floats
    """For each of `rows`: the hours that it stands for, and the pumps' mean speed in a band."""
    short_runs: bool = False
    """No run is long enough to have rows away from a switch, so these are next to one."""

    @property
    def is_rare(self) -> bool:
        return not _enough(self.hours)

    def among(self, kept: Bools) -> "SteadyPeriod":
        return replace(self, rows=self.rows[kept], hours=self.hours[kept], speed=self.speed[kept])

    def by_speed(self, speed: Floats, flow_m3h: Floats) -> list["SteadyPeriod"]:
        """Splits it into bands of `speed`, which is for each of `rows`; the slowest comes first.

        A band that gives no more flow than a slower one ran against another head, and is joined to
        it.
        """
        narrow = np.ptp(np.quantile(speed, [0.05, 0.95])) <= NARROW_RANGE
        numbers, bands = np.round(speed / (NARROW_BAND if narrow else SPEED_BAND)), list[Bools]()

        def flow(band: Bools) -> float:
            figure = self.among(band).figure(flow_m3h)
            return figure.value if figure else np.nan

        for band in (numbers == number for number in np.unique(numbers)):
            if flow(band) > 0:
                while bands and flow(bands[-1]) >= flow(band):
                    band = band | bands.pop()
                bands.append(band)
        return [self.among(band) for band in bands if flow(band) > 0]

    def median(self, series: Floats) -> float:
        values = series[self.rows]
        known = np.isfinite(values)
        return _quantile(values[known], self.hours[known], 0.5) if known.any() else np.nan

    def figure(self, series: Floats) -> Figure | None:
        """The mean of `series` without outliers. None if too little is left, or it scatters."""
        values = series[self.rows]
        known = np.isfinite(values)
        live = known & (values > 0)
        if not _enough(self.hours[live]):
            return None
        # A meter that has dropped out reads about nothing.
        live &= values > 0.05 * _quantile(values[live], self.hours[live], 0.75)
        share = np.full(len(values), np.nan)
        for speed in np.unique(self.speed[live]):
            band = live & (self.speed == speed)
            if band.sum() >= LEAST_ROWS:
                share[band] = _inliers(values[band], self.hours[band])
        kept = np.isfinite(share)
        values, hours = values[kept], self.hours[kept]
        if not _enough(hours):
            return None
        scatter = _quantile(share[kept], hours, 0.95) - _quantile(share[kept], hours, 0.05)
        if scatter > (MOST_SCATTER_IN_SHORT_RUNS if self.short_runs else MOST_SCATTER):
            return None
        parts = np.array_split(np.arange(len(values)), 4)
        quarters = [np.average(values[part], weights=hours[part]) for part in parts]
        return Figure(
            value=float(np.average(values, weights=hours)),
            low=_quantile(values, hours, 0.05),
            high=_quantile(values, hours, 0.95),
            hours=float(hours.sum()),
            outlier_hours=float(self.hours[known & ~kept].sum()),
            latest=float(quarters[-1]),
            error=float(STUDENT_OF_FOUR * np.std(quarters, ddof=1) / 2),
        )


def steady_periods(pumps: Sequence[str], seconds: Floats, speeds: Floats) -> list[SteadyPeriod]:
    """One for each combination seen, idle too. `speeds` is [row, pump], NaN where not known."""
    rows = np.flatnonzero(np.isfinite(speeds).all(axis=1))
    if len(rows) < 2:
        return []
    hours, on = _row_hours(seconds)[rows], speeds[rows] > 0
    speed = np.round(np.round(mean_speed(speeds[rows]) / SPEED_BAND) * SPEED_BAND, 2)
    switched = np.r_[True, (on[1:] != on[:-1]).any(axis=1)]
    run, first = np.cumsum(switched) - 1, np.flatnonzero(switched)
    times, last = seconds[rows], np.r_[first[1:], len(rows)] - 1
    steady = (times - times[first][run] >= SETTLE_S) & (times < times[last][run])
    # Where runs are too short for steady rows, rows that are far apart stand in: few of those fall
    # within a start, though one may be a mean across it.
    sparse = hours * HOUR_S >= 5 * SETTLE_S
    combinations, of_run = np.unique(on[first], axis=0, return_inverse=True)
    of_row, found = of_run.ravel()[run], []
    for k, combination in enumerate(combinations):
        running = tuple(pump for pump, runs in zip(pumps, combination, strict=True) if runs)
        inside: Bools = of_row == k
        short = not _enough(hours[inside & steady]) and bool((inside & sparse).any())
        used = inside & (steady | (sparse & short))
        total = float(hours[inside].sum())
        found.append(SteadyPeriod(running, total, rows[used], hours[used], speed[used], short))
    return sorted(found, key=lambda s: (len(s.pumps), [pumps.index(p) for p in s.pumps]))


def mean_speed(speeds: Floats) -> Floats:
    """By row: the mean speed of the pumps that run, or 0. `speeds` is [row, pump]."""
    return np.asarray(speeds.sum(axis=1) / np.maximum((speeds > 0).sum(axis=1), 1))


def difference(both: Figure | None, rest: Figure | None) -> Figure | None:
    """What one more pump adds to the `rest`. None if either is unknown, or it adds nothing."""
    if not both or not rest or (value := both.value - rest.value) <= 0:
        return None
    low, high = both.low - rest.high, both.high - rest.low
    error = float(np.hypot(both.error, rest.error))
    return Figure(value, low, high, min(both.hours, rest.hours), 0.0, value, error)


def held_rates(period: SteadyPeriod, flow_m3h: Floats) -> list[float]:
    """The flows at which a controller held these pumps for long enough, the least first."""
    flows, hours = flow_m3h[period.rows], period.hours
    flows, hours = flows[flows > 0], hours[flows > 0]
    greatest, rates = np.quantile(flows, 0.99) if len(flows) else 0, []
    while _enough(hours):
        offers = np.quantile(flows, np.linspace(0, 1, 101))
        nearby = np.abs(flows - offers[:, None]) <= RATE_SCATTER * greatest
        near = nearby[(nearby @ hours).argmax()]
        if not _enough(hours[near]) or hours[near].sum() < 0.02 * period.hours.sum():
            break
        rates.append(_quantile(flows[near], hours[near], 0.5))
        far = np.abs(flows - rates[-1]) > RATES_APART * greatest
        flows, hours = flows[far], hours[far]
    return sorted(rates)


def robust_fit(
    design: Floats, seen: Floats, spread: Floats | float = np.inf, wanted: Floats | None = None
) -> tuple[Floats, Floats]:
    """Least squares, reweighted so that outliers count little. Returns values and standard errors.

    Args:
        design: [observation, coefficient].
        seen: The observations.
        spread: The standard deviation of each coefficient's prior, whose mean is 0.
        wanted: [result, coefficient]: the weighted sums to return, in place of the coefficients.
    """
    scale = max(float(np.abs(seen).max()), float(np.abs(design).max()), 1e-9)
    prior = np.diag(np.ones(design.shape[1]) / np.minimum(spread, 100 * scale) ** 2)
    misses = seen
    for _ in range(12):
        noise = max(1.5 * np.median(np.abs(misses)), scale / 1000)
        weighted = design.T / (noise**2 + misses**2 / 4)
        covariance = np.linalg.pinv(weighted @ design + prior, rcond=1e-18, hermitian=True)
        coefficients = covariance @ weighted @ seen
        misses = seen - design @ coefficients
    wanted = np.eye(len(prior)) if wanted is None else wanted
    return wanted @ coefficients, np.sqrt(np.abs(np.diag(wanted @ covariance @ wanted.T)))


def _row_hours(seconds: Floats) -> Floats:
    """A row stands for the time to the next, but not for a gap in the records."""
    steps_s = np.diff(seconds)
    usual_s = float(np.median(steps_s))
    return np.asarray(np.minimum(np.r_[steps_s, usual_s], max(usual_s, HOUR_S)) / HOUR_S)


def _enough(hours: Floats) -> bool:
    return len(hours) >= LEAST_ROWS and bool(hours.sum() >= LEAST_HOURS - 1e-6)


def _quantile(values: Floats, hours: Floats, share: float) -> float:
    return float(np.quantile(values, share, weights=hours, method="inverted_cdf"))


def _inliers(values: Floats, hours: Floats) -> Floats:
    """Each value over the median; NaN if off by over 15% and by four robust standard deviations."""
    share = values / _quantile(values, hours, 0.5)
    off = np.abs(share - 1)
    return np.where(off <= max(0.15, 4 * 1.4826 * _quantile(off, hours, 0.5)), share, np.nan)
