"""The slots of a receding horizon, short at first, and what each breach costs in them."""

import numpy as np

from mpcd_models.hydraulics.influence import Influence
from mpcd_models.hydraulics.project import hydraulics_of
from mpcd_models.planners.network.trials import Trials
from mpcd_models.planners.settings import RecedingSettings
from mpcd_models.problem import Problem
from mpcd_models.profile import DAY_S, HOUR_S, Floats, Ints, Profile
from mpcd_models.rules.limits import UPPER, RateLimit, VolumeLimit
from mpcd_models.rules.priorities import Priority

LIMIT, INNER_MARGIN, MARGIN = GRAVITIES = range(3)
"""The inner half of a margin is worth a tank's dearest pump, and the outer half less."""


class Horizon:
    def __init__(self, trials: Trials, influence: Influence, cost: float) -> None:
        """Penalties are scaled by the `cost` of a usual plan."""
        self._trials, problem, penalties = trials, trials.problem, trials.penalties
        top_m3 = np.array([tank.max_m3 for tank in hydraulics_of(problem).network.tanks])
        plant, limits = problem.plant, penalties.volume_limits(top_m3)
        self.edges_s = _edges_s(trials, np.concatenate([limit.edges_s for limit in limits]))
        self.hours = np.diff(self.edges_s) / HOUR_S
        self.steps = np.searchsorted(problem.edges_s, self.edges_s[:-1], "right") - 1
        self.soon = self.edges_s[:-1] < RecedingSettings.soon_s
        self.prices = problem.prices.mean_over(self.edges_s)

        day_cost = max(abs(cost), penalties.typical_cost / 5) * DAY_S / problem.duration_s
        self.start_price = RecedingSettings.start_price * day_cost / len(plant.pumps)
        self.excess_start_price = RecedingSettings.excess_start_price * day_cost
        self.gauges, self.rates = penalties.gauges, penalties.limits.rates
        self.fault_price = penalties.gauges.per_fault_hour
        per_m3 = np.maximum(
            penalties.per_tank(Priority.MARGIN),
            RecedingSettings.margin_price * day_cost / plant.band_m3,
        )
        gain_m3h = np.where(influence.inflow_m3h > 0, influence.inflow_m3h, np.inf)
        dearest = np.abs(self.prices).max() * (influence.power_kw[:, None] / gain_m3h).max(axis=0)
        inner = np.maximum(per_m3, RecedingSettings.inner_margin_price * dearest)
        self.per_m3h = np.array([RecedingSettings.limit_over_margin * inner, inner, per_m3])
        """[gravity, tank], for an hour outside."""

        self.bounds_m3 = _bounds_m3(problem, limits, self.edges_s[1:])
        """[slot, (lower, upper), gravity, tank]: the most of -volume and of volume."""

    def mean_of(self, values: Floats, edges_s: Ints) -> Floats:
        """By slot, of values [interval, column] that hold between other edges."""
        return Profile(edges_s, values).mean_over(self.edges_s)

    def outside_m3(self, volume_m3: Floats) -> Floats:
        """[slot, gravity, tank], from the volumes at the slots' ends."""
        signed_m3 = np.stack([-volume_m3, volume_m3], axis=1)[:, :, None]
        return np.asarray((signed_m3 - self.bounds_m3).clip(0).sum(axis=1))

    def over_rates(self, readings: Floats) -> Floats:
        """Per hour, for caps and dearer blocks of power: [..., slot] from [..., slot, gauge]."""
        return self._trials.penalties.rate(self.rates, self.edges_s[:-1], readings)

    def excess_price(self, limit: RateLimit) -> Floats:
        """By slot, for an hour of one unit over."""
        prices = (
            limit.prices.at(self.edges_s[:-1])[:, 0] if limit.prices else np.ones_like(self.hours)
        )
        return self._trials.penalties.of(limit) * prices


def _bounds_m3(problem: Problem, limits: list[VolumeLimit], ends_s: Ints) -> Floats:
    tanks = hydraulics_of(problem).network.tanks
    bounds_m3 = np.full((len(ends_s), 2, len(GRAVITIES), len(tanks)), np.inf)
    for limit in limits:
        k, most_m3 = limit.tank, limit.side * limit.bound
        if limit.name == "tank_high" and limit.bound >= tanks[k].max_m3:
            continue  # it may rest full
        tiers = {
            "margin": {MARGIN: most_m3, INNER_MARGIN: most_m3 + problem.margin_m3[k] / 2},
            "tank_end": {MARGIN: most_m3 - RecedingSettings.end_spare * problem.plant.band_m3[k]},
        }
        covered = (ends_s >= limit.from_s) & (ends_s <= limit.until_s)
        for gravity, m3 in tiers.get(limit.name, {LIMIT: most_m3}).items():
            own_m3 = bounds_m3[:, int(limit.side == UPPER), gravity, k]
            own_m3[covered] = np.minimum(own_m3[covered], m3)
    return bounds_m3


def _edges_s(trials: Trials, limits_s: Ints) -> Ints:
    """On the clock, so that the slots of one plan are among those of the next."""
    problem, grid_s = trials.problem, trials.slots_s
    holds_s = np.array([(hold.from_s, hold.until_s) for hold in problem.holds], int).ravel()
    wanted_s, from_s = [problem.edges_s, problem.prices.changes_s, limits_s, holds_s], 0
    for slot_s, until_s in RecedingSettings.slots_s:
        clock_s = np.arange(problem.edges_s[1] % slot_s, min(until_s, problem.duration_s), slot_s)
        wanted_s.append(clock_s[clock_s >= from_s])
        from_s = until_s
    seconds = np.concatenate(wanted_s).clip(0, problem.duration_s)
    return np.unique(grid_s[np.searchsorted(grid_s, seconds)])
