"""The slots in which pumps keep their states, and the limits that hold in each."""

from collections.abc import Sequence

import numpy as np

from mpcd_models.problem import Problem
from mpcd_models.profile import HOUR_S, Floats, Ints, Profile
from mpcd_models.rules import security
from mpcd_models.rules.limits import (
    UPPER,
    MeasuredLimit,
    PeakLimit,
    RateLimit,
    SumLimit,
    VolumeLimit,
)
from mpcd_models.rules.priorities import Priority
from mpcd_models.rules.run_times import locked_until_s

SLOTS_S = (300, 5400), (900, 12 * HOUR_S), (1800, 24 * HOUR_S)
"""The daemon's slots: each pair is a length, and how far ahead it is used. Then come whole
steps."""
FINE_SLOT_S, MOST_FINE_SLOTS = 900, 5000
"""An offline plan has slots of 15 min, which double, up to an hour, while slots times tanks exceed
this count."""
SOON_S = 8 * HOUR_S
"""Hours beyond this are planned many times again before they are run, so they count for less."""
SPARE = 0.02
"""A level within this share of the band of a target or of the top may well miss or reach it."""
BAND, RULE, INNER_MARGIN, RESERVE, MARGIN = GRAVITIES = range(5)
"""How grave it is for a tank to pass a bound. A margin's outer half may be spent for money."""


class Horizon:
    def __init__(self, problem: Problem, limits: Sequence[MeasuredLimit]) -> None:
        self.problem, self.recedes = problem, problem.effort.stop_early
        self.rates = [limit for limit in limits if isinstance(limit, RateLimit)]
        self.peaks = [limit for limit in limits if isinstance(limit, PeakLimit)]
        self.sums = [x for x in limits if isinstance(x, SumLimit) and x not in self.peaks]
        self.quantities = list(
            dict.fromkeys(x.quantity for x in self.rates + self.peaks + self.sums)
        )
        self.changes_s = _changes_s(problem, limits)
        """Where a price, a hold or a limit changes."""
        self.edges_s = _edges_s(problem, self.changes_s)
        self.hours = np.diff(self.edges_s) / HOUR_S
        self.steps = np.searchsorted(problem.edges_s, self.edges_s[:-1], "right") - 1
        self.soon = self.edges_s[:-1] < (SOON_S if self.recedes else np.inf)
        self.prices = problem.prices.mean_over(self.edges_s)
        self.tightest = {limit: limit.tightest(self.edges_s) for limit in self.rates}
        """By limit and slot: its side times its bound."""
        volumes = [limit for limit in limits if isinstance(limit, VolumeLimit)]
        self.bounds_m3 = _bounds_m3(problem, volumes, self.edges_s[1:])
        """[slot, (lower, upper), gravity, tank]: the most of -volume and of volume at its end."""
        self.end_m3 = np.full(len(problem.plant.tanks), -np.inf)
        for limit in (limit for limit in volumes if limit.name == "tank_end"):
            self.end_m3[limit.tank] = limit.bound
        self.end_m3 += self.recedes * SPARE * problem.plant.band_m3

    def mean_of(self, values: Floats, edges_s: Ints) -> Floats:
        """By slot, of values [interval, column] that hold between other edges."""
        return Profile(edges_s, values).mean_over(self.edges_s)

    def outside_m3(self, volume_m3: Floats) -> Floats:
        return outside_m3(self.bounds_m3, volume_m3)

    def free_kw(self, peak: PeakLimit) -> Floats:
        """By slot: what the pumps may draw without raising the peak. Infinite where none counts."""
        room_kw = np.broadcast_to(peak.bound - peak.offset, len(peak.seconds))
        edges_s = np.unique(np.r_[-1, peak.seconds.ravel(), self.edges_s[-1] + 1])
        by_interval = np.full((len(edges_s) - 1, 1), np.inf)
        by_interval[np.searchsorted(edges_s, peak.seconds[:, 0]), 0] = room_kw
        return Profile(edges_s, by_interval).least_over(self.edges_s)[:, 0]


