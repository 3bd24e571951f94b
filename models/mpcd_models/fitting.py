"""What pumps deliver and draw in each combination, from records that are not all to be trusted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpcd_models.profile import HOUR_S, Bools, Floats, Ints

KW_PER_M3H_M = 9.80665 / 3600
LEAST_HOURS, LEAST_ROWS = 6.0, 5
SETTLE_S = 120
"""For a soft start, a check valve and a meter's damping."""
SPEED_BAND = 0.05
NARROW_RANGE, NARROW_BAND = 0.12, 0.02
"""Against a high static head a drive works in a few percent of speed, and each of them counts."""
STUDENT_OF_FOUR = 3.18
RATES_APART, RATE_SCATTER = 0.08, 0.04
"""Held rates differ by the first share of the greatest, and a flow keeps within the second."""
MOST_SCATTER, MOST_SCATTER_IN_SHORT_RUNS = 0.6, 0.25
"""Between the 5th and 95th percentile at one speed, as a share of the median."""


@dataclass(frozen=True)
class Figure:
    value: float
    low: float
    high: float
    """The 5th and 95th percentile."""
    hours: float
    outlier_hours: float
    latest: float
    """Over the last quarter of its rows."""
    error: float
    """How far off the value may be, 19 times in 20. A meter's own bias is not in it."""


@dataclass(frozen=True)
class SteadyPeriod:
    """The rows in which exactly these pumps run, less those in transition."""

    pumps: tuple[str, ...]
    run_hours: float
    """With the rows in transition."""
    rows: Ints
    hours: Floats
    speed: Floats
    """These two for each of `rows`. The speed is the running pumps' mean, rounded to a band."""
    short_runs: bool = False
    """No run is long enough to have rows away from a switch, so these are next to one."""

    @property
    def is_rare(self) -> bool:
        return not _enough(self.hours)

    def at_speed(self, speed: float) -> "SteadyPeriod":
        return self.among(self.speed == speed)

    def among(self, kept: Bools) -> "SteadyPeriod":
        hours = self.hours[kept]
        return SteadyPeriod(
            self.pumps, hours.sum(), self.rows[kept], hours, self.speed[kept], self.short_runs
        )

    def by_speed(self, speed: Floats, flow_m3h: Floats) -> list["SteadyPeriod"]:
        """In bands that each have a flow, the slowest first. `speed` is for each of `rows`.

        A band that gives no more than a slower one ran against another head, and is joined to it.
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
        """The mean over time, without outliers. None if too little is left, or it scatters."""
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
    speed = (speeds[rows] * on).sum(axis=1) / np.maximum(on.sum(axis=1), 1)
    speed = np.round(np.round(speed / SPEED_BAND) * SPEED_BAND, 2)
    switched = np.r_[True, (on[1:] != on[:-1]).any(axis=1)]
    run, first = np.cumsum(switched) - 1, np.flatnonzero(switched)
    times, last = seconds[rows], np.r_[first[1:], len(rows)] - 1
    steady = (times - times[first][run] >= SETTLE_S) & (times < times[last][run])
    # A sparse row is seldom taken during a start, though it may be a mean across one.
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


def difference(both: Figure, rest: Figure) -> Figure | None:
    """What one more pump adds."""
    value = both.value - rest.value
    if value <= 0:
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
    """Least squares, reweighted so that outliers count little: coefficients and standard errors.

    `spread` is how far from nothing each coefficient is expected to be. Each row of `wanted`
    makes one result as a sum of the coefficients.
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
    """As shares of the median; NaN if off by over 15% and four robust standard deviations."""
    share = values / _quantile(values, hours, 0.5)
    off = np.abs(share - 1)
    return np.where(off <= max(0.15, 4 * 1.4826 * _quantile(off, hours, 0.5)), share, np.nan)
