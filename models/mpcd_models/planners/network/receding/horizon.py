"""The slots of a receding horizon, short at first, and what each breach costs in them."""

import numpy as np

from mpcd_models.hydraulics.gauges import states_of
from mpcd_models.hydraulics.influence import Influence
from mpcd_models.hydraulics.project import hydraulics_of
from mpcd_models.hydraulics.timetable import Simulated
from mpcd_models.planners.network.trials import Trials
from mpcd_models.planners.settings import RecedingSettings
from mpcd_models.profile import DAY_S, HOUR_S, Floats, Ints, Profile
from mpcd_models.rules.limits import UPPER, RateLimit
from mpcd_models.rules.priorities import Priority

LIMIT, INNER_MARGIN, MARGIN = GRAVITIES = range(3)
"""The inner half of a margin is kept at any price, and the outer only where that is not dear."""


class Horizon:
    def __init__(self, trials: Trials, influence: Influence, cost: float) -> None:
        """Penalties are scaled by the `cost` of a usual plan."""
        self._trials, problem, penalties = trials, trials.problem, trials.penalties
        top_m3 = np.array([tank.max_m3 for tank in hydraulics_of(problem).network.tanks])
        plant, limits = problem.plant, penalties.volume_limits(top_m3)
        self.edges_s = _edges_s(trials, np.concatenate([limit.edges_s for limit in limits]))
        self.hours = np.diff(self.edges_s) / HOUR_S
        self.steps = np.searchsorted(problem.edges_s, self.edges_s[:-1], "right") - 1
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

        self.bounds_m3 = np.full((len(self.hours), 2, len(GRAVITIES), len(plant.tanks)), np.inf)
        """[slot, (lower, upper), gravity, tank]: the most of -volume and of volume."""
        for limit in (x for x in limits if x.name != "tank_high" or x.bound < top_m3[x.tank]):
            bound_m3, ends_s = limit.side * limit.bound, self.edges_s[1:]
            if limit.name == "tank_end":
                bound_m3 -= RecedingSettings.end_spare * plant.band_m3[limit.tank]
            gravity = MARGIN if limit.name in ("margin", "tank_end") else LIMIT
            own = self.bounds_m3[:, int(limit.side == UPPER), gravity, limit.tank]
            covered = (ends_s >= limit.from_s) & (ends_s <= limit.until_s)
            own[covered] = np.minimum(own[covered], bound_m3)
            if limit.name == "margin":
                own = self.bounds_m3[:, int(limit.side == UPPER), INNER_MARGIN, limit.tank]
                own[covered] = np.minimum(
                    own[covered], bound_m3 + problem.margin_m3[limit.tank] / 2
                )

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

    def fault_rates(self, trial: Simulated) -> Floats:
        """By slot, with those for caps."""
        run, caps = trial.run, [rate for rate in self.rates if rate.priority is not None]
        rates = self._trials.penalties.rate(caps, run.edges_s[:-1], self.gauges.readings(run))
        rates += self.gauges.fault_rate(states_of(run))
        return self.mean_of(rates[:, None], run.edges_s)[:, 0]

    def has_faults_soon(self, trial: Simulated) -> bool:
        """Beyond what the next plans will mend unaided."""
        slight = self.fault_price * RecedingSettings.slight_fault
        return bool(
            (self.fault_rates(trial) > slight)[self.edges_s[:-1] < RecedingSettings.soon_s].any()
            or self._over_cap(trial)
        )

    def _over_cap(self, trial: Simulated) -> bool:
        run, caps = trial.run, [rate for rate in self.rates if rate.priority is not None]
        over = self._trials.penalties.rate(caps, run.edges_s[:-1], self.gauges.readings(run))
        return bool(over[run.edges_s[:-1] < self._trials.problem.edges_s[:3][-1]].any())

    def merit(self, trial: Simulated) -> float:
        """The cost, starts and breaches of a run. A breach that is far off can still be mended."""
        run, penalties, problem = trial.run, self._trials.penalties, self._trials.problem
        gauges, outside_m3 = penalties.gauges, self.outside_m3(run.volume_at(self.edges_s[1:]))
        rates = (outside_m3 * self.per_m3h).sum(axis=(1, 2)) + self.fault_rates(trial)
        weights = self.hours * np.exp(-self.edges_s[:-1] / RecedingSettings.soon_s)
        starts = problem.started(run.running).sum(axis=0)
        return float(
            run.hours @ gauges.cost_rate(run, gauges.prices_over(run.edges_s))
            + sum(charge.cost(run) for charge in penalties.limits.charges)
            + starts @ (problem.plant.start_costs + self.start_price)
            + penalties.excess_starts(run.running, run.edges_s[:-1]).sum() * self.excess_start_price
            + rates @ weights
        )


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