def outside_m3(bounds_m3: Floats, volume_m3: Floats) -> Floats:
    """[slot, gravity, tank], from bounds like the horizon's and the volumes at the slots' ends."""
    signed_m3 = np.stack([-volume_m3, volume_m3], axis=1)[:, :, None]
    return np.asarray((signed_m3 - bounds_m3).clip(0).sum(axis=1))


def _bounds_m3(problem: Problem, limits: list[VolumeLimit], ends_s: Ints) -> Floats:
    bounds_m3 = np.full((len(ends_s), 2, len(GRAVITIES), len(problem.plant.tanks)), np.inf)
    for limit in (limit for limit in limits if limit.name != "tank_end"):
        # A limit that begins or ends between two edges holds at both of them.
        first = np.searchsorted(ends_s, limit.from_s, "right") - 1
        covered = slice(max(first, 0), np.searchsorted(ends_s, limit.until_s) + 1)
        k, most_m3 = limit.tank, limit.side * limit.bound_at(ends_s[covered])
        tiers = {BAND if (limit.priority or 0) >= Priority.DAMAGE else RULE: most_m3}
        if limit.name == "margin":
            tiers = {MARGIN: most_m3, INNER_MARGIN: most_m3 + problem.margin_m3[k] / 2}
        elif limit.name == security.NAME:
            tiers = {RESERVE: most_m3}
        for gravity, m3 in tiers.items():
            own_m3 = bounds_m3[covered, int(limit.side == UPPER), gravity, k]
            np.minimum(own_m3, m3, out=own_m3)
    return bounds_m3


def _changes_s(problem: Problem, limits: Sequence[MeasuredLimit]) -> Ints:
    holds_s = np.array([(hold.from_s, hold.until_s) for hold in problem.holds], int).ravel()
    # A charge that follows a load changes all the time, and is taken at its mean.
    steady = (
        x for x in limits if not isinstance(x, RateLimit) or not x.price or len(x.bound.values) == 1
    )
    return np.unique(
        np.concatenate([problem.prices.changes_s, holds_s, *(x.edges_s for x in steady)])
    )


def _edges_s(problem: Problem, changes_s: Ints) -> Ints:
    """The slots' edges. They follow the clock, so that one plan's are among those of the next."""
    wanted_s, from_s, slots_s = [problem.edges_s, changes_s], 0, SLOTS_S * problem.effort.stop_early
    if not slots_s and (problem.hydraulics or problem.effort.fine):
        count = len(problem.plant.tanks) * problem.duration_s / FINE_SLOT_S
        doublings = int(np.ceil(np.log2(count / MOST_FINE_SLOTS)).clip(0, 2))
        slots_s = ((FINE_SLOT_S << doublings, problem.duration_s),)
    for slot_s, until_s in slots_s:
        clock_s = np.arange(problem.edges_s[1] % slot_s, min(until_s, problem.duration_s), slot_s)
        wanted_s.append(clock_s[clock_s >= from_s])
        from_s = until_s
    if problem.effort.stop_early and problem.previous:
        # The shortest slots only time switches that are planned, or that wait for a least time.
        # Elsewhere they invite a brief run, made to suit the volumes that far slots can reach.
        fine_s, next_s = wanted_s[2], SLOTS_S[1][0]
        free_s = locked_until_s(problem)
        due_s = np.r_[problem.previous.settings.changes_s, free_s[free_s > 0]]
        near = np.abs(fine_s[:, None] - due_s) <= next_s
        wanted_s[2] = fine_s[near.any(axis=1) | ((fine_s - problem.edges_s[1]) % next_s == 0)]
    seconds = np.concatenate(wanted_s).clip(0, problem.duration_s)
    grid_s = problem.rules.grid_s
    on_grid_s = (seconds + -(seconds + problem.grid_lag_s) % grid_s).clip(max=problem.duration_s)
    return np.unique(np.r_[0, on_grid_s])
